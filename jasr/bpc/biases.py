"""A bias for each pair of tied state and condition that occurs, and the compact model (eqs. 3 to 6)."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jasr.gmm import em_update
from jasr.gmm.mixture import Gmm, quadratic_form
from jasr.gmm.statistics import accumulate_aligned, as_blocks, block_responsibilities
from jasr.numerics import einsum, safe_divide
from jasr.sharding import for_any_arrays, scan

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int

    from jasr.numerics import Leaf


class BiasStats(NamedTuple):
    """The statistics of the bias of each pair of tied state and condition. Batches can be added.

    Below, ξ is a Gaussian's posterior for frame x, m is its mean, and r is its precision (one over its variance).

    Attributes:
        frames: Each pair's number of frames, `[P]`.
        precisions: Σ ξ r, the denominator of eq. 3, `[P, D]`.
        pulls: Σ ξ r (x - m), the numerator of eq. 3, `[P, D]`.
    """

    frames: Float[Leaf, " P"]
    precisions: Float[Leaf, "P D"]
    pulls: Float[Leaf, "P D"]


class CompactInfo(NamedTuple):
    """Diagnostics of `train_compact`.

    Attributes:
        frames: Each pair's number of frames, `[P]`, as `estimate_prior` needs it.
        log_likelihoods: The log likelihood in each iteration, after its update of the biases, `[iterations]`.
    """

    frames: Float[Leaf, " P"]
    log_likelihoods: Float[Leaf, " iterations"]


@for_any_arrays
def accumulate_biases(
    gmm: Gmm,
    biases: Float[Array, "P D"],
    features: Float[Array, "G D"] | Float[Array, "G L D"],
    states: Int[Array, " G"],
    pairs: Int[Array, " G"] | Int[Array, "G L"],
    weights: Float[Array, " G"] | Float[Array, "G L"] | None = None,
) -> BiasStats:
    """Accumulates the statistics for `estimate_biases` from aligned frames.

    Args:
        gmm: The compact mixtures, with means of shape `[J, K, D]`.
        biases: The current biases, `[P, D]`. They are subtracted from the frames to compute the Gaussians'
            posteriors.
        features: Single frames, `[G, D]`, or blocks of L frames, `[G, L, D]`, as for `gmm.accumulate_aligned`.
        states: The tied state of each frame or block, `[G]`.
        pairs: Each frame's row of `biases`, `[G]` or `[G, L]`.
        weights: Each frame's weight, `[G]` or `[G, L]`. The default is one. Frames of weight zero, or of state -1,
            are padding.

    Returns:
        The `BiasStats`.
    """
    features, weights = as_blocks(gmm, features, states, weights)
    pairs = pairs.reshape(weights.shape)
    form, dim = quadratic_form(gmm), features.shape[-1]
    shifts = jnp.asarray(biases)[pairs]
    shares, expanded, _ = block_responsibilities(form, features - shifts, states, weights)
    # `form.slopes` holds [r (m - centre), -r/2], so one weighted sum of it gives both statistics.
    slopes = einsum("kgl,gkd->gld", shares, form.slopes[states])
    precisions = -2 * slopes[..., dim:]
    pulls = precisions * (expanded[..., :dim] + shifts) - slopes[..., :dim]
    per_frame = weights.ravel(), precisions.reshape(-1, dim), pulls.reshape(-1, dim)
    return BiasStats(*(jax.ops.segment_sum(field, pairs.ravel(), len(biases)) for field in per_frame))


def estimate_biases(stats: BiasStats, *, shrinkage: float = 0.0) -> Float[Array, "P D"]:
    """Estimates the bias of each pair of tied state and condition (Jiang and Deng, 2000, eq. 3).

        b = frames / (frames + shrinkage) × Σ ξ r (x - m) / Σ ξ r

    Args:
        stats: Statistics from `accumulate_biases`.
        shrinkage: Adds this many frames of zero bias to each pair, which steadies the pairs with little data. Zero
            gives the paper's estimate.

    Returns:
        The biases, `[P, D]`.
    """
    kept = safe_divide(stats.frames, stats.frames + shrinkage)
    return kept[:, None] * safe_divide(stats.pulls, stats.precisions)


@for_any_arrays
def train_compact(
    gmm: Gmm,
    features: Float[Array, "T D"],
    pairs: Int[Array, " T"],
    pair_states: Int[Array, " P"],
    weights: Float[Array, " T"] | None = None,
    *,
    iterations: int = 10,
    shrinkage: float = 0.0,
    variance_floor: Float[ArrayLike, "*#D"] | None = None,
) -> tuple[tuple[Gmm, Float[Array, "P D"]], CompactInfo]:
    """Trains a compact model, by estimating biases and mixtures in turn (Jiang and Deng, 2000, eqs. 3 to 6).

    Each iteration estimates the biases of all states, subtracts them from the frames, and updates the mixtures by
    `gmm.em_update`. Without `shrinkage`, the likelihood cannot fall.

    Args:
        gmm: The mixtures to start from, with means of shape `[J, K, D]`.
        features: The frames, `[T, D]`.
        pairs: The pair of tied state and condition that each frame belongs to, `[T]`.
        pair_states: The tied state of each pair, `[P]`.
        weights: Each frame's weight, `[T]`. The default is one, and frames of weight zero are padding.
        iterations: The number of iterations.
        shrinkage: The frames of zero bias that are added to each pair, as in `estimate_biases`.
        variance_floor: The least variance, as in `gmm.em_update`.

    Returns:
        `((gmm, biases), info)`: the compact mixtures, the biases `[P, D]`, and a `CompactInfo`.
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
    (gmm, biases), (frames, log_likelihoods) = scan(iterate, (gmm, none), length=iterations)
    return (gmm, biases), CompactInfo(frames[-1], log_likelihoods)
