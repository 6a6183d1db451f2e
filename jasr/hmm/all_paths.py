"""Sums over all paths."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jasr.hmm.graph import Graph
from jasr.hmm.step import check_scores, propagate
from jasr.numerics import finite_or_zero, frame_mask, log_sum, safe_divide, take_rows

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int

    from jasr.numerics import Leaf


class Posteriors(NamedTuple):
    """The log total over paths, and expected counts, which are all zero if there is no path.

    `occupancy[t, j]` is the probability that frame t is emitted by column j of the scores.
    `loops` and `arcs` count the uses of `Graph.loops` and `Graph.weights`.
    """

    total: Float[Leaf, ""]
    occupancy: Float[Leaf, "T J"]
    loops: Float[Leaf, " S"]
    arcs: Float[Leaf, "K S"]


def forward(
    graph: Graph, scores: Float[Array, "T J"], length: Int[ArrayLike, ""] | None = None
) -> Float[Array, ""]:
    """log Σ over paths of exp(graph weights + scores), for the first `length` frames.

    The result is -inf, with gradient zero, if no path of that length joins an initial state
    to a final one. It can be differentiated to any order in the scores and the graph's weights.
    """
    check_scores(graph, scores)
    live = frame_mask(len(scores), length)
    scores = jnp.where(live[:, None], scores, 0)

    # Recomputing a step is cheaper than storing its K terms for the backward pass.
    @jax.checkpoint
    def step(values: Array, frame: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        frame_scores, is_first, is_live = frame
        arriving, _ = propagate(graph, values, lambda terms: (log_sum(terms), None))
        updated = jnp.where(is_first, graph.initial, arriving) + take_rows(frame_scores, graph.emissions)
        peak = finite_or_zero(updated.max())
        return jnp.where(is_live, updated - peak, values), jnp.where(is_live, peak, 0)

    nothing = jnp.full(len(graph.emissions), -jnp.inf, jnp.result_type(scores, graph.loops))
    values, peaks = jax.lax.scan(step, nothing, (scores, jnp.arange(len(scores)) == 0, live))
    return peaks.sum() + log_sum(jnp.append(values + graph.final, -jnp.inf))


def forward_backward(
    graph: Graph, scores: Float[Array, "T J"], length: Int[ArrayLike, ""] | None = None
) -> Posteriors:
    """The E-step. Expected counts are the derivatives of `forward`, and are computed as such."""

    def total_of(scores: Array, loops: Array, weights: Array) -> Array:
        return forward(graph._replace(loops=loops, weights=weights), scores, length)

    total, (occupancy, loops, arcs) = jax.value_and_grad(total_of, (0, 1, 2))(
        scores, graph.loops, graph.weights
    )
    # Rounding lets the mass drift from one over very many frames.
    return Posteriors(total, safe_divide(occupancy, occupancy.sum(-1, keepdims=True)), loops, arcs)
