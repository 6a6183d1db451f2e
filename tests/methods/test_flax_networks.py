"""A Flax NNX network trains in the stage `neural`, and is stored whole."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jasr
from jasr.methods.neural.trainer import NetworkTrainer
from tests.tones import neural_config

pytest.importorskip("flax")


@pytest.fixture
def mlp(monkeypatch):
    jasr.get_config("custom")
    monkeypatch.setattr(jasr.runtime.registry, "_parts", dict(jasr.runtime.registry._parts))
    jasr.load_plugin(Path(__file__).parents[2] / "docs/examples/flax_network.py")
    return jasr.runtime.parts_of("scorer")["perceptron"]


@pytest.mark.slow
def test_integer_keys_bfloat16_and_batch_normalisation_survive(mlp, tones, tmp_path):
    config = neural_config(tones, **{"neural.network": "perceptron", "neural.batch": 8, "neural.epochs": 20})
    trained, loaded = jasr.train(config, workdir=tmp_path, evaluate=False), jasr.load(tmp_path)
    network, test = loaded.model.scorer.network, jasr.read_corpus(tones / "test")
    jax.tree.map(assert_array_equal, network, trained.model.scorer.network)
    assert network.params["layers"][0]["kernel"].dtype == jnp.bfloat16
    assert network.steps.dtype == np.int32 and network.steps > 0 and network.steps % 20 == 0
    assert abs(network.moments["layers"][1]["var"] - 1).max() > 0.1
    assert loaded.transcribe_corpus(test) == {said.id: " ".join(said.words) for said in test}


def test_a_network_that_cannot_be_stored_is_refused_before_it_is_trained(mlp, tones, monkeypatch):
    usual = mlp.initial
    monkeypatch.setattr(
        mlp, "initial", lambda *given: dataclasses.replace(usual(*given), steps={(0, 1): jnp.int32(0)})
    )
    monkeypatch.setattr(NetworkTrainer, "train", None)
    with pytest.raises(jasr.InputError, match="the scorer perceptron cannot be stored"):
        jasr.train(neural_config(tones, stages=("mono", "neural"), **{"neural.network": "perceptron"}))
