import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import zscore

from jasr.features import moments, normalize


def speaker(offset):
    """Four utterances, each with a mean of its own."""
    random = np.random.default_rng(0)
    return np.float32(offset + random.normal(size=(4, 1, 3)) + random.normal(size=(4, 500, 3)) * [1, 2, 5])


@jax.jit
def by_utterance(features, length=None):
    return normalize(features, moments(features, length))


@jax.jit
def by_speaker(utterances, origin):
    each = jax.vmap(lambda frames: moments(frames, origin=origin))(utterances)
    pooled = jax.tree.map(lambda field: field.sum(0), each)
    return normalize(jnp.concatenate(utterances), pooled, origin=origin)


@pytest.mark.parametrize(("offset", "tolerance"), [(0, 1e-5), (10_000, 2e-3)])
def test_an_utterance_gets_z_scores_whatever_its_offset(offset, tolerance):
    features = speaker(offset)[0]
    exact = np.float64(features)
    np.testing.assert_allclose(by_utterance(features), zscore(exact), atol=tolerance)
    centred = normalize(features, moments(features), variance=False)
    np.testing.assert_allclose(centred, exact - exact.mean(0), atol=tolerance)


@pytest.mark.parametrize(("offset", "origin"), [(0, 0), (20, 0), (10_000, 10_003)])
def test_summed_moments_give_the_speakers_z_scores(offset, origin):
    utterances = speaker(offset)
    expected = zscore(np.concatenate(utterances, dtype=np.float64))
    np.testing.assert_allclose(by_speaker(utterances, float(origin)), expected, atol=3e-4)


def test_constant_dimensions_become_zero():
    utterances = np.tile(np.float32([0, 0.1, -10_000.3]), (4, 500, 1))
    np.testing.assert_allclose(by_utterance(utterances[0]), 0, atol=2e-3)
    np.testing.assert_allclose(by_speaker(utterances, 0.0), 0, atol=2e-3)
    assert np.isfinite(jax.jit(jax.grad(lambda frames: by_utterance(frames)[0].sum()))(utterances[0])).all()


def test_nan_padding_changes_neither_values_nor_gradient():
    features = speaker(3)[0, :20]
    padded = np.concatenate([features, np.full((5, 3), np.nan, np.float32)])
    np.testing.assert_allclose(by_utterance(padded, 20)[:20], zscore(features), atol=1e-5)
    gradient = jax.jit(jax.grad(lambda frames: (by_utterance(frames, 20)[:20] ** 3).sum()))
    np.testing.assert_allclose(gradient(padded), np.pad(gradient(features), [(0, 5), (0, 0)]), atol=1e-4)
    np.testing.assert_array_equal(by_utterance(padded, 0), padded)
