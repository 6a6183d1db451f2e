"""Graphs of large fan-in against a dense recursion in float64."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

from jasr import discriminative, hmm
from tests.oracles import random_hmm

FRAMES, COLUMNS = 7, 5
SCORES = np.random.default_rng(0).normal(size=(FRAMES, COLUMNS)).astype(np.float32)


def word_loop(words, kind, junctions=True):
    """Words of two states, with an arc from every end to every start, in no order."""
    rng = np.random.default_rng(1)
    matrix = np.where(np.eye(2 * words), -0.7, -np.inf)
    matrix[np.arange(0, 2 * words, 2), np.arange(1, 2 * words, 2)] = -0.6
    unigram = rng.normal(-5, 2, words) + rng.normal(size=(words, 1))
    matrix[1::2, ::2] = {"equal": -3, "unigram": unigram, "bigram": rng.normal(-5, 2, (words, words))}[kind]
    matrix = matrix.astype(np.float32)
    pairs = rng.permutation(np.argwhere(np.isfinite(matrix)))
    arcs = np.column_stack([pairs, matrix[*pairs.T]])
    emissions, ends = rng.integers(COLUMNS, size=2 * words), np.zeros(2 * words)
    return hmm.graph_from_arcs(emissions, arcs, ends, ends, junctions=junctions), matrix, arcs


def dense(graph, matrix, combine=logsumexp):
    """The total, and each pair of states' expected count."""
    scores, matrix = np.float64(SCORES)[:, graph.emissions], np.float64(matrix)
    alphas, betas = [graph.initial + scores[0]], [graph.final + scores[-1]]
    for frame in range(1, FRAMES):
        alphas.append(combine(alphas[-1][:, None] + matrix, 0) + scores[frame])
        betas.insert(0, combine(matrix + betas[0], 1) + scores[-1 - frame])
    total = combine(alphas[-1] + graph.final, 0)
    return total, sum(
        np.exp(alpha[:, None] + matrix + beta - total) for alpha, beta in zip(alphas, betas[1:])
    )


@jax.jit
def total_and_counts(graph, arcs, *given):
    return hmm.forward(graph, *given), hmm.arc_counts(graph, arcs, *given)


@pytest.mark.parametrize("kind", ["equal", "unigram", "bigram"])
def test_junctions_keep_totals_and_each_arcs_count(kind):
    graph, matrix, arcs = word_loop(15, kind)
    assert len(graph.sources) == 1
    assert kind == "bigram" or sum(layer.sources.size for layer in graph.junctions) < 2 * 15
    total, counts = dense(graph, matrix)
    padded = np.pad(SCORES, ((0, 2), (0, 0)), constant_values=np.nan)
    ours = total_and_counts(graph, arcs, padded, FRAMES)
    assert_allclose(ours[0], total, rtol=1e-5)
    assert_allclose(ours[1], counts[*arcs[:, :2].astype(int).T], rtol=1e-4, atol=1e-9)


def test_graphs_with_different_layers_and_with_none_stack():
    loops = word_loop(18, "unigram"), word_loop(4, "bigram", None), word_loop(9, "bigram")
    cases = [case[:2] for case in (random_hmm(0), *loops)]
    assert len({len(graph.junctions) for graph, _ in cases}) == 3
    stacked = hmm.stack_graphs([graph for graph, _ in cases], states=40)
    totals, paths = jax.jit(jax.vmap(lambda one: (hmm.forward(one, SCORES), hmm.viterbi(one, SCORES))))(
        stacked
    )
    assert_allclose(totals, [dense(*case)[0] for case in cases], rtol=1e-5)
    assert_allclose(paths.score, [dense(*case, np.max)[0] for case in cases], rtol=1e-5)
    for (_, matrix), states in zip(cases, np.asarray(paths.states)):
        assert np.isfinite(matrix[states[:-1], states[1:]]).all()


def test_small_and_dense_graphs_keep_their_arcs_in_the_order_given():
    arcs = [(1, 0, -1), (0, 0, -2), (0, 0, -3), (0, 1, -np.inf)]
    graph = hmm.graph_from_arcs([0, 1], iter(arcs), [0, 0], [0, 0])
    assert_array_equal(graph.loops, [-2, -np.inf])
    assert_array_equal(graph.sources, [[1, 0], [0, 0]])
    assert_array_equal(graph.weights, [[-1, -np.inf], [-3, -np.inf]])
    zeros = np.zeros(200)
    assert not hmm.graph_from_arcs(
        zeros, [(*pair, 0) for pair in np.ndindex(200, 200)], zeros, zeros
    ).junctions
    star = [(state, 0, 0) for state in range(200)]
    assert hmm.graph_from_arcs(zeros, star, zeros, zeros).junctions
    assert hmm.graph_from_arcs(zeros, star, zeros, zeros, junctions=False).weights.shape == (199, 200)


@pytest.mark.parametrize(
    ("arcs", "message"), [([(0, 2, 0)], "0 → 2"), ([(0.5, 1, 0)], "0.5"), ([(0, 1)], "1, 2")]
)
def test_a_wrong_arc_is_named(arcs, message):
    with pytest.raises(ValueError, match=message):
        hmm.graph_from_arcs([0, 1], arcs, [0, 0], [0, 0])


@jax.jit
def results(graph):
    losses = discriminative.mpe_loss(SCORES, graph, SCORES), discriminative.mmi_loss(SCORES, graph, graph)
    path, total = hmm.viterbi(graph, SCORES), hmm.forward_backward(graph, SCORES).total
    return path.states, (hmm.forward(graph, SCORES), total, path.score, *losses)


@pytest.mark.parametrize("column", [COLUMNS, -1])
def test_a_missing_column_raises_or_under_a_trace_is_nan(column):
    graph = hmm.graph_from_arcs([0, column], [(0, 0, 0), (0, 1, 0)], [0, 0], [0, 0])
    with pytest.raises(ValueError, match=rf"column {column}.*\(7, 5\)"):
        hmm.forward(graph, SCORES)
    states, scores = results(graph)
    assert np.isnan(scores).all() and (states == -1).all()
