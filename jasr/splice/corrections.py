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
from jasr.sharding import for_any_arrays

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int

    from jasr.numerics import Leaf

RULES = ("mmse", "map")


class Environment(NamedTuple):
    """The SPLICE model of one noise at one level.

    Component k, with mean μ_k, estimates the clean frame x from the noisy frame y as

        x = y + corrections[k] + slopes[k] @ (y - μ_k)

    A bank is several environments whose arrays are stacked on a leading axis.

    Attributes:
        mixture: A `gmm.Gmm` of one state and K components over the noisy cepstra.
        corrections: Each component's correction vector, `[K, D]`.
        slopes: Each component's matrix, `[K, D, D]`, or None for corrections that are only shifts.
    """

    mixture: Gmm
    corrections: Float[Leaf, "K D"]
    slopes: Float[Leaf, "K D D"] | None = None


class SpliceStats(NamedTuple):
    """The statistics of SPLICE's corrections. Statistics that were gathered with one mixture can be added.

    Below, x is a clean frame, y is its noisy version, p is a component's posterior given y, and
    `ξ = [y - centre, 1]`, where the centre is the mixture's overall mean.

    Attributes:
        moments: Σ p ξ ξᵀ for each component, `[K, D + 1, D + 1]`.
        differences: Σ p (x - y) ξᵀ for each component, `[K, D, D + 1]`.
    """

    moments: Float[Leaf, "K D+1 D+1"]
    differences: Float[Leaf, "K D D+1"]


def _posteriors(mixture: Gmm, noisy: Float[Array, "T D"]) -> Float[Array, "K T"]:
    return jax.nn.softmax(component_scores(quadratic_form(mixture), noisy)[:, 0], 0)


@for_any_arrays
def accumulate_splice(
    mixture: Gmm,
    noisy: Float[Array, "T D"],
    clean: Float[Array, "T D"],
    length: Int[ArrayLike, ""] | None = None,
) -> SpliceStats:
    """Accumulates the statistics for `splice_update` from stereo frames.

    Each pair of frames is weighted by the components' posteriors given the noisy frame.

    Args:
        mixture: A `gmm.Gmm` of one state over the noisy cepstra, such as `gmm.quantize` gives.
        noisy: The noisy cepstra, `[T, D]`.
        clean: The clean cepstra of those frames, `[T, D]`.
        length: The number of real frames. Later frames are padding. With None, every frame is real.

    Returns:
        The `SpliceStats`.
    """
    if noisy.shape != clean.shape:
        raise ValueError(f"noisy {noisy.shape} and clean {clean.shape} must be the same frames")
    live, centre = frame_mask(len(noisy), length)[:, None], centre_of(mixture)
    differences = jnp.where(live, clean - noisy, 0)
    noisy = jnp.where(live, noisy, centre)
    posteriors, vectors = _posteriors(mixture, noisy).T * live, extended(noisy - centre)
    products = weighted_outer_sums(posteriors, differences, vectors)
    return SpliceStats(weighted_outer_sums(posteriors, vectors), products)


def splice_update(
    mixture: Gmm, stats: SpliceStats, *, affine: bool = False, ridge: Float[ArrayLike, ""] = 10.0
) -> tuple[Environment, UpdateInfo]:
    """Estimates SPLICE's corrections by least squares (Deng et al., 2001, eq. 4).

        r_k = Σ_t p(k | y_t) (x_t - y_t) / Σ_t p(k | y_t)

    Here x is clean and y is noisy. A component with no data gets a correction of zero.

    Args:
        mixture: The mixture that gathered `stats`.
        stats: Statistics from `accumulate_splice`.
        affine: Whether each component also gets a matrix, `Environment.slopes`.
        ridge: Shrinks those matrices towards zero, with the weight of this many frames.

    Returns:
        The `Environment`, and a `gmm.UpdateInfo` whose `gain` is the weighted squared error (eq. 3) that the
        corrections remove.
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
    """Estimates clean cepstra from noisy cepstra by SPLICE (Deng et al., 2001, eqs. 1 and 2).

        x = y + Σ_k p(k | y) r_k

    Here r_k is the correction of component k, including its slope if the environment has slopes.

    Args:
        environment: The model of the noise, from `splice_update`.
        noisy: The noisy cepstra, `[T, D]`.
        rule: "mmse" weights all the corrections by their posteriors. "map" takes only the likeliest component's.

    Returns:
        The enhanced cepstra, `[T, D]`.
    """
    if rule not in RULES:
        raise ValueError(f"rule is {rule!r}, but must be one of {RULES}")
    mixture, corrections, slopes = environment
    centre = centre_of(mixture)
    # NaN padding passes through without reaching the corrections' gradient.
    observed = jnp.where(jnp.isfinite(noisy), noisy, centre)
    posteriors = _posteriors(mixture, observed)
    if rule == "map":
        posteriors = jax.nn.one_hot(posteriors.argmax(0), len(posteriors), axis=0, dtype=posteriors.dtype)
    if slopes is None:
        return noisy + einsum("kt,kd->td", posteriors, corrections)
    at_centre = corrections - einsum("kda,ka->kd", slopes, mixture.means[0] - centre)
    maps = jnp.concatenate([slopes, at_centre[..., None]], -1)
    vectors = extended(observed - centre)
    # Whichever is smaller is made for each frame: a blend of the matrices, or every component's correction.
    if len(maps) < len(centre):
        return noisy + (posteriors[..., None] * einsum("kda,ta->ktd", maps, vectors)).sum(0)
    return noisy + (einsum("kt,kda->tda", posteriors, maps) * vectors[:, None]).sum(-1)
