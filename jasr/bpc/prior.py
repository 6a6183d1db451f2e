"""The prior over a state's biases (eqs. 7 and 8), and its finite-mixture form."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jasr.gmm import Gmm, accumulate_aligned, single_gaussians, split
from jasr.numerics import einsum, safe_divide
from jasr.sharding import for_any_arrays, scan

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int

_EM_ITERATIONS = 6
# EM needs positive variances, even where every bias is the same.
_LEAST_VARIANCE = 1e-8


def prior_moments(prior: Gmm) -> tuple[Float[Array, "J D"], Float[Array, "J D"]]:
    """The mean and variance of each state's bias."""
    mean = einsum("jm,jmd->jd", prior.weights, prior.means)
    return mean, einsum("jm,jmd->jd", prior.weights, prior.variances + (prior.means - mean[:, None]) ** 2)


def centred(gmm: Gmm, prior: Gmm) -> tuple[Gmm, Gmm]:
    """Moves the biases' mean from the prior into the mixtures. Only mean + bias matters, so no score changes."""
    mean = prior_moments(prior)[0][:, None]
    return gmm._replace(means=gmm.means + mean), prior._replace(means=prior.means - mean)


@for_any_arrays
def estimate_prior(
    biases: Float[Array, "P D"],
    frames: Float[Array, " P"],
    pair_states: Int[Array, " P"],
    state_count: int,
    *,
    components: int = 1,
    smoothing: float = 1.0,
) -> Gmm:
    """Estimates the prior over each state's bias (Jiang and Deng, 2000, eqs. 7 and 8).

    With s_p the share of a state's frames that belong to pair p, a prior of one component has

        mean = Σ_p s_p b_p
        variance = Σ_p s_p (b_p - mean)²

    A prior of more components is fitted by EM.

    Args:
        biases: Each pair's bias, `[P, D]`.
        frames: Each pair's number of frames, `[P]`.
        pair_states: The tied state of each pair, `[P]`.
        state_count: The number of tied states J.
        components: The most components M in a state's prior.
        smoothing: Adds to each state this many conditions' worth of the variance pooled over all states. Without
            smoothing, a state that was seen under one condition gets a variance of zero. With zero smoothing and
            one component, the result is exactly the paper's.

    Returns:
        The prior, as a `gmm.Gmm` with means of shape `[J, components, D]`.
    """
    by_state = functools.partial(jax.ops.segment_sum, segment_ids=pair_states, num_segments=state_count)
    totals = by_state(frames)
    shares = safe_divide(frames, totals[pair_states])
    biases = jnp.where(frames[:, None] > 0, biases, 0)
    means = by_state(shares[:, None] * biases)
    variances = by_state(shares[:, None] * (biases - means[pair_states]) ** 2)
    # Each state's effective number of conditions: how many of equal size would be as informative.
    conditions = safe_divide(jnp.ones_like(totals), by_state(shares**2))
    freedom = jnp.maximum(conditions - 1, 0)[:, None]
    usual = safe_divide((freedom * variances).sum(0), freedom.sum())
    variances += safe_divide(jnp.full_like(freedom, smoothing), freedom + smoothing) * (usual - variances)
    if components == 1:
        return single_gaussians(means, variances)
    variances = jnp.maximum(variances, _LEAST_VARIANCE)
    sizes = jnp.clip(jnp.round(conditions / 2), 1, components).astype(jnp.int32)

    def iterate(prior: Gmm, iteration: Array) -> tuple[Gmm, None]:
        splits = jnp.where(iteration % _EM_ITERATIONS == 0, sizes, 0)
        prior = split(prior, splits, jax.random.key(iteration))
        stats = accumulate_aligned(prior, biases, pair_states, shares * conditions[pair_states])
        counts = stats.counts[..., None]
        shift = safe_divide(stats.first, counts)
        # A pseudo-count of one, at the state's overall variance, keeps a component from collapsing onto one bias.
        spread = (jnp.maximum(stats.second - shift * stats.first, 0) + variances[:, None]) / (counts + 1)
        fractions = safe_divide(stats.counts, conditions[:, None])
        weights = jnp.where(totals[:, None] > 0, fractions, prior.weights)
        return Gmm(weights, prior.means + shift, spread), None

    iterations = jnp.arange(_EM_ITERATIONS * (components - 1).bit_length())
    return scan(iterate, single_gaussians(means, variances, components), iterations)[0]
