"""The Pallas kernel against the scan. A CPU interprets the kernel, and a GPU compiles it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

from jasr import discriminative, graphs, hmm

COLUMNS, LENGTHS = 6, np.array([40, 17, 1, 0, 39])


def random_graph(rng, states, arcs, skew=2):
    """Has parallel arcs, arcs that go back, and states with more arcs in or out than the kernel holds."""
    pairs = (states * rng.random((arcs, 2)) ** skew).astype(int)
    edges = np.where(rng.random((2, states)) < 0.5, rng.normal(size=(2, states)), -np.inf)
    rows = np.column_stack([pairs, rng.normal(size=arcs)])
    return hmm.graph_from_arcs(rng.integers(COLUMNS, size=states), rows, *edges, junctions=False)


def batch(kind, seed=0):
    rng = np.random.default_rng(seed)
    scores = np.float32(3 * rng.normal(size=(len(LENGTHS), 40, COLUMNS)))
    scores[rng.random(scores.shape) < 0.02] = -np.inf
    scores[np.arange(40) >= LENGTHS[:, None]] = np.nan
    if kind == "ctc":
        return jax.vmap(graphs.ctc_graph)(rng.integers(1, COLUMNS, (len(LENGTHS), 9))), scores
    if kind == "largest":
        return hmm.stack_graphs([random_graph(rng, 8192, 20_000, skew=1)] * len(LENGTHS)), scores
    return hmm.stack_graphs([random_graph(rng, states, 4 * states) for states in (37, 5, 9, 3, 70)]), scores


def losses_and_gradient(stacked, scores, lengths, pallas):
    losses, pull_back = jax.vjp(lambda x: discriminative.ctc_loss(x, stacked, lengths, pallas=pallas), scores)
    return losses, pull_back(jnp.zeros_like(losses) + 1.0 + jnp.arange(len(losses)))[0]


def paths(stacked, scores, lengths, pallas, search=hmm.viterbi):
    return jax.vmap(functools.partial(search, pallas=pallas))(stacked, scores, lengths)


def both(function, *arguments):
    return (jax.jit(functools.partial(function, pallas=pallas))(*arguments) for pallas in (True, False))


@pytest.mark.parametrize("kind", ["ctc", "any", "largest"])
def test_the_sums_and_their_gradient_are_the_scans(kind):
    ours, scans = both(losses_and_gradient, *batch(kind), LENGTHS)
    assert np.isfinite(scans[0]).sum() >= 3 and scans[0][3] == np.inf
    assert_allclose(ours[0], scans[0], rtol=1e-5)
    assert_allclose(ours[1], scans[1], atol=1e-4)
    alone = jax.jit(lambda stacked, x: discriminative.ctc_loss(x, stacked, LENGTHS, pallas=True))(
        *batch(kind)
    )
    assert_allclose(alone, scans[0], rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "search"),
    [
        ("any", hmm.viterbi),
        ("largest", hmm.viterbi),
        ("ctc", functools.partial(hmm.banded_viterbi, width=16)),
    ],
)
def test_the_best_paths_are_the_scans(kind, search):
    ours, scans = both(functools.partial(paths, search=search), *batch(kind), LENGTHS)
    assert np.isfinite(scans.score).sum() >= 2
    assert_allclose(ours.score, scans.score, rtol=1e-5)
    assert_array_equal(ours.states, scans.states)
    assert_array_equal(ours.entered, scans.entered)


def test_the_best_score_still_has_a_gradient():
    def gradient(stacked, scores, pallas):
        return jax.grad(lambda scores: paths(stacked, scores, LENGTHS, pallas).score[0])(scores)

    ours, scans = both(gradient, *batch("any"))
    assert ours[0].sum() == pytest.approx(LENGTHS[0])
    assert_allclose(ours[0], scans[0])


def test_a_nan_in_a_real_frame_reaches_the_result():
    stacked, scores = batch("ctc")
    scores[0, 20, 0] = np.nan
    assert np.isnan(discriminative.ctc_loss(scores, stacked, LENGTHS, pallas=True)[:2]).tolist() == [
        True,
        False,
    ]
    assert not np.isfinite(paths(stacked, scores, LENGTHS, True).score[0])


def test_the_kernel_is_used_only_where_it_is_wanted():
    def uses_it(graph, pallas):
        search = functools.partial(hmm.viterbi, graph, pallas=pallas)
        return "pallas_call" in str(jax.make_jaxpr(search)(np.zeros((3, 2), np.float32)))

    star = [0] * 70, [(state, 0, 0.0) for state in range(70)], np.zeros(70), np.zeros(70)
    plain, with_junctions = (hmm.graph_from_arcs(*star, junctions=choice) for choice in (False, True))
    assert uses_it(plain, True) and not uses_it(plain, False) and not uses_it(with_junctions, True)
    assert uses_it(plain, None) == (jax.default_backend() == "gpu")


@pytest.mark.parametrize("function", [losses_and_gradient, paths])
def test_it_works_inside_shard_map(function):
    mesh, arguments = jax.sharding.Mesh(jax.devices()[:1], "data"), (*batch("any"), LENGTHS)

    def sharded(*arguments, pallas):
        specs = dict(in_specs=PartitionSpec("data"), out_specs=PartitionSpec("data"))
        return jax.shard_map(functools.partial(function, pallas=pallas), mesh=mesh, **specs)(*arguments)

    # JAX's interpreter fails under shard_map's checks, so a CPU only traces the kernel.
    jax.eval_shape(functools.partial(sharded, pallas=True), *arguments)
    by_default = jax.jit(functools.partial(sharded, pallas=None))(*arguments)
    for ours, scans in zip(by_default, function(*arguments, False)):
        assert_allclose(ours, scans, rtol=1e-5, atol=1e-4)
