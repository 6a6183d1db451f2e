"""Sufficient statistics of the mixtures, from soft or hard assignments of frames to states."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jasr.gmm import mixture
from jasr.gmm.mixture import Gmm, Quadratic, component_scores, powers, quadratic_form
from jasr.numerics import MOST_UNROLLED, einsum, exact_if, finite_or_zero, safe_divide, safe_log
from jasr.sharding import for_any_arrays

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int

    from jasr.numerics import Leaf


class Stats(NamedTuple):
    """The sufficient statistics of the mixtures, where γ is a Gaussian's occupancy of frame x.

    The sums are taken about the means μ of the model that gathered them, which keeps them accurate in float32.
    Statistics that were gathered with one model can be added: `jax.tree.map(jnp.add, a, b)`.

    Attributes:
        counts: Σ γ, `[J, K]`.
        first: Σ γ (x - μ), `[J, K, D]`.
        second: Σ γ (x - μ)², `[J, K, D]`.
        log_likelihood: Σ γ log p(x | state), over all frames and Gaussians.
    """

    counts: Float[Leaf, "J K"]
    first: Float[Leaf, "J K D"]
    second: Float[Leaf, "J K D"]
    log_likelihood: Float[Leaf, ""]


def shift_origin(stats: Stats, shift: Float[Array, "J K D"]) -> Stats:
    """Converts statistics about the means μ into statistics about μ + shift."""
    first = stats.first - stats.counts[..., None] * shift
    return stats._replace(first=first, second=stats.second - shift * (stats.first + first))


def responsibilities(
    scores: Float[Array, "K *rest"], occupancy: Float[Array, "*rest"]
) -> tuple[Float[Array, "K *rest"], Float[Array, ""]]:
    # XLA fuses and vectorises the sums over components if they are unrolled.
    is_short = len(scores) <= MOST_UNROLLED
    peak = finite_or_zero(functools.reduce(jnp.maximum, scores) if is_short else scores.max(0))
    likelihoods = jnp.exp(scores - peak)
    total = functools.reduce(jnp.add, likelihoods) if is_short else likelihoods.sum(0)
    log_likelihood = (occupancy * jnp.where(occupancy == 0, 0, peak + safe_log(total))).sum()
    return likelihoods * safe_divide(occupancy, total), log_likelihood


def about_means(
    gmm: Gmm, centre: Float[Array, " D"], counts: Float[Array, "J K"], sums: Array, log_likelihood: Array
) -> Stats:
    first, second = jnp.split(sums, 2, axis=-1)
    return shift_origin(Stats(counts, first, second, log_likelihood), gmm.means - centre)


def _exact_stats(state: Gmm, features: Float[Array, "T D"], weights: Float[Array, " T"]) -> Stats:
    """One state's statistics, computed from each frame's difference to each mean."""
    features = jnp.where(weights[:, None] != 0, features, state.means[0])
    shares, log_likelihood = responsibilities(mixture.exact_scores(state, features), weights)
    first, second = (einsum("kt,ktd->kd", shares, (features - state.means[:, None]) ** n) for n in (1, 2))
    return Stats(shares.sum(1), first, second, log_likelihood)


def _mended(gmm: Gmm, stats: Stats, states: Int[Array, " G"], of_blocks: Callable[[Gmm], Stats]) -> Stats:
    """Recomputes `stats` exactly if rounding spoiled them, as a tiny variance in the model or in the data can."""
    counts = abs(stats.counts[..., None])
    expanded = counts * (gmm.means - mixture.centre_of(gmm)) ** 2
    # A tiny `second` signals cancellation only with enough frames, since a few may lie at the mean by chance.
    cancelled = (counts >= 10) & (expanded > mixture.MOST_LOST * abs(stats.second))

    def exact() -> Stats:
        *sums, totals = of_blocks(Gmm(*(jnp.asarray(field)[states] for field in gmm)))
        return Stats._make([*(jax.ops.segment_sum(each, states, len(counts)) for each in sums), totals.sum()])

    return exact_if(mixture.far_from_centre(gmm) | cancelled, exact, lambda: stats)


@for_any_arrays
def accumulate(gmm: Gmm, features: Float[Array, "T D"], occupancy: Float[Array, "T J"]) -> Stats:
    """Accumulates the mixtures' statistics from soft assignments of frames to states.

    A state's occupancy is shared among its Gaussians by their posteriors:

        γ[t, j, k] = occupancy[t, j] × P(k | x_t, state j)

    Args:
        gmm: The mixtures, with means of shape `[J, K, D]`.
        features: The frames, `[T, D]`.
        occupancy: The probability of each state at each frame, `[T, J]`, as `hmm.forward_backward` gives it. A
            frame whose row is all zero is padding, and its features may hold anything.

    Returns:
        The `Stats`, for `em_update` or an adaptation method.
    """
    if occupancy.shape != (len(features), len(gmm.weights)):
        shapes = f"features {features.shape} and means {gmm.means.shape}"
        raise ValueError(f"occupancy {occupancy.shape} does not fit {shapes}")
    form = quadratic_form(gmm)
    features = jnp.where((occupancy != 0).any(-1, keepdims=True), features, form.centre)
    shares, log_likelihood = responsibilities(component_scores(form, features), occupancy.T)
    # With a column of ones appended, the matmul that gives the sums also gives the counts.
    rows = jnp.pad(powers(features, form.centre), ((0, 0), (0, 1)), constant_values=1)
    sums = einsum("kjt,td->kjd", shares, rows).swapaxes(0, 1)
    stats = about_means(gmm, form.centre, sums[..., -1], sums[..., :-1], log_likelihood)
    of_state = jax.checkpoint(lambda block: _exact_stats(block[0], features, block[1]))
    return _mended(gmm, stats, jnp.arange(len(sums)), lambda rows: jax.lax.map(of_state, (rows, occupancy.T)))


def block_responsibilities(
    form: Quadratic,
    features: Float[Array, "G L D"],
    states: Int[Array, " G"],
    weights: Float[Array, "G L"],
    expand: Callable = powers,
) -> tuple[Float[Array, "K G L"], Float[Array, "G L 2*D"], Float[Array, ""]]:
    """Returns each component's share of each frame's weight, the frames' `powers`, and the total log likelihood."""
    expanded = expand(jnp.where(weights[..., None] != 0, features, form.centre), form.centre)
    scores = einsum("gkd,gld->gkl", form.slopes[states], expanded) + form.intercepts[states][..., None]
    shares, log_likelihood = responsibilities(scores.swapaxes(0, 1), weights)
    return shares, expanded, log_likelihood


@for_any_arrays
def accumulate_aligned(
    gmm: Gmm,
    features: Float[Array, "G D"] | Float[Array, "G L D"],
    states: Int[Array, " G"],
    weights: Float[Array, " G"] | Float[Array, "G L"] | None = None,
) -> Stats:
    """Accumulates the mixtures' statistics from frames whose states are known.

    Each frame is scored against only the K Gaussians of its state. Frames of weight zero or of state -1 are
    padding, and may hold anything.

    Args:
        gmm: The mixtures, with means of shape `[J, K, D]`.
        features: One frame for each entry of `states`, `[G, D]`, or a block of L frames for each entry,
            `[G, L, D]`. Blocks are much faster.
        states: The tied state of each frame or block, `[G]`.
        weights: Each frame's weight, `[G]` or `[G, L]`. The default is one.

    Returns:
        The `Stats`, for `em_update` or an adaptation method.
    """
    blocks = as_blocks(gmm, features, states, weights)

    def of_blocks(rows: Gmm) -> Stats:
        size = 1024 // max(1, blocks[0].shape[1]) + 1
        return jax.lax.map(lambda block: _exact_stats(*block), (rows, *blocks), batch_size=size)

    return _mended(gmm, accumulate_blocks(gmm, features, states, weights), states, of_blocks)


def as_blocks(gmm: Gmm, features: Array, states: Array, weights: Array | None) -> tuple[Array, Array]:
    if weights is None:
        weights = jnp.ones(features.shape[:-1], gmm.means.dtype)
    if features.ndim == 2:
        features, weights = features[:, None], weights[:, None]
    return features, jnp.where(states[:, None] >= 0, weights, 0)


@for_any_arrays
def accumulate_blocks(
    gmm: Gmm, features: Float[Array, "G *L D"], states: Int[Array, " G"], weights: Array | None = None
) -> Stats:
    """`accumulate_aligned` without the exact fallback, to compile faster. The variances must not be tiny."""
    form = quadratic_form(gmm)
    features, weights = as_blocks(gmm, features, states, weights)
    shares, expanded, log_likelihood = block_responsibilities(form, features, states, weights)
    counts = jax.ops.segment_sum(shares.sum(-1).T, states, len(gmm.weights))
    sums = jax.ops.segment_sum(einsum("kgl,gld->gkd", shares, expanded), states, len(gmm.weights))
    return about_means(gmm, form.centre, counts, sums, log_likelihood)
