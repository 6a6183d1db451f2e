"""Linear maps that every speaker shares: LDA, and the rotation that suits diagonal Gaussians (MLLT)."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jasr.adaptation import backoff
from jasr.adaptation.affine import Affine, weighted_outer_sums
from jasr.adaptation.cmllr import CmllrStats, accumulate_cmllr
from jasr.adaptation.rows import maximize_rows, objective_gain
from jasr.gmm import Gmm, Stats, UpdateInfo, accumulate
from jasr.gmm.mixture import centre_of
from jasr.numerics import einsum, safe_divide
from jasr.sharding import for_any_arrays

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int

    from jasr.numerics import Leaf


class LdaStats(NamedTuple):
    """The statistics of linear discriminant analysis, where γ is the weight of frame x. Batches can be added.

    Attributes:
        counts: Σ γ for each class, `[J]`.
        sums: Σ γ x for each class, `[J, E]`.
        scatter: Σ γ x xᵀ over all classes, `[E, E]`.
    """

    counts: Float[Leaf, " J"]
    sums: Float[Leaf, "J E"]
    scatter: Float[Leaf, "E E"]


class MlltStats(NamedTuple):
    """The statistics of MLLT, where γ is a Gaussian's occupancy of frame x. Batches can be added.

    Attributes:
        frames: Σ γ, a scalar.
        moments: G_i = Σ γ (x - μ)(x - μ)ᵀ / σ²_i for each dimension i, `[D, D, D]`.
    """

    frames: Float[Leaf, ""]
    moments: Float[Leaf, "D D D"]


@for_any_arrays
def accumulate_lda(
    features: Float[Array, "T E"],
    labels: Int[Array, " T"],
    count: int,
    weights: Float[Array, " T"] | None = None,
) -> LdaStats:
    """Accumulates the statistics for `lda` from labelled frames.

    Args:
        features: The frames, `[T, E]`, usually from `features.stack_frames`. Centre them first, as
            `features.normalize` does, because the sums are taken about zero.
        labels: Each frame's class, such as its tied state, `[T]`.
        count: The number of classes J.
        weights: Each frame's weight, `[T]`. The default is one. Frames of weight zero are padding, and may hold
            anything.

    Returns:
        The `LdaStats`.
    """
    weights = jnp.ones(len(features), features.dtype) if weights is None else weights
    features = jnp.where(weights[:, None] != 0, features, 0)
    weighted = weights[:, None] * features
    counts, sums = (jax.ops.segment_sum(rows, labels, count) for rows in (weights, weighted))
    return LdaStats(counts, sums, einsum("ta,tb->ab", weighted, features))


def lda(stats: LdaStats, dim: int) -> tuple[Float[Array, "dim E"], Float[Array, " dim"]]:
    """Finds the projection that separates the classes best, by linear discriminant analysis.

    With B and W the covariances between and within classes, the directions v have the largest eigenvalues in

        B v = λ W v

    Each direction is scaled to unit variance within classes.

    Args:
        stats: Statistics from `accumulate_lda`.
        dim: The number of directions to keep.

    Returns:
        The projection, `[dim, E]`, and the variance λ between classes along each direction, `[dim]`, largest first.
    """
    if dim > len(stats.scatter):
        raise ValueError(f"cannot keep {dim} dimensions of a scatter of shape {stats.scatter.shape}")
    frames = stats.counts.sum()
    mean = stats.sums.sum(0) / frames
    offsets = safe_divide(stats.sums, stats.counts[:, None]) - mean
    between = einsum("j,ja,jb->ab", stats.counts / frames, offsets, offsets)
    total = stats.scatter / frames - jnp.outer(mean, mean)
    scales = jax.lax.rsqrt(jnp.maximum(total.diagonal(), 1e-6 * total.diagonal().max() + 1e-20))
    spreads, axes = jnp.linalg.eigh((total - between) * jnp.outer(scales, scales))
    # The floor keeps whitening from amplifying a constant or repeated dimension, which has no variance.
    whitening = scales[:, None] * axes * jax.lax.rsqrt(jnp.maximum(spreads, 1e-4))
    separations, directions = jnp.linalg.eigh(einsum("ae,ab,bf->ef", whitening, between, whitening))
    return einsum("ae,ed->da", whitening, directions[:, ::-1][:, :dim]), separations[::-1][:dim]


def mllt_stats(gmm: Gmm, stats: Stats, feature_stats: CmllrStats) -> MlltStats:
    """Derives MLLT's statistics, about each Gaussian's mean, from constrained MLLR's, about the model's centre."""
    dim = gmm.means.shape[-1]
    means = (gmm.means - centre_of(gmm)).reshape(-1, dim)
    precisions = 1 / gmm.variances.reshape(-1, dim)
    cross = einsum("mi,mab->iab", precisions, stats.first.reshape(-1, dim, 1) * means[:, None])
    of_means = weighted_outer_sums(stats.counts.reshape(-1, 1) * precisions, means)
    raw = feature_stats.moments.sum(0)[:, :dim, :dim]
    return MlltStats(feature_stats.frames.sum(), raw - cross - cross.swapaxes(1, 2) - of_means)


@for_any_arrays
def accumulate_mllt(gmm: Gmm, features: Float[Array, "T D"], occupancy: Float[Array, "T J"]) -> MlltStats:
    """Accumulates the statistics for `mllt_update`: the scatter of the frames about their Gaussians' means.

    Args:
        gmm: The mixtures, with means of shape `[J, K, D]`.
        features: The frames, `[T, D]`.
        occupancy: The probability of each state at each frame, `[T, J]`, as `hmm.forward_backward` gives it. A
            frame whose row is all zero is padding, and its features may hold anything.

    Returns:
        The `MlltStats`.
    """
    return mllt_stats(gmm, accumulate(gmm, features, occupancy), accumulate_cmllr(gmm, features, occupancy))


def mllt_update(stats: MlltStats, *, sweeps: int = 40) -> tuple[Affine, UpdateInfo]:
    """Estimates the maximum likelihood linear transform, or global semi-tied covariance (Gales, 1999).

    MLLT finds the space in which diagonal Gaussians fit best. The rows `a_i` of A are updated in turn to maximise

        Q = frames × log |det A| - ½ Σ_i a_i G_i a_iᵀ

    Args:
        stats: Statistics from `accumulate_mllt`.
        sweeps: The number of passes over the rows.

    Returns:
        The map, which you must apply to both the features and the means, and an `UpdateInfo`. If the residuals x -
        μ do not span every direction, the map is the identity and the gain is zero.
    """
    dim = len(stats.moments)
    unit, zero = jnp.eye(dim), jnp.zeros((dim, dim))
    inverses = backoff.restricted_inverses(stats.moments, jnp.ones((dim, dim), bool))
    rows = maximize_rows(unit, stats.frames, zero, inverses, sweeps)
    gain = objective_gain(unit, rows, stats.frames, zero, stats.moments)
    # If x - μ has no variance in some direction, stretching that direction raises Q without bound.
    stretch = einsum("iii->i", inverses) * stats.frames
    sound = ((stretch > 0) & (stretch < 1 / backoff.LEAST_SPREAD)).all() & (gain > 0)
    gain = jnp.where(sound, gain, 0)
    info = UpdateInfo(gain=gain, frames=stats.frames, floored=jnp.int32(0), starved=jnp.int32(~sound))
    return Affine(jnp.where(sound, rows, unit), jnp.zeros(dim)), info
