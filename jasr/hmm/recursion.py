"""What the dense, banded and beam searches have in common, and the loop that runs any of them inside `jit`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from jasr.numerics import varying_as

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int


class Recursion:
    """A search as four pure functions, which work through one utterance in chunks of C frames.

    The forward pass calls `initial`, and then `advance` on each chunk. The backward pass calls `finish`, and then
    `trace_back` on each chunk's records, from the last chunk to the first. No shape depends on the utterance's length,
    so a loop outside `jit` can search utterances of any length with one compilation.

    A subclass is a frozen dataclass of static settings. In the methods, `start` is the index of the chunk's first row,
    counting any `padding`, and `length` is the number of real frames.
    """

    # Whether a loop outside `jit` should overwrite the state, and not copy it. That slows the dense step on a CPU.
    has_large_state = False
    # Whether each pass starts afresh at an utterance's first or last chunk, whatever state or trace it is given.
    restarts = False

    def padding(self, graph: Any) -> tuple[int, int]:
        """Returns how many rows the search needs before the first frame and after the last. They may hold anything."""
        return 0, 0

    def initial(self, graph: Any, scores: Float[Array, "C J"]) -> Any:
        """Returns the state before the first chunk. Only the shape and type of `scores` matter."""
        raise NotImplementedError

    def advance(
        self, graph: Any, state: Any, scores: Float[Array, "C J"], start: Array, length: Array
    ) -> tuple[Any, Any]:
        """Searches one chunk. Returns the new state, and the records that `trace_back` needs."""
        raise NotImplementedError

    def finish(self, graph: Any, state: Any) -> tuple[Any, Any]:
        """Returns the result for the whole utterance, such as its score, and where the back-trace starts."""
        raise NotImplementedError

    def trace_back(
        self, graph: Any, trace: Any, records: Any, start: Array, length: Array
    ) -> tuple[Any, Any]:
        """Traces back through one chunk. Returns where the trace goes on, and the chunk's rows of the result."""
        raise NotImplementedError


def search(
    recursion: Recursion,
    graph: Any,
    scores: Float[Array, "T J"],
    length: Int[ArrayLike, ""] | None,
    chunk: int,
) -> tuple[Any, Any]:
    """Runs a recursion over a whole utterance. Returns the results of `finish`, and of `trace_back` for all rows."""
    length = jnp.minimum(len(scores) if length is None else length, len(scores)).astype(jnp.int32)
    before, after = recursion.padding(graph)
    rows = before + len(scores) + after
    starts = jnp.arange(0, max(rows, 1), chunk, jnp.int32)
    padded = jnp.pad(scores, ((before, len(starts) * chunk - len(scores) - before), (0, 0)))
    chunks = padded.reshape(len(starts), chunk, scores.shape[1])

    def forward(state: Any, inputs: tuple[Array, Array]) -> tuple[Any, Any]:
        return recursion.advance(graph, state, *inputs, length)

    def backward(trace: Any, inputs: tuple[Any, Array]) -> tuple[Any, Any]:
        return recursion.trace_back(graph, trace, *inputs, length)

    inputs = graph, scores, length
    first = varying_as(inputs, recursion.initial(graph, chunks[0]))
    state, records = jax.lax.scan(forward, first, (chunks, starts))
    result, trace = recursion.finish(graph, state)
    by_chunk = jax.lax.scan(backward, varying_as(inputs, trace), (records, starts), reverse=True)[1]
    return result, jax.tree.map(
        lambda field: field.reshape(len(starts) * field.shape[1], *field.shape[2:])[:rows], by_chunk
    )
