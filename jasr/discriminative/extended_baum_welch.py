"""The extended Baum-Welch update and I-smoothing: eqs. 2 to 6 of Chen, Lee and Jang (2008)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jasr.gmm import Gmm, Stats, UpdateInfo
from jasr.gmm.update import finish_update
from jasr.numerics import safe_divide

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float

_WEIGHT_ITERATIONS = 50


def model_stats(prior: Gmm, about: Gmm) -> Stats:
    """Expresses a model as statistics, so that `ebw_update` can smooth towards the model.

    Args:
        prior: The mixtures to smooth towards, such as an MLLR and MAP adapted model.
        about: The mixtures that are being updated, of equal shape. The statistics are taken about their means.

    Returns:
        The expected `gmm.Stats` of one frame per state drawn from `prior`.
    """
    counts, shift = prior.weights[..., None], prior.means - about.means
    return Stats(prior.weights, counts * shift, counts * (prior.variances + shift**2), jnp.zeros(()))


def i_smooth(numerator: Stats, prior: Stats, tau: Float[ArrayLike, "*#J K"]) -> Stats:
    """Adds `tau` frames of `prior` to each Gaussian. The prior is maximum-likelihood statistics, or `model_stats`."""
    scale = safe_divide(jnp.broadcast_to(tau, prior.counts.shape), prior.counts)
    return numerator._replace(
        counts=numerator.counts + scale * prior.counts,
        first=numerator.first + scale[..., None] * prior.first,
        second=numerator.second + scale[..., None] * prior.second,
    )


def _least_constant(gmm: Gmm, difference: Stats) -> Float[Array, "J K"]:
    """The D past which every variance is positive: the larger root of (s + D σ²)(n + D) = f²."""
    counts, second = difference.counts[..., None], difference.second / gmm.variances
    root = jnp.sqrt((second - counts) ** 2 + 4 * difference.first**2 / gmm.variances)
    return ((root - second - counts) / 2).max(-1)


def _weights(
    old: Float[Array, "J K"], numerator: Float[Array, "J K"], denominator: Float[Array, "J K"]
) -> Array:
    """Povey's iteration for the maximum of Σ_k (num_k log w_k - den_k w_k / old_k)."""
    costs = safe_divide(denominator, old)
    slack = costs.max(1, keepdims=True) - costs

    def improve(weights: Array, _: None) -> tuple[Array, None]:
        mass = numerator + slack * weights
        total = mass.sum(1, keepdims=True)
        return jnp.where(total > 0, safe_divide(mass, total), old), None

    return jax.lax.scan(improve, jnp.asarray(old), length=_WEIGHT_ITERATIONS)[0]


def ebw_update(
    gmm: Gmm,
    numerator: Stats,
    denominator: Stats,
    prior: Stats | None = None,
    *,
    tau: Float[ArrayLike, "*#J K"] = 0.0,
    e: Float[ArrayLike, ""] = 2.0,
    least_d: Float[ArrayLike, ""] = 0.0,
    weight_tau: Float[ArrayLike, ""] = 10.0,
    variance_floor: Float[ArrayLike, "*#D"] = 0.0,
) -> tuple[Gmm, UpdateInfo]:
    """Updates the mixtures by one step of extended Baum-Welch (Chen, Lee and Jang, 2008, eqs. 2 to 6).

    I-smoothing first adds `tau` frames of `prior` to the numerator. Then, with n, f and s the counts, first and
    second moments of the numerator minus those of the denominator:

        μ_new = μ + f / (n + D)
        σ²_new = (s + D σ²) / (n + D) - (μ_new - μ)²

    Each Gaussian's smoothing constant D is the largest of three values: `e` times its denominator count, twice the
    least value that keeps its variances positive, and `least_d`. A Gaussian with no counts on either side keeps its
    mean and variance.

    Args:
        gmm: The mixtures, with means of shape `[J, K, D]`.
        numerator: The numerator statistics, gathered with `gmm`.
        denominator: The denominator statistics, gathered with `gmm`.
        prior: What to smooth towards: maximum-likelihood statistics gathered with `gmm`, or `model_stats`.
        tau: The frames of I-smoothing, as a scalar or for each Gaussian, `[J, K]`. A value above zero needs a
            `prior`.
        e: The factor E on the denominator count. A larger value gives smaller steps.
        least_d: The least smoothing constant.
        weight_tau: Holds each state's weights near their old values, with the strength of this many frames.
        variance_floor: The least variance, as a scalar or for each dimension.

    Returns:
        The new mixtures, and a `gmm.UpdateInfo` whose `frames` is the numerator's total count.
    """
    if prior is None and isinstance(tau, int | float) and tau:
        raise ValueError(f"tau is {tau}, but there is no prior to smooth towards")
    seen = (numerator.counts > 0) | (denominator.counts > 0)
    smoothed = numerator if prior is None else i_smooth(numerator, prior, jnp.where(seen, tau, 0))
    difference: Stats = jax.tree.map(jnp.subtract, smoothed, denominator)
    constant = jnp.maximum(jnp.maximum(e * denominator.counts, 2 * _least_constant(gmm, difference)), least_d)
    counts = (difference.counts + constant)[..., None]
    shift = safe_divide(difference.first, counts)
    variances = safe_divide(difference.second + constant[..., None] * gmm.variances, counts) - shift**2
    weights = _weights(gmm.weights, numerator.counts + weight_tau * gmm.weights, denominator.counts)
    proposed = Gmm(jnp.where(seen.any(1, keepdims=True), weights, gmm.weights), gmm.means + shift, variances)
    # A single frame, or rounding in a tiny count, gives almost zero variance. Such a Gaussian is not moved.
    sound = (variances > 1e-4 * gmm.variances).all(-1)
    new, info = finish_update(gmm, proposed, difference, seen & sound, variance_floor)
    return new, info._replace(frames=numerator.counts.sum())
