from pathlib import Path

import pytest

from jasr.data.corpora.layouts import read_corpus
from jasr.data.corpora.toolkits.kaldi import write_kaldi_directory
from jasr.data.utterance import Utterance
from jasr.errors import InputError


def test_upstream_speechocean_layout(make):
    root = make(
        {
            "train/wav.scp": "b\tWAVE/SPEAKER0001/gone.WAV\na\tWAVE/SPEAKER0001/a.WAV\n",
            "train/text": "a\tWE CALL IT\n",
            "train/utt2spk": "a\t0001\nb\t0001\n",
            "WAVE/SPEAKER0001/a.WAV": "",
        }
    )
    assert read_corpus(root / "train") == [
        Utterance("a", root / "WAVE/SPEAKER0001/a.WAV", ("WE", "CALL", "IT"), "0001"),
        Utterance("b", root / "WAVE/SPEAKER0001/gone.WAV", speaker="0001"),
    ]


@pytest.mark.parametrize(
    "written, stored",
    [
        ("my take.wav", "d/my take.wav"),
        ('"my take.wav"', "d/my take.wav"),
        ("wav\\a.wav", "d/wav/a.wav"),
        ("cafe\u0301.wav", "d/cafe\u0301.wav"),
        ("a.wav", "here/a.wav"),
    ],
)
def test_audio_is_found(make, monkeypatch, written, stored):
    root = make({"d/wav.scp": f"a {written}\n", stored: "", "here/other": ""})
    monkeypatch.chdir(root / "here")
    [utterance] = read_corpus(Path("../d"))
    assert utterance.audio.is_absolute() and utterance.audio.samefile(root / stored)
    assert (utterance.speaker, utterance.words) == ("a", None)


def test_segments_and_transcripts_without_audio(make, caplog):
    root = make({"wav.scp": "r r.wav", "segments": "a r 0 1.5\nb r 1.5 -1", "text": "a\nb GO\nx NO\ny NO"})
    spans = [(u.id, u.words, u.start, u.end) for u in read_corpus(root)]
    assert spans == [("a", (), 0, 1.5), ("b", ("GO",), 1.5, None)]
    assert len(caplog.messages) == 2 and "text:3: x is not in segments" in caplog.text


@pytest.mark.parametrize(
    "name, text, message",
    [
        ("wav.scp", "a a.wav\n\nb sox b.sph -t wav - |", "wav.scp:3: b .*--run_commands"),
        ("wav.scp", "a", "wav.scp:1: a has no audio"),
        ("wav.scp", "a wav.ark:12", "archive"),
        ("wav.scp", "", "no utterances"),
        ("utt2spk", "b s", "wav.scp:1: .*no line for a"),
        ("utt2spk", "a Ann Lee", "utt2spk:1: a needs one speaker"),
        ("segments", "", "segments is empty"),
        ("segments", "u a 0,5 1,5", "segments:1: u is followed by"),
        ("segments", "u z 0 1", "z, which is not in wav.scp"),
        ("segments", "u a 2 1", "from 2 to 1"),
        ("segments", "u a 0 inf", "from 0 to inf"),
    ],
)
def test_bad_lines_are_named(make, name, text, message):
    with pytest.raises(InputError, match=message):
        read_corpus(make({"wav.scp": "a a.wav", name: text}))


def test_round_trip_replaces_what_was_there(tmp_path):
    audio = tmp_path / "long take.wav"
    cut = [
        Utterance("a", audio, ("你好",), "s", start=0.0, end=1.125),
        Utterance("b", audio, (), "s", start=1.125),
    ]
    for utterances in (cut, [Utterance("a", audio, speaker="t")]):
        write_kaldi_directory(utterances[::-1], tmp_path / "d")
        assert read_corpus(tmp_path / "d") == utterances


@pytest.mark.parametrize("ids", [["a", "a"], ["a b"]])
def test_ids_that_would_not_read_back_are_refused(tmp_path, ids):
    with pytest.raises(InputError, match="its own id"):
        write_kaldi_directory([Utterance(key, Path("a.wav"), speaker="s") for key in ids], tmp_path)
