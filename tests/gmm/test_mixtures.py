import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

from jasr import gmm, hmm
from tests.oracles import component_log_densities, log_densities, random_gmm, sample_gmm

accumulate, accumulate_aligned, em_update = map(
    jax.jit, (gmm.accumulate, gmm.accumulate_aligned, gmm.em_update)
)


def assert_stats_close(a, b):
    for one, other in zip(a, b):
        assert_allclose(one, other, rtol=1e-4, atol=2e-3)


@pytest.mark.parametrize(("offset", "components"), [(0, 4), (10_000, 4), (0, 40)])
def test_scores_and_statistics_equal_float64(offset, components):
    model = random_gmm(0, components=components)
    model = model._replace(means=model.means + np.float32(offset))
    features, _ = sample_gmm(model, 50, 1)
    assert_allclose(gmm.score(model, features), log_densities(model, features), atol=1e-4)
    occupancy = np.random.default_rng(2).dirichlet(np.ones(3), 50).astype(np.float32)
    shares = occupancy[..., None] * softmax(component_log_densities(model, features), -1)
    residuals = np.float64(features)[:, None, None] - model.means
    sums = [np.einsum("tjk,tjkd->jkd", shares, residuals**power) for power in (1, 2)]
    expected = shares.sum(0), *sums, (occupancy * log_densities(model, features)).sum()
    assert_stats_close(accumulate(model, features, occupancy), expected)


def test_a_dead_component_gives_finite_gradients():
    model = gmm.single_gaussians(jnp.zeros((2, 3)), jnp.ones((2, 3)), components=4)
    gradient = jax.grad(lambda model: gmm.score(model, jnp.ones((5, 3))).sum())(model)
    assert all(np.isfinite(field).all() for field in gradient)
    assert_allclose(gradient.means[:, 0], 5, rtol=1e-6)
    assert not gradient.means[:, 1:].any()


def test_a_batch_equals_the_sum_of_its_utterances_and_padding_adds_nothing():
    model = random_gmm(0)
    features, states = sample_gmm(model, 60, 1)
    occupancy = np.eye(3, dtype=np.float32)[states]
    whole = accumulate(model, features, occupancy)
    padded = np.pad(features.reshape(3, 20, 5), ((0, 0), (0, 4), (0, 0)), constant_values=np.nan)
    parts = jax.vmap(accumulate, (None, 0, 0))(
        model, padded, np.pad(occupancy.reshape(3, 20, 3), ((0, 0), (0, 4), (0, 0)))
    )
    assert_stats_close(jax.tree.map(lambda part: part.sum(0), parts), whole)
    assert_stats_close(accumulate_aligned(model, features, states), whole)
    blocks = np.where(occupancy.T[..., None] > 0, features, np.nan)
    assert_stats_close(accumulate_aligned(model, blocks, np.arange(3), occupancy.T), whole)


AWKWARD = {
    "plain": lambda x: x,
    "digital silence": lambda x: np.where(np.arange(len(x))[:, None] < len(x) // 2, 0, x),
    "all silence": np.zeros_like,
    "constant dimension": lambda x: np.where(np.arange(x.shape[1]) == 0, 7, x),
    "offset": lambda x: x + 10_000,
}


@pytest.mark.parametrize("case", AWKWARD)
def test_baum_welch_never_lowers_the_likelihood_and_stays_finite(case):
    features = np.float32(AWKWARD[case](sample_gmm(random_gmm(0), 600, 1)[0]))
    model = random_gmm(2, states=4, spread=1.0)
    model = start = model._replace(means=model.means + features.mean(0))
    # Tied state 3 is never emitted.
    arcs = [(a, b, -np.log(3)) for a in range(3) for b in range(3)]
    graph = hmm.graph_from_arcs([0, 1, 2], arcs, np.zeros(3), np.zeros(3))

    @jax.jit
    def iterate(model):
        posteriors = hmm.forward_backward(graph, gmm.score(model, features))
        return posteriors.total, *gmm.em_update(
            model, gmm.accumulate(model, features, posteriors.occupancy), variance_floor=0.01
        )

    totals, gains = [], []
    for _ in range(12):
        total, model, info = iterate(model)
        totals.append(total), gains.append(info.gain)
    assert all(np.isfinite(field).all() for field in model) and model.variances.min() >= 0.01
    assert totals[-1] > totals[0] + 100
    # The auxiliary function's gain bounds the likelihood's from below.
    assert min(gains) > -0.1 and (np.diff(totals) > np.array(gains[:-1]) - 0.2).all()
    for before, after in zip(start, model):
        assert_array_equal(before[3], after[3])


def test_splitting_and_em_recover_planted_mixtures():
    planted = random_gmm(3, states=2, components=2, spread=4.0)
    features, states = sample_gmm(planted, 8000, 4)
    model = gmm.single_gaussians(jnp.zeros((2, 5)), jnp.ones((2, 5)), components=3)
    for iteration in range(25):
        model, _ = em_update(model, accumulate_aligned(model, features, states))
        if iteration == 0:
            model = gmm.split(model, jnp.array([2, 2]), jax.random.key(0))
    assert not model.weights[:, 2].any()
    for state in range(2):
        fitted, true = np.argsort(model.means[state, :2, 0]), np.argsort(planted.means[state, :, 0])
        for field, expected, tolerance in zip(model, planted, (0.03, 0.15, 0.25)):
            assert_allclose(field[state][fitted], expected[state][true], atol=tolerance)


def test_smoothing_draws_variances_to_the_state_average():
    model = random_gmm(0)
    stats = accumulate_aligned(model, *sample_gmm(model, 3000, 1))
    plain, smooth = em_update(model, stats)[0], em_update(model, stats, variance_smoothing=1e9)[0]
    average = np.einsum("jk,jkd->jd", plain.weights, plain.variances)
    assert_allclose(smooth.variances, np.repeat(average[:, None], 4, 1), rtol=1e-4)


def test_split_takes_the_heaviest_and_keeps_the_mean():
    model = random_gmm(0, states=2)._replace(weights=np.float32([[0.2, 0, 0.8, 0], [0.4, 0.3, 0.2, 0.1]]))
    grown = gmm.split(model, jnp.array([3, 9]), jax.random.key(0))
    assert_allclose(grown.weights, [[0.4, 0.2, 0.4, 0], [0.4, 0.3, 0.2, 0.1]])
    assert_allclose(
        abs(grown.means[0, 0] - grown.means[0, 2]), 0.4 * np.sqrt(model.variances[0, 2]), rtol=1e-5
    )
    assert_allclose(
        *(np.einsum("jk,jkd->jd", mixtures.weights, mixtures.means) for mixtures in (grown, model)), atol=1e-6
    )


def test_allocation_follows_occupancy_within_its_limits():
    occupancy = jnp.array([0, 45, 1e3, 16e3, 1e9])
    assert gmm.allocate(occupancy, 31, 16).tolist() == [1, 2, 4, 8, 16]
    assert gmm.allocate(occupancy, 0, 16).tolist() == [1] * 5


@pytest.mark.parametrize("frames", [0, 5, 389])
def test_many_states_are_scored_in_tiles_to_the_same_values(frames):
    model = random_gmm(0, states=40)
    features = sample_gmm(model, frames, 1)[0]
    assert_allclose(jax.jit(gmm.score)(model, features), log_densities(model, features), rtol=1e-5, atol=1e-4)


def test_padding_reaches_neither_gradients_nor_likelihoods():
    model = gmm.single_gaussians(jnp.array([[0.0], [2.0]]), jnp.ones((2, 1)))
    frames = jnp.array([[0.5], [1.0], [jnp.nan]])
    padded, plain = (
        jax.grad(lambda mixtures, x=x: gmm.score(mixtures, x)[:2].sum())(model) for x in (frames, frames[:2])
    )
    np.testing.assert_allclose(padded.means, plain.means, rtol=1e-6)
    assert np.isnan(gmm.score(model, frames)[2]).all()
    stats = gmm.accumulate_aligned(model, frames, jnp.array([0, 1, -1]))
    np.testing.assert_allclose(stats.log_likelihood, gmm.score(model, frames[:2]).trace(), rtol=1e-6)
