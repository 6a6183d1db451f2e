"""A joint prior, beyond the paper: the states' biases under one condition are correlated.

The bias of state j is V_j z plus a residual that belongs to the state. The R factors z ~ N(0, I) are shared by all
states under one condition, as in eigenvoices (Kuhn et al., 2000). The V_j are the loadings.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jasr.adaptation.elimination import invert_symmetric
from jasr.bpc.biases import BiasStats, estimate_biases
from jasr.gmm import Gmm
from jasr.numerics import einsum, safe_divide
from jasr.sharding import scan

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int

    from jasr.numerics import Leaf

# `_RIDGE` shrinks each loading as that many frames of zero bias would. A (state, condition) pair counts for at most
# `_MOST_FRAMES`, since its residual could explain any number. Both were chosen on held-out speechocean762 speakers.
_RIDGE, _MOST_FRAMES = 30.0, 10.0


def with_factor_variance(gmm: Gmm, loadings: Float[Leaf, "J D R"] | None) -> Gmm:
    """Adds the factors' variance to the mixtures, for a search that draws new factors at every frame."""
    return gmm if loadings is None else gmm._replace(variances=gmm.variances + (loadings**2).sum(-1)[:, None])


def log_factor_expectation(
    loadings: Float[Array, "N D R"], precisions: Float[Array, "N D"], pulls: Float[Array, "N D"]
) -> Float[Array, ""]:
    """Integrates out the factors z: log E_z Π_n exp(pull · V z - precision · (V z)² / 2)."""
    rows = loadings.reshape(-1, loadings.shape[-1])
    pull = einsum("n,nr->r", pulls.ravel(), rows)
    precision = jnp.eye(len(pull)) + einsum("nr,ns->rs", rows * precisions.reshape(-1, 1), rows)
    covariance, pivots = invert_symmetric(precision)
    return (einsum("r,rs,s->", pull, covariance, pull) - jnp.log(pivots).sum()) / 2


def factor_update(
    stats: BiasStats,
    pair_states: Int[Array, " P"],
    pair_conditions: Int[Array, " P"],
    factors: Float[Array, "C R"],
    state_count: int,
    *,
    shrinkage: float = 0.0,
    iterations: int = 4,
) -> tuple[Float[Array, "J D R"], Float[Array, "C R"], Float[Array, "P D"]]:
    """Estimates loadings and each condition's factors in turn, by least squares. Also returns each pair's residual.

    Start `factors` at random. They are returned whitened over the conditions that occur. `shrinkage` shrinks the
    residuals as in `estimate_biases`.
    """
    rank, count = factors.shape[1], len(factors)
    by_state = functools.partial(jax.ops.segment_sum, segment_ids=pair_states, num_segments=state_count)
    by_condition = functools.partial(jax.ops.segment_sum, segment_ids=pair_conditions, num_segments=count)
    precisions, pulls = (sums / (1 + stats.frames[:, None] / _MOST_FRAMES) for sums in stats[1:])
    per_frame = safe_divide(by_state(stats.precisions), by_state(stats.frames)[:, None])
    ridges = jnp.where(per_frame > 0, _RIDGE * per_frame, 1)
    occurs = by_condition(stats.frames) > 0

    def whitened(factors: Array) -> Array:
        factors = jnp.where(occurs[:, None], factors, 0)
        # Adding a small diagonal keeps the scatter invertible when there are fewer conditions than factors.
        scatter = einsum("cr,cs->rs", factors, factors) / jnp.maximum(occurs.sum(), 1)
        root = jnp.linalg.cholesky(scatter + (1e-4 * scatter.diagonal().max() + 1e-20) * jnp.eye(rank))
        return jax.scipy.linalg.solve_triangular(root, factors.T, lower=True).T

    def loadings_for(factors: Array) -> Array:
        pair_factors = factors[pair_conditions]

        def of_dimension(column: tuple[Array, Array, Array]) -> Array:
            precision, pull, ridge = column
            scatter = by_state((precision[:, None] * pair_factors)[..., None] * pair_factors[:, None])
            normal = scatter + ridge[:, None, None] * jnp.eye(rank)
            return einsum("jrs,js->jr", invert_symmetric(normal)[0], by_state(pull[:, None] * pair_factors))

        return jax.lax.map(of_dimension, (precisions.T, pulls.T, ridges.T)).swapaxes(0, 1)

    def iterate(factors: Array, _: None) -> tuple[Array, None]:
        loadings = loadings_for(factors)[pair_states]
        scatter = by_condition(einsum("pdr,pds->prs", loadings * precisions[..., None], loadings))
        covariance = invert_symmetric(jnp.eye(rank) + scatter)[0]
        pull = by_condition(einsum("pdr,pd->pr", loadings, pulls))
        return whitened(einsum("crs,cs->cr", covariance, pull)), None

    factors, _ = scan(iterate, whitened(factors), length=iterations)
    loadings = loadings_for(factors)
    explained = einsum("pdr,pr->pd", loadings[pair_states], factors[pair_conditions])
    unexplained = stats._replace(pulls=stats.pulls - stats.precisions * explained)
    return loadings, factors, estimate_biases(unexplained, shrinkage=shrinkage)
