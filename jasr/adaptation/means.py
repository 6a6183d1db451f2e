"""Adapting the Gaussians themselves: MLLR of the means, MAP, and MLLR followed by MAP."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jasr.adaptation import backoff
from jasr.adaptation.affine import Affine, extended, from_rows, one_per_class, weighted_outer_sums
from jasr.adaptation.classes import RegressionClasses, one_class
from jasr.gmm import Gmm, Stats, UpdateInfo
from jasr.gmm.mixture import centre_of
from jasr.gmm.statistics import shift_origin
from jasr.gmm.update import finish_update
from jasr.numerics import einsum, safe_divide
from jasr.sharding import for_any_arrays

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int

_BLOCK = 128


def _blocks_by_class(
    of_gaussian: Int[Array, " M"], count: int
) -> tuple[Int[Array, " M"], Int[Array, " blocks"]]:
    """Lays the Gaussians out in blocks of one class each. Returns each Gaussian's slot and each block's class.

    Sums by class are then matmuls whose total cost does not grow with the number of classes.
    """
    sizes = jnp.bincount(of_gaussian, length=count)
    padding = -sizes % _BLOCK
    order = jnp.argsort(of_gaussian)
    slots = jnp.arange(len(order)) + (jnp.cumsum(padding) - padding)[of_gaussian[order]]
    slots = jnp.zeros_like(order).at[order].set(slots)
    return slots, jnp.zeros(len(order) // _BLOCK + count, int).at[slots // _BLOCK].set(of_gaussian)


def _in_blocks(
    rows: Float[Array, "J K E"], slots: Int[Array, " M"], blocks: int
) -> Float[Array, "blocks L E"]:
    flat = rows.reshape(len(slots), -1)
    padded = jnp.zeros((blocks * _BLOCK, flat.shape[1]), flat.dtype).at[slots].set(flat)
    return padded.reshape(blocks, _BLOCK, -1)


def transform_means(gmm: Gmm, transforms: Affine, classes: RegressionClasses | None = None) -> Gmm:
    """Applies MLLR transforms to the means: μ → A_c μ + b_c, where c is the Gaussian's class.

    Args:
        gmm: The mixtures, with means of shape `[J, K, D]`.
        transforms: One map for each class, as `mllr_update` returns them.
        classes: The regression classes. With None, all Gaussians are in one class.

    Returns:
        The mixtures with new means. Weights and variances are unchanged.
    """
    classes = classes or one_class(gmm)
    slots, owners = _blocks_by_class(jnp.ravel(classes.of_gaussian), len(classes.ancestors))
    matrices, biases = (field[owners] for field in one_per_class(transforms, len(classes.ancestors)))
    moved = einsum("ged,gld->gle", matrices, _in_blocks(gmm.means, slots, len(owners))) + biases[:, None]
    return gmm._replace(means=moved.reshape(-1, moved.shape[-1])[slots].reshape(gmm.means.shape))


@for_any_arrays
def mllr_update(
    gmm: Gmm,
    stats: Stats,
    classes: RegressionClasses | None = None,
    *,
    structure: str = "full",
    min_frames: Float[ArrayLike, ""] = 1000.0,
    ridge: Float[ArrayLike, ""] = 0.0,
) -> tuple[Affine, backoff.TransformInfo]:
    """Estimates transforms of the means by maximum likelihood linear regression (Leggetter and Woodland, 1995).

    Each class's transform maximises, over its Gaussians and their frames,

        Σ γ log N(x; A μ + b, σ²)

    A class with too little data backs off as in `cmllr_update`.

    Args:
        gmm: The mixtures, with means of shape `[J, K, D]`.
        stats: Statistics of the adaptation data, gathered with `gmm`.
        classes: The regression classes. With None, all Gaussians are in one class.
        structure: The form of the matrix: "full", "block" (three diagonal blocks, for statics, deltas and
            accelerations), "diagonal", "bias" (a shift only) or "identity".
        min_frames: The frames that a full transform needs. Simpler structures need fewer, in proportion to their
            parameters.
        ridge: Shrinks each matrix towards the identity, with the weight of this many frames.

    Returns:
        The transforms for `transform_means`, with matrices of shape `[C, D, D]`, and a `TransformInfo`.
    """
    classes, centre = classes or one_class(gmm), centre_of(gmm)
    of_gaussian = jnp.ravel(classes.of_gaussian)
    count = len(classes.ancestors)
    dim = len(centre)
    slots, owners = _blocks_by_class(of_gaussian, count)
    vectors = _in_blocks(extended(gmm.means - centre), slots, len(owners))
    precisions = _in_blocks(stats.counts[..., None] / gmm.variances, slots, len(owners))
    pulls = _in_blocks(stats.first / gmm.variances, slots, len(owners))
    frames = jax.ops.segment_sum(jnp.ravel(stats.counts), of_gaussian, count)
    linear = jax.ops.segment_sum(einsum("gli,gla->gia", pulls, vectors), owners, count)
    block_moments = jax.lax.map(lambda block: weighted_outer_sums(*block), (precisions, vectors))
    moments = jax.ops.segment_sum(block_moments, owners, count)

    choice = backoff.choose(frames, moments, classes.ancestors, structure, min_frames)
    # The penalty measures matrix entry (i, a) in units of σ_i / σ_a, so that the features' scales do not matter.
    typical = einsum("jk,jkd->d", gmm.weights, gmm.variances)
    penalty = ridge * jnp.append(typical, 0) / typical[:, None]
    penalized = choice.pooled(moments) + penalty[..., None] * jnp.eye(dim + 1)
    inverses = backoff.restricted_inverses(penalized, choice.free)
    change = einsum("ciab,cib->cia", inverses, choice.pooled(linear))
    gain = (change * (linear - einsum("ciab,cib->cia", moments, change) / 2)).sum((1, 2))
    info = choice.info(frames, gain)
    return from_rows(jnp.eye(dim, dim + 1) + jnp.where(info.refused[:, None, None], 0, change), centre), info


def map_update(
    gmm: Gmm,
    stats: Stats,
    *,
    tau: Float[ArrayLike, ""] = 10.0,
    variances: bool = False,
    weights: bool = False,
    variance_floor: Float[ArrayLike, "*#D"] = 0.0,
) -> tuple[Gmm, UpdateInfo]:
    """Adapts the Gaussians by maximum a posteriori estimation (Gauvain and Lee, 1994).

        μ = (N x̄ + τ μ₀) / (N + τ)

    Here μ₀ is a Gaussian's mean in `gmm`, N is its count of adaptation frames, and x̄ is their mean.

    Args:
        gmm: The mixtures to adapt, which are also the prior.
        stats: Statistics of the adaptation data, gathered with `gmm`.
        tau: τ, the number of frames that each Gaussian's prior counts for.
        variances: Whether to adapt the variances too, by pooling the prior's τ frames with the data.
        weights: Whether to adapt the weights too. The prior weights of a state count for τ frames in all.
        variance_floor: The least variance, as a scalar or `[D]`.

    Returns:
        The adapted mixtures, and an `UpdateInfo`.
    """
    counts = stats.counts[..., None] + tau
    shift = safe_divide(stats.first, counts)
    proposed = gmm._replace(means=gmm.means + shift)
    if variances:
        squares = safe_divide(stats.second + tau * gmm.variances, counts)
        proposed = proposed._replace(variances=squares - shift**2)
    if weights:
        frames = stats.counts.sum(1, keepdims=True)
        mixed = safe_divide(stats.counts + tau * gmm.weights, frames + tau)
        proposed = proposed._replace(weights=jnp.where(frames > 0, mixed, gmm.weights))
    return finish_update(gmm, proposed, stats, stats.counts > 0, variance_floor)


@for_any_arrays
def mllr_map_update(
    gmm: Gmm,
    stats: Stats,
    classes: RegressionClasses | None = None,
    *,
    tau: Float[ArrayLike, ""] = 10.0,
    structure: str = "full",
    min_frames: Float[ArrayLike, ""] = 1000.0,
    ridge: Float[ArrayLike, ""] = 0.0,
) -> tuple[Gmm, tuple[backoff.TransformInfo, UpdateInfo]]:
    """Adapts the means by MLLR and then by MAP (Chen, Lee and Jang, 2008, eq. 1).

        μ = (N x̄ + τ (A μ₀ + b)) / (N + τ)

    This is `map_update`, with the means from `mllr_update` as the prior.

    Args:
        gmm: The mixtures, with means of shape `[J, K, D]`.
        stats: Statistics of the adaptation data, gathered with `gmm`.
        classes: The regression classes. With None, all Gaussians are in one class.
        tau: τ, the number of frames that each MLLR mean counts for.
        structure: The form of the matrix: "full", "block" (three diagonal blocks, for statics, deltas and
            accelerations), "diagonal", "bias" (a shift only) or "identity".
        min_frames: The frames that a full transform needs. Simpler structures need fewer, in proportion to their
            parameters.
        ridge: Shrinks each matrix towards the identity, with the weight of this many frames.

    Returns:
        The adapted mixtures, and a pair of MLLR's `TransformInfo` and MAP's `UpdateInfo`.
    """
    affine, info = mllr_update(gmm, stats, classes, structure=structure, min_frames=min_frames, ridge=ridge)
    prior = transform_means(gmm, affine, classes)
    adapted, map_info = map_update(prior, shift_origin(stats, prior.means - gmm.means), tau=tau)
    return adapted, (info, map_info)
