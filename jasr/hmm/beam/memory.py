"""The beam search for scores that depend on the path, so that each path carries a memory."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jasr.hmm.beam import tokens
from jasr.hmm.beam.graph import BeamGraph
from jasr.hmm.beam.indexing import computed_once
from jasr.hmm.beam.search import Beam
from jasr.hmm.beam.slots import first_tokens, unstamped
from jasr.hmm.scanning import packed_scan

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Int


class Survivors(NamedTuple):
    """All states' tokens, concatenated, after paths have merged. `sources` index the previous frame's tokens."""

    tied_states: Int[Array, " S"]
    sources: Int[Array, " S"]
    entered: Bool[Array, " S"]
    is_alive: Bool[Array, " S"]


@dataclasses.dataclass(frozen=True)
class BeamWithMemory(Beam):
    """A subclass supplies the paths' memory and their scores. In place of scores, a chunk holds any `inputs`."""

    has_large_state, restarts = True, False

    def first_memory(self, size: int, inputs: Any) -> Any:
        """Returns the memory of `size` tokens before the first frame."""
        raise NotImplementedError

    def scorer(self, inputs: Any) -> tuple[Any, Callable]:
        """Returns a pytree with a row for each of the chunk's frames, and a function that scores one such row.

        The function is called as `memory, scores = score(memory, survivors, row, time)`, with a score for each token.
        """
        raise NotImplementedError

    def padding(self, graph: BeamGraph) -> tuple[int, int]:
        return tokens.lead_in(graph), 0

    def initial(self, graph: BeamGraph, scores: Any) -> Any:
        """The state is the active HMMs, the slot that each waiting token came from, and the memory."""
        active = first_tokens(graph, self.size)
        return (
            active,
            jnp.zeros(self.size, jnp.int32),
            self.first_memory(len(active.tied_states) * self.size, scores),
        )

    def advance(
        self, graph: BeamGraph, state: Any, scores: Any, start: Array, length: Array
    ) -> tuple[Any, Any]:
        (rows, score), states = self.scorer(scores), len(graph.contexts.tied_states)
        times = start + jnp.arange(len(jax.tree.leaves(rows)[0]))
        end = length + tokens.lead_in(graph)
        # The tokens first move with every real state scoring 0, and then the survivors are scored.
        zeros = jnp.zeros((len(times), len(graph.loops) - len(graph.contexts.pooled) - 1))

        def step(state: tuple, inputs: tuple) -> tuple[tuple, tokens.Exits]:
            (active, origins, memory), (row, free, time) = state, inputs
            moved, moves = tokens.emit(active, free, time)
            totals = jnp.concatenate([token.score for token in moved])
            entered = jnp.concatenate(moves)
            places = jnp.arange(states * self.size)
            tied_states = jnp.concatenate(active.tied_states)
            earlier = jnp.concatenate([origins + (states - 1) * self.size, places[: -self.size]])
            # The dummy state gets no score from `score`.
            is_alive = (totals > -jnp.inf) & (tied_states < len(graph.loops) - 1)
            survivors = Survivors(
                jnp.where(is_alive, tied_states, 0), jnp.where(entered, earlier, places), entered, is_alive
            )
            memory, emitted = score(memory, computed_once(survivors), row, time)
            by_state = jnp.split(totals + jnp.where(is_alive, emitted, 0), states)
            scored = [token._replace(score=each) for token, each in zip(moved, by_state)]
            active, records, origins = tokens.pass_on(graph, self.limits(graph), active, scored, time, end)
            return (active, origins, memory), records

        gains = tokens.with_transitions(graph, tokens.all_columns(graph, zeros, times, end))
        return packed_scan(step, (unstamped(state[0]), *state[1:]), (rows, gains, times))
