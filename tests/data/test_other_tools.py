"""Other tools' corpora mean what they mean there."""

import json

import numpy as np
import pytest
import soundfile

import jasr
from jasr.errors import InputError

RATE = 8000


def write_audio(path, seconds=2.94):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.random.default_rng(0).uniform(-0.1, 0.1, round(seconds * RATE)), RATE)


def manifest(path, *records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


@pytest.mark.parametrize(
    ("fields", "end", "seconds", "warns"),
    [
        ({"duration": 1.5}, 1.5, 1.5, False),
        ({"duration": 1.5, "offset": None}, 1.5, 1.5, False),
        ({"duration": 1.5, "offset": 1}, 2.5, 1.5, False),
        # Workdirs hold a digest of the end, which for a whole file has always been None.
        *(({"duration": duration}, None, 2.94, False) for duration in (2.94, 2.9, 3, 3.7, 0, None)),
        ({"duration": 2, "offset": 1}, 3, 1.94, False),
        ({"duration": 2.7, "offset": 1}, None, 1.94, False),
        ({"duration": 0, "offset": 1}, None, 1.94, False),
        ({"duration": 2940}, None, 2.94, True),
    ],
)
def test_nemos_duration_limits_the_audio(tmp_path, caplog, fields, end, seconds, warns):
    write_audio(tmp_path / "a.wav")
    [said] = jasr.read_corpus(manifest(tmp_path / "m.json", {"audio_filepath": "a.wav"} | fields))
    assert (said.end, len(said.samples(RATE))) == (end, round(seconds * RATE))
    assert ["m.json:1: a should end at" in message for message in caplog.messages] == [True] * warns


def test_a_tables_duration_only_describes_the_file(make):
    write_audio(make({}) / "a.wav")
    assert jasr.read_corpus(make({"m.csv": "path,duration\na.wav,1"}) / "m.csv")[0].end is None


def cut(start, *supervisions):
    recording = {"id": "r", "sources": [{"type": "file", "channels": [0], "source": "r.wav"}]}
    listed = [
        {"id": key, "start": at, "duration": duration, "channel": 0, "text": key, "speaker": key.upper()}
        for key, at, duration in supervisions
    ]
    return {"id": f"c{start}", "start": start, "duration": 2, "recording": recording, "supervisions": listed}


def test_a_supervision_that_overlaps_several_cuts_is_read_once_and_whole(tmp_path, caplog):
    cuts = [
        cut(0.3, ("a", -0.30000001, 2), ("b", 1.2, 2)),
        cut(1.5, ("a", -1.5, 2), ("b", 0, 2), ("c", 0, 2), ("d", 1.5, 0.5)),
        cut(3.5, ("d", 0, 1)),
    ]
    corpus = jasr.read_corpus(manifest(tmp_path / "cuts.jsonl", *cuts))
    spans = [(said.id, said.start, said.end) for said in corpus]
    assert spans == [("a", 0, 2), ("b", 1.5, 3.5), ("c", 1.5, 3.5), ("d", 3, 4.5)] and not caplog.messages


def test_different_supervisions_cannot_share_an_id(tmp_path):
    with pytest.raises(InputError, match="cuts.jsonl:2: the id a is already at"):
        jasr.read_corpus(manifest(tmp_path / "cuts.jsonl", cut(0, ("a", 0, 1)), cut(5, ("a", 0, 1))))


@pytest.mark.parametrize(
    ("name", "files"),
    [
        (".", {"wav.scp": "r r.wav", "segments": "a r 0 1\nb r 2.9 2.90", "text": "a x\nb y"}),
        ("m.csv", {"m.csv": "id,path,start,end\na,r.wav,0,1\nb,r.wav,2.9,2.9"}),
        ("c.jsonl", {"c.jsonl": json.dumps(cut(0, ("a", 0, 1), ("b", 2.9, 0)))}),
    ],
)
def test_an_empty_segment_is_skipped(make, caplog, name, files):
    assert [said.id for said in jasr.read_corpus(make(files) / name)] == ["a"]
    [message] = caplog.messages
    assert ": b starts and ends at 2.9 s, so it is skipped" in message


@pytest.mark.parametrize("name", [".", "metadata.csv"])
def test_ljspeech(make, caplog, name):
    rows = 'a-1|"In 1859, a file, audio|"In eighteen fifty-nine\r\nb.2|Go; now\nc|As written|\nd.flac|x|y|\n||\ne|\n'
    files = ["a-1.wav", "b.2.wav", "c.flac", "d.flac", "e.wav"]
    root = make({"metadata.csv": rows} | {f"wavs/{file}": "" for file in [*files, "unlisted.wav"]})
    corpus = jasr.read_corpus(root / name)
    assert [said.audio for said in corpus] == [root / "wavs" / file for file in files]
    words = {"a-1": ('"In', "eighteen", "fifty-nine"), "b.2": ("Go;", "now"), "c": ("As", "written")}
    assert {said.id: said.words for said in corpus} == words | {"d": ("y",), "e": None}
    assert len({said.speaker for said in corpus}) == 1 and not caplog.messages
    assert jasr.read_transcripts(root / name) == words | {"d": ("y",)}


def test_what_only_looks_like_ljspeech(make):
    root = make({"wavs/a.wav": "", "h.csv": "path|text\nwavs/a.wav|x", "b.csv": "wavs/a.wav|x"})
    for name in ("h.csv", "b.csv"):
        assert jasr.read_corpus(root / name) == [jasr.Utterance("a", root / "wavs/a.wav", "x")]
    make({"metadata.csv": "a|x\nb|x|y|z"})
    with pytest.raises(InputError, match="metadata.csv:2: the line is not"):
        jasr.read_corpus(root)
    make({"wavs/a.lab": "beside"})
    assert jasr.read_corpus(root)[0].words == ("beside",)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("m.csv", "a.wav,txt/a b.txt"),
        ("m.tsv", "path\ttext\na.wav\ttxt\\a b.txt"),
        ("m.csv", "wav_path,transcript_path\na.wav,txt/a b.txt"),
        ("m.json", '{"audio_filepath": "a.wav", "text_filepath": "txt/a b.txt"}'),
    ],
)
def test_a_column_of_transcripts_paths(make, name, text):
    root = make({name: text, "txt/a b.txt": "eleven\ntwenty\n"})
    assert jasr.read_corpus(root / name)[0].words == ("eleven", "twenty")


@pytest.mark.parametrize(("cell", "problem"), [("a.txt", "does not exist"), ("a.TextGrid", "is not a plain")])
def test_paths_are_never_taken_for_words(make, cell, problem):
    with pytest.raises(InputError, match=f"m.csv:1: the text column holds paths, and {cell} {problem}"):
        jasr.read_corpus(make({"m.csv": f"a.wav,{cell}"}) / "m.csv")


def test_a_sentence_may_name_a_file(make):
    root = make({"m.csv": "a.wav,open notes.txt", "n.csv": "a.wav,a.txt\nb.wav,go\nc.wav,stop", "a.txt": "x"})
    assert jasr.read_corpus(root / "m.csv")[0].words == ("open", "notes.txt")
    assert jasr.read_corpus(root / "n.csv")[0].words == ("a.txt",)


@pytest.mark.parametrize(("speakers", "warns"), [(("ann", "bob"), False), ("ab", False), (("", ""), True)])
def test_only_unnamed_speakers_are_warned_of(make, speakers, warns):
    root = make({"m.csv": "path,text,speaker\na.wav,go,{}\nb.wav,go,{}".format(*speakers)})
    for name in ("a.wav", "b.wav"):
        write_audio(root / name, 0.5)
    errors, warnings, _ = jasr.check_corpus(root / "m.csv")
    assert not errors and ["names no speakers" in warning for warning in warnings] == [True] * warns


@pytest.mark.parametrize(
    ("head", "warns"),
    [
        ("sep=|", False),
        ("id|text|normalized_text", False),
        ("clip|raw|clean", True),
        ("Export 2||\n||", True),
    ],
)
def test_ljspeech_under_a_header(make, caplog, head, warns):
    root = make({"metadata.csv": f"{head}\na|1|one", "wavs/a.wav": ""})
    assert jasr.read_corpus(root) == [jasr.Utterance("a", root / "wavs/a.wav", "one", "reader")]
    assert ("metadata.csv:1: " in caplog.text) == warns


def test_ljspeech_keeps_a_missing_recording_and_a_headers_speakers(make):
    root = make({"m.csv": "a1|x\na2|y", "s.csv": "clip|words|speaker\na2|y|ann", "wavs/a2.wav": ""})
    assert [said.id for said in jasr.read_corpus(root / "m.csv")] == ["a1", "a2"]
    assert jasr.read_corpus(root / "s.csv") == [jasr.Utterance("a2", root / "wavs/a2.wav", "y", "ann")]


@pytest.mark.parametrize("text", ["sep=;\na.wav;x y", "```csv\npath,text\na.wav,x y\n```\n"])
def test_what_surrounds_a_table(make, text):
    [said] = jasr.read_corpus(make({"m.csv": text}) / "m.csv")
    assert (said.id, said.words) == ("a", ("x", "y"))
