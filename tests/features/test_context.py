import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import savgol_filter

from jasr.features import add_deltas, stack_frames
from jasr.features.context import delta_matrix

FEATURES = np.random.default_rng(0).normal(size=(12, 3)).astype(np.float32)


def test_splicing_repeats_the_edges_at_the_length():
    features = jnp.array([[1, 10], [2, 20], [np.nan, np.nan]])
    expected = [[1, 10, 1, 10, 2, 20], [1, 10, 2, 20, 2, 20], [0] * 6]
    np.testing.assert_array_equal(stack_frames(features, 1, 2), expected)
    np.testing.assert_array_equal(stack_frames(FEATURES, 0), FEATURES)
    assert stack_frames(FEATURES[:0], 2).shape == (0, 15)


@pytest.mark.parametrize(("window", "order"), [(2, 2), (1, 3), (3, 1), (2, 0)])
def test_deltas_are_repeated_regression_slopes(window, order):
    context = window * order
    slopes = [np.pad(FEATURES, [(context, context), (0, 0)], "edge")]
    for _ in range(order):
        slopes.append(savgol_filter(slopes[-1], 2 * window + 1, 1, deriv=1, axis=0))
    expected = np.hstack(slopes)[context : context + len(FEATURES)]
    spliced = np.asarray(stack_frames(FEATURES, context))
    np.testing.assert_allclose(spliced @ delta_matrix(3, window, order).T, expected, atol=1e-6)
    if (window, order) == (2, 2):
        np.testing.assert_allclose(add_deltas(FEATURES), expected, atol=1e-6)


def test_nan_padding_changes_nothing():
    lengths = np.array([0, 1, 7])
    batch = np.where(np.arange(12)[:, None] < lengths[:, None, None], FEATURES, np.nan)
    deltas = jax.jit(jax.vmap(add_deltas))(batch, lengths)
    assert not deltas[0].any()
    np.testing.assert_allclose(deltas[1, 0], [*FEATURES[0], *[0] * 6], atol=1e-6)
    np.testing.assert_allclose(deltas[2, :7], add_deltas(FEATURES[:7]), atol=1e-6)
    gradient = jax.jit(jax.grad(lambda frames: jnp.square(jax.vmap(add_deltas)(frames, lengths)).sum()))(
        batch
    )
    assert np.isfinite(gradient).all()
