import pytest

from jasr.corpora.layouts import read_corpus
from jasr.corpora.utterance import Utterance
from jasr.errors import InputError

FILEIDS = {"etc/c.fileids": "all/bob/b.1\nall/ann/a\n"}


@pytest.mark.parametrize("name", ["c", "c.fileids"])
@pytest.mark.parametrize("suffix", [".wav", ".flac", ".sph"])
def test_marks_are_stripped_and_audio_is_found(make, name, suffix):
    text = "<s> GO <sil> ZERO(2) </s> (b.1)\nYES (ann/a)\n"
    root = make({**FILEIDS, "etc/c.transcription": text, f"wav/all/bob/b.1{suffix}": ""})
    assert read_corpus(root / "etc" / name) == [
        Utterance("a", root / "wav/all/ann/a.wav", "ann", ("YES",)),
        Utterance("b.1", root / f"wav/all/bob/b.1{suffix}", "bob", ("GO", "ZERO")),
    ]


def test_transcription_is_optional(make):
    assert [u.words for u in read_corpus(make(FILEIDS) / "etc/c")] == [None, None]


@pytest.mark.parametrize(
    "text, message",
    [
        ("GO (a)\nYES (b.1)", "transcription:1: the id is a, but .*fileids:1 has b.1"),
        ("GO (b.1)\nYES", "transcription:2: .*does not end with its id"),
        ("GO (b.1)", "has 2 lines but .* has 1"),
    ],
)
def test_files_must_agree(make, text, message):
    with pytest.raises(InputError, match=message):
        read_corpus(make({**FILEIDS, "etc/c.transcription": text}) / "etc/c")


def test_repeated_id(make):
    with pytest.raises(InputError, match="fileids:2: the id a is used twice"):
        read_corpus(make({"etc/c.fileids": "x/a\ny/a"}) / "etc/c")
