"""The maximisation step."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp

from jasr.gmm.mixture import Gmm
from jasr.gmm.statistics import Stats, shift_origin
from jasr.numerics import safe_divide

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Bool, Float, Int

    from jasr.numerics import Leaf


class UpdateInfo(NamedTuple):
    """`gain` is the rise of the auxiliary function over all `frames`.

    `floored` counts variances raised to the floor, and `starved` the live Gaussians
    that had too little data to move.
    """

    gain: Float[Leaf, ""]
    frames: Float[Leaf, ""]
    floored: Int[Leaf, ""]
    starved: Int[Leaf, ""]


def auxiliary_gain(old: Gmm, new: Gmm, stats: Stats) -> Float[Array, ""]:
    """Q(new) - Q(old), for statistics gathered with `old`."""
    scatter = shift_origin(stats, new.means - old.means).second
    gaussians = (
        stats.counts[..., None] * jnp.log(old.variances / new.variances)
        + stats.second / old.variances
        - scatter / new.variances
    )
    ratios = safe_divide(new.weights, old.weights)
    return gaussians.sum() / 2 + (stats.counts * jnp.log(jnp.where(ratios > 0, ratios, 1))).sum()


def finish_update(
    old: Gmm, proposed: Gmm, stats: Stats, moved: Bool[Array, "J K"], variance_floor: Float[ArrayLike, "*#D"]
) -> tuple[Gmm, UpdateInfo]:
    """Takes the proposed weights, and the proposed Gaussians where `moved`, with floored variances."""
    mask = moved[..., None]
    new = Gmm(
        proposed.weights,
        jnp.where(mask, proposed.means, old.means),
        jnp.where(mask, jnp.maximum(proposed.variances, variance_floor), old.variances),
    )
    floored = (mask & (proposed.variances < variance_floor)).sum()
    starved = ((old.weights > 0) & ~moved).sum()
    return new, UpdateInfo(auxiliary_gain(old, new, stats), stats.counts.sum(), floored, starved)


def em_update(
    gmm: Gmm,
    stats: Stats,
    *,
    variance_floor: Float[ArrayLike, "*#D"] = 1e-3,
    min_count: float = 3.0,
    variance_smoothing: float = 0.0,
) -> tuple[Gmm, UpdateInfo]:
    """Maximum-likelihood weights, means and variances from statistics gathered with `gmm`.

    A Gaussian with fewer than `min_count` frames keeps its mean and variance, and an unused
    state keeps everything. `variance_smoothing` adds that many frames of the state's average
    within-component variance to each Gaussian. It helps on unseen speakers; only at zero is
    the likelihood sure not to fall.
    """
    counts = stats.counts[..., None]
    shift = safe_divide(stats.first, counts)
    scatter = stats.second - shift * stats.first
    state_counts = stats.counts.sum(1, keepdims=True)
    pooled = safe_divide(scatter.sum(1, keepdims=True), state_counts[..., None])
    proposed = Gmm(
        jnp.where(state_counts > 0, safe_divide(stats.counts, state_counts), gmm.weights),
        gmm.means + shift,
        safe_divide(scatter + variance_smoothing * pooled, counts + variance_smoothing),
    )
    return finish_update(
        gmm, proposed, stats, (stats.counts >= min_count) & (stats.counts > 0), variance_floor
    )
