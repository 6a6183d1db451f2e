"""From segments to acoustic units. Their codebook is `gmm.quantize` of the segments' centroids."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jasr.gmm import Gmm, accumulate_aligned, em_update, single_gaussians
from jasr.gmm.quantization import squared_distances
from jasr.numerics import frame_mask, safe_divide
from jasr.sharding import for_any_arrays

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Bool, Float, Int


def segment_centroids(
    features: Float[Array, "T D"], starts: Bool[Array, " T"], length: Int[ArrayLike, ""] | None = None
) -> Float[Array, "T D"]:
    """Computes the mean frame of each segment.

    Args:
        features: The frames, `[T, D]`.
        starts: True at each segment's first frame, `[T]`, as `segment` gives it.
        length: The number of real frames. Later frames are padding. With None, every frame is real.

    Returns:
        An array `[T, D]` whose row j is the centroid of segment j. The rows after the last segment's are zero.
    """
    live, segments = frame_mask(len(features), length)[:, None], jnp.cumsum(starts) - 1
    sums = jax.ops.segment_sum(jnp.where(live, features, 0.0), segments, len(features))
    frames = jax.ops.segment_sum(jnp.where(live, 1.0, 0.0), segments, len(features))
    return safe_divide(sums, frames)


def label_segments(
    codebook: Gmm,
    features: Float[Array, "T D"],
    starts: Bool[Array, " T"],
    length: Int[ArrayLike, ""] | None = None,
) -> Int[Array, " T"]:
    """Labels each segment with its nearest codeword (Holter and Svendsen, 1997, eq. 2).

        label = argmin_c Σ_t |x_t - codeword_c|²,  over the segment's frames t

    Args:
        codebook: The result of `gmm.quantize` on the segments' centroids. Its empty cells are never chosen.
        features: The frames, `[T, D]`.
        starts: True at each segment's first frame, `[T]`, as `segment` gives it.
        length: The number of real frames. Later frames are padding. With None, every frame is real.

    Returns:
        The label of each frame's segment, `[T]`. Padding gets -1.
    """
    # The codeword nearest to a segment's centroid also has the least squared distance summed over its frames.
    distances = squared_distances(segment_centroids(features, starts, length), codebook.means[0])
    labels = jnp.where(codebook.weights[0] > 0, distances, jnp.inf).argmin(1)
    return jnp.where(frame_mask(len(features), length), labels[jnp.cumsum(starts) - 1], -1)


@for_any_arrays
def unit_models(
    features: Float[Array, "T D"],
    labels: Int[Array, " T"],
    starts: Bool[Array, " T"],
    size: int,
    *,
    components: int = 1,
    relative_floor: float = 0.01,
) -> tuple[Gmm, Float[Array, " size"]]:
    """Estimates a first one-state HMM for each acoustic unit, from labelled segments.

    A unit with no frames gets the mean and variance of all the frames.

    Args:
        features: The frames, `[T, D]`.
        labels: Each frame's unit, `[T]`, as `label_segments` gives it. -1 marks padding.
        starts: True at each segment's first frame, `[T]`, as `segment` gives it.
        size: The number of units.
        components: The number of slots in each mixture. Only the first is live, and the rest leave room for
            `gmm.split`.
        relative_floor: The variance floor, as a fraction of the variance of all the features.

    Returns:
        The units' mixtures, with means of shape `[size, components, D]`, and their self-loop probabilities,
        `[size]`.
    """
    live, units = labels >= 0, jnp.maximum(labels, 0)
    mean = features.mean(0, where=live[:, None])
    variance = jnp.maximum(features.var(0, where=live[:, None]), 1e-4)
    flat = single_gaussians(jnp.tile(mean, (size, 1)), jnp.tile(variance, (size, 1)))
    stats = accumulate_aligned(flat, features, units, live.astype(features.dtype))
    fitted = em_update(flat, stats, variance_floor=relative_floor * variance)[0]
    stays = jax.ops.segment_sum((live & ~starts).astype(features.dtype), units, size)
    # Smoothed by one extra visit of three frames, so that no probability is 0 or 1.
    loops = (stays + 2) / (stats.counts[:, 0] + 3)
    return single_gaussians(fitted.means[:, 0], fitted.variances[:, 0], components), loops
