"""The maximisation step, and a whole step of Baum-Welch."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp

from jasr.gmm.mixture import Gmm
from jasr.gmm.statistics import Stats, shift_origin
from jasr.numerics import safe_divide
from jasr.sharding import for_any_arrays

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Bool, Float, Int

    from jasr.numerics import Leaf


class UpdateInfo(NamedTuple):
    """Diagnostics of one update of a model's parameters.

    Attributes:
        gain: The rise of the auxiliary function, summed over all frames.
        frames: The total count of frames in the statistics.
        floored: The number of variances that were raised to the floor.
        starved: The number of live Gaussians that had too little data to be updated.
    """

    gain: Float[Leaf, ""]
    frames: Float[Leaf, ""]
    floored: Int[Leaf, ""]
    starved: Int[Leaf, ""]


def auxiliary_gain(old: Gmm, new: Gmm, stats: Stats) -> Float[Array, ""]:
    """The rise Q(new) - Q(old) of EM's auxiliary function, for statistics gathered with `old`."""
    scatter = shift_origin(stats, new.means - old.means).second
    normalizers = stats.counts[..., None] * jnp.log(old.variances / new.variances)
    gaussians = normalizers + stats.second / old.variances - scatter / new.variances
    ratios = safe_divide(new.weights, old.weights)
    return gaussians.sum() / 2 + (stats.counts * jnp.log(jnp.where(ratios > 0, ratios, 1))).sum()


def finish_update(
    old: Gmm, proposed: Gmm, stats: Stats, moved: Bool[Array, "J K"], variance_floor: Float[ArrayLike, "*#D"]
) -> tuple[Gmm, UpdateInfo]:
    """Takes the proposed weights, and the proposed Gaussians where `moved`, with floored variances."""
    mask = moved[..., None]
    variances = jnp.where(mask, jnp.maximum(proposed.variances, variance_floor), old.variances)
    new = Gmm(proposed.weights, jnp.where(mask, proposed.means, old.means), variances)
    floored = (mask & (proposed.variances < variance_floor)).sum()
    starved = ((old.weights > 0) & ~moved).sum()
    return new, UpdateInfo(auxiliary_gain(old, new, stats), stats.counts.sum(), floored, starved)


def _relative_floor(gmm: Gmm, stats: Stats, scatter: Array, means: Array) -> Float[Array, " D"]:
    """A dimension that never varies gets the variance of rounding, or keeps its least if it is always 0."""
    eps = jnp.finfo(means.dtype).eps
    # The scatter is a difference of long sums about the old means, so it is no more exact than they are.
    rounding = 100 * eps * stats.second + eps**2 * stats.counts[..., None] * means**2
    floor = safe_divide(jnp.maximum(1e-3 * scatter.sum((0, 1)), rounding.sum((0, 1))), stats.counts.sum())
    return jnp.where(floor > 0, floor, gmm.variances.min((0, 1)))


@for_any_arrays
def em_update(
    gmm: Gmm,
    stats: Stats,
    *,
    variance_floor: Float[ArrayLike, "*#D"] | None = None,
    min_count: float = 3.0,
    variance_smoothing: float = 0.0,
) -> tuple[Gmm, UpdateInfo]:
    """Re-estimates weights, means and variances by maximum likelihood: the M-step of EM.

        w = counts / Σ_k counts
        μ_new = μ + first / counts
        σ² = second / counts - (first / counts)²

    A state with no frames keeps all its parameters.

    Args:
        gmm: The mixtures, with means of shape `[J, K, D]`.
        stats: Statistics that were gathered with `gmm`.
        variance_floor: The least variance, as a scalar or `[D]`. By default, it is a thousandth of each dimension's
            average variance within the Gaussians, so the result does not depend on the data's units.
        min_count: A Gaussian with fewer frames than this keeps its mean and variance.
        variance_smoothing: Adds to each Gaussian this many frames of its state's average within-component variance.
            Smoothing helps on unseen speakers, but only without it is the likelihood sure not to fall.

    Returns:
        The new mixtures, and an `UpdateInfo`.
    """
    counts = stats.counts[..., None]
    shift = safe_divide(stats.first, counts)
    scatter = stats.second - shift * stats.first
    state_counts = stats.counts.sum(1, keepdims=True)
    pooled = safe_divide(scatter.sum(1, keepdims=True), state_counts[..., None])
    weights = jnp.where(state_counts > 0, safe_divide(stats.counts, state_counts), gmm.weights)
    variances = safe_divide(scatter + variance_smoothing * pooled, counts + variance_smoothing)
    moved = (stats.counts >= min_count) & (stats.counts > 0)
    if variance_floor is None:
        variance_floor = _relative_floor(gmm, stats, scatter, gmm.means + shift)
    return finish_update(gmm, Gmm(weights, gmm.means + shift, variances), stats, moved, variance_floor)
