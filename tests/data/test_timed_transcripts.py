"""TextGrids and subtitles beside recordings."""

import numpy as np
import pysubs2
import pytest
import soundfile
from praatio import textgrid

import jasr

SRT = """1
00:00:00,200 --> 00:00:01,850 X1:40 X2:600
{\\an8}<i>Good</i> <font color="red">morning,</font>
- Ann &amp; Bob.

2
00:00:01,5 --> 00:00:02,800
1984

3
00:00:02,800 --> 00:00:02,900

4
00:00:02,900 --> 00:00:09,000
[laughs]
5
00:00:09,000 --> 00:00:10,000
too late
"""
VTT = """WEBVTT - a talk
Kind: captions

STYLE
::cue { color: red }

first cue
00:00.200 --> 00:01.000 align:start line:0%
<v.loud Ann Lee>Good <00:00.500><b>morning</b></v>

NOTE that was
at 00:01.000

00:00:00.900 --> 00:00:02.000
<v Bob>NOTE <ruby>this<rt>gloss</rt></ruby>

7
00:02.000 --> 00:03.000
<v Bob>Yes? <v Ann Lee>No.
"""


def short_grid(*tiers, start=0, end=3):
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", start, end, "<exists>", len(tiers)]
    for name, *entries in tiers:
        lines += ['"IntervalTier"', f'"{name}"', start, end, len(entries)]
        lines += [field for first, last, label in entries for field in (first, last, f'"{label}"')]
    return "\n".join(map(str, lines))


@pytest.fixture
def read(tmp_path):
    """Reads a recording of 3 s with these files beside it, by suffix."""
    soundfile.write(tmp_path / "talk.wav", np.zeros(24_000), 8000)

    def read(skipped=None, **files):
        for suffix, text in files.items():
            (tmp_path / f"talk.{suffix}").write_text(text, encoding="utf-8")
        corpus = jasr.read_corpus(tmp_path, skipped=skipped)
        return [(said.speaker, said.start, said.end, " ".join(said.words or ())) for said in corpus]

    return read


@pytest.mark.parametrize("form", ["long_textgrid", "short_textgrid"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-8-sig"])
def test_intervals_are_utterances_and_tiers_are_speakers(read, tmp_path, form, encoding):
    grid, path = textgrid.Textgrid(), tmp_path / "talk.TextGrid"
    grid.addTier(textgrid.IntervalTier("Zoë", [(0.5, 1.5, 'the "next"\nitem [laughs]!')], 0, 3))
    grid.addTier(textgrid.PointTier("tones", [(1, "H*")], 0, 3))
    grid.addTier(textgrid.IntervalTier("Phone", [(1, 3, "你好 xmin = 2")], 0, 3))
    grid.save(str(path), form, True)
    path.write_text(path.read_text(encoding="utf-8"), encoding=encoding, newline="\r\n")
    assert read() == [("Zoë", 0.5, 1.5, 'the "next" item [laughs]!'), ("Phone", 1, 3, "你好 xmin = 2")]
    assert [said.id for said in jasr.read_corpus(tmp_path)] == ["talk-00000500-Zoë", "talk-00001000-Phone"]


def test_tiers_of_one_name_stay_apart(read):
    grid = short_grid(("ann", (0, 1, "a b")), ("ann", (0, 2, "c d")), ("text", (2, 3, "e")))
    assert read(TextGrid=grid) == [("ann", 0, 1, "a b"), ("ann_(2)", 0, 2, "c d"), ("talk", 2, 3, "e")]


@pytest.mark.parametrize(
    ("start", "end", "expected"), [(10, 13, (1, 2)), (-1, 2, (1, 2)), (0.5, 3, (1.5, 2.5))]
)
def test_a_grid_that_starts_elsewhere_is_moved_only_if_it_has_the_audios_length(read, start, end, expected):
    grid = short_grid(("ann", (start + 1, start + 2, "a b")), start=start, end=end)
    assert read(TextGrid=grid) == [("ann", *expected, "a b")]


def test_an_aligners_tiers_are_no_speakers(read):
    words = (0, 0.25, "sil"), (0.25, 0.5, "good"), (0.5, 0.75, "day"), (2.5, 2.75, "bye")
    phones, joined = (0.25, 0.5, "G"), [(0, 1.25, "good day"), (2, 3, "bye")]
    for prefix, speaker in (("", "talk"), ("ann - ", "ann")):
        tiers = (f"{prefix}words", *words), (f"{prefix}phones", phones)
        assert read(TextGrid=short_grid(*tiers)) == [(speaker, *phrase) for phrase in joined]
        assert read(TextGrid=short_grid(("ann", (0, 3, "Good day, bye.")), *tiers)) == [
            ("ann", 0, 3, "Good day, bye.")
        ]


def test_cues_lose_their_styling_and_end_with_the_audio(read):
    assert read(skipped := {}, srt=SRT) == [
        ("talk", 0.2, 1.85, "Good morning, Ann & Bob."),
        ("talk", 1.5, 2.8, "1984"),
        ("talk", 2.9, 3, "[laughs]"),
    ]
    assert "talk.srt:17: talk-00009000 lies outside talk.wav" in skipped["talk-00009000"]


def test_voices_are_speakers_and_notes_are_not_speech(read):
    assert read(vtt=VTT) == [
        ("Ann_Lee", 0.2, 1, "Good morning"),
        ("Bob", 0.9, 2, "NOTE this"),
        ("Bob_+_Ann_Lee", 2, 3, "Yes? No."),
    ]


def test_a_time_in_a_cue_is_text(read):
    cue = "1\n00:00:00,000 --> 00:00:01,000\n10:30 <i>sharp</i>\n10:30 -> 11:00"
    assert read(srt=cue) == [("talk", 0, 1, "10:30 sharp 10:30 -> 11:00")]


def test_scrolling_captions_give_each_line_once(read):
    cues = ["00:00.000 --> 00:01.000\n \na<00:00:00.500><c> b</c>", "00:01.000 --> 00:01.010\na b\n "]
    cues += ["00:01.010 --> 00:02.000\na b\nc<00:00:01.500><c> d</c>"]
    assert read(vtt="\n\n".join(["WEBVTT", *cues])) == [("talk", 0, 1, "a b"), ("talk", 1.01, 2, "c d")]


@pytest.mark.parametrize("suffix", ["srt", "vtt"])
def test_subtitles_are_read_as_pysubs2_wrote_them(read, suffix):
    subtitles = pysubs2.SSAFile()
    subtitles.extend(
        [pysubs2.SSAEvent(5, 1234, text=r"{\i1}a{\i0}\Nb"), pysubs2.SSAEvent(1234, 2999, text="2")]
    )
    assert read(**{suffix: subtitles.to_string(suffix)}) == [
        ("talk", 0.005, 1.234, "a b"),
        ("talk", 1.234, 2.999, "2"),
    ]


def test_any_other_transcript_comes_first(read, tmp_path):
    assert read(TextGrid=short_grid(("ann", (0, 3, "")))) == [("talk", 0, None, "")]
    assert len(read(srt=SRT)) == 3
    (tmp_path / "text").write_text("talk from kaldi\n")
    assert read(TextGrid="damaged") == [("talk", 0, None, "from kaldi")]
    assert read(txt="plain words") == [("talk", 0, None, "plain words")]


@pytest.mark.parametrize(
    ("suffix", "text", "message"),
    [
        ("TextGrid", "good morning", "TextGrid:1: this is not a TextGrid"),
        (
            "TextGrid",
            short_grid(("a", (0, 1, "b"), (1, 2, "c")))[:-6],
            "TextGrid:16: the TextGrid ends before",
        ),
        ("TextGrid", short_grid(("a", (0, 1, 'say "b" now'))), "TextGrid:15: .* a quote that is not doubled"),
        ("TextGrid", short_grid(("a", (0, "1,5", "b"))), "TextGrid:14: .* in place of a label"),
        ("TextGrid", short_grid(("a", (2, 1, "b"))), "TextGrid:15: the interval ends before it starts"),
        ("srt", SRT.replace("02,800\n1984", "0x,800\n1984"), "srt:7: cannot read the times"),
        ("srt", SRT.replace("00:00:01,5", "00:00:05,5"), "srt:7: the cue ends before it starts"),
        ("vtt", "good morning", "vtt has no line of times"),
    ],
    ids=range(8),
)
def test_a_damaged_file_is_refused_by_its_line(read, suffix, text, message):
    with pytest.raises(jasr.InputError, match=message):
        read(**{suffix: text})
