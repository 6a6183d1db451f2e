"""Sums over all paths through a graph: the forward algorithm, and the expected counts that are its gradient."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jasr.hmm.graph import Graph, arc_rows
from jasr.hmm.step import check_scores, propagate
from jasr.numerics import (
    finite_or_zero,
    frame_mask,
    log_sum,
    safe_divide,
    take_rows,
    varying_as,
)
from jasr.sharding import for_any_arrays

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int

    from jasr.hmm.graph import GivenArcs
    from jasr.numerics import Leaf

    Length = Int[ArrayLike, ""] | None


class Posteriors(NamedTuple):
    """The result of `forward_backward`. If the graph has no path, all the expected counts are zero.

    Attributes:
        total: The log of the sum over all paths, as `forward` returns it.
        occupancy: `occupancy[t, j]` is the probability that column j of the scores emits frame t, `[T, J]`.
        loops: The expected number of uses of each self-loop in `Graph.loops`, `[S]`.
        arcs: The expected number of uses of each arc in `Graph.weights`, `[K, S]`. `arc_counts` gives counts in the
            order of your own list of arcs.
    """

    total: Float[Leaf, ""]
    occupancy: Float[Leaf, "T J"]
    loops: Float[Leaf, " S"]
    arcs: Float[Leaf, "K S"]


@for_any_arrays
def forward(graph: Graph, scores: Float[Array, "T J"], length: Length = None) -> Float[Array, ""]:
    """Computes the log likelihood of an utterance by the forward algorithm.

        log Σ_π exp(the graph's weights along π + Σ_t scores[t, emissions[π_t]])

    The sum is over the paths π from an initial state to a final state. The result can be differentiated to any
    order, in the scores and in the graph's weights.

    Args:
        graph: The graph of allowed state sequences.
        scores: The log score of each column at each frame, `[T, J]`, such as `gmm.score` gives.
        length: The number of real frames. Later frames are padding. With None, every frame is real.

    Returns:
        The log total, a scalar. If no path has the given length, the total is -inf and its gradient is zero.

    Raises:
        ValueError: If the graph emits a column that the scores lack. A traced graph cannot be checked in this way,
            and gives NaN instead.
    """
    return _sums(graph, scores, length)[0]


def _sums(
    graph: Graph, scores: Array, length: Length, probe: Callable | None = None, keep: bool = False
) -> tuple[Float[Array, ""], Any]:
    """Computes `forward` and, if asked to `keep` them, the states' values at each frame, less a constant.

    At each frame, `probe(previous, arriving)` replaces the values that arrive over the arcs.
    """
    validity, live = check_scores(graph, scores), frame_mask(len(scores), length)
    scores = jnp.where(live[:, None], scores, 0)

    # Recomputing a step is cheaper than storing its K terms for the backward pass.
    @jax.checkpoint
    def step(values: Array, frame: tuple[Array, Array, Array]) -> tuple[Array, tuple]:
        frame_scores, is_first, is_live = frame
        arriving = propagate(graph, values, lambda terms: (log_sum(terms), None))[0]
        arriving = probe(values, arriving) if probe else arriving
        updated = jnp.where(is_first, graph.initial, arriving) + take_rows(frame_scores, graph.emissions)
        peak = finite_or_zero(updated.max())
        return jnp.where(is_live, updated - peak, values), (
            jnp.where(is_live, peak, 0),
            updated if keep else None,
        )

    nothing = jnp.full(graph.emissions.shape, -jnp.inf, jnp.result_type(scores, graph.loops))
    values, (peaks, kept) = jax.lax.scan(
        step, varying_as((graph, scores), nothing), (scores, jnp.arange(len(scores)) == 0, live)
    )
    return validity * (peaks.sum() + log_sum(jnp.append(values + graph.final, -jnp.inf))), kept


@for_any_arrays
def filter(graph: Graph, scores: Float[Array, "T J"], length: Length = None) -> Float[Array, "T S"]:
    """Computes the probability of each state at each frame, given only the frames up to that one.

    The final weights play no part. `forward_backward` gives the probabilities in the light of all the frames.

    Args:
        graph: The graph of allowed state sequences.
        scores: The log score of each column at each frame, `[T, J]`, such as `gmm.score` gives.
        length: The number of real frames. Later frames are padding. With None, every frame is real.

    Returns:
        The probabilities, `[T, S]`. They are zero in padding, and from any frame on that no path reaches.
    """
    values = jnp.where(
        frame_mask(len(scores), length)[:, None], _sums(graph, scores, length, keep=True)[1], -jnp.inf
    )
    shares = jnp.exp(values - finite_or_zero(values.max(1, keepdims=True))) * check_scores(graph, scores)
    return safe_divide(shares, shares.sum(1, keepdims=True))


@for_any_arrays
def forward_backward(graph: Graph, scores: Float[Array, "T J"], length: Length = None) -> Posteriors:
    """Computes state occupancies and expected transition counts: the E-step of Baum-Welch.

    The expected counts are the derivatives of `forward`, and are computed by automatic differentiation:

        occupancy[t, j] = ∂ forward / ∂ scores[t, j]

    Args:
        graph: The graph of allowed state sequences.
        scores: The log score of each column at each frame, `[T, J]`, such as `gmm.score` gives.
        length: The number of real frames. Later frames are padding. With None, every frame is real.

    Returns:
        The `Posteriors`. The occupancy of padding frames is zero.
    """
    return with_starts(graph, scores, length)[0]


def with_starts(graph: Graph, scores: Array, length: Length) -> tuple[Posteriors, Float[Array, " S"]]:
    """The result of `forward_backward`, and the probability of starting in each state."""

    def total_of(scores: Array, loops: Array, weights: Array, initial: Array) -> Array:
        return forward(graph._replace(loops=loops, weights=weights, initial=initial), scores, length)

    # Under `shard_map`, the gradient of a weight that the devices share would be summed over them.
    fields = varying_as((graph, scores, length), (scores, graph.loops, graph.weights, graph.initial))
    total, (occupancy, loops, arcs, starts) = jax.value_and_grad(total_of, (0, 1, 2, 3))(*fields)
    # Renormalised, because over very many frames rounding lets a frame's occupancies drift from a sum of one.
    return Posteriors(total, safe_divide(occupancy, occupancy.sum(-1, keepdims=True)), loops, arcs), starts


@for_any_arrays
def arc_counts(
    graph: Graph, arcs: GivenArcs, scores: Float[Array, "T J"], length: Length = None
) -> Float[Array, " A"]:
    """Computes the expected number of uses of given arcs, with or without junctions in the graph.

        count(arc) = Σ_t P(the path takes the arc at frame t) = ∂ forward / ∂ weight(arc)

    Args:
        graph: A graph from `graph_from_arcs`.
        arcs: Any of the arcs that the graph was built from, as A rows of (source, target, log weight).
        scores: The log score of each column at each frame, `[T, J]`, such as `gmm.score` gives.
        length: The number of real frames. Later frames are padding. With None, every frame is real.

    Returns:
        The expected counts, `[A]`, in the order of `arcs`.
    """
    rows = jnp.asarray(arc_rows(arcs))
    sources, targets = rows[:, :2].astype(jnp.int32).T

    def total_of(nudges: Float[Array, " A"]) -> Array:
        def nudged(values: Array, arriving: Array) -> Array:
            # To first order, a change in an arc's weight moves its target's log sum by the arc's share of that sum.
            sums = jnp.where(jnp.isneginf(arriving), jnp.inf, arriving)[targets]
            return arriving.at[targets].add(nudges * jnp.exp(values[sources] + rows[:, 2] - sums))

        return _sums(graph, scores, length, nudged)[0]

    nothing = jnp.zeros(len(rows), jnp.result_type(scores, graph.loops))
    return jax.grad(total_of)(varying_as((graph, rows, scores, length), nothing))
