"""Training on the speech that is to be aligned."""

import json

import numpy as np
import pytest

import jasr
from jasr.api.aligner import _as_spoken
from tests.melodies import HERTZ, RATE, melody, random_words


def sentences(count, seed=0):
    rng = np.random.default_rng(seed)
    texts = [random_words(8, rng) for _ in range(count)]
    spoken = [melody(words, rng) for words in texts]
    corpus = [
        jasr.Utterance(f"u{at:02}", samples, words, "ann", sample_rate=RATE)
        for at, (words, (samples, _)) in enumerate(zip(texts, spoken))
    ]
    return corpus, np.concatenate([times for _, times in spoken])


def errors(alignments, times):
    return np.abs([(word.start, word.end) for each in alignments.values() for word in each.words] - times)


def spoken(text, lexicon=None, language=None):
    (said,), entries = _as_spoken([jasr.Utterance("a", "a.wav", text)], lexicon, language, "guess")
    return " ".join(said.words), {word: " ".join(each[0].phones) for word, each in entries.items()}


def test_only_letters_become_phones():
    text, lexicon = spoken("“Don't,” she said [laughs softly] — 12 well-known & 한국 中文!")
    assert text.lower() == "don't she said <unk> <unk> well-known <unk> 한국 中 文"
    assert lexicon["Don't"] == "d o n t" and lexicon["well-known"] == "w e l l k n o w n"
    assert len(lexicon["한국"].split()) == 6 and lexicon["<unk>"] == "<garbage>"


def test_every_reading_of_a_number_gets_letters():
    assert spoken("Er hat 3 Hunde.", language="de")[0].lower() == "er hat drei hunde"
    _, lexicon = spoken("born in 1984", language="en")
    assert {"nineteen", "thousand", "eighty", "four"} <= set(lexicon) and "1984" not in lexicon


def test_too_little_speech_is_refused_before_anything_is_written(tmp_path):
    with pytest.raises(jasr.InputError, match=r"^[34] seconds .* 7 letters need at least 7 seconds.*--model"):
        jasr.train_aligner(sentences(1)[0], workdir=tmp_path / "model")
    assert not (tmp_path / "model").exists()


@pytest.mark.parametrize(
    ("words", "options", "message"),
    [
        (None, {}, "has no transcript"),
        ("", {}, "every transcript .* is empty"),
        ("12 7", {}, "hold no letters"),
        ("она", dict(lexicon={"she": "SH IY"}, unknown_words="garbage"), "has no word of the transcripts"),
        ("она", dict(lexicon={"she": "SH IY"}, unknown_words="error"), "give --unknown_words=skip"),
        ("она", dict(unknown_words="drop"), "unknown_words cannot be 'drop'"),
    ],
)
def test_what_cannot_be_trained_on_is_named(words, options, message):
    said = jasr.Utterance("a", melody(["она"], np.random.default_rng(0))[0], words, sample_rate=RATE)
    with pytest.raises(jasr.InputError, match=message):
        jasr.train_aligner([said], **options)


@pytest.mark.slow
def test_little_speech_gets_monophones_a_warning_and_guesses(tmp_path):
    corpus, times = sentences(7)
    lexicon = {
        word: " ".join(str(HERTZ[each]) for each in word) for said in corpus[1:] for word in said.words
    }
    with pytest.warns(UserWarning, match="little to train on.* 7 phones need 35 seconds"):
        aligner = jasr.train_aligner(corpus, lexicon, workdir=tmp_path)
    assert json.loads((tmp_path / "config.json").read_text())["stages"][:2] != ["mono", "tri"]
    assert set(corpus[0].words) - set(lexicon) and set(corpus[0].words) <= set(aligner.model.lexicon)
    assert np.quantile(errors(aligner.align_corpus(corpus), times), 0.95) < 0.04


@pytest.mark.slow
def test_one_long_recording_as_written_with_no_lexicon(tmp_path):
    words = random_words(220, rng := np.random.default_rng(0))
    samples, times = melody(words, rng, {90: 20.0})
    written = [f"«{word.title()}»," if at % 7 == 0 else word for at, word in enumerate(words)]
    corpus = [jasr.Utterance("chapter", samples, written, sample_rate=RATE)]
    jasr.train_aligner(corpus, workdir=tmp_path)
    alignments = jasr.load(tmp_path).align_corpus(corpus)
    assert [word.label for word in alignments["chapter"].words] == written
    assert errors(alignments, times).max() < 0.05
    stored = (tmp_path / "tri/arrays.safetensors").stat().st_mtime_ns
    jasr.train_aligner(corpus, workdir=tmp_path)
    assert (tmp_path / "tri/arrays.safetensors").stat().st_mtime_ns == stored
