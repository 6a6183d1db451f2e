"""From segments to acoustic units. Their codebook is `gmm.quantize` of the segments' centroids."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jasr.gmm import Gmm, accumulate_aligned, em_update, single_gaussians
from jasr.gmm.quantization import squared_distances
from jasr.numerics import frame_mask, safe_divide

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Bool, Float, Int


def segment_centroids(
    features: Float[Array, "T D"], starts: Bool[Array, " T"], length: Int[ArrayLike, ""] | None = None
) -> Float[Array, "T D"]:
    """Row j is segment j's centroid. The rows after the last segment's are zero."""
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
    """Eq. 2: each frame gets its segment's codeword, and padding gets -1. Empty cells are never chosen."""
    # Summed over a segment, the distance to a codeword is the centroid's, plus a constant.
    distances = squared_distances(segment_centroids(features, starts, length), codebook.means[0])
    labels = jnp.where(codebook.weights[0] > 0, distances, jnp.inf).argmin(1)
    return jnp.where(frame_mask(len(features), length), labels[jnp.cumsum(starts) - 1], -1)


def unit_models(
    features: Float[Array, "T D"],
    labels: Int[Array, " T"],
    starts: Bool[Array, " T"],
    size: int,
    *,
    components: int = 1,
    relative_floor: float = 0.01,
) -> tuple[Gmm, Float[Array, " size"]]:
    """A single-state HMM for each label: one Gaussian, with room for `components`, and a self-loop's probability.

    The floor is a fraction of the features' own variance. A unit with no frames gets the Gaussian of them all.
    """
    live, units = labels >= 0, jnp.maximum(labels, 0)
    mean = features.mean(0, where=live[:, None])
    variance = jnp.maximum(features.var(0, where=live[:, None]), 1e-4)
    flat = single_gaussians(jnp.tile(mean, (size, 1)), jnp.tile(variance, (size, 1)))
    stats = accumulate_aligned(flat, features, units, live.astype(features.dtype))
    fitted = em_update(flat, stats, variance_floor=relative_floor * variance)[0]
    stays = jax.ops.segment_sum((live & ~starts).astype(features.dtype), units, size)
    # One visit of three frames is added, so that no arc closes.
    loops = (stays + 2) / (stats.counts[:, 0] + 3)
    return single_gaussians(fitted.means[:, 0], fitted.variances[:, 0], components), loops
