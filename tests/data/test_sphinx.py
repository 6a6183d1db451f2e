import pytest

from jasr.data.corpora.layouts import read_corpus
from jasr.data.utterance import Utterance
from jasr.errors import InputError

FILEIDS = {"etc/c.fileids": "all/bob/b.1\nall/ann/a\n"}


@pytest.mark.parametrize("name", ["c", "c.fileids"])
@pytest.mark.parametrize("suffix", [".wav", ".flac", ".sph"])
def test_marks_are_stripped_and_audio_is_found(make, name, suffix):
    text = "<s> GO <sil> ZERO(2) </s> (b.1)\nYES (ann/a)\n"
    root = make({**FILEIDS, "etc/c.transcription": text, f"wav/all/bob/b.1{suffix}": ""})
    assert read_corpus(root / "etc" / name) == [
        Utterance("a", root / "wav/all/ann/a.wav", ("YES",), "ann"),
        Utterance("b.1", root / f"wav/all/bob/b.1{suffix}", ("GO", "ZERO"), "bob"),
    ]


def test_transcription_is_optional(make):
    assert [u.words for u in read_corpus(make(FILEIDS) / "etc/c")] == [None, None]


def test_transcripts_go_by_id(make, caplog):
    root = make({**FILEIDS, "etc/c.transcription": "GO (a)\nYES (z)"})
    assert [u.words for u in read_corpus(root / "etc/c")] == [("GO",), None]
    assert "transcription:2: z is not in c.fileids" in caplog.text


@pytest.mark.parametrize(
    "name, text, message",
    [
        ("transcription", "GO (b.1)\nYES", "transcription:2: .*does not end with its id"),
        ("transcription", "GO (a)\nYES (a)", "transcription:2: the id a is already at"),
        ("fileids", "x/a\ny/a", "fileids:2: the id a is already at .*fileids:1"),
    ],
)
def test_bad_lines_are_named(make, name, text, message):
    with pytest.raises(InputError, match=message):
        read_corpus(make({**FILEIDS, f"etc/c.{name}": text}) / "etc/c")
