"""Learned transitions, filtering and sampling, against enumeration, finite differences, hmmlearn and planted models."""

import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM
from numpy.testing import assert_allclose

from jasr import gmm, hmm

MATRIX, START = np.array([[0.8, 0.2, 0], [0.1, 0.6, 0.3], [0.3, 0.1, 0.6]]), np.array([0.5, 0.3, 0.2])
MODEL = gmm.single_gaussians(
    jnp.array([[-2.0, 0], [0, 3], [2, -1]]), jnp.array([[1.0, 0.5], [0.3, 1], [0.6, 2]])
)
SCORES = np.float32(np.random.default_rng(0).normal(size=(4, 3)))


def chain(matrix=MATRIX, start=START):
    return hmm.graph_from_matrix(jnp.log(matrix), jnp.log(start))


def enumerated(scores):
    paths = itertools.product(range(3), repeat=len(scores))
    return {
        path: START[path[0]]
        * MATRIX[path[:-1], path[1:]].prod()
        * np.exp(scores[range(len(path)), path].sum())
        for path in paths
    }


def drawn(count, frames):
    def draw(key):
        return gmm.sample(MODEL, jax.random.fold_in(key, 7), hmm.sample(chain(), key, frames).states)

    return jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), count))


@pytest.mark.parametrize("from_arcs", [False, True])
def test_the_total_and_its_gradient_in_a_traced_matrix(from_arcs):
    def total(weights):
        arcs = [(a, b, weights[a, b]) for a in range(3) for b in range(3)]
        graph = (
            hmm.graph_from_arcs(range(3), arcs, np.log(START), [0] * 3)
            if from_arcs
            else hmm.graph_from_matrix(weights, np.log(START))
        )
        return hmm.forward(graph, SCORES)

    paths, counts = enumerated(SCORES), np.zeros((3, 3))
    for path, weight in paths.items():
        np.add.at(counts, (path[:-1], path[1:]), weight / sum(paths.values()))
    value, gradient = jax.jit(jax.value_and_grad(total))(jnp.log(MATRIX))
    assert_allclose(value, np.log(sum(paths.values())), rtol=1e-5)
    assert_allclose(gradient, counts, atol=1e-5)
    assert_allclose(np.exp(hmm.transition_matrix(chain())), MATRIX, atol=1e-6)


def test_one_state_is_a_chain_too():
    assert hmm.forward(hmm.graph_from_matrix([[-1.0]], [0]), np.zeros((3, 1), np.float32)) == -2


def test_filtering_sees_only_the_past():
    found = hmm.filter(chain(), np.vstack([SCORES, np.full((1, 3), np.nan)]), 4)
    for time in range(4):
        paths = enumerated(SCORES[: time + 1])
        ends = np.bincount([path[-1] for path in paths], list(paths.values()))
        assert_allclose(found[time], ends / ends.sum(), atol=1e-6)
    assert not found[4].any()


@pytest.mark.parametrize("junctions", [False, True])
def test_paths_are_drawn_with_their_posterior_probabilities_and_scores(junctions):
    # Each arc is cut into four, which makes lists that are long enough for junctions.
    arcs = [(a, b, np.log(MATRIX[a, b] / 4)) for a, b in zip(*np.nonzero(MATRIX))] * 4
    graph = (
        hmm.graph_from_arcs(range(3), arcs, np.log(START), np.zeros(3), junctions=True)
        if junctions
        else chain()
    )
    keys, padded = jax.random.split(jax.random.key(0), 20_000), np.vstack([SCORES, SCORES])
    paths = jax.device_get(jax.jit(jax.vmap(lambda key: hmm.sample_posterior(graph, padded, key, 3)))(keys))
    weights, seen = enumerated(SCORES[:3]), collections.Counter(map(tuple, paths.states[:, :3].tolist()))
    shares = np.array(list(weights.values())) / sum(weights.values())
    assert (
        abs([seen[path] / len(keys) for path in weights] - shares) <= 4 * np.sqrt(shares / len(keys))
    ).all()
    assert bool(graph.junctions) == junctions and (paths.states[:, 3:] == -1).all()
    expected = np.log([weights[tuple(path[:3])] for path in paths.states[:50]]) - junctions * 2 * np.log(4)
    assert_allclose(paths.score[:50], expected, atol=1e-5)


def test_a_fit_follows_hmmlearn():
    frames, lengths = drawn(6, 50), np.array([50, 50, 41, 30, 12, 1])
    start, graph = (
        gmm.single_gaussians(MODEL.means[:, 0] / 2, jnp.ones((3, 2))),
        chain(np.full((3, 3), 1 / 3), np.full(3, 1 / 3)),
    )
    model, graph, info = jax.jit(gmm.fit, static_argnames="iterations")(
        start, graph, frames, lengths, iterations=5
    )
    peer = GaussianHMM(3, n_iter=5, tol=-np.inf, init_params="", covars_prior=0, min_covar=0)
    peer.startprob_, peer.transmat_ = np.full(3, 1 / 3), np.full((3, 3), 1 / 3)
    peer.means_, peer.covars_ = np.float64(start.means[:, 0]), np.ones((3, 2))
    peer.fit(np.concatenate([np.float64(row[:length]) for row, length in zip(frames, lengths)]), lengths)
    assert_allclose(info.log_likelihood, peer.monitor_.history, rtol=1e-4)
    ours = (
        model.means[:, 0],
        model.variances[:, 0],
        np.exp(hmm.transition_matrix(graph)),
        np.exp(graph.initial),
    )
    for found, expected in zip(
        ours, (peer.means_, peer.covars_.diagonal(0, 1, 2), peer.transmat_, peer.startprob_)
    ):
        assert_allclose(found, expected, atol=2e-3)


def test_a_fit_finds_a_planted_model_in_any_units():
    frames, fit = drawn(300, 40), jax.jit(gmm.fit)
    flat = chain((MATRIX > 0) / (MATRIX > 0).sum(1, keepdims=True), np.full(3, 1 / 3))
    for unit in (1.0, 1e-3):
        start = gmm.single_gaussians(unit * MODEL.means[:, 0] / 2, unit**2 * jnp.ones((3, 2)))
        model, graph, info = fit(start, flat, unit * frames)
        assert_allclose(np.exp(hmm.transition_matrix(graph)), MATRIX, atol=0.03)
        assert_allclose(np.exp(graph.initial), START, atol=0.08)
        assert_allclose(model.means / unit, MODEL.means, atol=0.08)
        assert_allclose(model.variances / unit**2, MODEL.variances, rtol=0.1)
        assert hmm.transition_matrix(graph)[0, 2] == -np.inf and not info.floored.any()


@pytest.mark.parametrize("constant", [0.0, 5.0])
def test_a_constant_dimension_keeps_a_positive_variance(constant):
    model, _, info = jax.jit(gmm.fit)(MODEL, chain(), drawn(4, 30).at[..., 1].set(constant))
    assert (model.variances > 0).all() and np.isfinite(info.log_likelihood).all()


def test_a_fit_keeps_small_variances_at_a_large_offset_and_takes_integer_means():
    start = gmm.single_gaussians(jnp.array([[-1, 0], [0, 2], [1, -1]]) + 10**6, jnp.ones((3, 2)))
    model = jax.jit(gmm.fit)(start, chain(), drawn(50, 40) + 1e6)[0]
    assert_allclose(model.variances, MODEL.variances, rtol=0.25)


def test_a_fit_that_cannot_work_does_not_return_its_start():
    assert np.isnan(gmm.fit(MODEL, chain(), drawn(2, 9).at[0, 3].set(np.nan), iterations=1)[0].means).all()
    with pytest.raises(ValueError, match="emits column 2"):
        gmm.fit(gmm.Gmm(*(field[:2] for field in MODEL)), chain(), drawn(2, 9))
