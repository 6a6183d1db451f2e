"""Slow, plain float64 references, and random cases to hold the real code against them."""

import itertools

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm

from jasr import gmm, hmm
from jasr.graphs import TreeTopology


def random_hmm(seed, states=4, columns=3, frames=5, density=0.6):
    """A sparse graph, the same as a dense matrix, and scores."""
    rng = np.random.default_rng(seed)

    def sparse(*shape):
        weights = np.where(rng.random(shape) < density, rng.normal(size=shape), -np.inf)
        weights.flat[0] = rng.normal()
        return weights.astype(np.float32)

    matrix = sparse(states, states)
    arcs = [(a, b, matrix[a, b]) for a, b in zip(*np.nonzero(np.isfinite(matrix)))]
    graph = hmm.graph_from_arcs(rng.integers(columns, size=states), arcs, sparse(states), sparse(states))
    return graph, matrix, (3 * rng.normal(size=(frames, columns))).astype(np.float32)


def all_paths(graph, matrix, scores):
    """Every sequence of states, and its score."""
    frames = len(scores)
    paths = np.array(list(itertools.product(range(len(matrix)), repeat=frames)))
    totals = np.float64(scores)[np.arange(frames), graph.emissions[paths]].sum(1)
    totals += np.float64(matrix)[paths[:, :-1], paths[:, 1:]].sum(1)
    return paths, totals + graph.initial[paths[:, 0]] + graph.final[paths[:, -1]]


def random_gmm(seed, states=3, components=4, dim=5, spread=2.0):
    rng = np.random.default_rng(seed)
    shape = (states, components, dim)
    fields = (
        rng.dirichlet(5 * np.ones(components), states),
        spread * rng.normal(size=shape),
        rng.uniform(0.5, 2, shape),
    )
    return gmm.Gmm(*map(np.float32, fields))


def sample_gmm(model, frames, seed):
    """Frames and their states."""
    rng = np.random.default_rng(seed)
    weights, means, variances = map(np.float64, model)
    states = rng.integers(len(weights), size=frames)
    components = (rng.random(frames)[:, None] > weights[states].cumsum(1)[:, :-1]).sum(1)
    return np.float32(rng.normal(means[states, components], np.sqrt(variances[states, components]))), states


def component_log_densities(model, features):
    """[T, J, K], weights included."""
    weights, means, variances = map(np.float64, model)
    with np.errstate(divide="ignore"):
        return np.log(weights) + norm.logpdf(
            np.float64(features)[:, None, None], means, np.sqrt(variances)
        ).sum(-1)


def log_densities(model, features):
    return logsumexp(component_log_densities(model, features), -1)


def perplexity(lm, sentences):
    """Per word, counting sentence ends."""
    return np.exp(
        -sum(map(lm.sentence_log_probability, sentences)) / sum(len(words) + 1 for words in sentences)
    )


def topology_of(tree, cross_word=True):
    """A tree's topology, for tests that add their own transitions."""
    return TreeTopology(tree, tuple(map(str, range(len(tree.roots)))), np.zeros(0), cross_word)
