"""The folder that `jasr align` writes, read back by other libraries."""

import csv
import json

import numpy as np
import pysubs2
import pytest
import soundfile
from praatio import textgrid

import jasr
from jasr import Alignment, Span, compare_alignments, write_alignments
from jasr.api.annotations import Annotation, Part, format_subtitles
from jasr.files.timed.subtitles import read_subtitles
from tests.tones import RATE, say, tones_config

FORMATS = "textgrid,ctm,json,csv,srt"


def planted(corpus):
    """A word each 0.25 s, from 0.1 s into its utterance."""

    def spans(said):
        return [Span(word, 0.1 + at / 4, 0.35 + at / 4, 0.9) for at, word in enumerate(said.words)]

    return {
        said.id: Alignment(spans(said), spans(said), said.end - said.start, "ok", 0.9, "") for said in corpus
    }


def tiers_of(path):
    grid = textgrid.openTextgrid(str(path), False, reportingMode="error")
    assert grid.validate()
    return {tier.name: [*map(tuple, tier.entries)] for tier in grid.tiers}


def write_grid(path, duration, *tiers):
    grid = textgrid.Textgrid()
    for name, *entries in tiers:
        kind = textgrid.PointTier if len(entries[0]) == 2 else textgrid.IntervalTier
        grid.addTier(kind(name, entries, 0, duration))
    grid.save(str(path), "long_textgrid", True)


@pytest.fixture
def data(tmp_path):
    (folder := tmp_path / "data").mkdir()
    for name in ("talk", "film"):
        soundfile.write(folder / f"{name}.wav", np.zeros(4 * RATE), RATE)
    tiers = ("ann", (1, 2.123456789, "Good day.")), ("notes", (0.5, "door")), ("bob", (1.2, 3, "Yes"))
    write_grid(folder / "talk.TextGrid", 4, *tiers)
    cues = "1\n00:00:01,000 --> 00:00:02,000\none two", "2\n00:00:01,200 --> 00:00:03,000\nthree"
    (folder / "film.srt").write_text("\n\n".join(cues))
    return folder


def test_a_recording_keeps_its_tiers_and_gains_each_speakers(data, tmp_path):
    write_alignments(planted(jasr.read_corpus(data)), out := tmp_path / "out", data, formats=FORMATS)
    ann, bob = [(1.1, 1.35, "Good"), (1.35, 1.6, "day.")], [(1.3, 1.55, "Yes")]
    added = {"ann - words": ann, "ann - phones": ann, "bob - words": bob, "bob - phones": bob}
    assert [*tiers_of(out / "talk.TextGrid").items()] == [*(tiers_of(data / "talk.TextGrid") | added).items()]
    film = tiers_of(out / "film.TextGrid")
    assert (film["subtitles (2)"], film["words (2)"]) == ([(1.2, 3, "three")], [(1.3, 1.55, "three")])
    cues = [(cue.start, cue.end, cue.text) for cue in pysubs2.load(out / "talk.srt")]
    assert cues == [(1100, 1600, "Good day."), (1300, 1550, "Yes")]
    assert (out / "words.ctm").read_text().splitlines()[-1] == "talk-00001200-bob 1 0.100 0.250 Yes 0.900"
    write_alignments(planted(jasr.read_corpus(data)), out, data, formats="ctm", recording_times=True)
    assert (out / "words.ctm").read_text().splitlines()[-2] == "talk 1 1.300 0.250 Yes 0.900"
    assert {path.name for path in out.glob("[!.]*.*")} == {"words.ctm", "phones.ctm", "status.tsv"}
    words = compare_alignments(out / "superseded/1", out)["words"]
    assert (words.matched, words.mean()) == (6, 0)


def test_writing_into_the_data_changes_no_input_and_no_later_reading(data):
    before, corpus = {path: path.read_bytes() for path in data.iterdir()}, jasr.read_corpus(data)
    for _ in range(2):
        write_alignments(planted(corpus), data, corpus, formats=FORMATS)
        assert jasr.read_corpus(data) == corpus and not (data / "superseded").exists()
    assert len(list(data.glob("*.aligned.*"))) == 4
    write_alignments({said.id: Alignment([], [], 0, "failed", None, "why") for said in corpus}, data, corpus)
    assert {path: path.read_bytes() for path in data.glob("[!.]*.*") if path.name != "status.tsv"} == before


def test_an_output_can_be_aligned_again(data, tmp_path):
    corpus = jasr.read_corpus(data)
    for name in ("first", "second", "third"):
        write_alignments(planted(corpus), tmp_path / name, data, formats="textgrid")
        for grid in (tmp_path / name).glob("*.TextGrid"):
            (data / grid.name).write_bytes(grid.read_bytes())
        assert jasr.read_corpus(data) == corpus
    tiers = tiers_of(data / "talk.TextGrid")
    assert tiers["ann - words"] == tiers["ann - words (input)"] == tiers["ann - words (input) (2)"]


def test_segments_share_a_textgrid_only_when_asked(data, tmp_path):
    (data / "wav.scp").write_text("call talk.wav\n")
    (data / "segments").write_text("a call 0.5 1.5\nb call 2 3\n")
    (data / "text").write_text("a one\nb two\n")
    alignments = planted(jasr.read_corpus(data))
    write_alignments(alignments, tmp_path, data, formats="textgrid", recording_times=True)
    assert tiers_of(tmp_path / "b.TextGrid") == dict.fromkeys(("words", "phones"), [(0.1, 0.35, "two")])
    write_alignments(alignments, tmp_path, data, formats="textgrid", by_recording=True)
    [path] = tmp_path.glob("*.TextGrid")
    assert path.name == "call.TextGrid" and tiers_of(path)["words"] == [
        (0.6, 0.85, "one"),
        (2.1, 2.35, "two"),
    ]


def test_subtitles_keep_a_long_passage_that_was_not_said(tmp_path):
    unsaid = [Span(f"word{number}", 1.0, 1.0, 0.0) for number in range(40)]
    words = [Span("[music]", 0, 0, 0), Span("Before", 0.7, 1, 0.9), *unsaid, Span("after.", 1, 1.6, 0.9)]
    write_alignments({"u": Alignment(words, [], 2.0, "suspect", 0.9, "why")}, tmp_path, formats="srt")
    cues = pysubs2.load(tmp_path / "u.srt")
    assert " ".join(cue.plaintext for cue in cues).split() == [word.label for word in words]
    assert all(cue.start < cue.end and len(cue.text.replace("\\N", "")) <= 84 for cue in cues)
    assert all(first.end <= second.start for first, second in zip(cues, cues[1:]))
    assert (cues[0].start, cues[-1].end) == (700, 1600)


def test_a_cue_that_cannot_be_aligned_keeps_its_text_and_times(data):
    alignments = planted(jasr.read_corpus(data))
    alignments["film-00001000"] = Alignment([], [], 0.0, "failed", None, "why")
    sheet = Annotation("film", 4.0, read_subtitles(data / "film.srt"), [], is_recording=True)
    for key, start in (("film-00001000", 1.0), ("film-00001200", 1.2)):
        sheet.parts.append(Part(key, "film", "film", start, start, "subtitles", alignments[key]))
    cues = [(cue.start, cue.end, cue.text) for cue in pysubs2.SSAFile.from_string(format_subtitles(sheet))]
    assert cues == [(1000, 2000, "one two"), (1300, 1550, "three")]


def test_what_was_not_said_or_not_written_is_marked(tmp_path):
    words = [Span("so", 0, 0, 0), Span("a b", 0.1, 0.3, 0.5), Span("never", 1, 1, 0), Span("=1+1", 1, 1, 0)]
    alignment = Alignment(words, [], 1.0, "suspect", 0.5, "why", [Span("", 0.4, 0.9)])
    write_alignments({"u": alignment}, tmp_path, formats=FORMATS)
    tiers = tiers_of(tmp_path / "u.TextGrid")
    assert tiers["unsaid"] == [(0, "so"), (1, "never =1+1")] and tiers["words"] == [(0.1, 0.3, "a b")]
    assert tiers["untranscribed"] == [(0.4, 0.9, "<untranscribed>")]
    rows = [line.split()[3:5] for line in (tmp_path / "words.ctm").read_text().splitlines()]
    assert rows == [["0.000", "so"], ["0.200", "a_b"], ["0.000", "never"], ["0.000", "=1+1"]]
    content = json.loads((tmp_path / "alignments.json").read_text())
    [record] = content["utterances"]
    assert content["version"] == 1 and [word["said"] for word in record["words"]] == [
        False,
        True,
        False,
        False,
    ]
    assert record["untranscribed"][0]["end"] == 0.9
    table = [(row["type"], row["label"]) for row in csv.DictReader((tmp_path / "alignments.csv").open())]
    assert table[1:] == [("word", "a b"), ("unsaid", "never"), ("unsaid", "'=1+1"), ("untranscribed", "")]
    assert [cue.text for cue in pysubs2.load(tmp_path / "u.srt")] == ["so a b never =1+1"]


@pytest.mark.parametrize(
    "label", ['"', '""a"', "item[1]", "the points [sic]", "IntervalTier", "a\\b,😀", "xmax = 9"]
)
def test_any_label_reads_back_in_praatio(tmp_path, label):
    for unsaid in ([], [Span('"no"', 0.5, 0.5)]):
        write_alignments(
            {"u": Alignment([Span(label, 0, 1.004), *unsaid], [], 1, "ok", 1, "")}, tmp_path, formats=FORMATS
        )
        tiers = tiers_of(tmp_path / "u.TextGrid")
        assert [(*times, text.lstrip("\u2060")) for *times, text in tiers["words"]] == [(0, 1, label)]
        assert tiers.get("unsaid", []) == [(0.5, '"no"')] * len(unsaid)


def write_talk(folder, sentences):
    """Returns when each sentence's first word starts."""
    rng, cues = np.random.default_rng(0), pysubs2.SSAFile()
    signals = [say(words, rng) for words in sentences]
    bounds = np.cumsum([0, *map(len, signals)]) / RATE
    for words, start, end in zip(sentences, bounds, bounds[1:]):
        cues.append(pysubs2.SSAEvent(round(1000 * start), round(1000 * end), text=" ".join(words)))
    folder.mkdir()
    soundfile.write(folder / "talk.wav", np.concatenate(signals), RATE)
    cues.save(folder / "talk.srt")
    return bounds[:-1] + 600 / RATE


def test_subtitles_are_aligned_on_the_recordings_clock(tones_workdir, tmp_path):
    starts = write_talk(data := tmp_path / "data", [["AB", "DB"], ["CAD", "AB"]])
    write_alignments(jasr.load(tones_workdir).align_corpus(data), tmp_path, data)
    words = tiers_of(tmp_path / "talk.TextGrid")["words"]
    assert [word[2] for word in words] == ["AB", "DB", "CAD", "AB"] and (tmp_path / "review.html").exists()
    assert [words[0][0], words[2][0]] == pytest.approx(starts, abs=0.04)


@pytest.mark.slow
def test_subtitles_train_a_model(tones, tmp_path):
    rng = np.random.default_rng(0)
    write_talk(data := tmp_path / "data", [rng.permutation(["AB", "DB", "CAD"]) for _ in range(12)])
    recognizer = jasr.train(
        tones_config(tones, **{"data.train": str(data), "stages": ("mono",)}), evaluate=False
    )
    assert recognizer.transcribe(say(["DB", "CAD"], rng), sample_rate=RATE) == "DB CAD"
