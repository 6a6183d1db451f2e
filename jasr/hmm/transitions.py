"""Graphs whose weights are parameters: building one from a matrix, and re-estimating one by EM."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jasr.hmm.all_paths import Posteriors
from jasr.hmm.graph import Graph
from jasr.numerics import safe_divide, safe_log
from jasr.sharding import for_any_arrays

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int


@for_any_arrays
def graph_from_matrix(
    transitions: Float[ArrayLike, "S S"],
    initial: Float[ArrayLike, " S"],
    final: Float[ArrayLike, " S"] | None = None,
    emissions: Int[ArrayLike, " S"] | None = None,
) -> Graph:
    """Builds a graph with an arc between every two states. It can be traced, and differentiated in every weight.

    Args:
        transitions: `transitions[a, b]` is the log weight of going from state a to state b, `[S, S]`.
        initial: The log weight of starting in each state, `[S]`.
        final: The log weight of ending in each state, `[S]`. By default, a path may end anywhere.
        emissions: The column of the scores that each state emits, `[S]`. By default, state s emits column s.

    Returns:
        The graph. A frame costs S² terms, so give a sparse matrix to `graph_from_arcs`.
    """
    matrix, initial = jnp.asarray(transitions), jnp.asarray(initial)
    if initial.ndim != 1 or matrix.shape != 2 * initial.shape:
        raise ValueError(
            f"expected transitions [S, S] and initial [S], not {matrix.shape} and {initial.shape}"
        )
    states = np.arange(len(matrix), dtype=np.int32)
    sources = (states + np.arange(1, max(2, len(states)), dtype=np.int32)[:, None]) % len(states)
    weights = jnp.where(sources == states, -jnp.inf, matrix[sources, states])
    initial = initial.astype(weights.dtype)
    final = jnp.zeros_like(initial) if final is None else jnp.asarray(final, weights.dtype)
    columns = jnp.asarray(states if emissions is None else emissions, jnp.int32)
    if not columns.shape == final.shape == initial.shape:
        raise ValueError(f"emissions {columns.shape}, initial {initial.shape} and final {final.shape} differ")
    return Graph(columns, jnp.diagonal(matrix), jnp.asarray(sources), weights, initial, final)


def _refuse_junctions(graph: Graph) -> None:
    if graph.junctions or graph.emissions.ndim != 1:
        raise ValueError("transitions need one graph with no junctions; build it with junctions=False")


@for_any_arrays
def transition_matrix(graph: Graph) -> Float[Array, "S S"]:
    """Returns the log weight of going from each state to each state, `[S, S]`, in a graph with no junctions."""
    _refuse_junctions(graph)
    targets = jnp.broadcast_to(jnp.arange(len(graph.loops)), graph.sources.shape)
    return safe_log(jnp.diag(jnp.exp(graph.loops)).at[graph.sources, targets].add(jnp.exp(graph.weights)))


@for_any_arrays
def update_transitions(
    graph: Graph,
    counts: Posteriors,
    starts: Float[Array, " S"] | None = None,
    *,
    prior: Float[ArrayLike, ""] = 0.0,
) -> Graph:
    """Re-estimates a graph's weights by maximum likelihood: the M-step of Baum-Welch for the transitions.

        P(arc) = (count(arc) + prior) / Σ (count + prior) over the arcs out of the arc's source

    An absent arc stays absent, a state that was never left keeps its weights, and the final weights do not change.

    Args:
        graph: A graph with no junctions.
        counts: The result of `forward_backward`, summed over the utterances. Only `loops` and `arcs` are read.
        starts: The expected number of paths that start in each state, `[S]`, which is the gradient of `forward` in
            `graph.initial`. With None, the initial weights do not change.
        prior: A count that is added to every arc and start that the graph has.

    Returns:
        The new graph.
    """
    _refuse_junctions(graph)
    if counts.arcs.shape != graph.weights.shape:
        raise ValueError(
            f"counts {counts.arcs.shape} do not fit weights {graph.weights.shape}; sum over the batch"
        )

    def with_prior(count: Array, weight: Array) -> Array:
        return jnp.where(weight > -jnp.inf, count + prior, 0)

    def share(count: Array, total: Array, weight: Array) -> Array:
        return jnp.where(total > 0, safe_log(safe_divide(count, total)), weight).astype(weight.dtype)

    loops = with_prior(counts.loops, graph.loops)
    arcs = with_prior(counts.arcs, graph.weights)
    leaving = loops + jax.ops.segment_sum(arcs.ravel(), graph.sources.ravel(), len(loops))
    graph = graph._replace(
        loops=share(loops, leaving, graph.loops), weights=share(arcs, leaving[graph.sources], graph.weights)
    )
    if starts is None:
        return graph
    starts = with_prior(starts, graph.initial)
    return graph._replace(initial=share(starts, starts.sum(), graph.initial))
