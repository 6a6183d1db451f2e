"""Every layout of the same two utterances reads alike."""

import gzip
import json

import pytest

from jasr.data.corpora.layouts import read_corpus
from jasr.errors import InputError
from jasr.files.reading import Findings, Reading

AUDIO = {"clips/ann/café 1.WAV": "", "clips/bob/b.mp3": ""}
A, B = AUDIO
EXPECTED = [("café_1", A, "ann", 'He said "no, thanks'), ("b", B, "bob", "été")][::-1]
TEXT = EXPECTED[1][3]
QUOTED = '"He said ""no, thanks"'


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def recording(key, path, channels=(0,)):
    return {"id": key, "sources": [{"type": "file", "channels": channels, "source": path}], "duration": 9}


def supervision(key, speaker, text, **fields):
    return {
        "id": key,
        "recording_id": f"r{speaker}",
        "start": 0,
        "duration": 2,
        "channel": 0,
        "text": text,
        "speaker": speaker,
    } | fields


RECORDINGS = [recording("rann", A), recording("rbob", B)]
SUPERVISIONS = [supervision("café_1", "ann", TEXT), supervision("b", "bob", "été")]
NEMO = [
    {"audio_filepath": A, "duration": 1.5, "text": TEXT, "speaker": "ann"},
    {"audio_filepath": B, "duration": 1.5, "text": "e\u0301te\u0301", "speaker": "bob"},
]
LAYOUTS = {
    "clips": {
        "clips/ann/café 1.lab": TEXT,
        "clips/bob/b.TXT": "0 46797 été\n",
        "clips/bob/._b.mp3": "",
        "clips/README.txt": "x",
    },
    "nemo.json": {"nemo.json": lines(*NEMO)},
    "array.json": {"array.json": json.dumps(NEMO, indent=1)},
    "cuts.jsonl": {
        "cuts.jsonl": lines(
            *(
                {"id": "c", "start": 0, "recording": recording, "supervisions": [said]}
                for recording, said in zip(RECORDINGS, SUPERVISIONS)
            )
        )
    },
    **{
        f"x_{name}_train.jsonl": {
            "x_recordings_train.jsonl": lines(*RECORDINGS),
            "x_supervisions_train.jsonl": lines(*SUPERVISIONS),
        }
        for name in ("recordings", "supervisions")
    },
    "common_voice.tsv": {
        "common_voice.tsv": f"client_id\tpath\tsentence\tage\nann\t{A[6:]}\t{TEXT}\t\nbob\t{B[6:]}\tété\t\n"
    },
    "excel.tsv": {
        "excel.tsv": f'Speaker\tFile name\tText\r\nann\t{A}\t"He said\r\n""no, thanks"\r\nbob\t{B}\tété\r\n'
    },
    "tab.tsv": {"tab.tsv": f'spk\tpath\ttext\tage\nann\t{A}\t"He\tsaid ""no, thanks"\t\nbob\t{B}\tété\t\n'},
    "plain.csv": {"plain.csv": f"path,text,speaker\n{A},{QUOTED},ann\n{B},été,bob"},
    "excel.csv": {
        "excel.csv": f"\ufeffsep=;\r\nMy list;;;\r\n Audio ;Speaker ID;Transcript;\r\n"
        f"{A};ann;{QUOTED};\r\n;;;\r\n{B};bob;été;\r\n"
    },
    "pandas.csv": {"pandas.csv": f",wav_filename,transcript,spk\n0,{A},{QUOTED},ann\n1,{B},été,bob\n"},
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_same_utterances(make, name, caplog):
    root = make(AUDIO | LAYOUTS[name])
    rows = [
        (utterance.id, str(utterance.audio.relative_to(root)), utterance.speaker, " ".join(utterance.words))
        for utterance in read_corpus(root / name)
    ]
    assert rows == EXPECTED and not caplog.messages


def test_common_voice_may_open_a_quotation_and_not_close_it(make):
    root = make({"a.tsv": 'path\tsentence\tx\na.mp3\t"Go\t\nb.mp3\t"No," he said.\t\nc.mp3\t\t\n'})
    assert [utterance.words for utterance in read_corpus(root / "a.tsv")] == [
        ('"Go',),
        ('"No,"', "he", "said."),
        None,
    ]


def test_librispeech(make, caplog):
    root = make(
        {
            "19/198/19-198-0.flac": "",
            "19/7/19-7-0.flac": "",
            "19/198/19-198.trans.txt": "19-198-0 GO\n19-198-9 X",
        }
    )
    assert [(utterance.id, utterance.speaker, utterance.words) for utterance in read_corpus(root)] == [
        ("19-198-0", "19", ("GO",)),
        ("19-7-0", "19", None),
    ]
    assert "19-198.trans.txt:2: 19-198-9 is not in" in caplog.text


def test_a_folders_names_and_speakers(make, caplog):
    root = make(
        {
            "x/a.wav": "",
            "x/a.mp3": "",
            "x/a.lab": "412 5551 234",
            "x/lost.lab": "",
            "y/a.wav": "",
            "y/b.wav": "",
        }
    )
    rows = [
        (utterance.id, utterance.audio.suffix, utterance.speaker, utterance.words)
        for utterance in read_corpus(root)
    ]
    assert rows == [
        ("b", ".wav", "y", None),
        ("x-a", ".wav", "x", ("412", "5551", "234")),
        ("y-a", ".wav", "y", None),
    ]
    assert "lost.lab has no recording" in caplog.text
    assert [utterance.speaker for utterance in read_corpus(root / "y")] == ["a", "b"]


def test_what_lies_beside_the_audio_does_not_displace_it(make, caplog):
    root = make({"a.wav": "", "a.txt": "SAID", "text": "a HEARD", "feats.scp": "a x.ark:2", "b.npy": ""})
    assert [(utterance.audio.name, utterance.words) for utterance in read_corpus(root)] == [
        ("a.wav", ("SAID",))
    ]
    assert "counts only for recordings" in caplog.text


def test_rows_with_the_same_audio_warn(make, caplog):
    read_corpus(make({"m.csv": "id,path,first,last\nu,a.wav,0,1\nv,a.wav,1,2"}) / "m.csv")
    assert "m.csv:3 has the same audio as" in caplog.text


def test_spans_and_channels(make, tmp_path):
    cut = {"id": "c", "start": 3, "recording": recording("r", "a.wav", (0, 1))}
    cut["supervisions"] = [
        supervision("u", "s", "x", start=0.5, channel=1),
        supervision("v", "s", "x", channel=[0, 1]),
    ]
    (tmp_path / "cuts.jsonl.gz").write_bytes(gzip.compress(lines(cut).encode()))
    make({"n.jsonl": lines(*({"audio_filepath": "a.wav", "offset": at, "duration": 2} for at in (0, 3.5)))})
    make({"t.csv": "path;Start time;stop\na.wav;0,5;1,5\n"})

    def spans(name, **options):
        return [
            (utterance.id, utterance.start, utterance.end, utterance.channel)
            for utterance in read_corpus(tmp_path / name, Reading(**options))
        ]

    assert spans("cuts.jsonl.gz") == [("u", 3.5, 5.5, 1), ("v", 3, 5, -1)]
    assert spans("n.jsonl", channel=1) == [("a-00000000", 0, 2, 1), ("a-00003500", 3.5, 5.5, 1)]
    assert spans("t.csv") == [("a", 0.5, 1.5, -1)]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.jsonl", '{"audio_filepath": "b.wav"}\n{"audio_filepath": "a.w', "m.jsonl:2: this is not JSON"),
        ("m.jsonl", lines({"audio_filepath": "b.wav"}, {"text": "x"}), "m.jsonl:2: there is no audio path"),
        ("m.jsonl", lines({"audio_filepath": "b.wav"}, [1]), "m.jsonl:2: this is not a JSON object"),
        ("m.jsonl", lines({"path": "b.wav"}, {"path": "a", "offset": "x"}), "m.jsonl:2: the start is 'x'"),
        (
            "m.jsonl",
            lines(*[{"audio_filepath": "b.wav"}] * 2),
            "m.jsonl:2: the id .* is already at .*m.jsonl:1",
        ),
        ("m.jsonl", lines(RECORDINGS[1], {"id": "x", "sources": []}), "m.jsonl:2: a field .* is missing"),
        ("m.jsonl", lines(RECORDINGS[1], {"id": "x", "tracks": []}), "m.jsonl:2: this cut is a mixture"),
        (
            "m.jsonl",
            lines(RECORDINGS[1], RECORDINGS[0]).replace(
                '"file", "channels": [0], "source": "clips/ann', '"command", "channels": [0], "source": "cat '
            ),
            "m.jsonl:2: .*--run_commands",
        ),
        ("m.csv", "path,text\nb.wav,x\na.wav,one, two\n", "m.csv:3: the row has more cells"),
        ("m.csv", 'path,text\nb.wav,x\na.wav,"one\n', "m.csv:3: the quotes do not pair up"),
    ],
)
def test_a_bad_line_is_named_and_check_reads_on(make, name, text, message):
    root = make({name: text})
    with pytest.raises(InputError, match=message):
        read_corpus(root / name)
    findings = Findings()
    assert [utterance.audio.stem for utterance in read_corpus(root / name, Reading(findings=findings))] == [
        "b"
    ]
    assert len(findings.errors) == 1
