"""Devices, hosts, the disk and the sliding window all give what one device gives from memory."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jasr
from jasr.alignment import posteriors_of
from jasr.alignment.aligner import Aligner
from jasr.data import array_store, shards
from jasr.data.feature_set import FeatureSet
from jasr.data.utterance import Utterance
from jasr.decoding import ExactSearch, decode, decoding_graph, exact
from jasr.graphs import storage, trellis
from jasr.models.storage import load_model
from jasr.runs.reading import read_training_data
from jasr.training import statistics


@pytest.fixture(scope="module")
def config_file(small_config, tmp_path_factory):
    """Short, and with one Gaussian a state after the monophones, so that rounding has little to grow on."""
    config = small_config(stages=("mono", "lda_mllt", "sat"))
    config.mono.update(iterations=4, realign=(1, 2, 3), components=1, frames=20_000, tuning_frames=0)
    for stage in ("lda_mllt", "sat"):
        config[stage].update(iterations=2, realign=(), estimate=(1,), components=1)
    config.lda_mllt.update(dim=20, context=1, tuning_frames=0)
    path = tmp_path_factory.mktemp("scale") / "config.json"
    path.write_text(json.dumps(config.to_dict()))
    return path


@pytest.fixture(scope="module")
def on_one_device(config_file, run_jasr):
    run_jasr("train", f"--config={config_file}", f"--workdir={config_file.parent / 'one'}")
    return config_file.parent / "one"


def assert_same_run(actual, expected):
    def likelihoods(workdir):
        lines = map(json.loads, (workdir / "metrics.jsonl").read_text().splitlines())
        return [(line["frames"], line["log_likelihood"]) for line in lines if "gain" in line]

    assert_allclose(likelihoods(actual), likelihoods(expected), rtol=1e-4, atol=1e-2)
    ours, theirs = (load_model(workdir / "sat") for workdir in (actual, expected))
    # A question and its opposite gain the same, so rounding may number the same states in another order.
    assert_array_equal(np.sort(ours.tree.phones), np.sort(theirs.tree.phones))
    assert np.median(np.abs(np.sort(ours.gmm.means, 0) - np.sort(theirs.gmm.means, 0))) < 1e-2
    for name in ("mono", "sat"):
        assert (
            len(
                {
                    (workdir / "hypotheses" / f"{name}.test.word.txt").read_text()
                    for workdir in (actual, expected)
                }
            )
            == 1
        )


@pytest.mark.slow
@pytest.mark.long
def test_four_devices_equal_one(config_file, on_one_device, run_jasr, tmp_path):
    run_jasr("train", f"--config={config_file}", f"--workdir={tmp_path}", JAX_NUM_CPU_DEVICES="4")
    assert_same_run(tmp_path, on_one_device)


@contextlib.contextmanager
def two_hosts(folder, *arguments):
    """Each has two devices, and a folder of its own, where `{}` in an argument points."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    children = [
        subprocess.Popen(
            [
                sys.executable,
                "-m",
                "jasr",
                *(argument.format(folder / str(host)) for argument in arguments),
                f"--coordinator={address}",
                "--hosts=2",
                f"--host={host}",
            ],
            env=os.environ
            | {
                "JAX_COORDINATOR_BIND_ADDRESS": address,
                "JAX_NUM_CPU_DEVICES": "2",
                "JAX_COMPILATION_CACHE_DIR": f"{os.environ['JASR_CACHE']}/kernels",
                "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
                "JASR_CACHE": str(folder / f"cache{host}"),
            },
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
        )
        for host in range(2)
    ]
    try:
        yield children
    finally:
        for child in children:
            child.kill()


def outputs(children):
    outputs = [child.communicate(timeout=400) for child in children]
    assert [child.returncode for child in children] == [0, 0], outputs
    return outputs


@pytest.mark.slow
@pytest.mark.long
def test_two_hosts_equal_one_even_after_one_of_them_dies(config_file, on_one_device, small_corpus, tmp_path):
    train = "train", f"--config={config_file}", "--workdir={}"
    with two_hosts(tmp_path, *train) as (first, second):
        while not (tmp_path / "0" / "hypotheses").exists():
            assert first.poll() is None, first.communicate()
            time.sleep(0.1)
        second.kill()
        errors = first.communicate(timeout=200)[1]
        assert first.returncode == 1 and "another host has failed" in errors and "Traceback" not in errors
    with two_hosts(tmp_path, *train) as children:
        (table, errors), (nothing, _) = outputs(children)
    assert "mono: already trained" in errors and "Errors on the test set" in table and "Errors" not in nothing
    assert not (tmp_path / "1").exists()
    assert_same_run(tmp_path / "0", on_one_device)
    read = [
        sum(path.stat().st_size for path in (tmp_path / f"cache{host}" / "features").iterdir())
        for host in range(2)
    ]
    assert 0.35 < read[0] / sum(read) < 0.65
    with two_hosts(tmp_path, "decode", "--model={}", f"--data={small_corpus / 'test'}") as children:
        assert outputs(children)[0][0] == (on_one_device / "hypotheses" / "sat.test.word.txt").read_text()


@pytest.fixture(scope="module")
def model(trained):
    return load_model(trained / "tri")


@pytest.fixture(scope="module")
def speech(model, small_config):
    return model.front_end.features(read_training_data(small_config()).train)


def test_training_from_disk_in_small_parts_equals_training_from_memory(
    small_config, trained, tmp_path, monkeypatch
):
    monkeypatch.setattr(array_store, "MEMORY_BYTES", 100_000)
    monkeypatch.setattr(shards, "CPU_BYTES", 0)
    monkeypatch.setattr(shards, "USUAL_ROWS", 4096)
    monkeypatch.setattr(FeatureSet.parts, "__defaults__", (4_000,))
    jasr.train(small_config(), workdir=tmp_path, until="mono", evaluate=False)
    trained_gmm, expected = (load_model(workdir / "mono").gmm for workdir in (tmp_path, trained))
    assert np.median(np.abs(trained_gmm.means - expected.means)) < 1e-3


def test_a_store_gives_back_what_went_to_disk(monkeypatch):
    monkeypatch.setattr(array_store, "MEMORY_BYTES", 50)
    arrays = [
        np.arange(size * 3, dtype=kind).reshape(size, 3)
        for size, kind in [(2, "f4"), (9, "f4"), (0, "f4"), (5, "u1")]
    ]
    stored = array_store.store_arrays(arrays)
    assert [isinstance(item, array_store.Slot) for item in stored.items] == [False, True, True, True]
    for array, expected in zip(stored[::-1], arrays[::-1], strict=True):
        assert_array_equal(array, expected, strict=True)


def test_a_band_finds_the_exact_alignment(model, speech, monkeypatch):
    speech = speech.take(range(12))
    whole = FeatureSet(
        [Utterance("long", "none.wav", sum((utterance.words for utterance in speech.utterances), ()), "s")],
        [np.concatenate(speech.frames)],
    )
    model = model.replace(search=ExactSearch())
    (best,) = Aligner().align(model, whole)
    for name, value in {"MOST_CELLS": 0, "_BAND": 256, "BAND_CHUNK": 64}.items():
        monkeypatch.setattr(exact, name, value)
    assert len(Aligner().graph(model, whole.utterances[0].words).loops) > 3 * 256
    (slid,) = Aligner().align(model, whole)
    assert_array_equal(slid.tied_states, best.tied_states)
    assert slid.units == best.units and slid.score == pytest.approx(best.score, rel=1e-5)
    assert Aligner().align(model, whole.cut([(0, 0, 100)])) == [None]


def test_a_pruned_trellis_keeps_the_best_hypotheses(model, speech, monkeypatch):
    one = speech.take([0])
    (whole,) = ExactSearch().lists(model, one, 3)
    monkeypatch.setattr(
        trellis,
        "MEMORY_BYTES",
        int(3 * one.lengths[0] * len(decoding_graph.search_graph(model, "word").starts_unit)),
    )
    (pruned,) = ExactSearch().lists(model, one, 3)
    assert len(pruned) == 3 and pruned[0].hypothesis.words == whole[0].hypothesis.words
    assert_array_equal(pruned[0].hypothesis.tied_states, whole[0].hypothesis.tied_states)
    thin = trellis.Trellis(10**9, 10)
    thin.append(np.arange(10.0))
    assert thin.value(0, 3) == -np.inf


def test_a_cached_graph_is_the_graph_and_a_damaged_one_is_rebuilt(model, tmp_path, monkeypatch):
    monkeypatch.setenv("JASR_CACHE", str(tmp_path))
    monkeypatch.setattr("jasr.files.cache._LEAST_BYTES", 0)
    built = decoding_graph.search_graph(model, "word")
    storage.cached_graph(b"key", lambda: built)
    read = storage.cached_graph(b"key", lambda: None)
    jax.tree.map(
        assert_array_equal,
        read.weighted(model.loop_probabilities, 9, 1),
        built.weighted(model.loop_probabilities, 9, 1),
    )
    assert read.units == built.units and storage.cached_graph(b"another", lambda: built) is built
    for path in (tmp_path / "graphs").iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    assert storage.cached_graph(b"key", lambda: built) is built


@pytest.mark.slow
def test_many_lengths_need_few_compilations(model, speech):
    compiled = []

    def listen(event, seconds, **_):
        compiled.extend([event] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert len(set(speech.lengths)) > 50
        aligned, alignments = Aligner().aligned(model, speech)
        blocks = statistics.sort_into_blocks(model, aligned, [posteriors_of(path) for path in alignments])
        statistics.accumulate(model.gmm, blocks)
        decode(model, speech)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert 5 <= len(compiled) <= 16
