"""The methods' stages on two hosts of two devices, and their searches on three devices, give what one gives."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose

from jasr.methods.fmllr import CorpusFmllr
from jasr.models.storage import load_model
from tests.methods.sharing import RUNS, search_all, train_all
from tests.tones import RATE, write_corpus, write_tones

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    """Only one host has the corpus `lone`, and with it the word DEB. That and ABE are misspelt. Nobody says BAD."""
    folder = write_corpus(tmp_path_factory.mktemp("sharing"))
    write_tones(folder / "lone", 1, 4, seed=2)
    write_tones(folder / "several", 3, 2, seed=3)
    for name, renaming in {"lone": ("DB", "DEB"), "several": ("AB", "ABE")}.items():
        for path in (folder / name).rglob("*.lab"):
            path.write_text(path.read_text().replace(*renaming))
    (folder / "lexicon.txt").write_text("AB a b\nABE a\nBAD b a d\nCAD c a d\nDB d b\nDEB d\n")
    (folder / "noises").mkdir()
    soundfile.write(folder / "noises" / "hiss.wav", np.random.default_rng(0).normal(0, 0.1, 4 * RATE), RATE)
    return folder


@pytest.fixture(scope="module")
def on_one(corpus):
    train_all(corpus, corpus / "one")
    return corpus / "one"


def outputs_of(*programs):
    """Runs sharing.py side by side, once for each (arguments, environment)."""
    kernels = {
        "JAX_COMPILATION_CACHE_DIR": f"{os.environ['JASR_CACHE']}/kernels",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    children = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.methods.sharing", *map(str, arguments)],
            cwd=Path(__file__).parents[2],
            env=os.environ | kernels | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
        )
        for arguments, environment in programs
    ]
    try:
        outputs = [child.communicate(timeout=400) for child in children]
    finally:
        for child in children:
            child.kill()
    assert not any(child.returncode for child in children), "\n".join(errors for _, errors in outputs)
    return [output for output, _ in outputs]


def metrics_of(workdir):
    lines = map(json.loads, (workdir / "metrics.jsonl").read_text().splitlines())
    fields = "system", "frames", "log_likelihood", "path_log_likelihood", "changed", "searched", "pairs"
    return [{field: line[field] for field in fields if field in line} for line in lines]


def assert_same_model(actual, expected):
    assert list(actual.lexicon.items()) == list(expected.lexicon.items())
    parts = (jax.tree.leaves((model.front_end.transforms, model.scorer)) for model in (actual, expected))
    for ours, theirs in zip(*parts, strict=True):
        assert_allclose(ours, theirs, rtol=1e-2, atol=1e-2)


def assert_same_step(actual, expected, start):
    """MPE rounds its posteriors at random, by their places in a batch, so only its update as a whole is the same."""
    assert np.linalg.norm(actual.gmm.means - expected.gmm.means) < 0.25 * np.linalg.norm(
        start.gmm.means - expected.gmm.means
    )


def test_two_hosts_train_each_stage_as_one_does(corpus, on_one, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"

    def program(host):
        environment = {"JAX_COORDINATOR_BIND_ADDRESS": address, "JASR_CACHE": str(tmp_path / f"cache{host}")}
        return (corpus, tmp_path / str(host), address, host), environment | {"JAX_NUM_CPU_DEVICES": "2"}

    outputs_of(program(0), program(1))
    for run, stages in RUNS.items():
        for ours, theirs in zip(metrics_of(tmp_path / "0" / run), metrics_of(on_one / run), strict=True):
            assert ours == pytest.approx(theirs, abs=1e-2)
        for stage in stages:
            models = load_model(tmp_path / "0" / run / stage), load_model(on_one / run / stage)
            if stage == "mpe":
                assert_same_step(*models, load_model(on_one / run / "tri"))
            else:
                assert_same_model(*models)
    given, learned = (load_model(on_one / "phones" / stage) for stage in ("mono", "normalized"))
    assert all(learned.lexicon[word] != given.lexicon[word] for word in ("ABE", "DEB"))
    assert len(learned.front_end.find(CorpusFmllr).transforms) == 4  # Two corpora, each in two clusters.
    assert load_model(on_one / "units" / "subwords").lexicon.keys() == given.lexicon.keys()


def test_searches_use_three_devices_and_find_what_one_finds(corpus, on_one):
    (output,) = outputs_of(((corpus, on_one), {"JAX_NUM_CPU_DEVICES": "3"}))
    results, devices = json.loads(output)
    assert list(devices.values()) == [[0, 1, 2]] * 5, devices
    for name, expected in search_all(corpus, on_one).items():
        assert expected and [tuple(found) for found, _ in results[name]] == [found for found, _ in expected]
        assert_allclose([score for _, score in results[name]], [score for _, score in expected], rtol=1e-4)
