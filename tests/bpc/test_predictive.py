"""The closed forms against quadrature, and the search against a plain one that keeps whole paths."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp
from scipy.stats import norm

from jasr import bpc, gmm, hmm
from jasr.bpc.predictive import SCOPES, log_expectation
from jasr.bpc.search import Inputs, PredictiveDense
from jasr.graphs.compiler.junctions import reverse
from tests.oracles import log_densities, random_gmm, random_hmm

GRID, STEP = np.linspace(-15, 15, 3001, retstep=True)
FORMS = [("frame", True), ("visit", True), ("visit", False), ("path", True), ("path", False)]

viterbi = jax.jit(bpc.viterbi, static_argnames=("scope", "shared", "soft"))
path_score = jax.jit(bpc.path_score, static_argnames=("scope", "shared", "soft"))


def random_case(seed, prior_components=2, frames=9):
    features = 2 * np.random.default_rng(seed).normal(size=(frames, 2))
    return (
        random_gmm(seed, 3, 2, 2),
        random_gmm(seed + 100, 3, prior_components, 2, 1.0),
        np.float32(features),
    )


def integral(model, prior, state, frames, labels):
    """log ∫ Π w N(x; m + b, σ²) ρ(b) db, on a grid in each dimension."""
    deviations = np.sqrt(model.variances[state, labels])[..., None]
    likelihood = norm.logpdf((frames - model.means[state, labels])[..., None], GRID, deviations).sum(0)
    density = norm.logpdf(GRID, prior.means[state][..., None], np.sqrt(prior.variances[state])[..., None])
    by_component = (logsumexp(likelihood + density, -1) + np.log(STEP)).sum(-1)
    return logsumexp(by_component, b=prior.weights[state]) + np.log(model.weights[state, labels]).sum()


def one_frame_integrals(model, prior, features):
    return np.array(
        [[[integral(model, prior, j, x[None], [k]) for k in range(2)] for j in range(3)] for x in features]
    )


def scorer_by_quadrature(model, prior, features, scope, shared):
    labels = one_frame_integrals(model, prior, features).argmax(-1)

    @functools.cache
    def of_group(state, times):
        return integral(model, prior, state, features[list(times)], labels[list(times), state])

    def score(states, entered):
        groups = {}
        for time, (state, visit) in enumerate(zip(states, np.cumsum(entered))):
            key = {"frame": time, "visit": visit, "path": 0}[scope], shared or labels[time, state]
            groups.setdefault((state, key), []).append(time)
        return sum(of_group(state, tuple(times)) for (state, _), times in groups.items())

    return score


@pytest.mark.parametrize("prior_components", [1, 2])
def test_one_frame_equals_quadrature(prior_components):
    model, prior, features = random_case(0, prior_components)
    expected = one_frame_integrals(model, prior, features)
    assert_allclose(bpc.frame_scores(model, prior, features), expected.max(-1), atol=1e-4)
    assert_allclose(gmm.score(bpc.predictive_gmm(model, prior), features), logsumexp(expected, -1), atol=1e-4)


@pytest.mark.parametrize("prior_components", [1, 2])
@pytest.mark.parametrize("shared", [True, False])
def test_a_run_equals_quadrature(prior_components, shared):
    model, prior, features = random_case(1, prior_components)
    features[:2] = model.means[2] + prior.means[2, 0]
    assert len(set(one_frame_integrals(model, prior, features)[:7, 2].argmax(-1))) == 2
    expected = scorer_by_quadrature(model, prior, features, "path", shared)([2] * 7, [1] * 7)
    features[7:] = np.nan
    assert_allclose(
        jax.jit(bpc.run_score, static_argnames="shared")(model, prior, features, 2, 7, shared=shared),
        expected,
        rtol=1e-5,
    )


def plain_search(graph, matrix, score, frames):
    """Eqs. 9 to 18, with each survivor's whole path scored afresh at each frame."""

    def extended(weight, path):
        entered = np.diff(path, prepend=-1) != 0
        return weight + score(graph.emissions[path], entered), weight, path

    survivors = [extended(weight, [state]) for state, weight in enumerate(graph.initial)]
    for _ in range(frames - 1):
        sources = (np.array([survivor[0] for survivor in survivors])[:, None] + matrix).argmax(0)
        survivors = [
            extended(survivors[source][1] + matrix[source, state], [*survivors[source][2], state])
            for state, source in enumerate(sources)
        ]
    return max(
        (total + final, weight + final, path) for (total, weight, path), final in zip(survivors, graph.final)
    )


@pytest.mark.parametrize(("scope", "shared"), FORMS)
def test_the_search_equals_a_plain_one_and_the_batch_formula(scope, shared):
    revisits = 0
    for seed in range(6):
        graph, matrix, _ = random_hmm(seed, states=5, density=1)
        model, prior, features = random_case(seed)
        total, weight, path = plain_search(
            graph, matrix, scorer_by_quadrature(model, prior, features, scope, shared), 9
        )
        padded = np.concatenate([features, np.full((3, 2), np.nan, np.float32)])
        decoded = viterbi(graph, model, prior, padded, 9, scope=scope, shared=shared)
        assert_array_equal(decoded.states, [*path, -1, -1, -1])
        assert_allclose(decoded.score, total, rtol=1e-5)
        states = np.where(decoded.states >= 0, graph.emissions[decoded.states], -1)
        batch = path_score(model, prior, padded, states, decoded.entered, scope=scope, shared=shared)
        assert_allclose(decoded.score, batch + weight, rtol=1e-5)
        revisits += int(decoded.entered.sum()) - len(set(states[:9]))
    assert revisits > 5


@pytest.mark.parametrize(("scope", "shared"), FORMS)
def test_a_certain_prior_gives_viterbi_on_shifted_means(scope, shared):
    graph, _, _ = random_hmm(3, states=5, density=1)
    model, prior, features = random_case(3, 1, 12)
    shifted = (model.means + prior.means, np.sqrt(model.variances))
    scores = (np.log(model.weights) + norm.logpdf(features[:, None, None], *shifted).sum(-1)).max(-1)
    expected = hmm.viterbi(graph, np.float32(scores))
    decoded = viterbi(
        graph, model, prior._replace(variances=0 * prior.variances), features, 12, scope=scope, shared=shared
    )
    assert_array_equal(decoded.states, expected.states)
    assert_allclose(decoded.score, expected.score, rtol=1e-5)


def test_histories_pass_through_junctions():
    graph, matrix, _ = random_hmm(4, states=7, density=1)
    backwards = reverse(graph)
    arcs = [(a, b, matrix[b, a]) for a in range(7) for b in range(7)]
    direct = hmm.graph_from_arcs(graph.emissions, arcs, graph.final, graph.initial)
    assert len(backwards.junctions) > 1
    decoded, expected = (viterbi(variant, *random_case(4, frames=30)) for variant in (backwards, direct))
    assert_array_equal(decoded.states, expected.states)
    assert_allclose(decoded.score, expected.score, rtol=1e-5)


def test_a_state_may_see_its_own_view_of_the_features():
    graph, _, _ = random_hmm(5, states=5, density=1)
    model, prior, features = random_case(5)
    views, seen = np.array([0, 1, 1]), np.stack([features, 2 * features + 1], 1)
    inputs = Inputs(seen, np.float32([0, np.log(4)]), model, prior, views)
    decoded = PredictiveDense("path", False, False, len(seen)).best_path(graph, inputs, len(seen))
    scale = np.float32(1 + views)[:, None, None]
    model = model._replace(means=(model.means - (scale - 1)) / scale, variances=model.variances / scale**2)
    prior = prior._replace(means=prior.means / scale, variances=prior.variances / scale**2)
    expected = viterbi(graph, model, prior, features, shared=False)
    assert_array_equal(decoded.states, expected.states)
    assert_allclose(decoded.score, expected.score, rtol=1e-5)


def test_the_search_batches_and_has_the_gradient_of_its_path():
    graph, _, _ = random_hmm(2, states=5, density=1)
    model, prior, features = random_case(2)
    batch = jax.jit(jax.vmap(lambda length: bpc.viterbi(graph, model, prior, features, length)))(
        jnp.array([0, 5, 9])
    )
    assert batch.score[0] == -np.inf and (batch.states[0] == -1).all()
    assert_allclose(batch.score[1], viterbi(graph, model, prior, features[:5]).score, rtol=1e-6)
    searched = jax.jit(jax.grad(lambda x: bpc.viterbi(graph, model, prior, x).score))(features)
    step = np.float32(1e-2 * np.random.default_rng(0).normal(size=features.shape))
    up, down = (
        path_score(model, prior, features + nudge, graph.emissions[batch.states[2]])
        for nudge in (step, -step)
    )
    assert_allclose((searched * step).sum(), (up - down) / 2, rtol=1e-2)


def test_a_wrong_scope_or_prior_is_refused():
    model, prior, features = random_case(0)
    with pytest.raises(ValueError, match="'word'"):
        bpc.viterbi(random_hmm(0)[0], model, prior, features, scope="word")
    with pytest.raises(ValueError, match=r"\(2, 1, 2\).*\(3, 2, 2\)"):
        bpc.predictive_gmm(model, random_gmm(0, 2, 1, 2))


@pytest.mark.parametrize("scope", SCOPES)
def test_shared_factors_equal_quadrature(scope):
    _, prior, features = random_case(6, 1, 5)
    model, states, entered = (
        random_gmm(6, 3, 1, 2),
        np.array([0, 0, 2, 0, 1]),
        np.array([1, 0, 1, 1, 1], bool),
    )
    loadings, (factors, step) = (
        np.random.default_rng(6).normal(size=(3, 2, 1)),
        np.linspace(-7, 7, 141, retstep=True),
    )
    groups = {"frame": np.arange(5), "visit": np.cumsum(entered), "path": states}[scope]

    def given(factor):
        shifted = model._replace(means=model.means + factor * loadings[:, None, :, 0])
        members = [np.flatnonzero(groups == group) for group in set(groups)]
        return sum(
            integral(shifted, prior, states[times[0]], features[times], 0 * times) for times in members
        )

    expected = logsumexp([given(factor) + norm.logpdf(factor) for factor in factors]) + np.log(step)
    assert_allclose(
        path_score(model, prior, features, states, entered, scope=scope, loadings=np.float32(loadings)),
        expected,
        rtol=1e-5,
    )


@pytest.mark.parametrize("dim", [40, 48, 128])
def test_long_runs_in_many_dimensions_keep_their_digits(dim):
    rng = np.random.default_rng(dim)
    variances, precisions = (
        rng.uniform(0.01, 100, (3, 1, dim)),
        np.array([[0], [3], [1e7]]) * rng.uniform(1, 2, dim),
    )
    pulls, prior = precisions * rng.normal(size=dim), gmm.Gmm(np.ones((3, 1)), 0 * variances, variances)
    sharpening = 1 + variances[:, 0] * precisions
    expected = (variances[:, 0] * pulls**2 / sharpening - np.log(sharpening)).sum(1) / 2
    assert_allclose(jax.jit(log_expectation)(prior, precisions, pulls), expected, rtol=1e-5)


def test_soft_scores_are_the_mixtures_when_the_prior_is_certain():
    graph, _, _ = random_hmm(3, states=5, density=1)
    model, prior, features = random_case(3, 1, 12)
    prior = prior._replace(variances=0 * prior.variances)
    expected = hmm.viterbi(
        graph, np.float32(log_densities(model._replace(means=model.means + prior.means), features))
    )
    assert_allclose(viterbi(graph, model, prior, features, soft=True).score, expected.score, rtol=1e-5)
    assert viterbi(graph, model, prior, features).score < expected.score - 0.1


def test_too_few_states_for_the_graph_give_no_score():
    model, prior, features = random_case(0)
    graph = hmm.graph_from_arcs([0, 3], [(0, 0, 0), (0, 1, 0)], [0, 0], [0, 0])
    assert np.isnan(viterbi(graph, model, prior, features, scope="visit").score)
    with pytest.raises(ValueError, match="column 3"):
        bpc.viterbi(graph, model, prior, features, scope="visit")
