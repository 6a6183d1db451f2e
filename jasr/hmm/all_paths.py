"""Sums over all paths."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jasr.hmm.graph import Graph, arc_rows
from jasr.hmm.step import check_scores, propagate
from jasr.numerics import finite_or_zero, frame_mask, log_sum, safe_divide, take_rows

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int

    from jasr.hmm.graph import GivenArcs
    from jasr.numerics import Leaf

    Length = Int[ArrayLike, ""] | None


class Posteriors(NamedTuple):
    """The log total over paths, and expected counts, which are all zero if there is no path.

    `occupancy[t, j]` is the probability that frame t is emitted by column j of the scores.
    `loops` and `arcs` count the uses of `Graph.loops` and `Graph.weights`; see also `arc_counts`.
    """

    total: Float[Leaf, ""]
    occupancy: Float[Leaf, "T J"]
    loops: Float[Leaf, " S"]
    arcs: Float[Leaf, "K S"]


def forward(graph: Graph, scores: Float[Array, "T J"], length: Length = None) -> Float[Array, ""]:
    """log Σ over paths of exp(graph weights + scores), for the first `length` frames.

    The result is -inf, with gradient zero, if no path of that length joins an initial state
    to a final one. It can be differentiated to any order in the scores and the graph's weights.
    If the scores lack a column that the graph emits, it raises or, where the graph is traced, is NaN.
    """
    return _total(graph, scores, length, lambda _, arriving: arriving)


def _total(graph: Graph, scores: Array, length: Length, probe: Callable) -> Float[Array, ""]:
    """`probe` takes the states' values before and after the arcs, and stands in for the latter."""
    validity, live = check_scores(graph, scores), frame_mask(len(scores), length)
    scores = jnp.where(live[:, None], scores, 0)

    # Recomputing a step is cheaper than storing its K terms for the backward pass.
    @jax.checkpoint
    def step(values: Array, frame: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        frame_scores, is_first, is_live = frame
        arriving = probe(values, propagate(graph, values, lambda terms: (log_sum(terms), None))[0])
        updated = jnp.where(is_first, graph.initial, arriving) + take_rows(frame_scores, graph.emissions)
        peak = finite_or_zero(updated.max())
        return jnp.where(is_live, updated - peak, values), jnp.where(is_live, peak, 0)

    # Like the scores, so that under `shard_map` it varies over the same devices.
    nothing = jnp.full_like(scores, -jnp.inf, jnp.result_type(scores, graph.loops), graph.emissions.shape)
    values, peaks = jax.lax.scan(step, nothing, (scores, jnp.arange(len(scores)) == 0, live))
    return validity * (peaks.sum() + log_sum(jnp.append(values + graph.final, -jnp.inf)))


def forward_backward(graph: Graph, scores: Float[Array, "T J"], length: Length = None) -> Posteriors:
    """The E-step. Expected counts are the derivatives of `forward`, and are computed as such."""

    def total_of(scores: Array, loops: Array, weights: Array) -> Array:
        return forward(graph._replace(loops=loops, weights=weights), scores, length)

    with_counts = jax.value_and_grad(total_of, (0, 1, 2))
    total, (occupancy, loops, arcs) = with_counts(scores, graph.loops, graph.weights)
    # Rounding lets the mass drift from one over very many frames.
    return Posteriors(total, safe_divide(occupancy, occupancy.sum(-1, keepdims=True)), loops, arcs)


def arc_counts(
    graph: Graph, arcs: GivenArcs, scores: Float[Array, "T J"], length: Length = None
) -> Float[Array, " A"]:
    """Σ_t P(arc at t) = ∂ `forward` / ∂ its weight, for any of the `arcs` that the graph was built from."""
    rows = jnp.asarray(arc_rows(arcs))
    sources, targets = rows[:, :2].astype(jnp.int32).T

    def total_of(nudges: Float[Array, " A"]) -> Array:
        def nudged(values: Array, arriving: Array) -> Array:
            # To first order, a weight moves its target's sum by the arc's share of that sum.
            sums = jnp.where(jnp.isneginf(arriving), jnp.inf, arriving)[targets]
            return arriving.at[targets].add(nudges * jnp.exp(values[sources] + rows[:, 2] - sums))

        return _total(graph, scores, length, nudged)

    return jax.grad(total_of)(jnp.zeros(len(rows), jnp.result_type(scores, graph.loops)))
