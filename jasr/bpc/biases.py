"""A bias for each pair of tied state and condition that occurs, and the compact model (eqs. 3 to 6)."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jasr.gmm import em_update
from jasr.gmm.mixture import Gmm, quadratic_form
from jasr.gmm.statistics import accumulate_aligned, block_responsibilities
from jasr.numerics import einsum, safe_divide

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int

    from jasr.numerics import Leaf


class BiasStats(NamedTuple):
    """Per pair: its frames, and eq. 3's denominator Σξr and numerator Σξr(x - m). They add over batches."""

    frames: Float[Leaf, " P"]
    precisions: Float[Leaf, "P D"]
    pulls: Float[Leaf, "P D"]


class CompactInfo(NamedTuple):
    """Each pair's frames, and the log likelihood after each iteration's biases."""

    frames: Float[Leaf, " P"]
    log_likelihoods: Float[Leaf, " iterations"]


def accumulate_biases(
    gmm: Gmm,
    biases: Float[Array, "P D"],
    features: Float[Array, "G D"] | Float[Array, "G L D"],
    states: Int[Array, " G"],
    pairs: Int[Array, " G"] | Int[Array, "G L"],
    weights: Float[Array, " G"] | Float[Array, "G L"] | None = None,
) -> BiasStats:
    """From aligned frames, laid out as for `gmm.accumulate_aligned`. `pairs` gives each one's row of `biases`."""
    if weights is None:
        weights = jnp.ones(features.shape[:-1], gmm.means.dtype)
    if features.ndim == 2:
        features, pairs, weights = features[:, None], pairs[:, None], weights[:, None]
    form, dim = quadratic_form(gmm), features.shape[-1]
    shifts = jnp.asarray(biases)[pairs]
    shares, expanded, _ = block_responsibilities(form, features - shifts, states, weights)
    # The slopes are r(m - centre) and -r/2.
    slopes = einsum("kgl,gkd->gld", shares, form.slopes[states])
    precisions = -2 * slopes[..., dim:]
    pulls = precisions * (expanded[..., :dim] + shifts) - slopes[..., :dim]
    per_frame = weights.ravel(), precisions.reshape(-1, dim), pulls.reshape(-1, dim)
    return BiasStats(*(jax.ops.segment_sum(field, pairs.ravel(), len(biases)) for field in per_frame))


def estimate_biases(stats: BiasStats, *, shrinkage: float = 0.0) -> Float[Array, "P D"]:
    """Eq. 3. `shrinkage` adds that many frames of no bias to each pair, which steadies the thin ones."""
    kept = safe_divide(stats.frames, stats.frames + shrinkage)
    return kept[:, None] * safe_divide(stats.pulls, stats.precisions)


def train_compact(
    gmm: Gmm,
    features: Float[Array, "T D"],
    pairs: Int[Array, " T"],
    pair_states: Int[Array, " P"],
    weights: Float[Array, " T"] | None = None,
    *,
    iterations: int = 10,
    shrinkage: float = 0.0,
    variance_floor: Float[ArrayLike, "*#D"] = 1e-3,
) -> tuple[tuple[Gmm, Float[Array, "P D"]], CompactInfo]:
    """Biases and mixtures in turn, for all states at once. Without `shrinkage` the likelihood cannot fall.

    Frame t belongs to pair `pairs[t]`, whose tied state is in `pair_states`. Frames of weight zero are padding.
    """
    states = jnp.asarray(pair_states)[pairs]

    def iterate(carry: tuple[Gmm, Array], _: None) -> tuple[tuple[Gmm, Array], tuple[Array, Array]]:
        gmm, biases = carry
        bias_stats = accumulate_biases(gmm, biases, features, states, pairs, weights)
        biases = estimate_biases(bias_stats, shrinkage=shrinkage)
        stats = accumulate_aligned(gmm, features - biases[pairs], states, weights)
        gmm = em_update(gmm, stats, variance_floor=variance_floor)[0]
        return (gmm, biases), (bias_stats.frames, stats.log_likelihood)

    none = jnp.zeros((len(pair_states), features.shape[1]), gmm.means.dtype)
    (gmm, biases), (frames, log_likelihoods) = jax.lax.scan(iterate, (gmm, none), length=iterations)
    return (gmm, biases), CompactInfo(frames[-1], log_likelihoods)
