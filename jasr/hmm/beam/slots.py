"""The active HMMs, each in a *slot* of arrays of fixed size, and the admission of new ones through a hash table."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp

from jasr.hmm.beam.graph import START, BeamGraph
from jasr.hmm.beam.indexing import computed_once, max_at, set_at, take, unfused
from jasr.hmm.beam.selection import (
    cells_of,
    fitting_floor,
    have_keys,
    in_blocks,
    indices_of,
    ranks_of,
)

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int


# An entry of the hash table is a slot, plus `MOST_SLOTS` times one of so many stamps of the time.
MOST_SLOTS, _STAMPS = 1 << 17, 1 << 12
# The hash table has this many cells a slot.
_CELLS_A_SLOT = 16


class Token(NamedTuple):
    """The best path into one state of each slot. Scores are relative to the frame's best prospect."""

    score: Float[Array, " N"]
    entry_score: Float[Array, " N"]
    merge: Int[Array, " N"]  # The merge node it entered by, numbered over all frames.
    times: tuple[Int[Array, " N"], ...]  # When the path entered each state but the first.


class Slots(NamedTuple):
    cursors: Int[Array, " N"]
    next_cursors: Int[Array, " N"]
    nodes: Int[Array, " N"]
    hmms: Int[Array, " N"]


class Active(NamedTuple):
    """The search's state between frames. Prospects under `floor` are pruned.

    `tokens[0]` waits to enter each slot's HMM, and the other tokens belong to the HMM's states.
    """

    slots: Slots
    tied_states: tuple[Int[Array, " N"], ...]
    tokens: tuple[Token, ...]
    table: Int[Array, " cells"]  # The slot that was last filled with each hash.
    floor: Float[Array, ""]


class Entrants(NamedTuple):
    """The paths that are about to enter an HMM."""

    keys: Slots
    scores: Float[Array, " N"]
    prospects: Float[Array, " N"]  # The scores plus any look-ahead, which pruning goes by.
    merges: Int[Array, " N"]
    homes: Int[Array, " N"]  # The slot that already holds the entrant's HMM, or N if none does.


def first_tokens(graph: BeamGraph, slots: int) -> Active:
    nothing, zeros = jnp.full(slots, -jnp.inf, jnp.float32), jnp.zeros(slots, jnp.int32)
    states, hmms = graph.contexts.tied_states.shape
    tokens = [
        Token(nothing, jnp.zeros_like(nothing), zeros, (zeros,) * max(0, at - 1)) for at in range(states + 1)
    ]
    tokens[-1] = tokens[-1]._replace(score=nothing.at[0].set(0))
    held = Slots(zeros + START, zeros + START, zeros + graph.trees.start[0], zeros + hmms - 1)
    tied_states = tuple(zeros + tied for tied in graph.contexts.tied_states[:, -1])
    table = jnp.zeros(1 << (_CELLS_A_SLOT * slots - 1).bit_length(), jnp.int32)
    return Active(held, tied_states, tuple(tokens), table, nothing[0])


def unstamped(active: Active) -> Active:
    """Makes the hash table's entries older than any to come. Each chunk starts with this, as the stamps repeat."""
    return active._replace(table=active.table & MOST_SLOTS - 1)


def _housed(
    graph: BeamGraph,
    active: Active,
    entrants: Entrants,
    is_new: Bool[Array, " N"],
    is_free: Bool[Array, " N"],
    time: Array,
) -> tuple[Active, Array]:
    """Puts new entrants' HMMs into free slots, and returns the beam and each entrant's slot. Duplicates share one."""
    size, numbers = len(is_new), jnp.arange(len(is_new))
    (newcomers, count), ranks = indices_of(is_new, size), ranks_of(is_free)[0]
    sources, is_taken = unfused((take(newcomers, ranks), is_free & (ranks < count)))
    keys = unfused([take(field, sources) for field in entrants.keys])
    slots = unfused(Slots(*(jnp.where(is_taken, new, old) for new, old in zip(keys, active.slots))))
    tied_states = tuple(take(states, slots.hmms) for states in graph.contexts.tied_states)
    cells = unfused(cells_of(slots, len(active.table)))
    # The latest entry is the largest, so the result does not depend on the order in which a GPU writes.
    stamped = numbers + MOST_SLOTS * ((time & _STAMPS - 1) + 1)
    table = max_at(active.table, jnp.where(is_taken, cells, len(active.table)), stamped)
    twins = unfused(take(table, cells * is_taken) & MOST_SLOTS - 1)
    twins = jnp.where(have_keys(slots, twins, slots), twins, numbers)
    homes = set_at(entrants.homes, jnp.where(is_taken, sources, size), twins)
    return active._replace(slots=slots, tied_states=tied_states, table=table), homes


def admit(
    graph: BeamGraph,
    active: Active,
    tokens: list[Token],
    held: Float[Array, " N"],
    entrants: Entrants,
    count: Array,
    floor: Array,
    time: Array,
    block: int,
) -> Active:
    """Moves each entrant into the slot that holds its HMM, or into a slot freed by pruning the worst HMMs.

    `held` is the best prospect of each slot's `tokens`.
    """
    size = len(entrants.scores)

    def best_entering(homes: Int[Array, " N"], scores: Float[Array, " N"]) -> Float[Array, " N"]:
        nothing = jnp.full(size, -jnp.inf, jnp.float32)
        return in_blocks(
            lambda best, cut, _: max_at(best, cut(homes), cut(scores)), nothing, count, size, block
        )

    held = jnp.maximum(held, best_entering(entrants.homes, entrants.prospects))
    homeless = jnp.where(entrants.homes == size, entrants.prospects, -jnp.inf)
    floor = fitting_floor(computed_once(jnp.concatenate(unfused((held, homeless)))), 1, floor, size)
    is_free = unfused(held <= floor)
    active, homes = _housed(graph, active, entrants, homeless > floor, is_free, time)
    # The floor also excludes entrants whose slots were freed, since even the best of those scored under it.
    homes = unfused(jnp.where(entrants.prospects > floor, homes, size))
    entering = best_entering(homes, entrants.scores)

    def mark(merges: Array, cut: Callable, _: Array) -> Array:
        is_best = cut(entrants.scores) == take(entering, jnp.minimum(cut(homes), size - 1))
        return max_at(merges, jnp.where(is_best, cut(homes), size), cut(entrants.merges))

    waiting = Token(entering, entering, in_blocks(mark, jnp.zeros(size, jnp.int32), count, size, block), ())
    cleared = (token._replace(score=jnp.where(is_free, -jnp.inf, token.score)) for token in tokens)
    return active._replace(tokens=(waiting, *cleared), floor=floor)
