"""Comparing alignments whose errors are planted."""

import numpy as np
import pytest
import soundfile
from jasr.experiments.support.score import are_alignments, run_comparison
from praatio import textgrid

import jasr
from jasr import compare_alignments

WORDS = "1600 4800 dark\n4800 9600 water\n"
PHONES = [("h#", 0), ("dcl", 100), ("d", 140), ("aa", 160), ("kcl", 250), ("w", 300), ("q", 340), ("ao", 350)]
PHONES += [("dx", 450), ("axr", 500), ("h#", 600), ("", 700)]
HEARD = [("D", 105), ("AA1", 160), ("R", 220), ("K", 250), ("W", 300), ("AO1", 350), ("T", 450), ("ER0", 500)]
HEARD += [("", 600)]


def write_grid(path, **tiers):
    grid = textgrid.Textgrid()
    for name, entries in tiers.items():
        grid.addTier(textgrid.IntervalTier(name, entries, 0, 9))
    path.parent.mkdir(parents=True, exist_ok=True)
    grid.save(str(path), "long_textgrid", True)
    return path


def intervals(starts):
    return [(start / 1000, end / 1000, label) for (label, start), (_, end) in zip(starts, starts[1:])]


@pytest.fixture
def timit(tmp_path):
    """Two speakers say sa1, and the second's alignment is 30 ms late."""
    for speaker, late in (("ann", 0), ("bob", 0.03)):
        (folder := tmp_path / "timit/dr1" / speaker).mkdir(parents=True)
        soundfile.write(folder / "sa1.wav", np.zeros(11_200), 16_000)
        (folder / "sa1.txt").write_text("0 11200 Dark water.\n")
        (folder / "sa1.wrd").write_text(WORDS)
        lines = (
            f"{round(start * 16e3)} {round(end * 16e3)} {label}\n" for start, end, label in intervals(PHONES)
        )
        (folder / "sa1.phn").write_text("".join(lines))
        words = [(0.11 + late, 0.3 + late, "Dark"), (0.3 + late, 0.6 + late, "water.")]
        write_grid(tmp_path / f"out/{speaker}-sa1.TextGrid", words=words, phones=intervals(HEARD))
    return tmp_path / "timit"


def test_timit_is_matched_by_the_corpus_ids_and_its_phones_are_folded(timit, tmp_path):
    words, phones = compare_alignments(timit, tmp_path / "out").values()
    corpus = jasr.read_corpus(timit)
    assert [(said.id, said.words) for said in corpus] == [(key, ("Dark", "water.")) for key in words.ids]
    assert words.differences.tolist() == [[10, 0], [0, 0], [40, 30], [30, 30]]
    assert (words.mean(), words.median("starts"), words.mean("ends"), words.within(10)) == (17.5, 20, 15, 50)
    assert (phones.matched, phones.tokens, phones.extra) == (14, 14, 2)
    assert phones.differences[:7].tolist() == [[5, 0], [0, -30], [0, 0], [0, 10], [0, 0], [0, 0], [0, 0]]


def test_one_speakers_files_find_their_own_alignments(timit, tmp_path):
    for reference in (timit / "dr1/bob", timit / "dr1/bob/sa1.wrd"):
        assert compare_alignments(reference, tmp_path / "out")["words"].mean("ends") == 30
    (tmp_path / "out/ann-sa1.TextGrid").unlink()
    words = compare_alignments(timit, tmp_path / "out")["words"]
    assert (words.missing, words.matched, words.tokens) == (("ann-sa1",), 2, 4)


def test_unsaid_words_and_other_words_are_counted_apart(tmp_path):
    grid = write_grid(
        tmp_path / "a.TextGrid", words=[(0, 1, "one"), (1, 2, "sil"), (2, 3, "two"), (3, 4, "six")]
    )
    (ctm := tmp_path / "h.ctm").write_text(
        ";; x\na 1 0.02 1 ONE 0.9\na 1 2 0 two 0\na 1 2 1 oh\na 1 3 1 six(2)\n"
    )
    [words] = compare_alignments(grid, ctm).values()
    assert (words.matched, words.tokens, words.extra, words.mean()) == (2, 3, 1, 10)
    with pytest.raises(jasr.InputError, match="only words, and the other only phones"):
        compare_alignments(grid, ctm, ctm_tier="phones")
    ctm.write_text("b 1 0 1 one\n")
    with pytest.raises(jasr.InputError, match="no id in common: a against b"):
        compare_alignments(grid, ctm)


def test_speakers_who_overlap_are_compared_apart(tmp_path):
    grids = [
        write_grid(tmp_path / name, **{"ann - words": [(1 + by, 2, "yes")], "bob - words": [(1.01, 3, "no")]})
        for name, by in (("a.TextGrid", 0), ("b.TextGrid", 0.02))
    ]
    assert compare_alignments(*grids)["words"].differences.tolist() == [[20, 0], [0, 0]]


def test_a_long_recording_is_matched_in_parts():
    labels = np.random.default_rng(0).integers(1000, size=6000)
    truth = [(f"w{label}", at, at + 1) for at, label in enumerate(labels)]
    late = [(label, start + 0.01, end + 0.01) for label, start, end in truth if start % 100]
    words = compare_alignments({"a": {"words": truth}}, {"a": {"words": late}})["words"]
    assert (words.matched, words.extra, words.mean()) == (5940, 0, 10)


def test_the_paired_interval_is_that_of_the_sentences():
    errors = np.random.default_rng(0).uniform(0, 0.04, 200)

    def late_by(seconds):
        return {
            key: {"words": [("a", 1 + by, 2 + by), ("b", 2 + by, 3 + by)]} for key, by in enumerate(seconds)
        }

    ours, theirs = (compare_alignments(late_by(0 * errors), late_by(k * errors))["words"] for k in (1, 2))
    mean, spread = -1000 * errors.mean(), 1960 * errors.std() / 200**0.5
    assert ours.paired_difference(theirs) == pytest.approx((mean, mean - spread, mean + spread), abs=0.2)


def test_only_what_has_no_words_to_score_is_compared_without_the_flag(timit, tmp_path, capsys):
    (ctm := tmp_path / "a.ctm").touch()
    assert are_alignments(timit, tmp_path / "out") and are_alignments(tmp_path / "a.TextGrid", ctm)
    assert not any(are_alignments(reference, ctm) for reference in (timit, ctm, tmp_path / "test.wrd"))
    run_comparison(timit, tmp_path / "out", timit)
    rows = [line.split()[-10:] for line in capsys.readouterr().out.splitlines()]
    assert ["words", "both", "17.5", "20.0", "50.0", "50.0", "100.0", "4", "0", "0"] in rows
    assert ["words", "+17.5", "[+2.5,", "+32.5]"] in rows


@pytest.mark.parametrize(
    ("name", "tier"),
    [("telephone", "words"), ("triphone", "words"), ("phone_call.words", "words"), ("mfa-Phones", "phones")],
)
def test_only_a_whole_hint_in_its_name_makes_a_ctm_one_of_phones(tmp_path, name, tier):
    grid = write_grid(tmp_path / "a.TextGrid", words=[(0, 1, "a")], phones=[(0, 1, "a")])
    (ctm := tmp_path / f"{name}.ctm").write_text("a 1 0 1 a\n")
    assert list(compare_alignments(grid, ctm)) == [tier]
