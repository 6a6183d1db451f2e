"""Against the planted times of tones."""

import itertools

import numpy as np
import pytest

import jasr
from jasr.alignment.revision import findings, regions, relative_scores, revise, room, tolerant
from jasr.alignment.revision.revise import Reviser
from jasr.frontend import read_cepstra
from jasr.language.written import TranscriptReader, likeliest_words
from tests.tones import HERTZ, RATE, tones_config

_STRINGS = ["".join(phones) for phones in itertools.product("abcd", repeat=4)]
WORDS = [word for word in _STRINGS if all(first != second for first, second in itertools.pairwise(word))]
NUMBERS = str.split(
    "one two three four five six seven eight nine oh twenty nineteen eighty first dollars million"
)
LEXICON = {word: " ".join(word) for word in WORDS} | {
    name: " ".join(word) for name, word in zip(NUMBERS, WORDS[::6])
}
TOLERANCE = 0.04


def said(words):
    """The samples, and each word's times."""
    parts, times = [np.zeros(900)], []
    for word in words:
        start = sum(map(len, parts)) / RATE
        parts += [
            0.1 * np.sin(2 * np.pi * HERTZ[phone] / RATE * np.arange(560)) for phone in LEXICON[word].split()
        ]
        times.append((start, start + 4 * 560 / RATE))
        parts.append(np.zeros(600))
    samples = np.concatenate(parts)
    return samples + 3e-4 * np.random.default_rng(0).normal(size=len(samples)), np.array(times)


def sentence(count, seed=0):
    return np.random.default_rng(seed).choice(WORDS, count).tolist()


def unlike_abab(count):
    """Varied words, since one that is repeated would sound like music."""
    return [word for word in sentence(9 * count, seed=2) if "ab" not in word and "ba" not in word][:count]


def times_of(spans):
    return np.array([span[1:3] for span in spans]).reshape(-1, 2)


@pytest.fixture(scope="module")
def model(tones_workdir):
    return jasr.load(tones_workdir).with_language(LEXICON)


def test_the_audio_chooses_how_numbers_are_read(model):
    samples, times = said(
        str.split("nineteen eighty four one nine eight four twenty first five million dollars twenty one")
    )
    text = '1984, "1984" — 21st: $5 million. Twenty-one!'
    alignment = model.align(samples, text, sample_rate=RATE, language="en")
    assert [word.label for word in alignment.words] == text.replace(
        "— ", ""
    ).split() and alignment.status == "ok"
    wanted = [
        (times[first, 0], times[last, 1])
        for first, last in [(0, 2), (3, 6), (7, 8), (9, 9), (10, 11), (12, 13)]
    ]
    np.testing.assert_allclose(times_of(alignment.words), wanted, atol=TOLERANCE)
    assert model.align(samples, text, sample_rate=RATE) == alignment


def test_numbers_need_a_language_if_the_lexicon_is_not_english(tones_workdir):
    model, (samples, _) = jasr.load(tones_workdir), said(WORDS[:1])
    with pytest.warns(UserWarning, match="numbers .12. count as unknown words.*--language"):
        alignment = model.align_corpus([jasr.Utterance("u", samples, "12", sample_rate=RATE)])["u"]
    assert [phone.label for phone in alignment.phones] == ["<garbage>"]
    assert alignment.status == "suspect" and "the lexicon lacks 1 of its 1 words" in alignment.reason


def test_a_note_takes_noise_or_nothing_and_a_parenthesis_may_be_said(model):
    words = sentence(9)
    samples, times = said(words)
    text = "[music] {0} {1} [door slams] {3} ({4} {5}) {6} (nine million) {7} {8} <unk>".format(*words)
    alignment = model.align(samples, text, sample_rate=RATE)
    lasting = [word for word in alignment.words if word.end > word.start]
    nothing = [word.label for word in alignment.words if word not in lasting]
    assert nothing == ["[music]", "(nine", "million)", "<unk>"] and lasting[2].label == "[door slams]"
    np.testing.assert_allclose(times_of(lasting), times, atol=TOLERANCE)
    assert alignment.status == "ok" and not alignment.untranscribed
    assert model.align(samples, "[music]", sample_rate=RATE).status == "ok"


def check_mismatches(model, tolerance):
    words, surplus = sentence(12), sentence(60, seed=1)
    samples, times = said(words)
    texts = {f"cut{at}": words[:at] + words[at + 4 :] for at in (0, 4, 8)}
    texts |= {
        f"add{at}-{size}": words[:at] + surplus[:size] + words[at:]
        for at in (0, 6, 12)
        for size in (3, 6, 60)
    }
    aligned = model.align_corpus(
        [jasr.Utterance(key, samples, text, sample_rate=RATE) for key, text in texts.items()]
    )
    for at in (0, 4, 8):
        alignment = aligned[f"cut{at}"]
        np.testing.assert_allclose(
            times_of(alignment.words), np.delete(times, slice(at, at + 4), 0), atol=tolerance
        )
        np.testing.assert_allclose(
            times_of(alignment.untranscribed), [(times[at, 0], times[at + 3, 1])], atol=tolerance
        )
        assert f"lacks the speech from {alignment.untranscribed[0].start:.1f} to" in alignment.reason
        assert len(alignment.phones) == 4 * 8
    for at, size in itertools.product((0, 6, 12), (3, 6, 60)):
        alignment = aligned[f"add{at}-{size}"]
        np.testing.assert_allclose(
            np.delete(times_of(alignment.words), slice(at, at + size), 0), times, atol=tolerance
        )
        assert all(
            word.start == word.end and word.confidence == 0 for word in alignment.words[at : at + size]
        )
        assert f"the {size} words" in alignment.reason and not alignment.untranscribed
    assert {alignment.status for alignment in aligned.values()} == {"suspect"}


def test_missing_and_surplus_words_are_marked_wherever_they_are(model):
    check_mismatches(model, TOLERANCE)


@pytest.mark.slow
def test_and_under_a_transform_that_is_fitted_to_the_utterance(tones, tmp_path):
    jasr.train(tones_config(tones, stages=("mono", "sat")), workdir=tmp_path)
    check_mismatches(jasr.load(tmp_path).with_language(LEXICON), TOLERANCE)


def test_an_empty_transcript_leaves_all_the_speech_untranscribed(model):
    samples, times = said(sentence(4))
    alignment = model.align(samples, "", sample_rate=RATE)
    np.testing.assert_allclose(
        times_of(alignment.untranscribed), [(times[0, 0], times[-1, 1])], atol=TOLERANCE
    )


def test_a_passage_read_twice_aligns_in_order(model):
    before, passage, after = sentence(6), sentence(8, seed=1), sentence(6, seed=2)
    samples, times = said(before + passage + passage + after)
    twice, once = (
        model.align(samples, before + passage * count + after, sample_rate=RATE) for count in (2, 1)
    )
    np.testing.assert_allclose(times_of(twice.words), times, atol=TOLERANCE)
    ((start, end),) = times_of(once.untranscribed)
    outside = times[(times[:, 1] < start + TOLERANCE) | (times[:, 0] > end - TOLERANCE)]
    np.testing.assert_allclose(times_of(once.words), outside, atol=TOLERANCE)
    assert (twice.status, once.status) == ("ok", "suspect")


@pytest.mark.slow
def test_a_long_recording_is_divided_at_anchors(model, monkeypatch):
    """Two minutes, with 25 s cut from the text, and so much added that there is no plain alignment."""
    monkeypatch.setattr(regions, "_DIVIDED_CELLS", 1 << 18)
    words, surplus = sentence(340), sentence(1400, seed=1)
    samples, times = said(words)
    alignment = model.align(samples, words[:80] + words[150:240] + surplus + words[240:], sample_rate=RATE)
    others = np.delete(times_of(alignment.words), slice(170, 170 + len(surplus)), 0)
    assert np.mean(np.abs(others - np.delete(times, slice(80, 150), 0)).max(1) < 0.05) >= 0.99
    np.testing.assert_allclose(times_of(alignment.untranscribed), [(times[80, 0], times[149, 1])], atol=0.4)


def unlike(words):
    """Words that share no phone with `words` at any place, so that they fit their sound badly."""
    return [word.translate(str.maketrans("abcd", "cdab")) for word in words]


@pytest.mark.parametrize(("first", "stop"), [(0, 1), (5, 6), (11, 12), (3, 8)])
def test_words_that_fit_badly_keep_their_place(model, first, stop):
    words = sentence(12)
    samples, times = said(words)
    text = words[:first] + unlike(words[first:stop]) + words[stop:]
    alignment = model.align(samples, text, sample_rate=RATE)
    assert all(word.end > word.start for word in alignment.words) and not alignment.untranscribed
    found = times_of(alignment.words)
    np.testing.assert_allclose(found[first:stop].mean(1), times[first:stop].mean(1), atol=0.36)
    far = np.r_[: max(first - 1, 0), stop + 1 : 12]
    np.testing.assert_allclose(found[far], times[far], atol=TOLERANCE)
    confidences = np.array([word.confidence for word in alignment.words])
    assert confidences[first:stop].max() < confidences[far].min() and "not said" not in alignment.reason
    assert stop - first == 1 or "fit the sound poorly" in alignment.reason


def test_a_word_beside_much_untranscribed_speech_is_aligned_and_the_rest_is_marked(model):
    words = sentence(5) + unlike_abab(20) + sentence(5, seed=1)
    samples, times = said(words)
    alignment = model.align(samples, [*words[:5], "abab", *words[25:]], sample_rate=RATE)
    assert times[4, 1] - TOLERANCE < alignment.words[5].start < alignment.words[5].end < times[25, 0]
    assert np.diff(times_of(alignment.untranscribed)).sum() > 0.8 * (times[24, 1] - times[5, 0])


def test_speech_in_place_of_a_longer_passage_holds_what_it_can(model):
    words = sentence(6) + unlike_abab(4) + sentence(6, seed=1)
    samples, times = said(words)
    alignment = model.align(samples, words[:6] + ["abab"] * 40 + words[10:], sample_rate=RATE)
    assert 0 < sum(word.end > word.start for word in alignment.words[6:46]) < 15
    assert not alignment.untranscribed and "were not said" in alignment.reason
    found = np.delete(times_of(alignment.words), slice(5, 47), 0)
    np.testing.assert_allclose(found, np.delete(times, slice(5, 11), 0), atol=TOLERANCE)


def test_a_region_too_large_to_search_keeps_its_words(model, monkeypatch):
    monkeypatch.setattr(room, "MOST_CELLS", 1)
    monkeypatch.setattr(relative_scores, "_CONFIDENCES", (-2, -1))
    words = sentence(12)
    alignment = model.align(said(words)[0], unlike(words), sample_rate=RATE)
    assert all(word.end > word.start for word in alignment.words) and alignment.status == "suspect"


@pytest.mark.parametrize("hertz", [300, 700, 1200, 3000])
def test_a_knock_before_or_after_the_speech_draws_no_word(model, hertz):
    samples, times = said(words := ["abcd", "badc", "dcba"])
    steps, quiet = np.arange(800), np.tile(samples[:800], 2)
    knock = np.r_[quiet, 0.8 * np.sin(2 * np.pi * hertz / RATE * steps) * np.exp(-steps / 200), quiet]
    alignment = model.align(np.r_[knock, samples, knock], words, sample_rate=RATE)
    np.testing.assert_allclose(times_of(alignment.words), times + len(knock) / RATE, atol=TOLERANCE)


def test_a_trusted_transcript_loses_no_word_and_still_has_numbers_and_notes(model):
    words = sentence(10)
    spoken = [*words[:2], "one", "nine", "eight", "four", *words[2:]]
    texts = [*words[:2], "1984", "[noise]", *words[4:], "[music]"], words[:2], [*spoken, *sentence(5, seed=1)]
    transcripts, samples = [*map(TranscriptReader(model.model.lexicon), texts)], said(spoken)[0]
    utterances = [
        jasr.Utterance(str(at), samples, likeliest_words(each), sample_rate=RATE)
        for at, each in enumerate(transcripts)
    ]
    cepstra = read_cepstra(utterances, model.model.front_end.analysis)
    reviser = Reviser(model.model, cepstra, transcripts, trust_transcript=True)
    reviser.revise()
    noted, short, long = (aligned.hypothesis for aligned in reviser.aligned)
    assert noted.readings[2] == ("one", "nine", "eight", "four") and [gap.before for gap in noted.gaps] == [4]
    assert (short, long) == tuple(map(findings.as_written, transcripts[1:]))
    assert [aligned.path.words for aligned in reviser.aligned[1:]] == [*map(tuple, texts[1:])]


def test_a_result_does_not_depend_on_the_other_utterances(model):
    corpus = [
        jasr.Utterance(
            f"u{size}",
            said(words := sentence(size, size))[0],
            unlike(words[:1]) + words[1:],
            sample_rate=RATE,
        )
        for size in (2, 3, 5, 9, 14)
    ]
    together, backwards = model.align_corpus(corpus), model.align_corpus(corpus[::-1])
    for utterance in corpus:
        (alone,) = model.align_corpus([utterance]).values()
        for other in (together[utterance.id], backwards[utterance.id]):
            wanted, found = ([word[1:] for word in each.words] for each in (alone, other))
            np.testing.assert_allclose(found, wanted, atol=1e-3)


@pytest.mark.parametrize("brackets", ["<>", "[]", "{}"])
@pytest.mark.parametrize("count", [1, 3, 20])
@pytest.mark.parametrize("space", ["", " "])
def test_words_that_are_spoken_inside_brackets_get_their_times(model, brackets, count, space):
    words = sentence(count + 4)
    samples, times = said(words)
    inside = space.join([brackets[0], " ".join(words[2:-2]), brackets[1]])
    alignment = model.align(samples, [*words[:2], inside, *words[-2:]], sample_rate=RATE)
    assert [word.label.strip(brackets) for word in alignment.words] == words and alignment.status == "ok"
    np.testing.assert_allclose(times_of(alignment.words), times, atol=TOLERANCE)


def test_a_lone_bracket_is_harmless_and_so_are_notes_of_known_words(model):
    words = sentence(14)
    samples, times = said(words)
    long = "abab " * 13 + "abab"
    text = "{0}> {1} [nine million] {2} [{long}] {3} {4} {5} [one] {12} < <{13}".format(*words, long=long)
    alignment = model.align(samples, text, sample_rate=RATE)
    lasting = [word for word in alignment.words if word.end > word.start]
    assert alignment.words[2].label == "[nine million]" and lasting[6].label == "[one]"
    wanted = [*times[:6], (times[6, 0], times[11, 1]), *times[12:]]
    np.testing.assert_allclose(times_of(lasting), wanted, atol=TOLERANCE)
    assert alignment.status == "ok"


def test_the_readings_of_a_date_share_their_words():
    (date,) = TranscriptReader(LEXICON, "en")(["11/27/57"])
    assert len(date.readings) > 10 and 5 * findings.graph_words(date) < sum(map(len, date.readings))


def test_a_book_is_refused_for_a_clip_before_any_graph_is_built(model, monkeypatch):
    monkeypatch.setattr(tolerant, "TolerantGraph", None)
    monkeypatch.setattr("jasr.graphs.compiler.transcripts.TranscriptCompiler.__call__", None)
    with pytest.raises(jasr.InputError, match="too short for its transcript"):
        model.align(said(words := sentence(8))[0], words + sentence(50_000, seed=1), sample_rate=RATE)


@pytest.mark.slow
def test_a_long_text_is_still_searched_for_an_excerpt(model):
    samples, times = said(words := sentence(60))
    alignment = model.align(samples, words + ["abab"] * 3000, sample_rate=RATE)
    np.testing.assert_allclose(times_of(alignment.words[:60]), times, atol=TOLERANCE)


@pytest.mark.parametrize("suits", [True, False])
def test_a_nearby_pause_is_room_only_if_the_model_may_have_missed_speech_there(model, monkeypatch, suits):
    monkeypatch.setattr(relative_scores, "_CONFIDENCES", (-2, -1) if suits else (2, 3))
    samples = said(words := sentence(8))[0]
    text = [*words[:6], *sentence(3, seed=1), *words[6:]]
    alignment = model.align(np.r_[samples, np.tile(samples[:800], 6)], text, sample_rate=RATE)
    assert sum(word.start == word.end for word in alignment.words) == 3 * suits


def test_a_long_doubt_is_divided_only_where_words_fit_and_finds_the_same(model, monkeypatch):
    words = sentence(30) + unlike_abab(30) + sentence(60, seed=1)
    samples, times = said(words)
    text = [*words[:30], *["abab"] * 30, *words[60:90], *words[93:]]
    found, find = [], regions.doubtful_regions
    monkeypatch.setattr(revise, "doubtful_regions", lambda *given: found.append(find(*given)) or found[-1])
    monkeypatch.setattr(regions, "_doubtful_rows", lambda _, path, __: [*range(len(path.entered))])
    divided = model.align(samples, text, sample_rate=RATE)
    monkeypatch.setattr(regions, "_SURE_POSTERIOR", 2)
    whole = model.align(samples, text, sample_rate=RATE)
    assert len(found[0]) >= 3 and len(found[1]) == 1 and not any(30 < each.first < 60 for each in found[0])
    for before, after in itertools.pairwise(found[0]):
        assert (before.end, before.stop) == (after.start, after.first)
    for alignment in (divided, whole):
        fitting = np.delete(times_of(alignment.words), slice(29, 61), 0)
        np.testing.assert_allclose(fitting, np.delete(times, np.r_[29:61, 90:93], 0), atol=TOLERANCE)
        np.testing.assert_allclose(
            alignment.untranscribed[-1][1:3], (times[90, 0], times[92, 1]), atol=TOLERANCE
        )
