"""Acoustic look-ahead: an estimate of what each path will score in the frames to come, which pruning adds to its score.

Most new HMMs would be pruned within a few frames, and the estimate rules them out before they take a slot. It is the
backward Viterbi score in a relaxed graph, where any variant of a phone's state may follow any variant of the state
before, and any phone may follow any phone. That graph has one state for each column, whatever the vocabulary.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jasr.hmm.beam.graph import BeamGraph
from jasr.hmm.beam.indexing import max_at, take
from jasr.numerics import varying_as
from jasr.sizes import is_cpu

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int

# The fewest frames that are looked at. These four settings were chosen on held-out readers of LibriSpeech.
FRAMES = 16
# The relaxed graph is too hopeful, so the estimate gets this weight, and each phone costs these nats of the n-gram.
_WEIGHT, _PHONE_COST = 0.65, 1.5
# A score counts as at most this far below its frame's best, so that every estimate is finite.
_WORST = 60.0


class LookAhead(NamedTuple):
    """The estimates for a path that is in each state, and then for one that is about to start each phone.

    They share an array, since each would cost an accelerator a launch. `entering` is for a path about to enter a state.
    """

    places: Float[Array, "*C columns+phones"]
    entering: Float[Array, "*C columns"]

    def in_states(self, columns: Int[Array, " N"]) -> Float[Array, " N"]:
        return take(self.places, columns)

    def before_phones(self, phones: Int[Array, " N"]) -> Float[Array, " N"]:
        return take(self.places, len(self.entering) + phones)


def look_ahead(graph: BeamGraph, columns: Float[Array, "C+FRAMES columns"]) -> LookAhead:
    """The estimates after each of the first C frames, where that of the best state is 0."""
    owners, count = graph.contexts.owners, len(columns) - FRAMES
    assert owners is not None
    peaks = columns.max(1, keepdims=True)
    is_real = (columns[:, -1:] == -jnp.inf) & jnp.isfinite(peaks)
    scores = jnp.where(is_real, jnp.maximum(columns - peaks, -_WORST), 0)
    states = len(graph.contexts.tied_states)
    nothing = jnp.full(len(graph.contexts.lefts) * states, -jnp.inf, jnp.float32)
    is_last = jnp.arange(len(nothing)) % states == states - 1

    def step(after: Array, row: Array) -> tuple[Array, tuple[Array, Array]]:
        emitted = after + row
        best = max_at(nothing, owners, emitted + graph.entries)
        onward = jnp.where(is_last, best[::states].max() - _PHONE_COST * graph.lm_weight, jnp.roll(best, -1))
        before = jnp.maximum(emitted + graph.loops, take(onward, owners))
        return before, (before, best[::states])

    last = varying_as((graph, columns), jnp.zeros_like(scores[0]))
    staying, phones = jax.lax.scan(step, last, scores[1:], reverse=True, unroll=not is_cpu())[1]
    entering = staying[1 : count + 1] + scores[1 : count + 1] + graph.entries
    peaks = staying[:count].max(1, keepdims=True)
    return LookAhead(
        *(_WEIGHT * (each[:count] - peaks) for each in (jnp.hstack([staying, phones]), entering))
    )
