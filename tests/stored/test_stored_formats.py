"""What each released format version wrote still opens, whole. make.py wrote the fixtures, on synthetic tones."""

import json
import shutil
from pathlib import Path

import pytest
import safetensors.numpy

import jasr
from jasr.data.corpora.layouts import read_corpus
from jasr.files.outputs import output_folder
from jasr.models.storage import load_model, save_model
from jasr.runs import pipeline
from jasr.runtime.registry import is_built_in, parts_of
from tests.tones import tones_config

VERSIONS = sorted(Path(__file__).parent.glob("version*"))
pytestmark = pytest.mark.parametrize("version", VERSIONS, ids=lambda path: path.name)


@pytest.fixture
def copy(version, tmp_path, monkeypatch):
    """Where nothing may be trained."""
    monkeypatch.chdir(shutil.copytree(version, tmp_path / "copy"))
    monkeypatch.setattr(pipeline, "_run", None)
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


def test_a_network_recognises(version):
    """Version 1 had none."""
    utterance, folders = read_corpus(version / "corpus/test")[1], [*version.glob("neural")]
    heard = [jasr.load(folder).transcribe(utterance.audio) for folder in folders]
    assert heard == [" ".join(utterance.words)] * (version.name != "version1")


@pytest.mark.slow
def test_stored_searches_recognise(version):
    """Version 1 had no beam search."""
    utterance, folders = read_corpus(version / "corpus/test")[1], [*version.glob("parts/*beam")]
    heard = [jasr.load(folder).transcribe(utterance.audio) for folder in folders]
    assert heard == [" ".join(utterance.words)] * 2 * (version.name != "version1")


def leaves(value):
    if isinstance(value, dict | list):
        return [
            leaf for item in (value.values() if isinstance(value, dict) else value) for leaf in leaves(item)
        ]
    return [value]


def test_every_model_is_read_whole(version, tmp_path):
    """Saved again, it has every array and every setting that it had, and the same language."""
    for manifest in version.rglob("model.json"):
        save_model(load_model(manifest.parent), tmp_path)
        old, new = (json.loads(path.read_text()) for path in (manifest, tmp_path / "model.json"))
        if version == VERSIONS[-1]:
            assert old == new
            continue
        language, again = json.loads((manifest.parent / "language.json").read_text()), load_model(tmp_path)
        assert language["lexicon"] == json.loads(json.dumps(again.lexicon))
        if old["version"] > 1:
            assert language == json.loads((tmp_path / "language.json").read_text())
        for name in ("word_lm", "phone_lm") * (old["version"] == 1):
            tables = [{tuple(row[:-1]): row[-1] for row in rows} for rows in language[name]]
            assert [getattr(again, name).probabilities, getattr(again, name).backoffs] == tables
        before, after = (
            safetensors.numpy.load_file(folder / "arrays.safetensors")
            for folder in (manifest.parent, tmp_path)
        )
        kept = {array.tobytes() for array in after.values()}
        lost = {name for name, array in before.items() if array.tobytes() not in kept}
        # Version 1 stored a prior even where the normalisation never read one.
        assert all(name.startswith("front_end.prior.") for name in lost)
        assert not lost or old["model"]["front_end"]["normalize"] == "two_means"
        assert set(leaves(old["model"])) - set(leaves(new["model"])) - set(before) <= {None, "two_means"}


def test_the_newest_fixtures_hold_every_part_that_a_model_can_have(version):
    parts = {
        leaf for path in VERSIONS[-1].rglob("model.json") for leaf in leaves(json.loads(path.read_text()))
    }
    built_in = {
        f"{seam}:{name}"
        for seam in ("transform", "scorer", "search")
        for name, kind in parts_of(seam).items()
        if is_built_in(kind)
    }
    # These two wrap a model's scorer for the length of one call.
    assert built_in - parts == {"scorer:given", "scorer:by_class"}
    for path in version.rglob("model.json"):
        model = load_model(path.parent)
        used = filter(None, (*model.front_end.transforms, model.scorer, model.search))
        assert {f"{part.seam}:{part.part_name}" for part in used} <= parts


def test_a_workdir_resumes_with_nothing_to_do(version, copy):
    jasr.train(jasr.get_config("workdir/config.json"), workdir=copy / "workdir")
    assert not list(copy.rglob("superseded")) and (copy / "workdir/report.html").exists()
    assert counts(copy / "workdir/results.json") == counts(version / "workdir/results.json")


def test_a_sweep_resumes_with_nothing_to_do(version, copy):
    config = tones_config(Path("corpus"), stages=("mono",)).unlock()
    config.sweep = {"mono": {"iterations": (4, 5)}}
    jasr.sweep(config, copy / "sweep")
    assert counts(copy / "sweep/results.json") == counts(version / "sweep/results.json") != []


def test_an_output_folder_is_still_known_as_ours(copy):
    with output_folder(copy / "alignments") as write:
        write("words.ctm", b"new")
    assert not list(copy.rglob("superseded"))
