"""The dense Viterbi search, which visits every state at every frame.

A state's *value* is the score of the best path into that state. Scores may have trailing batch axes, for utterances
that share a graph.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jasr.hmm import pallas as kernels
from jasr.hmm.graph import Graph
from jasr.hmm.recursion import Recursion, search
from jasr.hmm.step import check_scores, empty_pool, per_element, propagate_in
from jasr.numerics import finite_or_zero, take_rows
from jasr.sharding import for_any_arrays
from jasr.sizes import is_cpu

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Bool, Float, Int

    from jasr.numerics import Leaf

    Values = Float[Array, "S *batch"]
    Lengths = Int[ArrayLike, "*batch"]
    Pointers = list[Int[Array, "C nodes *batch"]]

_CHUNK, _LONG_CHUNK = 16, 512


class Path(NamedTuple):
    """A path through a graph, as `viterbi` returns it.

    Attributes:
        score: The path's log score, or -inf if there is no path.
        states: The graph's state at each frame, `[T]`. Padding has state -1, as has every frame if there is no
            path. `Graph.emissions` maps states to columns of the scores.
        entered: True at the frames where the path enters a state, and False where it takes the self-loop, `[T]`.
    """

    score: Float[Leaf, ""]
    states: Int[Leaf, " T"]
    entered: Bool[Leaf, " T"]


def best_of(terms: list[Float[Array, "*shape"]]) -> tuple[Float[Array, "*shape"], Int[Array, "*shape"]]:
    best, choice = terms[0], jnp.zeros(terms[0].shape, jnp.uint8 if len(terms) < 256 else jnp.int32)
    for index, term in enumerate(terms[1:], start=1):
        best, choice = jnp.maximum(best, term), jnp.where(term > best, index, choice)
    return best, choice


def _best_twice(terms: list[Float[Array, "*shape"]]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    best, _ = best_of(terms)
    return best, best


def finish(graph: Graph, values: Values) -> tuple[Float[Array, "*batch"], Int[Array, "*batch"]]:
    """Returns the best score with final weights added, and its state. The state is -1 if no path can end."""
    ends = values + per_element(graph.final, values)
    best = ends.max(0)
    return best, jnp.where(best > -jnp.inf, ends.argmax(0), -1).astype(jnp.int32)


def _sources_of(graph: Graph, states: Int[Array, "*shape"], choice_at: Callable[[int, Any], Array]) -> Array:
    """Finds each state's predecessor, passing through junctions. `choice_at(layer, nodes)` reads back-pointers."""
    choice = choice_at(-1, states).astype(jnp.int32)
    nodes = jnp.asarray(graph.sources)[choice - 1, states]
    offset = len(graph.emissions) + sum(layer.sources.shape[1] for layer in graph.junctions)
    for depth, layer in reversed(list(enumerate(graph.junctions))):
        offset -= layer.sources.shape[1]
        rows = jnp.clip(nodes - offset, 0, layer.sources.shape[1] - 1)
        nodes = jnp.where(nodes >= offset, jnp.asarray(layer.sources)[choice_at(depth, rows), rows], nodes)
    return jnp.where(choice > 0, nodes, states)


def predecessors(graph: Graph, choices: list[Int[Array, " nodes"]]) -> Int[Array, " S"]:
    """For each state, the state that its best path was in one frame earlier."""
    return _sources_of(graph, jnp.arange(len(graph.emissions)), lambda depth, nodes: choices[depth][nodes])


def trace_back(
    graph: Graph,
    states: Int[Array, "*batch"],
    choices: Pointers,
    start: Int[ArrayLike, ""],
    lengths: Lengths,
    pallas: bool | None = False,
) -> tuple[Int[Array, "*batch"], tuple[Int[Array, "C *batch"], Bool[Array, "C *batch"]]]:
    """Traces one chunk back from `states` at its last frame. Returns the states before the chunk, and the path."""
    batch = jnp.indices(states.shape)
    frames = jnp.arange(len(choices[-1]), dtype=jnp.int32)
    times = per_element(frames + start, states[None])
    is_live = (times < lengths) & (states >= 0)

    def step(states: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        nodes = _sources_of(graph, states, lambda depth, nodes: choices[depth][frame[0], nodes, *batch])
        # One array holds both results, since an accelerator writes each array in a launch of its own.
        return jnp.where(frame[1], nodes, states), 2 * states + (choices[-1][frame[0], states, *batch] > 0)

    def scan() -> tuple[Array, Array]:
        return jax.lax.scan(step, states, (frames, is_live), reverse=True)

    def kernel(is_interpreted: bool) -> tuple[Array, Array]:
        return kernels.trace(is_interpreted, graph, choices[0], states, is_live.sum())

    earlier, path = kernels.by_kernel(False if states.ndim else pallas, graph, graph.loops, kernel, scan)
    return earlier, (jnp.where(is_live, path // 2, -1), is_live & ((path % 2 > 0) | (times == 0)))


@dataclasses.dataclass(frozen=True)
class Dense(Recursion):
    """The exact search. Its state is every state's value less an offset, and that offset.

    The records are back-pointers or, with `keep_values`, the values of the states and junctions before each frame.
    `pallas` is as in `viterbi`.
    """

    keep_values: bool = False
    pallas: bool | None = None

    def initial(self, graph: Graph, scores: Float[Array, "C J *batch"]) -> tuple[Values, Array]:
        dtype, batch = jnp.result_type(scores, graph.loops), scores.shape[2:]
        return jnp.full((len(graph.emissions), *batch), -jnp.inf, dtype), jnp.zeros(batch, dtype)

    def advance(
        self, graph: Graph, state: Any, scores: Array, start: Array, length: Array
    ) -> tuple[Any, Pointers]:
        def kernel(is_interpreted: bool) -> tuple[Any, Pointers]:
            return _by_kernel(is_interpreted, graph, state, scores, start, length)

        pallas = False if self.keep_values or scores.ndim > 2 else self.pallas
        return kernels.by_kernel(
            pallas, graph, scores, kernel, lambda: self.scan(graph, state, scores, start, length)
        )

    def scan(
        self, graph: Graph, state: Any, scores: Array, start: Array, length: Array
    ) -> tuple[Any, Pointers]:
        (values, offset), times = state, start + jnp.arange(len(scores))
        live = per_element(times, values) < length
        scores = jnp.where(live[:, None], scores, 0).astype(values.dtype)
        peaks = finite_or_zero(scores.max(1))

        def step(state: tuple[Array, Array], frame: tuple[Array, Array, Array]) -> tuple[tuple, list[Array]]:
            (values, pool), (frame_scores, time, is_live) = state, frame
            combine = _best_twice if self.keep_values else best_of
            arriving, choices, pool = propagate_in(pool, graph, values, combine)
            if self.keep_values:
                choices = [jnp.concatenate([values, *choices[:-1]])]
            arriving = jnp.where(time == 0, per_element(graph.initial, values), arriving)
            values = jnp.where(is_live, arriving + take_rows(frame_scores, graph.emissions), values)
            return (values, pool), choices

        frames = scores - peaks[:, None], times, live
        (values, _), choices = jax.lax.scan(step, (values, empty_pool(graph, values)), frames)
        peak = finite_or_zero(values.max(0))
        return (values - peak, offset + (peaks.sum(0) + peak)), choices

    def finish(self, graph: Graph, state: Any) -> tuple[Array, Array]:
        values, offset = state
        best, last = finish(graph, values)
        return jnp.where(last >= 0, offset + best, -jnp.inf), last

    def trace_back(
        self, graph: Graph, trace: Array, records: Any, start: Array, length: Array
    ) -> tuple[Any, Any]:
        return trace_back(graph, trace, records, start, length, self.pallas)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _by_kernel(
    is_interpreted: bool, graph: Graph, state: Any, scores: Array, start: Array, length: Array
) -> tuple[Any, Pointers]:
    """`Dense.scan`, in one launch."""
    count = jnp.clip(length - start, 0, len(scores))
    emitted = scores[:, graph.emissions].astype(jnp.float32)
    times, is_live = jnp.stack([0, count, 1, -start]), jnp.arange(len(scores)) < count
    arcs = kernels.arcs_into(graph)
    choices, peaks, values = kernels.recur(
        False, is_interpreted, arcs, graph.initial, state[0], emitted, times
    )
    return (values, state[1] + jnp.where(is_live, peaks, 0).sum()), [choices]


# The kernel has no derivative, so the scan stands in where one is wanted.
_by_kernel.defjvp(lambda _, primals, tangents: jax.jvp(Dense().scan, primals, tangents))


def searched_path(
    recursion: Recursion,
    graph: Graph,
    scores: Float[Array, "T J"],
    length: Int[ArrayLike, ""] | None,
    chunk: int,
) -> Path:
    validity = check_scores(graph, scores)
    score, (states, entered) = search(recursion, graph, scores, length, chunk)
    return Path(validity * score, jnp.where(validity == 1, states, -1), entered & (validity == 1))


@for_any_arrays
def viterbi(
    graph: Graph,
    scores: Float[Array, "T J"],
    length: Int[ArrayLike, ""] | None = None,
    *,
    pallas: bool | None = None,
) -> Path:
    """Finds the best path through a graph by the Viterbi algorithm, with no pruning.

        argmax_π (the graph's weights along π + Σ_t scores[t, emissions[π_t]])

    Args:
        graph: The graph of allowed state sequences.
        scores: The log score of each column at each frame, `[T, J]`, such as `gmm.score` gives.
        length: The number of real frames. Later frames are padding. With None, every frame is real.
        pallas: Whether to run a graph that has no junctions and at most 8,192 states in the Pallas kernel, and not by
            `lax.scan`. By default, a recent NVIDIA GPU does. With True, other devices interpret the kernel, slowly.

    Returns:
        The best `Path`.

    Raises:
        ValueError: If the graph emits a column that the scores lack. A traced graph gives a NaN score instead.
    """
    # Each chunk costs an accelerator some launches.
    chunk = _CHUNK if is_cpu() else min(max(len(scores), 1), _LONG_CHUNK)
    return searched_path(Dense(pallas=pallas), graph, scores, length, chunk)
