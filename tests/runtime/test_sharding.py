"""Every pure function takes a sharded batch, on either kind of axis and inside `shard_map`, and takes bfloat16."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jasr import discriminative, graphs, hmm
from jasr.benchmarks import examples

CALLS = dict(examples.calls())


@pytest.mark.slow
@pytest.mark.parametrize("way", ["Auto", "Explicit", "shard_map"])
@pytest.mark.parametrize(("what", "least"), [("every", len(CALLS) - 1), ("batches", 7)])
def test_on_four_devices(what, least, way):
    command = [sys.executable, "-m", "tests.runtime.on_a_mesh", what, way]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    outcome = json.loads(done.stdout)
    assert outcome["faults"] == {} and outcome["count"] >= least


def halved(array):
    return array.astype(jnp.bfloat16) if array.dtype == np.float32 else array


@pytest.mark.parametrize("name", CALLS)
def test_any_argument_may_be_bfloat16(name):
    function, arrays = CALLS[name]
    shapes = [each.shape for each in jax.eval_shape(function, *arrays)]
    largest = max((array for array in arrays if array.dtype == np.float32), key=np.size, default=None)
    for given in ([*map(halved, arrays)], [halved(array) if array is largest else array for array in arrays]):
        assert [each.shape for each in jax.eval_shape(function, *given)] == shapes


def test_long_sums_of_bfloat16_scores_are_made_in_float32():
    scores = halved(np.float32(np.random.default_rng(0).normal(size=(600, 4))))
    graph = graphs.ctc_graph([1, 2, 3] * 20)
    for total in (
        hmm.forward,
        lambda *both: hmm.viterbi(*both).score,
        lambda graph, x: discriminative.ctc_loss(x, graph),
    ):
        assert float(total(graph, scores)) == pytest.approx(float(total(graph, np.float32(scores))), abs=1e-3)
