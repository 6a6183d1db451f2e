"""Back-off for a regression class with too little data: to an ancestor's data, or to a simpler transform."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np

from jasr.adaptation.elimination import invert_symmetric
from jasr.numerics import einsum, safe_divide

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Bool, Float, Int

    from jasr.numerics import Leaf

# From the richest to the simplest. "block" has three diagonal blocks, for statics, deltas and accelerations.
STRUCTURES = ("full", "block", "diagonal", "bias", "identity")
BIAS, IDENTITY = STRUCTURES.index("bias"), STRUCTURES.index("identity")

# Data cannot determine a transform if its variance in some direction is under this fraction of the model's.
LEAST_SPREAD = 1e-3
_LEAST_FRAMES = 10.0


class TransformInfo(NamedTuple):
    """How `cmllr_update` or `mllr_update` estimated each class's transform. Every field has shape `[C]`.

    Attributes:
        gain: The rise of the auxiliary function on the class's frames.
        frames: The number of frames in the class.
        node: The node of the regression tree whose data was used.
        structure: The structure that was used, as an index into ("full", "block", "diagonal", "bias", "identity").
        backed_off: Whether the class used an ancestor's data, or a simpler structure than was asked for.
        refused: Whether the class kept its old transform, because the new one would have lowered the likelihood.
    """

    gain: Float[Leaf, " C"]
    frames: Float[Leaf, " C"]
    node: Int[Leaf, " C"]
    structure: Int[Leaf, " C"]
    backed_off: Bool[Leaf, " C"]
    refused: Bool[Leaf, " C"]


class Choice(NamedTuple):
    pools: Float[Leaf, "C C"]  # 1 where the row's class uses the statistics of the column's class.
    free: Bool[Leaf, "C D D+1"]  # The entries of [A b] that are estimated.
    node: Int[Leaf, " C"]
    structure: Int[Leaf, " C"]
    backed_off: Bool[Leaf, " C"]

    def pooled(self, field: Float[Array, "C *rest"]) -> Float[Array, "C *rest"]:
        return einsum("ce,e...->c...", self.pools, field)

    def info(self, frames: Float[Array, " C"], gain: Float[Array, " C"]) -> TransformInfo:
        refused = ~(gain >= 0)
        gain = jnp.where(refused, 0, gain)
        return TransformInfo(gain, frames, self.node, self.structure, self.backed_off, refused)


def _free_entries(dim: int) -> Bool[np.ndarray, "structures D D+1"]:
    thirds = np.arange(dim) * 3 // dim
    matrices = [np.ones((dim, dim)), thirds[:, None] == thirds, np.eye(dim), *np.zeros((2, dim, dim))]
    with_biases = [np.c_[matrix, np.full(dim, index != IDENTITY)] for index, matrix in enumerate(matrices)]
    return np.array(with_biases, bool)


def choose(
    frames: Float[Array, " C"],
    moments: Float[Array, "C D D+1 D+1"],
    ancestors: Int[ArrayLike, "C depth"],
    structure: str,
    min_frames: Float[ArrayLike, ""],
) -> Choice:
    """Chooses each class's nearest ancestor with enough data for `structure`, or else the root and a simpler structure.

    `moments[c, i]` is Σ γ ξ ξᵀ / σ²_i. A full transform needs `min_frames`, and the other structures need fewer
    frames in proportion to their parameters.
    """
    if structure not in STRUCTURES:
        raise ValueError(f"structure is {structure!r}, but must be one of {STRUCTURES}")
    ancestors = jnp.asarray(ancestors)
    dim = moments.shape[1]
    wanted = STRUCTURES.index(structure)
    classes, depth = ancestors.shape
    # The candidate pairs of tree level and structure, in order of preference.
    levels = np.r_[np.arange(depth), np.full(IDENTITY - wanted, depth - 1)]
    structures = np.r_[np.full(depth, wanted), np.arange(wanted + 1, IDENTITY + 1)]
    nodes, free = ancestors[:, levels], _free_entries(dim)[structures]
    pools = (nodes[:, :, None, None] == ancestors).any(-1).astype(frames.dtype)
    counts = einsum("cne,e->cn", pools, frames)
    enough = counts >= jnp.maximum(min_frames * free.mean((1, 2)), _LEAST_FRAMES)

    second = einsum("cne,eab->cnab", pools, moments.sum(1))
    second = safe_divide(second, second[..., -1:, -1:])
    covariance = second[..., :-1, :-1] - second[..., :-1, -1:] * second[..., -1:, :-1]
    scales = jnp.sqrt(safe_divide(einsum("cne,ei->cni", pools, moments[..., -1, -1]), counts[..., None]))
    margin = covariance * scales[..., None] * scales[..., None, :] - LEAST_SPREAD * jnp.eye(dim)
    spread_out = (invert_symmetric(jnp.where(free[..., :-1], margin, jnp.eye(dim)))[1] > 0).all(-1)

    first = ((enough & spread_out) | (structures == IDENTITY)).argmax(1)
    chosen = jnp.arange(classes), first
    pool, entries = pools[chosen], jnp.asarray(free)[first]
    return Choice(pool, entries, nodes[chosen], jnp.asarray(structures)[first], first > 0)


def restricted_inverses(
    moments: Float[Array, "*C D E E"], free: Bool[Array, "*C D E"]
) -> Float[Array, "*C D E E"]:
    """Each row's inverse moment matrix within its free entries, and zero outside them."""
    inside = free[..., :, None] & free[..., None, :]
    moments = jnp.where(inside, moments, jnp.eye(free.shape[-1]))
    # The matrices are scaled to a unit diagonal first, since features differ in scale by orders of magnitude.
    scales = jnp.diagonal(moments, axis1=-1, axis2=-2) ** -0.5
    scales = scales[..., :, None] * scales[..., None, :]
    return jnp.where(inside, invert_symmetric(moments * scales)[0] * scales, 0)
