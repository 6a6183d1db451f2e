import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax

from jasr import gmm, hmm
from jasr.hmm.graph import Junctions
from tests.oracles import all_paths, random_hmm

forward, forward_backward, viterbi = map(jax.jit, (hmm.forward, hmm.forward_backward, hmm.viterbi))


def dense_graph(start, transitions):
    with np.errstate(divide="ignore"):
        arcs = [(a, b, np.log(p)) for (a, b), p in np.ndenumerate(transitions) if p]
        return hmm.graph_from_arcs(np.arange(len(start)), arcs, np.log(start), np.zeros(len(start)))


@pytest.mark.parametrize("seed", range(8))
def test_recursions_equal_enumeration(seed):
    graph, matrix, scores = random_hmm(seed)
    paths, totals = all_paths(graph, matrix, scores)
    shares = softmax(totals)
    posteriors = forward_backward(graph, scores)
    assert_allclose([forward(graph, scores), posteriors.total], logsumexp(totals), atol=1e-5)
    assert_allclose(
        posteriors.occupancy, np.einsum("p,ptj->tj", shares, np.eye(3)[graph.emissions[paths]]), atol=1e-5
    )
    counts = np.zeros_like(matrix, np.float64)
    np.add.at(counts, (paths[:, :-1], paths[:, 1:]), shares[:, None])
    assert_allclose(posteriors.loops, counts.diagonal(), atol=1e-5)
    assert_allclose(
        posteriors.arcs, np.isfinite(graph.weights) * counts[graph.sources, np.arange(4)], atol=1e-5
    )
    best = viterbi(graph, scores)
    assert_allclose(
        [best.score, totals[(paths == np.asarray(best.states)).all(1)][0]], totals.max(), atol=1e-5
    )
    assert_array_equal(best.entered, np.diff(best.states, prepend=-1) != 0)


@pytest.mark.parametrize("states", [5, 40])
def test_recursions_equal_hmmlearn(states):
    rng = np.random.default_rng(0)
    peer = GaussianHMM(states, "diag")
    peer.startprob_, peer.transmat_ = rng.dirichlet(np.ones(states)), rng.dirichlet(np.ones(states), states)
    peer.means_, variances = rng.normal(size=(states, 3)), rng.uniform(0.5, 2, (states, 3))
    peer.covars_, features = variances, rng.normal(size=(100, 3))
    graph = dense_graph(peer.startprob_, peer.transmat_)
    scores = gmm.score(gmm.single_gaussians(jnp.asarray(peer.means_), jnp.asarray(variances)), features)
    posteriors, best = forward_backward(graph, scores), viterbi(graph, scores)
    assert_allclose(posteriors.total, peer.score(features), rtol=1e-6)
    assert_allclose(posteriors.occupancy, peer.predict_proba(features), atol=1e-5)
    assert_allclose(best.score, peer.decode(features)[0], rtol=1e-6)
    assert_array_equal(best.states, peer.decode(features)[1])


def test_posteriors_are_the_gradient_of_the_total():
    graph, _, scores = random_hmm(1, frames=12)
    direction = np.random.default_rng(0).normal(size=scores.shape)
    occupancy = np.asarray(forward_backward(graph, scores).occupancy)
    assert_allclose(jax.grad(hmm.forward, 1)(graph, scores), occupancy, atol=1e-5)
    with jax.enable_x64():
        rise = forward(graph, scores + 1e-6 * direction) - forward(graph, scores - 1e-6 * direction)
        assert_allclose(rise / 2e-6, (occupancy * direction).sum(), atol=1e-4)


def test_junctions_equal_the_arcs_that_they_stand_for():
    graph, _, scores = random_hmm(2, density=1.0)
    rng = np.random.default_rng(0)
    into, onward, out = (rng.normal(size=shape).astype(np.float32) for shape in [(2, 1), (3, 1), (1, 4)])
    layers = Junctions(np.array([[0], [1]]), into), Junctions(np.array([[4], [2], [3]]), onward)
    joined = graph._replace(sources=np.full((1, 4), 5), weights=out, junctions=layers)
    through = np.concatenate([into + onward[0], onward[1:]]) + out
    flat = graph._replace(sources=np.repeat(np.arange(4)[:, None], 4, 1), weights=through)
    for a, b in zip(forward_backward(joined, scores)[:3], forward_backward(flat, scores)[:3]):
        assert_allclose(a, b, atol=1e-5)
    for a, b in zip(viterbi(joined, scores), viterbi(flat, scores)):
        assert_allclose(a, b, atol=1e-5)


def test_a_padded_batch_equals_its_utterances_even_with_nan_in_the_padding():
    cases = [random_hmm(seed, states=3 + seed, frames=frames) for seed, frames in enumerate([1, 17, 40])]
    graphs, lengths = hmm.stack_graphs([case[0] for case in cases]), np.array([1, 17, 40])
    padded = np.full((3, 40, 3), np.nan, np.float32)
    for row, (_, _, scores) in zip(padded, cases):
        row[: len(scores)] = scores
    posteriors, best = (
        jax.vmap(function)(graphs, padded, lengths) for function in (forward_backward, viterbi)
    )
    for row, (graph, _, scores) in enumerate(cases):
        alone, path, length = forward_backward(graph, scores), viterbi(graph, scores), len(scores)
        assert_allclose([posteriors.total[row], best.score[row]], [alone.total, path.score], rtol=1e-5)
        assert_allclose(
            posteriors.occupancy[row], np.pad(alone.occupancy, ((0, 40 - length), (0, 0))), atol=1e-5
        )
        assert_array_equal(best.states[row], np.pad(path.states, (0, 40 - length), constant_values=-1))


@pytest.mark.parametrize("length", [0, 2])
def test_no_path_is_minus_infinity_with_zero_gradient(length):
    never = -np.inf
    graph = hmm.graph_from_arcs([0, 0, 0], [(0, 1, 0), (1, 2, 0)], [0, never, never], [never, never, 0])
    scores = jnp.zeros((3, 1))
    assert forward(graph, scores) == 0
    total, gradient = jax.value_and_grad(hmm.forward, 1)(graph, scores, length)
    assert total == never and not gradient.any()
    assert not any(np.any(counts) for counts in forward_backward(graph, scores, length)[1:])
    best = viterbi(graph, scores, length)
    assert best.score == never and (best.states == -1).all()


def test_an_unlikely_start_is_not_lost_to_scaling():
    graph = dense_graph([1, 0], np.array([[0.5, 0.5], [0, 1]]))
    assert_allclose(forward(graph, np.array([[-200.0, 0], [-1, -1]])), -201)


def test_a_hundred_thousand_frames_in_float32_agree_with_float64():
    rng = np.random.default_rng(0)
    peer = GaussianHMM(4)
    peer.n_features, peer.startprob_, peer.transmat_ = 4, np.full(4, 0.25), rng.dirichlet(np.ones(4), 4)
    peer.means_, peer.covars_ = np.zeros((4, 4)), np.ones((4, 4))
    peer._compute_log_likelihood = lambda scores: np.float64(scores)
    scores = rng.normal(-100, 3, (100_000, 4)).astype(np.float32)
    graph = dense_graph(peer.startprob_, peer.transmat_)
    posteriors, best = forward_backward(graph, scores), viterbi(graph, scores)
    assert posteriors.occupancy.dtype == np.float32
    assert_allclose([posteriors.total, best.score], [peer.score(scores), peer.decode(scores)[0]], rtol=1e-6)
    assert_allclose(posteriors.occupancy, peer.predict_proba(scores), atol=1e-4)
    assert_allclose(posteriors.loops.sum() + posteriors.arcs.sum(), 99_999, rtol=1e-3)
    assert (best.states != peer.decode(scores)[1]).mean() < 1e-4


def test_mismatched_shapes_are_named():
    graph = hmm.graph_from_arcs([0, 7], [], [0, 0], [0, 0])
    with pytest.raises(ValueError, match=r"column 7.*\(5, 3\)"):
        hmm.forward(graph, jnp.zeros((5, 3)))
    with pytest.raises(ValueError, match="vmap"):
        hmm.viterbi(graph, jnp.zeros((2, 5, 8)))
