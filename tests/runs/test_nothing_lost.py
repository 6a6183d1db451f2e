import errno
import json
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from jasr.experiments.support.align import write_alignments
from jasr.experiments.support.decode import run_decoding
from jasr.experiments.support.features import write_features

import jasr
from jasr.frontend import read_cepstra
from tests.tones import tones_config

# Runs `jasr`, and kills it at the nth time that it writes, renames or removes something under a folder.
KILLER = """
import os, signal, sys
from jasr.cli import main
folder, moment, seen = sys.argv.pop(1), int(sys.argv.pop(1)), 0
def hook(event, arguments):
    global seen
    changes = event in ("os.rename", "os.remove", "os.mkdir") or event == "open" and arguments[2] & os.O_WRONLY
    if changes and str(arguments[0]).startswith(folder) and (seen := seen + 1) == moment:
        os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(hook)
try:
    main()
finally:
    print("moments", seen)
"""


def outputs(workdir):
    patterns = ("*/model.json", "*/*.safetensors", "*/language.json", "hypotheses/*.txt", "results.json")
    return {
        path.relative_to(workdir): path.read_bytes() for pattern in patterns for path in workdir.glob(pattern)
    }


@pytest.fixture
def copy(tones_workdir, tmp_path):
    return shutil.copytree(tones_workdir, tmp_path / "copy")


@pytest.mark.slow
@pytest.mark.long
def test_twenty_kills_each_resume_to_the_uninterrupted_model(tones, tmp_path):
    config = tones_config(tones, stages=("mono", "tri", "sat"))
    (tmp_path / "config.json").write_text(json.dumps(config.to_dict()))

    def train(workdir, moment):
        flags = ["train", f"--config={tmp_path / 'config.json'}", f"--workdir={workdir}"]
        return subprocess.run(
            [sys.executable, "-c", KILLER, workdir, str(moment), *flags], capture_output=True, text=True
        )

    whole = train(tmp_path / "whole", 0)
    assert whole.returncode == 0 and len(expected := outputs(tmp_path / "whole")) == 13, whole.stderr
    finished = set()
    for moment in 1 + np.random.default_rng(0).choice(int(whole.stdout.split()[-1]), 20, replace=False):
        workdir = tmp_path / str(moment)
        assert train(workdir, moment).returncode == -signal.SIGKILL
        finished.add(len(list(workdir.glob("*/model.json"))))
        jasr.train(config, workdir=workdir)
        assert outputs(workdir) == expected and not list(workdir.rglob("*.partial")), moment
    assert finished == {0, 1, 2, 3}


@pytest.mark.parametrize("writes", [0, 9, 17, 24])
def test_a_full_disk_is_named_and_a_rerun_ends_well(tones, tones_workdir, tmp_path, monkeypatch, writes):
    left = iter(range(writes))

    def fsync(_):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(jasr.InputError, match="cannot write .*No space left"):
        patch.setattr(os, "fsync", fsync)
        jasr.train(tones_config(tones), workdir=tmp_path)
    jasr.train(tones_config(tones), workdir=tmp_path)
    assert outputs(tmp_path) == outputs(tones_workdir)


@pytest.mark.parametrize(
    ("name", "edit", "message"),
    [
        ("arrays.safetensors", lambda data: data[:-9], "arrays.safetensors is truncated or was altered"),
        ("arrays.safetensors", lambda data: data[:-1] + bytes([data[-1] ^ 1]), "altered"),
        ("language.json", lambda data: data.replace(b"CAD", b"DAC"), "language.json .* altered"),
        ("model.json", lambda data: data[:99], "damaged"),
        (
            "model.json",
            lambda data: data.replace(b'"cross_word": true', b'"cross_word": false'),
            "model.json .* altered",
        ),
        ("model.json", lambda data: data.replace(b'"sha256"', b'"other"'), "altered"),
        ("model.json", lambda data: data.replace(b'"version": 3', b'"version": 99'), "version 99.*Upgrade"),
    ],
)
def test_a_damaged_or_newer_model_is_refused(copy, name, edit, message):
    path = copy / "tri" / name
    path.write_bytes(edit(path.read_bytes()))
    with pytest.raises(jasr.InputError, match=message):
        jasr.load(copy)


def test_training_makes_a_damaged_model_again_but_leaves_a_newer_one(tones, tones_workdir, copy, caplog):
    (copy / "tri/arrays.safetensors").write_bytes(b"cut")
    jasr.train(tones_config(tones), workdir=copy)
    assert outputs(copy) == outputs(tones_workdir) and "truncated" in caplog.text
    assert (copy / "superseded/1/tri/arrays.safetensors").read_bytes() == b"cut"
    (copy / "tri/model.json").write_text(newer := '{"format": "jasr-model", "version": 99}')
    with pytest.raises(jasr.InputError, match="Upgrade"):
        jasr.train(tones_config(tones), workdir=copy)
    assert (copy / "tri/model.json").read_text() == newer


def test_damaged_hypotheses_are_made_again_and_not_scored(tones, tones_workdir, copy, caplog):
    cut, windows = (copy / f"hypotheses/{stage}.test.word.txt" for stage in ("mono", "tri"))
    cut.write_bytes(start := cut.read_bytes()[:9])
    windows.write_bytes(windows.read_bytes().replace(b"\n", b"\r\n"))
    jasr.train(tones_config(tones), workdir=copy)
    for name in ("results.json", cut.relative_to(copy)):
        assert (copy / name).read_bytes() == (tones_workdir / name).read_bytes()
    assert [path.read_bytes() for path in (copy / "superseded").rglob("*.*")] == [start]
    assert f"{cut} is truncated" in caplog.text


def test_a_field_that_is_newer_than_the_workdir_is_no_change_at_its_default(tones, copy, caplog):
    manifest = json.loads((copy / "workdir.json").read_text())
    for inputs in manifest["made"].values():
        del inputs["config.mono.variance_floor"]
    (copy / "workdir.json").write_text(json.dumps(manifest))
    jasr.train(tones_config(tones), workdir=copy)
    assert not (copy / "superseded").exists()
    jasr.train(tones_config(tones, **{"mono.variance_floor": 0.02}), workdir=copy, until="mono")
    assert "config.mono.variance_floor (0.01 → 0.02)" in caplog.text


def test_the_users_files_outlive_every_command(tones, tones_workdir, tmp_path):
    names = [
        "report.html",
        "skipped.txt",
        "mono/model.json",
        "mono/notes",
        "hypotheses/tri.test.word.txt",
        ".lock",
    ]
    names += ["u100.TextGrid", "words.ctm", ".x.partial"]
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(f"mine: {name}")
    jasr.train(tones_config(tones), workdir=tmp_path)
    for _ in range(2):
        write_alignments(jasr.load(tmp_path).align_corpus(tones / "test", unknown_words="skip"), tmp_path)
    kept = {path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert {f"mine: {name}".encode() for name in names} <= kept and outputs(tmp_path) == outputs(
        tones_workdir
    )
    assert not (tmp_path / "superseded/2").exists()

    (tmp_path / "u101.TextGrid").write_text("corrected in Praat")
    write_alignments(jasr.load(tmp_path).align_corpus(tones / "test", unknown_words="skip"), tmp_path)
    assert (tmp_path / "superseded/1/u101.TextGrid").read_text() == "corrected in Praat"


def test_no_output_replaces_an_input_or_anothers_model(tones, copy, tmp_path):
    data = shutil.copytree(tones / "test", tmp_path / "data")
    for output in (data / "s10/u100.lab", data / "s10/u100.flac", copy / "tri/model.json"):
        with pytest.raises(jasr.InputError, match="one of this command's inputs"):
            run_decoding(copy, data, output=output)
    (tmp_path / "wav.scp").write_text(f"a {data / 's10/u100.flac'}")
    (tmp_path / "segments").write_text("u a 0 -1")
    with pytest.raises(jasr.InputError, match="one of this command's inputs"):
        run_decoding(copy, tmp_path / "wav.scp", output=tmp_path / "segments")
    (tmp_path / "feats.scp").write_text("u /theirs/raw_feats.ark:12")
    write_features(
        read_cepstra(jasr.read_corpus(data), jasr.load(copy).model.front_end.analysis), tmp_path / "feats.ark"
    )
    assert (tmp_path / "superseded/1/feats.scp").read_text() == "u /theirs/raw_feats.ark:12"
    (tmp_path / "model.json").write_text("{}")
    with pytest.raises(jasr.InputError, match="not a jasr model's"):
        jasr.load(copy).adapt(data, None, unknown_words="skip").save(tmp_path)
