"""The dense search for scores that depend on the path, so that each path carries a memory."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from jasr.hmm.best_path import Dense, best_of
from jasr.hmm.graph import Graph
from jasr.hmm.recursion import Recursion
from jasr.hmm.step import propagate
from jasr.numerics import finite_or_zero

if TYPE_CHECKING:
    from jaxtyping import Array


@dataclasses.dataclass(frozen=True)
class DenseWithMemory(Recursion):
    """A subclass supplies the paths' memory and their scores. In place of scores, a chunk holds any `inputs`.

    The graph's `final` has N rows, `[N, S]`, and the result is the best path under each of them.
    """

    has_large_state = True

    def first_memory(self, graph: Graph, inputs: Any) -> tuple[Any, Any]:
        """Returns the memory of each state's path before the first frame, and the type of the scores."""
        raise NotImplementedError

    def scorer(self, graph: Graph, inputs: Any) -> tuple[Any, Callable]:
        """Returns a pytree with a row for each of the chunk's frames, and a function that scores one such row.

        The function is called as `memory, scores = score(memory, choices, row, time)`, once each state has chosen the
        arc that its path arrives by. It gives a score for each state.
        """
        raise NotImplementedError

    def initial(self, graph: Graph, scores: Any) -> Any:
        memory, dtype = self.first_memory(graph, scores)
        return jnp.full(len(graph.emissions), -jnp.inf, dtype), jnp.zeros((), dtype), memory

    def advance(self, graph: Graph, state: Any, scores: Any, start: Array, length: Array) -> tuple[Any, Any]:
        (rows, score), (values, offset, memory) = self.scorer(graph, scores), state

        def step(state: tuple[Array, Any], frame: tuple) -> tuple[tuple[Array, Any], tuple]:
            (values, memory), (row, time) = state, frame
            arriving, choices = propagate(graph, values, best_of)
            memory, emitted = score(memory, choices, row, time)
            updated = jnp.where(time == 0, graph.initial, arriving) + emitted
            peak, is_live = finite_or_zero(updated.max()), time < length
            return (jnp.where(is_live, updated - peak, values), memory), (
                jnp.where(is_live, peak, 0),
                choices,
            )

        times = start + jnp.arange(len(jax.tree.leaves(rows)[0]))
        (values, memory), (peaks, choices) = jax.lax.scan(step, (values, memory), (rows, times))
        return (values, offset + peaks.sum(), memory), choices

    def finish(self, graph: Graph, state: Any) -> tuple[Array, Array]:
        return jax.vmap(lambda final: Dense().finish(graph._replace(final=final), state[:2]))(graph.final)

    def trace_back(
        self, graph: Graph, trace: Array, records: Any, start: Array, length: Array
    ) -> tuple[Any, Any]:
        def of_path(last: Array) -> tuple[Any, Any]:
            return Dense(pallas=False).trace_back(graph, last, records, start, length)

        return jax.vmap(of_path, out_axes=(0, 1))(trace)
