"""Added words, guessed pronunciations and lattices, from Python and from the commands."""

import gzip
import shutil

import numpy as np
import pytest
import soundfile

import jasr
from jasr import lattices
from jasr.decoding import BeamSearch
from jasr.language import estimate_ngram, read_lexicon
from jasr.runs.pipeline import sized
from jasr.runs.reading import read_training_data
from tests.api.test_recognizer import SAMPLES, planted
from tests.tones import RATE, tones_config

SMALL = {"max_active": 256}
DAB = planted(("-", 0.08), ("d", 0.07), ("a", 0.07), ("b", 0.07), ("-", 0.08))


@pytest.fixture(scope="module")
def model(tones_workdir):
    return jasr.load(tones_workdir).with_search(**SMALL)


def test_both_searches_give_the_same_words_times_and_scores(model, tones):
    beam, exact = (way.decode_corpus(tones / "test") for way in (model, model.with_search("exact")))
    assert isinstance(model.model.search, BeamSearch) and len(exact) == 4
    for (ours,), (theirs,) in zip(beam.values(), exact.values()):
        assert [word[:3] for word in ours.words] == [word[:3] for word in theirs.words]
        assert ours[1:] == pytest.approx(theirs[1:], abs=0.05)
        assert all(0.5 < word.confidence <= 1 for word in ours.words)


def test_a_lattice_of_a_long_recording_has_its_words_at_their_times(model, monkeypatch):
    monkeypatch.setattr("jasr.decoding.search._WHOLE_SECONDS", (4, 4))
    samples, found = np.r_[np.zeros(3 * RATE), np.tile(SAMPLES, 12)], {}
    (heard,) = model.decode_corpus([jasr.Utterance("u", samples, sample_rate=RATE)], lattices=found)["u"]
    path = lattices.best_path(lattice := found["u"])
    assert lattice.words_of(path) == heard.text.split() == ["DB", "AB"] * 12
    starts = [lattice.times[lattice.sources[link]] for link in path if lattice.words[lattice.labels[link]]]
    assert starts == pytest.approx([word.start for word in heard.words]) and starts[0] > 3
    assert lattice.times[-1] == pytest.approx(len(samples) / RATE)


def test_a_longer_model_rescores_and_minimum_risk_finds_the_words(model):
    corpus, lm = [jasr.Utterance("u", SAMPLES, sample_rate=RATE)], estimate_ngram(["DB AB CAD", "AB"], 4)
    plain, rescored = (model.decode_corpus(corpus, rescore=given)["u"][0] for given in (None, lm))
    before, after = (each.sentence_log_probability(["DB", "AB"]) for each in (model.model.word_lm, lm))
    assert rescored.language - plain.language == pytest.approx(after - before, abs=1e-4)
    assert model.decode_corpus(corpus, minimum_risk=True)["u"][0].text == "DB AB"
    with pytest.raises(jasr.InputError, match="need the beam search"):
        model.with_search("exact").decode_corpus(corpus, minimum_risk=True)


@pytest.mark.parametrize("words", [["DAB"], {"DAB": "d a b"}])
def test_an_added_word_is_heard(model, words):
    larger = model.with_language(words=words, guessed=(guessed := {}))
    assert model.transcribe(DAB, sample_rate=RATE) != "DAB" == larger.transcribe(DAB, sample_rate=RATE)
    assert list(guessed) == ["DAB"] * isinstance(words, list)


def test_a_language_models_unknown_words_are_guessed_only_when_asked(model):
    lm = estimate_ngram(["dab ab", "cad db"])
    assert "dab" not in model.with_language(lm=lm).model.lexicon
    guessing = model.with_language(lm=lm, unknown_words="guess")
    assert guessing.transcribe(DAB, sample_rate=RATE) == "dab"
    assert guessing.transcribe(SAMPLES, sample_rate=RATE) == "DB AB"


def test_alignment_guesses_a_words_phones(model):
    said, guessed = jasr.Utterance("u", DAB, ("DAB",), sample_rate=RATE), {}
    alignment = model.align_corpus([said], unknown_words="guess", guessed=guessed)["u"]
    assert tuple(phone.label for phone in alignment.phones) == guessed["DAB"][0].phones == ("d", "a", "b")


def test_training_names_the_option_then_guesses_and_stores_what_guessed(tones, tmp_path):
    (tmp_path / "lexicon").write_text("AB a b\nCAD c a d\n")
    config = tones_config(tones, stages=("mono",), **{"data.lexicon": str(tmp_path / "lexicon")})
    with pytest.raises(jasr.InputError, match="DB.*unknown_words=guess"):
        jasr.train(config)
    config.data.unknown_words = "guess"
    jasr.train(config, workdir=tmp_path / "run")
    assert (tmp_path / "run/guesses.txt").read_text().split() == ["DB", "d", "b"]
    stored = jasr.load(tmp_path / "run")
    assert stored.model.g2p is stored.g2p() and stored.transcribe(SAMPLES, sample_rate=RATE) == "DB AB"


@pytest.mark.slow
def test_the_commands_go_from_text_and_new_words_to_lattices(run_jasr, tones_workdir, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(tones_workdir / "tri", "model")
    soundfile.write("u.wav", DAB, RATE)
    (tmp_path / "text").write_text("AB CAD\nDB AB\n")
    (tmp_path / "words").write_text("DAB\nodd c c\n")
    run_jasr("lm", "--order=3", "--output=lm.gz", "text")
    assert b"ngram 3=" in gzip.decompress((tmp_path / "lm.gz").read_bytes())
    run_jasr("lm", "--output=words", "text")
    assert (tmp_path / "superseded/1/words").replace(tmp_path / "words").read_text() == "DAB\nodd c c\n"
    listed = run_jasr("g2p", "--model=model", "--nbest=1", "dab", "ab").stdout.splitlines()
    assert [line.split("\t")[::2] for line in listed] == [["dab", "d a b"], ["ab", "a b"]]
    flags = "--model=model", "--lm=lm.gz", "--words=words", "--max_active=256", "--lattices=lattices"
    run_jasr("decode", *flags, "--output=heard.txt", "u.wav")
    assert (tmp_path / "heard.txt").read_text() == "u DAB\n"
    assert " W=DAB " in (tmp_path / "lattices/u.slf").read_text()
    assert list(read_lexicon(tmp_path / "heard.guesses.txt")) == ["DAB"]
    assert run_jasr("decode", *flags, "--lattice_format=kaldi", "--mbr", "u.wav").stdout == "u DAB\n"
    assert [path.name for path in (tmp_path / "lattices").glob("[!.]*.*")] == ["lattices.txt"]


def test_missing_parts_of_librispeech_come_with_their_commands(tmp_path, monkeypatch):
    monkeypatch.setenv("JASR_DATA", str(tmp_path))
    (config := jasr.get_config("librispeech")).data.train = "train-960"
    (tmp_path / "librispeech/train-clean-100").mkdir(parents=True)
    with pytest.raises(jasr.InputError) as error:
        jasr.train(config)
    fetched = [line.split("resources/")[1].split()[0] for line in str(error.value).splitlines()[2:]]
    speech = ["12/train-clean-360.tar.gz", "12/train-other-500.tar.gz"]
    assert fetched == [*speech, "11/librispeech-lexicon.txt", "11/3-gram.pruned.1e-7.arpa.gz"]


def test_sizes_follow_the_amount_of_speech(tones):
    config = tones_config(tones, **{"tri.gaussians": 20, "tri.tree.states": 12, "tri.components": 1})
    data = read_training_data(config)
    hours = (data.train.offsets[-1] + data.held_out.offsets[-1]) / 360_000
    for times, sizes in (1, (12, 20, 1)), (81, (36, 138, 2)):
        config.hmm.sized_for_hours = float(hours / times)
        tri = sized(config, data).tri
        assert (tri.tree.states, tri.gaussians, tri.components) == sizes
