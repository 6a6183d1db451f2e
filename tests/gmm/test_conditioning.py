"""Means that are far apart for their deviations, against float64."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

from jasr import gmm
from jasr.gmm.statistics import accumulate_blocks
from tests.oracles import component_log_densities, log_densities, random_gmm, sample_gmm

score, accumulate, accumulate_aligned = map(jax.jit, (gmm.score, gmm.accumulate, gmm.accumulate_aligned))


def far_apart(gap, among):
    model = random_gmm(0, states=2, components=2, dim=2, spread=0.1)
    offsets = gap * np.arange(2).reshape({"states": (2, 1, 1), "components": (2, 1)}[among])
    return model._replace(means=np.float32(model.means + offsets), variances=model.variances / 100)


@pytest.mark.parametrize("among", ["states", "components"])
@pytest.mark.parametrize("gap", [1, 10, 1000, 10_000])
@pytest.mark.parametrize("widened", [1, 1e8])
def test_scores_and_statistics_equal_float64(gap, among, widened):
    model = far_apart(gap, among)
    features, states = sample_gmm(model, 1000, 1)
    model = model._replace(variances=model.variances * np.float32(widened))
    densities, occupancy = log_densities(model, features), np.eye(2, dtype=np.float32)[states]
    assert_allclose(score(model, features), densities, rtol=1e-5, atol=1e-4)
    shares = occupancy[..., None] * softmax(component_log_densities(model, features), -1)
    residuals = np.float64(features)[:, None, None] - model.means
    first, second = (np.einsum("tjk,tjkd->jkd", shares, residuals**power) for power in (1, 2))
    padded = np.pad(features, ((0, 1), (0, 0)), constant_values=np.nan)
    weights = np.pad(occupancy, ((0, 1), (0, 0)))
    for stats in (
        accumulate(model, padded, weights),
        accumulate_aligned(model, padded, np.append(states, -1)),
        accumulate_aligned(model, np.stack([padded] * 2), np.arange(2), weights.T),
    ):
        assert_allclose(stats.counts, shares.sum(0), rtol=1e-4)
        assert (abs(stats.first - first) < 1e-3 * np.sqrt(second * shares.sum(0)[..., None])).all()
        assert_allclose(stats.second, second, rtol=1e-3)
        assert_allclose(stats.log_likelihood, (occupancy * densities).sum(), rtol=1e-4)


def test_the_exact_path_has_gradients_and_maps_over_models():
    models = [far_apart(gap, "states") for gap in (0, 10_000)]
    frames = np.stack([model.means[1, 0] + np.float32([[0.125, 0.25]]) for model in models])
    slope = jax.grad(lambda model, frame: gmm.score(model, frame)[0, 1], 1)
    slopes = jax.jit(jax.vmap(slope))(jax.tree.map(lambda *fields: np.stack(fields), *models), frames)
    for model, frame, ours in zip(models, frames, slopes):
        shares = softmax(component_log_densities(model, frame)[0, 1])
        assert_allclose(ours[0], shares @ ((model.means[1] - frame) / model.variances[1]), rtol=1e-4)


def test_an_ordinary_model_takes_the_fast_path_even_in_a_batch():
    model = random_gmm(0)
    features, states = sample_gmm(model, 300, 1)
    for ours, fast in zip(
        accumulate_aligned(model, features, states), jax.jit(accumulate_blocks)(model, features, states)
    ):
        # A GPU's scatter adds in no fixed order.
        assert_allclose(ours, fast, *((0, 0) if jax.default_backend() == "cpu" else (1e-4, 1e-4)))
    batched = jax.vmap(gmm.accumulate_aligned, (None, 0, 0))
    assert "cond[" in str(jax.make_jaxpr(batched)(model, features[None], states[None]))


@pytest.mark.parametrize("gap", [100, 10_000])
def test_a_codebook_of_far_clusters_equals_their_float64_moments(gap):
    cells = np.arange(4000) % 4
    centres = np.array([0, 2, gap, gap + 2])
    features = np.float32(centres[cells] + 0.1 * np.random.default_rng(0).normal(size=4000))[:, None]
    padded = np.pad(features, ((0, 5), (0, 0)), constant_values=np.nan)
    codebook = gmm.quantize(padded, 4, 4000, relative_floor=1e-12)
    order, clusters = np.argsort(codebook.means.ravel()), np.float64(features).reshape(-1, 4)
    assert_allclose(codebook.means.ravel()[order], clusters.mean(0), atol=2e-3)
    assert_allclose(codebook.variances.ravel()[order], clusters.var(0), rtol=1e-3)
