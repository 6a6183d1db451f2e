"""On an encoder's features, memory does not grow with frames × D², and both ways to compute give one result."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jasr import adaptation, gmm, splice
from jasr.adaptation import affine


def floats(*shape):
    return jax.ShapeDtypeStruct(shape, np.float32)


def mixtures(*shape):
    return gmm.Gmm(floats(*shape), floats(*shape, 768), floats(*shape, 768))


FRAMES = floats(16384, 768)
CALLS = {
    splice.accumulate_splice: (mixtures(1, 16), FRAMES, FRAMES),
    splice.enhance: (splice.Environment(mixtures(1, 16), floats(16, 768), floats(16, 768, 768)), FRAMES),
    adaptation.accumulate_cmllr: (mixtures(100, 1), FRAMES, floats(16384, 100)),
}


@pytest.mark.parametrize("function", CALLS, ids=lambda function: function.__name__)
def test_scratch_memory_is_far_under_frames_by_the_square(function):
    memory = jax.jit(function).lower(*CALLS[function]).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 2e9 + memory.output_size_in_bytes


def test_outer_sums_in_turn_equal_those_at_once(monkeypatch):
    weights, left, right = (np.random.default_rng(size).normal(size=(20, size)) for size in (2, 3, 4))
    monkeypatch.setattr(affine, "_MOST_PRODUCTS", 0)
    assert_allclose(
        affine.weighted_outer_sums(weights, left, right),
        np.einsum("ti,ta,tb->iab", weights, left, right),
        atol=1e-5,
    )


@pytest.mark.parametrize("components", [2, 7])
def test_slopes_give_the_formulas_result_for_few_components_and_for_many(components):
    means, shifts, slopes, noisy = (
        np.float32(np.random.default_rng(at).normal(size=shape))
        for at, shape in enumerate([(components, 4)] * 2 + [(components, 4, 4), (9, 4)])
    )
    mixture = gmm.Gmm(np.full((1, components), 1 / components), means[None], np.ones((1, components, 4)))
    offsets = noisy[:, None] - means
    posteriors = jax.nn.softmax(-(offsets**2).sum(2) / 2)
    expected = noisy + np.einsum(
        "tk,tkd->td", posteriors, shifts + np.einsum("kda,tka->tkd", slopes, offsets)
    )
    assert_allclose(splice.enhance(splice.Environment(mixture, shifts, slopes), noisy), expected, atol=1e-4)
