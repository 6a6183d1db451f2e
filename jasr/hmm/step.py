"""One frame of the forward or Viterbi recursion, in any semiring: `times` extends paths and `combine` merges them."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp

from jasr.hmm.graph import Graph, Junctions
from jasr.numerics import MOST_UNROLLED, take_rows

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float

    Values = Float[Array, "S *batch"]
    Times = Callable[[Array, Array], Array]

Choice = TypeVar("Choice")
Combine = Callable[[list[Any]], tuple[Any, Choice]]


def per_element(weights: Float[ArrayLike, "*shape"], values: Values) -> Array:
    """Lets a graph's weights broadcast over the trailing axes of `values`."""
    return jnp.expand_dims(weights, tuple(range(1 - values.ndim, 0)))


def _arriving(
    pool: Float[Array, "nodes *batch"], arcs: Junctions, times: Times
) -> list[Float[Array, "N *batch"]]:
    sources, weights = jnp.asarray(arcs.sources), per_element(arcs.weights, pool)
    if len(sources) > MOST_UNROLLED:
        return list(times(take_rows(pool, sources), weights))
    return [times(take_rows(pool, row), weight) for row, weight in zip(sources, weights)]


def empty_pool(graph: Graph, values: Values) -> Float[Array, "nodes *batch"]:
    """Allocates the pool: an array with a row for every state and every junction."""
    junction_count = sum(layer.sources.shape[1] for layer in graph.junctions)
    return jnp.pad(values, [(0, junction_count)] + [(0, 0)] * (values.ndim - 1))


def propagate_in(
    pool: Float[Array, "nodes *batch"],
    graph: Graph,
    values: Values,
    combine: Combine[Choice],
    times: Times = jnp.add,
) -> tuple[Values, list[Choice], Float[Array, "nodes *batch"]]:
    """As `propagate`, but reuses and returns `pool`, so that a loop over frames allocates it only once."""
    choices, offset = [], len(values)
    nodes = jax.lax.dynamic_update_slice_in_dim(pool, values, 0, 0) if graph.junctions else values
    for layer in graph.junctions:
        merged, choice = combine(_arriving(nodes, layer, times))
        nodes = pool = jax.lax.dynamic_update_slice_in_dim(nodes, merged, offset, 0)
        offset += len(merged)
        choices.append(choice)
    staying = times(values, per_element(graph.loops, values))
    merged, choice = combine([staying, *_arriving(nodes, Junctions(graph.sources, graph.weights), times)])
    return merged, [*choices, choice], pool


def propagate(graph: Graph, values: Values, combine: Combine[Choice]) -> tuple[Values, list[Choice]]:
    """Carries the states' values over the arcs. Returns the new values, and what `combine` chose at each layer.

    The choices for the junctions' layers come first, and the choice for the states comes last. A state's first
    candidate is its self-loop. Utterances that share the graph are the last axis, which turns each
    gather into a vector copy.
    """
    return propagate_in(empty_pool(graph, values), graph, values, combine, jnp.add)[:2]


def check_scores(graph: Graph, scores: Float[Array, "T J"]) -> Float[ArrayLike, ""]:
    """Checks that the scores have every column that the graph emits, since a gather would not complain.

    A traced graph cannot raise an error, so the caller must multiply its result by the value returned: 1 or NaN.
    """
    if hasattr(graph, "graph"):
        raise ValueError(f"expected an hmm.Graph, not a {type(graph).__name__}; give its `.graph`")
    if scores.ndim != 2 or graph.emissions.ndim != 1:
        shapes = f"{scores.shape} and {graph.emissions.shape}"
        raise ValueError(f"expected scores [T, J] and emissions [S], not {shapes}; batch with jax.vmap")
    if isinstance(graph.emissions, jax.core.Tracer):
        return jnp.where(((graph.emissions >= 0) & (graph.emissions < scores.shape[1])).all(), 1.0, jnp.nan)
    columns = jax.device_get(graph.emissions)
    if (column := columns.min() if columns.min() < 0 else columns.max()) not in range(scores.shape[1]):
        raise ValueError(f"the graph emits column {column}, but the scores have shape {scores.shape}")
    return 1.0
