import itertools
import json
import math

import numpy as np
import pytest
import soundfile
from praatio import textgrid

import jasr
from jasr.api.ctc import alignment, search
from jasr.api.ctc.paths import frames_to_search
from jasr.api.ctc.scores import StoredScores
from jasr.benchmarks.ctc_decoding import tuned
from jasr.graphs import word_graphs
from jasr.language import estimate_bigram, estimate_ngram

TOKENS = ["<pad>", "|", "A", "C", "E", "H", "T"]


def planted(frames, tokens=TOKENS):
    """Logits that favour one token a frame. `_` is the first column."""
    return (
        8 * np.eye(len(tokens), dtype=np.float32)[[0 if at == "_" else tokens.index(at) for at in frames]] - 3
    )


def softmax(logits):
    return np.exp(logits) / np.exp(logits).sum(1, keepdims=True)


CAT = planted("_THHE|_CAA_T__")


@pytest.mark.parametrize(("order", "way"), [(2, None), (2, "beam"), (3, None), (3, "exact")])
def test_decoding_finds_the_best_of_all_paths(order, way):
    tokens, frames, weight, penalty = ["_", "|", "A", "B"], 6, 0.7, -3.0
    text = [["a", "ab"], ["bb", "a", "a"], ["ab"]]
    lm = estimate_bigram(text) if order == 2 else estimate_ngram(text, order)
    paths = np.array([*itertools.product(range(4), repeat=frames)])
    sentences = [
        "".join(tokens[at] for at, _ in itertools.groupby(path) if at).replace("|", " ").lower().split()
        for path in paths
    ]
    language = np.array(
        [
            lm.sentence_log_probability(words) - penalty * len(words)
            if set(words) <= {"a", "ab", "bb"}
            else -np.inf
            for words in sentences
        ]
    )
    corpus = dict(zip("abcdefgh", 5 * np.random.default_rng(1).normal(size=(8, frames, 4))))
    expected = {
        key: " ".join(sentences[(scores[range(frames), paths].sum(1) + weight * language).argmax()])
        for key, scores in corpus.items()
    }
    recognizer = jasr.CtcRecognizer(tokens, None, lm, blank="_", lm_weight=weight, penalty=penalty)
    recognizer = recognizer.with_search("exact") if way == "exact" else recognizer
    recognizer = recognizer.with_search(beam=100.0, max_active=256) if way == "beam" else recognizer
    assert recognizer.transcribe_corpus(corpus) == expected and len(set(expected.values())) > 3


@pytest.mark.parametrize(
    "scores",
    [CAT, CAT[None], CAT[:, None], CAT.astype(np.float16), CAT + 50, softmax(CAT), np.log(softmax(CAT))],
)
def test_every_form_of_scores_gives_the_same_words_times_and_confidences(scores):
    words = jasr.CtcRecognizer(TOKENS, frame_seconds=0.02).timed_words({"a": scores})["a"]
    assert [word[:3] for word in words] == [("THE", 0.02, 0.1), ("CAT", 0.14, 0.24)]
    assert [word.confidence for word in words] == pytest.approx([1 / (1 + 6 * math.exp(-8))] * 2, abs=1e-5)


@pytest.mark.parametrize(
    ("scores", "message"),
    [
        (CAT.T, "Transpose"),
        (softmax(planted("_TTAA_T")).T, "Transpose"),
        (CAT[:, :5], "7 tokens"),
        (np.hstack([CAT, CAT[:, :1]]), "--blank=7"),
        (np.stack([CAT, CAT]), "one utterance"),
        (CAT.argmax(1), "one utterance"),
        (CAT[:0], "one utterance"),
        (np.where(np.arange(14)[:, None] == 3, np.nan, CAT), "NaN.* frame 3"),
        (softmax(CAT) / 2, "do not sum to 1"),
        (-np.log(softmax(CAT)), "sign"),
    ],
)
def test_bad_scores_are_refused_by_file(tmp_path, scores, message):
    np.save(tmp_path / "bad.npy", scores)
    with pytest.raises(jasr.InputError, match=f"bad.npy.*{message}"):
        jasr.CtcRecognizer(TOKENS).transcribe(tmp_path / "bad.npy")


@pytest.mark.parametrize(
    "text",
    [
        "\n".join(TOKENS),
        "\ufeff" + "\r\n".join(TOKENS).replace("|", " ") + "\r\n\r\n",
        "".join(f"{token} {at}\n" for at, token in [*enumerate([*TOKENS, "#0", "#1"])][::-1]),
        "".join(f"{token} {at}\n" for at, token in enumerate(TOKENS)).replace("|", " "),
        json.dumps({token: at for at, token in [*enumerate(TOKENS)][::-1]}),
    ],
)
def test_token_files(tmp_path, text):
    (tmp_path / "tokens").write_bytes(text.encode())
    assert jasr.CtcRecognizer(tmp_path / "tokens").transcribe(CAT) == "THE CAT"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a\nb\n|", "--blank"),
        ("<pad>\n<blk>\n|", "'<pad>' and '<blk>'"),
        ("<pad>\na\nb", "--separator"),
        ("<pad>\n|\na\na", "columns 2 and 3"),
        ("| 940\nE 510", "number 0"),
        ("<pad> 0\n|\na 2", "tokens:1"),
        ('{"en": {"a": 0}}', "flat table"),
        ('{"a": 0,', "not JSON"),
    ],
)
def test_unclear_tokens_are_refused(tmp_path, text, message):
    (tmp_path / "tokens").write_text(text)
    with pytest.raises(jasr.InputError, match=message):
        jasr.CtcRecognizer(tmp_path / "tokens")


def test_a_last_blank_may_be_left_out_of_the_list():
    assert jasr.CtcRecognizer(TOKENS[1:], blank=6).transcribe(np.roll(CAT, -1, 1)) == "THE CAT"


def test_word_pieces_join_and_need_a_lexicon_to_spell():
    tokens = ["<blk>", "▁", "▁CA", "T", "A"]
    scores, recognizer = np.eye(5)[[2, 0, 3, 1, 4, 0]], jasr.CtcRecognizer(tokens, frame_seconds=0.5)
    assert recognizer.transcribe(scores) == "CAT A"
    with pytest.raises(jasr.InputError, match="word pieces"):
        recognizer.align(scores, "cat a")
    recognizer = jasr.CtcRecognizer(tokens, {"cat": "▁CA T", "a": "▁ A"}, frame_seconds=0.5)
    assert [word[:3] for word in recognizer.align(scores, "Cat, a").words] == [
        ("Cat,", 0, 1.5),
        ("a", 1.5, 2.5),
    ]


@pytest.mark.parametrize("text", ["the\nhat\n", "the DH AH0\nhat HH AE1 T\n", "the t h e |\nhat h a t |\n"])
def test_a_lexicon_gives_the_words(tmp_path, text):
    (tmp_path / "lexicon").write_text(text)
    assert jasr.CtcRecognizer(TOKENS, tmp_path / "lexicon").transcribe(CAT) == "the hat"


def test_long_pauses_are_left_out_of_the_search_but_not_of_the_times():
    scores = 2 * planted("_" * 20 + "THHE|" + "_" * 30 + "HAA_T" + "_" * 9)
    assert len(frames_to_search(scores - scores.max(), 0)) == 16
    words = jasr.CtcRecognizer(TOKENS, ["the", "hat"], frame_seconds=0.1).timed_words({"a": scores})["a"]
    assert [word[:3] for word in words] == [("the", 2.0, 2.4), ("hat", 5.5, 6.0)]


def test_a_trigram_is_applied_whole_and_a_large_bigram_gets_the_beam(monkeypatch):
    lm = estimate_ngram(["a the cat", "tea the hat", "the dog"] * 3, 3)
    with pytest.warns(UserWarning, match="left out: dog") as caught:
        recognizer = jasr.CtcRecognizer(TOKENS, None, lm).with_search(max_active=256)
    assert len(caught) == 1 and sorted(recognizer.words) == ["a", "cat", "hat", "tea", "the"]
    # The last word is as much "cat" as "hat", so only the word before the last but one can decide.
    ending = (planted("|THE|CAT") + planted("|THE|HAT")) / 2
    corpus = {first: np.vstack([planted(first), ending]) for first in ("A", "TEA")}
    assert recognizer.transcribe_corpus(corpus) == {"A": "a the cat", "TEA": "tea the hat"}
    monkeypatch.setattr(word_graphs, "_MOST_EXACT_WORDS", 1)
    large = jasr.CtcRecognizer(TOKENS, ["THE", "CAT"])
    assert large.transcribe(CAT) == "THE CAT"
    with pytest.raises(jasr.InputError, match="too large for the exact search"):
        large.with_search("exact").transcribe(CAT)


def test_lists_confidences_and_lattices_of_a_recording_that_is_cut(monkeypatch):
    monkeypatch.setattr(search, "_MOST_BEAM_FRAMES", 16)
    doubtful = 2 * planted("CAT") + np.outer([1, 0, 0], np.eye(7)[5]) * (16 - math.log(3))
    scores = np.vstack([2 * planted("_THE|" + "_" * 20), doubtful, 2 * planted("|_" + "_" * 9 + "THE|__HAT")])
    recognizer = jasr.CtcRecognizer(TOKENS, ["the", "cat", "hat"], frame_seconds=0.1).with_search(
        max_active=256
    )
    first, second = recognizer.decode_corpus({"a": scores}, 2, lattices=(kept := {}))["a"]
    assert (first.text, second.text) == ("the cat the hat", "the hat the hat")
    assert [word[1:3] for word in first.words] == [(0.1, 0.4), (2.5, 2.8), (3.9, 4.2), (4.5, 4.8)]
    assert [word.confidence for word in first.words] == pytest.approx([1, 0.75, 1, 1], abs=1e-3)
    assert first.score - second.score == pytest.approx(math.log(3), abs=1e-3)
    assert kept["a"].words_of(jasr.lattices.best_path(kept["a"])) == first.text.split()
    assert kept["a"].times[-1] == pytest.approx(4.8)
    (rescored,) = recognizer.decode_corpus({"a": scores}, rescore=estimate_bigram(["the hat"] * 9 + ["cat"]))[
        "a"
    ]
    assert rescored.text == "the hat the hat"


def test_a_long_recording_is_aligned_in_a_band(monkeypatch):
    recognizer, scores = (
        jasr.CtcRecognizer(TOKENS, frame_seconds=0.1),
        np.vstack([planted("THHE|_CAA_T|_")] * 400),
    )
    whole = recognizer.align(scores, "the cat " * 400)
    monkeypatch.setattr(alignment, "MOST_CELLS", 0)
    assert recognizer.align(scores, "the cat " * 400) == whole and whole.words[-1][1:3] == (519.3, 519.8)


def test_numbers_are_aligned_as_they_were_read():
    tokens = ["<pad>", "|", *"ABCDEFGHIJKLMNOPQRSTUVWXYZ"]
    recognizer = jasr.CtcRecognizer(tokens, frame_seconds=1 / 2)
    for said in ("NINETE_EN|TEN", "ONE|THOUSAND|NINE|HUNDRED|AND|TEN"):
        aligned = recognizer.align(planted(f"IN|{said}|TO_O", tokens), "In 1910, too", language="en")
        assert aligned.words[1][:3] == ("1910,", 1.5, 1.5 + len(said) / 2) and aligned.confidence > 0.99


def test_a_textgrid_cuts_a_recordings_scores_into_segments(tmp_path):
    np.save(tmp_path / "talk.npy", planted("_THE____CAT_"))
    soundfile.write(tmp_path / "talk.wav", np.zeros(9600), 8000)
    grid = textgrid.Textgrid()
    grid.addTier(textgrid.IntervalTier("anna", [(0, 0.5, "the"), (0.7, 1.2, "cat")]))
    grid.save(str(tmp_path / "talk.TextGrid"), "long_textgrid", True)
    aligned = jasr.CtcRecognizer(TOKENS, frame_seconds=0.1).align_corpus(tmp_path).values()
    assert [each.words[0][:3] for each in aligned] == [("the", 0.1, 0.4), ("cat", 0.1, 0.4)]
    with pytest.raises(jasr.InputError, match="frame_seconds"):
        jasr.CtcRecognizer(TOKENS).transcribe_corpus(tmp_path)
    with pytest.raises(jasr.InputError, match="outside the 0.24 s"):
        jasr.CtcRecognizer(TOKENS, frame_seconds=0.02).transcribe_corpus(tmp_path)


def test_alignments_and_their_statuses():
    recognizer, long = jasr.CtcRecognizer(TOKENS, frame_seconds=0.1), np.vstack([CAT] * 3)
    corpus = dict(good=CAT, number=CAT, empty=planted("___"), wrong=CAT, cut=long, short=CAT[:6], bare=CAT)
    texts = dict(good="The cat.", number="the 9", empty="", wrong="ac ehh", cut="the cat", short="the cat")
    with pytest.warns(UserWarning, match="cannot spell 9"):
        aligned = recognizer.align_corpus(corpus, texts)
    assert [each.status for each in aligned.values()] == ["ok"] * 3 + ["suspect"] * 2 + ["failed"] * 2
    assert [word[:3] for word in aligned["good"].words] == [("The", 0.1, 0.5), ("cat.", 0.7, 1.2)]
    assert aligned["good"].phones[1][:3] == ("H", 0.2, 0.4) and aligned["good"].duration == 1.4
    assert aligned["number"].words[1] == ("9", 0.7, 1.2, 0)
    assert "lacks" in aligned["cut"].reason and "too few" in aligned["short"].reason
    assert recognizer.align_corpus(corpus, texts, unknown_words="skip")["number"].status == "failed"
    with pytest.raises(jasr.InputError, match="cannot spell 9"):
        recognizer.align_corpus(corpus, texts, unknown_words="error")
    with pytest.raises(jasr.InputError, match="frame_seconds"):
        jasr.CtcRecognizer(TOKENS).align(CAT, "the cat")


def test_the_benchmarks_tuning_finds_the_floor_of_a_bowl():
    def errors(weights):
        return abs(weights["scale"] + 1) + abs(weights["shift"] - 4 - weights["scale"] / 4)

    assert tuned(errors, {"scale": (2, 0.5), "shift": (0, 1)}) == {"scale": 0.5, "shift": 4}


def test_a_search_that_ends_inside_a_word_is_run_again_with_a_wider_beam():
    recognizer, scores = jasr.CtcRecognizer(TOKENS, ["THE", "CAT", "CHEETAH"]), 5 * planted("THE|CAT|CH")
    assert recognizer.with_search(max_active=256).transcribe(scores) == recognizer.transcribe(scores)


def test_a_segment_with_no_path_is_named_and_keeps_the_rest_of_its_recording(monkeypatch):
    monkeypatch.setattr(search, "_MOST_BEAM_FRAMES", 8)
    recognizer = jasr.CtcRecognizer(TOKENS, ["THE", "CAT", "CHEETAH"], frame_seconds=0.5)
    scores = {"talk": 100 * planted("THE|CAT|" + "CHE_ETA|" + "_THE")}
    with pytest.warns(UserWarning, match="no path through talk ends"):
        (best,) = recognizer.with_search(max_active=256).decode_corpus(scores, lattices=(kept := {}))["talk"]
    assert best.text.startswith("THE CAT") and best.words[-1][:3] == ("THE", 8.5, 10)
    assert kept["talk"].is_partial and kept["talk"].times[-1] == 10


def test_a_segments_rows_do_not_keep_its_recording_in_memory(tmp_path):
    np.save(tmp_path / "talk.npy", whole := planted("_THE____CAT_"))
    stored = StoredScores("a", jasr.Utterance("a", tmp_path / "talk.npy", start=0.1, end=0.4), None)
    rows = stored.read(7, 0, 0.1, lambda *_: whole)
    assert (rows == whole[1:4]).all() and not np.shares_memory(rows, whole)
    with pytest.raises(jasr.InputError, match="shorter than a row"):
        stored.read(7, 0, 0.9, lambda *_: whole)


def test_a_number_has_one_separator_between_words_that_end_in_it():
    tokens, words = ["<pad>", "|", *"ENOSTWY"], ("TWENTY", "ONE", "YES")
    recognizer = jasr.CtcRecognizer(tokens, {word: " ".join(word + "|") for word in words}, frame_seconds=0.5)
    aligned = recognizer.align(planted("TWENTY|ONE|YES", tokens), "21 yes", language="en")
    assert [word[:3] for word in aligned.words] == [("21", 0, 5), ("yes", 5.5, 7)]


def test_rescoring_names_the_words_that_its_model_lacks_and_no_others(caplog):
    recognizer = jasr.CtcRecognizer(TOKENS, ["the", "cat", "hat"], frame_seconds=0.1).with_search(
        max_active=256
    )
    with pytest.warns(UserWarning, match="lacks hat, which"):
        recognizer.decode_corpus({"a": CAT}, rescore=estimate_bigram(["THE CAT", "THE DOG"]))
    assert "DOG" not in caplog.text


@pytest.mark.parametrize("is_banded", [False, True])
@pytest.mark.parametrize("separator", ["|", ""])
@pytest.mark.parametrize("place", [0, 1, 3])
def test_words_that_were_not_said_are_marked_and_move_no_others(monkeypatch, place, separator, is_banded):
    monkeypatch.setattr(alignment, "MOST_CELLS", 0 if is_banded else alignment.MOST_CELLS)
    recognizer, said = (
        jasr.CtcRecognizer(TOKENS, separator=separator, frame_seconds=0.1),
        ["the", "cat", "ate"],
    )
    scores = 2 * planted(f"______T_H_E_{separator}______C_A_T_{separator}______A_T_E______")
    text = [*said[:place], *["etch"] * 3, *said[place:]]
    right, faulty = recognizer.align(scores, said), recognizer.align(scores, text)
    assert [word for word in faulty.words if word.end > word.start] == right.words and right.status == "ok"
    assert [word.label for word in faulty.words] == text and faulty.phones == right.phones
    assert faulty.status == "suspect" and "3 words `etch etch etch` were not said" in faulty.reason
    assert all(word.end > word.start for word in recognizer.align(scores, text, trust_transcript=True).words)


def test_a_word_that_was_said_badly_is_kept():
    recognizer = jasr.CtcRecognizer(TOKENS, frame_seconds=0.1)
    aligned = recognizer.align(4 * planted("_THE_|_H_H_H_H_|_CAT_"), "the acetate cat")
    assert 0.4 <= aligned.words[1].start < aligned.words[1].end <= 1.7


def test_speech_that_the_transcript_lacks_is_marked():
    recognizer, scores = jasr.CtcRecognizer(TOKENS, frame_seconds=0.1), planted("_THE|ACE|ACE|ACE|ACE|_HAT_")
    aligned = recognizer.align(scores, "the hat")
    assert [word[1:3] for word in aligned.words] == [(0.1, 0.4), (2.2, 2.5)]
    assert [span[1:3] for span in aligned.untranscribed] == [(0.5, 2.0)]
    assert not recognizer.align(scores, "the hat", trust_transcript=True).untranscribed


def test_no_word_is_said_in_silence():
    aligned = jasr.CtcRecognizer(TOKENS, frame_seconds=0.1).align(planted("_" * 20), "the cat")
    assert [word.end for word in aligned.words] == [0, 0] and aligned.status == "suspect"


def test_a_passage_wider_than_the_band_is_found_not_to_be_said(monkeypatch):
    # The whole recording then needs the band, but the stretch between its anchors does not.
    monkeypatch.setattr(alignment, "MOST_CELLS", 1 << 25)
    rng, recognizer = np.random.default_rng(0), jasr.CtcRecognizer(TOKENS, frame_seconds=0.1)
    words = ["".join(rng.permutation(TOKENS[2:])) for _ in range(900)]
    # Skipping 300 words takes four jumps, and so a pause of five frames.
    scores = 2 * planted("".join(f"_{'_'.join(word)}|____" for word in words[:600]))
    aligned = recognizer.align(scores, [*words[:300], *words[600:], *words[300:600]]).words
    assert [word.start for word in aligned if word.end > word.start] == pytest.approx(
        0.1 + 1.5 * np.arange(600)
    )


@pytest.mark.parametrize(
    ("unsaid", "spoken"), [("etch " * 7, "a the cat"), ("9 " + "etch " * 10, "the cat " * 3 + "hat")]
)
def test_no_spoken_word_is_skipped_to_save_a_jump(unsaid, spoken, monkeypatch, recwarn):
    monkeypatch.setattr("jasr.api.ctc.alignment._ANCHOR_WORDS", 100)
    # Eight words take one jump, and so do sixteen. A pause, or the wildcard, would have to take the others' sound.
    recognizer = jasr.CtcRecognizer(TOKENS, frame_seconds=0.1)
    scores = 2 * planted("_" * 70 + "_|___".join(spoken.upper().split()) + "_")
    words = recognizer.align(scores, unsaid + spoken).words[-len(spoken.split()) :]
    assert any("cannot spell 9" in str(each.message) for each in recwarn) == ("9" in unsaid)
    assert words[0].start == 7.0
    assert [round(10 * (word.end - word.start)) for word in words] == [*map(len, spoken.split())]
