"""What each released format version wrote still opens, whole. make.py wrote the fixtures, on synthetic tones."""

import dataclasses
import json
import shutil
from pathlib import Path

import pytest

import jasr
from jasr.commands.train import run_training
from jasr.data.corpora.layouts import read_corpus
from jasr.files.outputs import output_folder
from jasr.models.model import Model, load_model, save_model
from jasr.runs import pipeline
from jasr.runs.sweep import run_sweep
from tests.tones import tones_config

VERSIONS = sorted(Path(__file__).parent.glob("version*"))
pytestmark = pytest.mark.parametrize("version", VERSIONS, ids=lambda path: path.name)


@pytest.fixture
def copy(version, tmp_path, monkeypatch):
    """Where nothing may be trained."""
    monkeypatch.chdir(shutil.copytree(version, tmp_path / "copy"))
    monkeypatch.setattr(pipeline, "Trainer", None)
    return Path()


def counts(path):
    return [
        (row["system"], row["set"], row["errors"], row["tokens"])
        for row in json.loads(path.read_text())["results"]
    ]


@pytest.mark.parametrize("name", ["workdir", "adapted", "clustered", "sweep"])
def test_models_recognise(version, name):
    utterance = read_corpus(version / "corpus/test")[1]
    assert jasr.load(version / name).transcribe(utterance.audio) == " ".join(utterance.words)


def test_every_field_is_stored_somewhere_and_read_whole(version, tmp_path):
    unused = {field.name for field in dataclasses.fields(Model)}
    for manifest in version.rglob("model.json"):
        save_model(load_model(manifest.parent), tmp_path)
        old, new = (json.loads(path.read_text()) for path in (manifest, tmp_path / "model.json"))
        assert all(
            old["sha256"][name] == new["sha256"][name] for name in ("arrays.safetensors", "language.json")
        )
        assert old["model"] == new["model"]
        unused -= {name for name, value in old["model"].items() if value}
    assert version != VERSIONS[-1] or unused == {"lexicon", "word_lm", "phone_lm"}


def test_a_workdir_resumes_with_nothing_to_do(version, copy):
    run_training(jasr.get_config("workdir/config.json"), copy / "workdir")
    assert not list(copy.rglob("superseded")) and (copy / "workdir/report.html").exists()
    assert counts(copy / "workdir/results.json") == counts(version / "workdir/results.json")


def test_a_sweep_resumes_with_nothing_to_do(version, copy):
    config = tones_config(Path("corpus"), stages=("mono",)).unlock()
    config.sweep = {"mono": {"iterations": (4, 5)}}
    run_sweep(config, copy / "sweep")
    assert counts(copy / "sweep/results.json") == counts(version / "sweep/results.json") != []


def test_an_output_folder_is_still_known_as_ours(copy):
    with output_folder(copy / "alignments") as write:
        write("words.ctm", b"new")
    assert not list(copy.rglob("superseded"))
