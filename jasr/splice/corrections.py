"""SPLICE: a correction for each region of the noisy cepstra (Deng, Acero, Jiang, Droppo and Huang)."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jasr.adaptation.affine import extended, weighted_outer_sums
from jasr.adaptation.elimination import invert_symmetric
from jasr.gmm import UpdateInfo
from jasr.gmm.mixture import Gmm, centre_of, component_scores, quadratic_form
from jasr.numerics import einsum, frame_mask, safe_divide

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int

    from jasr.numerics import Leaf

RULES = ("mmse", "map")


class Environment(NamedTuple):
    """One noise at one level. Component k estimates x = y + corrections[k] + slopes[k] @ (y - μ_k).

    `mixture` has one state, over noisy cepstra. A bank is environments stacked on a leading axis.
    """

    mixture: Gmm
    corrections: Float[Leaf, "K D"]
    slopes: Float[Leaf, "K D D"] | None = None


class SpliceStats(NamedTuple):
    """Per component, Σ p ξ ξᵀ and Σ p (x - y) ξᵀ, with ξ = [y - the mixture's centre, 1]. They add."""

    moments: Float[Leaf, "K D+1 D+1"]
    differences: Float[Leaf, "K D D+1"]


def _posteriors(mixture: Gmm, noisy: Float[Array, "T D"]) -> Float[Array, "K T"]:
    return jax.nn.softmax(component_scores(quadratic_form(mixture), noisy)[:, 0], 0)


def accumulate_splice(
    mixture: Gmm,
    noisy: Float[Array, "T D"],
    clean: Float[Array, "T D"],
    length: Int[ArrayLike, ""] | None = None,
) -> SpliceStats:
    """From stereo frames, weighted by the posteriors of the noisy side."""
    if noisy.shape != clean.shape:
        raise ValueError(f"noisy {noisy.shape} and clean {clean.shape} must be the same frames")
    live, centre = frame_mask(len(noisy), length)[:, None], centre_of(mixture)
    differences, noisy = jnp.where(live, clean - noisy, 0), jnp.where(live, noisy, centre)
    posteriors, vectors = _posteriors(mixture, noisy).T * live, extended(noisy - centre)
    products = einsum("tk,tda->kda", posteriors, differences[:, :, None] * vectors[:, None])
    return SpliceStats(weighted_outer_sums(posteriors, vectors), products)


def splice_update(
    mixture: Gmm, stats: SpliceStats, *, affine: bool = False, ridge: Float[ArrayLike, ""] = 10.0
) -> tuple[Environment, UpdateInfo]:
    """The least-squares corrections (eq. 4). The gain is the weighted squared error (eq. 3) that they remove.

    With `affine`, each component also gets a matrix, which `ridge` frames draw towards zero.
    A component that saw nothing corrects nothing.
    """
    counts, sums = stats.moments[:, -1, -1:], stats.differences[..., -1]
    corrections = safe_divide(sums, counts)
    gain = (corrections * sums).sum()
    info = UpdateInfo(gain=gain, frames=counts.sum(), floored=jnp.int32(0), starved=(counts == 0).sum())
    if not affine:
        return Environment(mixture, corrections), info
    means = safe_divide(stats.moments[:, -1, :-1], counts)
    scatter = stats.moments[:, :-1, :-1] - stats.moments[:, :-1, -1:] * means[:, None]
    cross = stats.differences[..., :-1] - sums[..., None] * means[:, None]
    penalty = (ridge + 1e-3) * mixture.variances[0][..., None] * jnp.eye(means.shape[1])
    slopes = einsum("kda,kab->kdb", cross, invert_symmetric(scatter + penalty)[0])
    corrections += einsum("kda,ka->kd", slopes, mixture.means[0] - centre_of(mixture) - means)
    gain = info.gain + (slopes * (2 * cross - einsum("kda,kab->kdb", slopes, scatter))).sum()
    return Environment(mixture, corrections, slopes), info._replace(gain=gain)


def enhance(
    environment: Environment, noisy: Float[Array, "T D"], *, rule: str = "mmse"
) -> Float[Array, "T D"]:
    """The corrections weighted by their posteriors (eq. 2), or under the rule "map" the likeliest alone."""
    if rule not in RULES:
        raise ValueError(f"rule is {rule!r}, but must be one of {RULES}")
    mixture, corrections, slopes = environment
    centre = centre_of(mixture)
    # NaN padding passes through without reaching the corrections' gradient.
    heard = jnp.where(jnp.isfinite(noisy), noisy, centre)
    posteriors = _posteriors(mixture, heard)
    if rule == "map":
        posteriors = jax.nn.one_hot(posteriors.argmax(0), len(posteriors), axis=0, dtype=posteriors.dtype)
    if slopes is None:
        return noisy + einsum("kt,kd->td", posteriors, corrections)
    at_centre = corrections - einsum("kda,ka->kd", slopes, mixture.means[0] - centre)
    blended = einsum("kt,kda->tda", posteriors, jnp.concatenate([slopes, at_centre[..., None]], -1))
    return noisy + (blended * extended(heard - centre)[:, None]).sum(-1)
