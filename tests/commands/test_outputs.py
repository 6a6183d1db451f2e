import csv
import itertools
import json
import os
import shutil

import numpy as np
import pytest
import soundfile
from jasr.experiments.support.align import write_alignments
from jasr.experiments.support.decode import run_decoding
from jasr.experiments.support.features import write_features

import jasr
from jasr.data import FeatureSet
from jasr.data.recordings import places_in_recordings
from jasr.files import protecting_inputs
from jasr.scoring import Span, format_ctm
from tests.tones import RATE, say

SPANS = [Span("AB", 0.1, 0.3)]
GOOD, FAILED = (
    jasr.Alignment(SPANS, SPANS, 1.0, "ok", 0.9, ""),
    jasr.Alignment([], [], 0.0, "failed", None, "why"),
)


def names(folder):
    return {path.name for path in folder.glob("[!.]*") if path.is_file()}


def test_an_alignment_folder_matches_its_status(tmp_path):
    tables = "words.ctm", "phones.ctm", "alignments.json", "alignments.csv", "review.html"
    (tmp_path / "mine.TextGrid").write_text("mine")
    write_alignments({"a": GOOD, "b": GOOD, "c": GOOD}, tmp_path)
    old = (tmp_path / "b.TextGrid").read_bytes()
    write_alignments({"a": GOOD, "b": FAILED}, tmp_path)
    assert names(tmp_path) == {"a.TextGrid", "a.srt", "mine.TextGrid", "status.tsv", *tables}
    assert names(tmp_path / "superseded/1") == {"b.TextGrid", "c.TextGrid", "b.srt", "c.srt"}
    assert (tmp_path / "superseded/1/b.TextGrid").read_bytes() == old
    with pytest.raises(jasr.InputError, match="no utterance can be aligned"):
        write_alignments({"a": FAILED}, tmp_path)
    assert names(tmp_path) == {"mine.TextGrid", "status.tsv"}
    assert names(tmp_path / "superseded/1") > {"a.TextGrid", "a.srt", *tables}


@pytest.mark.parametrize("name", ["text", "other.lab", "gold.ctm"])
@pytest.mark.parametrize("text", ["u100 MY OWN WORDS\n", "u100 1 0.100 0.200 AB 0.950\n", "AB\ta b\n"])
def test_a_users_file_is_kept_whatever_it_looks_like(tones, tones_workdir, tmp_path, name, text):
    for number, flag in enumerate(("output", "ctm"), 1):
        (tmp_path / name).write_text(text)
        run_decoding(tones_workdir, audio=[tones / "test/s10/u100.flac"], **{flag: tmp_path / name})
        assert (tmp_path / f"superseded/{number}" / name).read_text() == text != (tmp_path / name).read_text()


@pytest.mark.parametrize("alias", [os.symlink, os.link])
@pytest.mark.parametrize("name", ["wav.scp", "text", "utt2spk", "a.flac", "lm.arpa", "list.csv", "a.txt"])
def test_an_input_is_refused_under_any_name(tones, tones_workdir, tmp_path, name, alias):
    shutil.copy(tones / "test/s10/u100.flac", tmp_path / "a.flac")
    files = {"wav.scp": "a a.flac", "text": "a AB", "utt2spk": "a s", "a.txt": "AB", "lm.arpa": "unread"}
    for file, text in (files | {"list.csv": "path,text\na.flac,a.txt"}).items():
        (tmp_path / file).write_text(text)
    before, data = (
        (tmp_path / name).read_bytes(),
        tmp_path / "list.csv" if name in ("list.csv", "a.txt") else tmp_path,
    )
    alias(tmp_path / name, tmp_path / "alias")
    with pytest.raises(jasr.InputError, match="alias is one of this command's inputs"):
        run_decoding(tones_workdir, data, rescore=tmp_path / "lm.arpa", output=tmp_path / "alias")
    assert (tmp_path / name).read_bytes() == before and not (tmp_path / "superseded").exists()


@pytest.mark.parametrize("verb", ["lm", "g2p"])
def test_other_commands_refuse_their_inputs_and_keep_other_files(tones, run_jasr, tmp_path, verb):
    lexicon, words = shutil.copy(tones / "lexicon.txt", tmp_path), tmp_path / "words"
    words.write_text("AB CAD\n")
    command = verb, f"--lexicon={lexicon}", words if verb == "lm" else f"--words={words}"
    assert "one of this command's inputs" in run_jasr(*command, f"--output={lexicon}", status=1).stderr
    (tmp_path / "out").write_text("mine")
    assert "superseded/1/out" in run_jasr(*command, f"--output={tmp_path / 'out'}").stderr
    assert (tmp_path / "superseded/1/out").read_text() == "mine"


def test_corrected_guesses_stay_where_the_command_reads_them(tones, tones_workdir, tmp_path):
    (words := tmp_path / "out.guesses.txt").write_text("BAD\tb a d\nDAB\n")
    run_decoding(
        tones_workdir, audio=[tones / "test/s10/u100.flac"], words=words, output=tmp_path / "out.txt"
    )
    assert words.read_text() == "BAD\tb a d\nDAB\n"
    assert (tmp_path / "out.guesses.2.txt").read_text().startswith("DAB\t")


def test_features_never_replace_the_features_that_they_were_read_from(tmp_path):
    np.save(tmp_path / "b.npy", np.zeros((3, 2), np.float32))
    corpus = [jasr.Utterance("a", "a.wav"), jasr.Utterance("b", tmp_path / "b.npy")]
    with pytest.raises(jasr.InputError, match="b.npy is one of this command's inputs"):
        write_features(FeatureSet(corpus, [np.ones((3, 2), np.float32)] * 2), tmp_path)
    assert os.listdir(tmp_path) == ["b.npy"] and not np.load(tmp_path / "b.npy").any()


def test_a_model_in_the_way_is_kept_whole_unless_it_was_saved_there(tones_workdir, tmp_path):
    for name in ("model.json", "arrays.safetensors", "language.json"):
        shutil.copy(tones_workdir / "mono" / name, tmp_path)
    model = jasr.load(tones_workdir / "mono")
    for weight in (3.0, 4.0):
        with protecting_inputs():  # As in `jasr adapt`.
            model.with_language(lm_weight=weight).save(tmp_path)
    assert os.listdir(tmp_path / "superseded") == ["1"]
    assert jasr.load(tmp_path / "superseded/1").model.word_weights == model.model.word_weights
    assert jasr.load(tmp_path).model.word_weights.lm_weight == 4.0


def test_results_keep_a_file_in_their_way(tones_workdir, tmp_path):
    workdir = shutil.copytree(tones_workdir, tmp_path / "workdir")
    for folder in (tmp_path, workdir):
        (folder / "results.json").write_text("mine")
        jasr.runs.Results().write(folder / "results.json")
        assert (folder / "superseded/1/results.json").read_text() == "mine"


def test_no_cell_of_an_alignment_table_starts_a_formula(tmp_path):
    labels = ["-twenty", "+seven", "@", "=A1", "-5", "a-b", 'x,"=y']
    spans = [Span(label, number / 10, (number + 1) / 10) for number, label in enumerate(labels)]
    failed = jasr.Alignment([], [], 0.0, "failed", None, "=1+1.wav cannot be read")
    jasr.write_alignments({"=1+1": jasr.Alignment(spans, [], 1.0, "ok", 0.9, ""), "@b": failed}, tmp_path)
    rows = list(csv.DictReader((tmp_path / "alignments.csv").read_text().splitlines()))
    assert [row["label"] for row in rows] == ["'-twenty", "'+seven", "'@", "'=A1", *labels[4:]]
    assert {row[name] for row in rows for name in ("id", "recording", "speaker")} == {"'=1+1"}
    assert (tmp_path / "status.tsv").read_text().splitlines()[1:] == [
        "'=1+1\tok\t0.900\t",
        "'@b\tfailed\t\t'=1+1.wav cannot be read",
    ]
    assert json.loads((tmp_path / "alignments.json").read_text())["utterances"][0]["id"] == "=1+1"


def test_an_id_that_cannot_name_a_file_is_refused(tmp_path):
    (tmp_path / "m.jsonl").write_text(json.dumps({"id": "b\0", "path": "b.flac", "text": "AB"}))
    with pytest.raises(jasr.InputError, match=r"m.jsonl:1: the id 'b\\x00' holds"):
        jasr.read_corpus(tmp_path / "m.jsonl")
    for key in ("b\0", "b\udc80"):
        with pytest.raises(jasr.InputError, match="no file name can"):
            jasr.read_corpus([jasr.Utterance(key, "b.flac")])
        with pytest.raises(jasr.InputError, match="no file name can"):
            jasr.write_alignments({key: GOOD}, tmp_path / "out")
    jasr.write_alignments(dict.fromkeys(["..", "../a", "a\nb", "长" * 300], GOOD), tmp_path / "out")
    assert len(list((tmp_path / "out").glob("*.TextGrid"))) == 4


def test_commands_replace_their_own_outputs_and_nothing_else(tones, tones_workdir, tmp_path):
    audio, output, ctm = [tones / "test/s10/u100.flac"], tmp_path / "out", tmp_path / "ctm"
    speech = FeatureSet([jasr.Utterance("u", "u.wav")], [np.ones((3, 2), np.float32)])
    others = [tones / "test/s10/u101.flac", tones / "lexicon.txt", *(tones_workdir / "mono").iterdir()]
    writers = [
        lambda path: run_decoding(tones_workdir, audio=audio, output=path),
        lambda path: run_decoding(tones_workdir, audio=audio, ctm=path),
        lambda path: write_features(speech, path),
    ]
    for number, (source, write) in enumerate(itertools.product(others, writers), 1):
        write(shutil.copy(source, tmp_path / "theirs.ark"))
        assert (tmp_path / f"superseded/{number}/theirs.ark").read_bytes() == source.read_bytes()
    shutil.rmtree(tmp_path / "superseded")
    output.touch()
    for nbest in (2, 0, 0):
        run_decoding(tones_workdir, audio=audio, output=output, ctm=ctm, nbest=nbest)
        write_features(speech, tmp_path / "ours.ark")
    assert output.read_text() == f"u100 {audio[0].with_suffix('.lab').read_text()}"
    assert not (tmp_path / "superseded").exists()


def test_ctms_can_give_times_in_the_recording(tones_workdir, tmp_path):
    rng = np.random.default_rng(0)
    first, second = say(["AB", "DB"], rng), say(["CAD", "AB"], rng)
    soundfile.write(tmp_path / "audio.wav", np.concatenate([first, second]), RATE)
    cut = len(first) / RATE
    (tmp_path / "wav.scp").write_text("rec audio.wav\n")
    (tmp_path / "segments").write_text(f"z rec 0 {cut}\na rec {cut} -1\n")
    (tmp_path / "text").write_text("z AB DB\na CAD AB\n")
    corpus = jasr.read_corpus(tmp_path)
    write_alignments(jasr.load(tones_workdir).align_corpus(corpus), tmp_path, corpus, recording_times=True)
    run_decoding(tones_workdir, tmp_path, ctm=tmp_path / "heard.ctm", recording_times=True)
    for name in ("words.ctm", "heard.ctm"):
        rows = [line.split() for line in (tmp_path / name).read_text().splitlines()]
        assert [(*row[:2], row[4]) for row in rows] == [
            ("rec", "1", word) for word in ("AB", "DB", "CAD", "AB")
        ]
        assert float(rows[2][2]) == pytest.approx(cut + 600 / RATE, abs=0.04)
    with pytest.raises(jasr.InputError, match="Give --ctm"):
        run_decoding(tones_workdir, tmp_path, recording_times=True)


def test_other_layouts_name_a_recording_after_its_file():
    corpus = [
        jasr.Utterance("u1", "x/call.wav", start=1, channel=1),
        jasr.Utterance("u2", "x/call.wav", start=5, channel=0),
        jasr.Utterance("u3", "y/call.wav"),
        jasr.Utterance("u4", "y/a talk.wav", start=2),
    ]
    assert format_ctm(
        {said.id: SPANS for said in corpus}, places=places_in_recordings(corpus, None)
    ).splitlines() == [
        "a_talk 1 2.100 0.200 AB",
        "x-call 1 5.100 0.200 AB",
        "x-call 2 1.100 0.200 AB",
        "y-call 1 0.100 0.200 AB",
    ]


def test_a_recording_keeps_the_id_that_its_corpus_gives(tmp_path):
    def places(data, **options):
        return list(places_in_recordings(jasr.read_corpus(data, **options), data).values())

    soundfile.write(tmp_path / "a.wav", np.zeros((RATE, 2)), RATE)
    (tmp_path / "wav.scp").write_text("rec a.wav\n")
    assert places(tmp_path, channel="each") == [("rec", 1, 0), ("rec", 2, 0)]
    (tmp_path / "segments").write_text("u rec 0.5 1\n")
    assert places(tmp_path, channel="each") == [("rec", 1, 0.5), ("rec", 2, 0.5)]
    (tmp_path / "reco2file_and_channel").write_text("rec call B\n")
    assert places(tmp_path) == [("call", "B", 0.5)]
    sources = [{"type": "file", "channels": [number], "source": f"{number}.wav"} for number in (0, 1)]
    said = [{"id": f"u{number}", "start": 1, "duration": 1, "channel": number} for number in (0, 1)]
    cut = {"id": "c", "start": 2, "recording": {"id": "talk", "sources": sources}, "supervisions": said}
    (tmp_path / "cuts.jsonl").write_text(json.dumps(cut))
    assert places(tmp_path / "cuts.jsonl") == [("talk", 1, 3), ("talk", 2, 3)]


def test_a_folder_of_features_holds_only_the_last_runs(tmp_path):
    a, b, c = (jasr.Utterance(key, f"{key}.wav") for key in "abc")
    frames = np.ones((3, 2), np.float32)
    np.save(tmp_path / "mine.npy", frames)
    write_features(FeatureSet([a, b, c], [frames] * 3), tmp_path)
    write_features(FeatureSet([a], [frames]), tmp_path, [a, b])
    assert names(tmp_path) == {"a.npy", "mine.npy"} and names(tmp_path / "superseded/1") == {"b.npy", "c.npy"}
    write_features(FeatureSet([jasr.Utterance("d", tmp_path / "a.npy")], [frames]), tmp_path)
    assert names(tmp_path) == {"a.npy", "d.npy", "mine.npy"}


@pytest.mark.parametrize(("name", "key"), [(".", "b"), ("m.csv", "r-00002000")])
def test_an_empty_segment_is_in_the_status(tmp_path, name, key):
    (tmp_path / "wav.scp").write_text("r r.wav")
    (tmp_path / "segments").write_text("a r 0 1\nb r 2 2")
    (tmp_path / "m.csv").write_text("path,start,end\nr.wav,0,1\nr.wav,2,2")
    [said] = jasr.read_corpus(tmp_path / name, skipped=(skipped := {}))
    write_alignments({said.id: GOOD}, tmp_path / "out", None, skipped)
    last = (tmp_path / "out/status.tsv").read_text().splitlines()[-1]
    assert last.startswith(f"{key}\tfailed\t") and "starts and ends at 2 s" in last


def test_recordings_that_differ_only_in_their_suffix_keep_apart():
    corpus = [jasr.Utterance(str(number), name) for number, name in enumerate(["a.wav", "a.flac", "b.wav"])]
    assert [place.recording for place in places_in_recordings(corpus, None).values()] == [
        "a.wav",
        "a.flac",
        "b",
    ]
