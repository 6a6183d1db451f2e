"""The beam search's back-trace, which keeps only the phones that lie on paths close to the best.

A path's *slack* is the lattice beam, less the path's extra cost: how far it is behind the best path of all. The trace
hands each phone's slack back to the merge node where the phone began, and keeps whatever has some left.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jasr.hmm.beam.graph import START, WORD_END, BeamGraph
from jasr.hmm.beam.selection import DROP, indices_of, leaders_of
from jasr.hmm.beam.tokens import Exits, lead_out
from jasr.numerics import take_rows, varying_as

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

    from jasr.numerics import Leaf

# The most phones that may end at one frame. This bounds the lattice where noise makes all paths score alike.
_MOST_A_FRAME = 96
# The most merge nodes, in earlier chunks, that the trace can be waiting to reach.
_MOST_PENDING = 2048


class PhoneLattice(NamedTuple):
    """The result of `beam_search`: the phones on the paths that score close to the best, by the frame where they end.

    The graph that was searched turns this into words, by its methods `read` and `lattice`. The fields may change
    between releases.
    """

    # Each frame has room for N phones. A phone runs from the merge node in `origins`, numbered over all frames.
    origins: Int[Leaf, "T N"]
    starts: Int[Leaf, "T N"]
    cursors: Int[Leaf, "T N"]
    next_cursors: Int[Leaf, "T N"]
    hmms: Int[Leaf, "T N"]
    # When the path entered each state but the first.
    times: Int[Leaf, "T N states-1"]
    acoustic: Float[Leaf, "T N"]
    # How far the best path through the phone is behind the best of all. It is infinite where there is no phone.
    extra_costs: Float[Leaf, "T N"]
    # Each of a frame's A arrivals leads from one of its phones, or -1, to a merge node.
    arrivals: Int[Leaf, "T A"]
    merges: Int[Leaf, "T A"]
    # How far an arrival is behind the best one at its merge node.
    arrival_costs: Float[Leaf, "T A"]
    # The time after the last frame, and the lattice beam, repeated in every row.
    ends: Int[Leaf, " T"]
    beams: Float[Leaf, " T"]


class Trace(NamedTuple):
    """Whether the trace has met the last word's end, and the merge nodes that it has yet to reach, with their slack."""

    has_begun: Bool[Array, ""]
    merges: Int[Array, " pending"]
    slack: Float[Array, " pending"]


def first_trace() -> Trace:
    return Trace(
        jnp.zeros((), bool), jnp.zeros(_MOST_PENDING, jnp.int32), jnp.zeros(_MOST_PENDING, jnp.float32)
    )


def _still_pending(merges: Int[Array, " N"], slack: Float[Array, " N"], first: Array) -> tuple[Array, Array]:
    """Of the merge nodes before `first`, those with the most slack, each listed once."""
    leaders = leaders_of([merges])
    slack = jnp.zeros_like(slack).at[leaders].max(jnp.where(merges < first, slack, 0), **DROP)
    slack, chosen = jax.lax.top_k(slack, _MOST_PENDING)
    return take_rows(merges, chosen), slack


def trace_back(
    graph: BeamGraph, trace: Trace, records: Exits, start: Array, end: Array, beam: float
) -> tuple[Trace, PhoneLattice]:
    """Prunes one chunk's records. `start` is the time of its first frame, and `end` the time after the very last."""
    (frames, merge_count), exit_count = records.merges.shape, records.scores.shape[1]
    most, first = min(_MOST_A_FRAME, exit_count), start * merge_count

    def handed_back(table: Array, merges: Array, slack: Array) -> Array:
        return table.at[jnp.where(merges >= first, merges - first, len(table))].max(slack, **DROP)

    def step(state: tuple[Array, Array], frame: tuple[Exits, Array]) -> tuple[tuple, tuple]:
        (table, has_begun), (exits, number) = state, frame
        merges, sources = exits.merges.astype(jnp.int32), exits.arrivals.astype(jnp.int32)
        costs = exits.extra_costs.astype(jnp.float32)
        arriving = take_rows(table, number * merge_count + merges) - costs
        slack = jnp.zeros(exit_count, jnp.float32).at[sources].max(arriving, **DROP)

        # Paths end at the last frame where any word does.
        ends_word = (exits.cursors != START) & (take_rows(graph.trees.sounds, exits.cursors) & WORD_END > 0)
        finals = jnp.where(ends_word & (start + number < end + lead_out(graph)), exits.scores, -jnp.inf)
        begins = ~has_begun & (finals.max() > -jnp.inf)
        slack = jnp.where(begins, jnp.maximum(beam + (finals - finals.max()) / graph.lm_weight, 0), slack)

        slack, chosen = jax.lax.top_k(slack, most)
        kept = jnp.where(slack > 0, chosen, exit_count)
        phones = take_rows(
            jnp.full(exit_count, -1, jnp.int32).at[kept].set(jnp.arange(most), **DROP), sources
        )
        # A phone arrives at a merge node for each n-gram order, and at one for the forced move.
        room = most * (graph.structure.order + 1)
        places, count = indices_of((arriving > 0) & (phones >= 0) & (costs < beam), room)
        origins, *by_phone = (take_rows(field.T, chosen) for field in exits[:6])
        lattice = PhoneLattice._make(
            [
                origins,
                origins // merge_count + 1,
                *by_phone,
                jnp.where(slack > 0, beam - slack, jnp.inf),
                jnp.where(jnp.arange(room) < count, take_rows(phones, places), -1),
                take_rows(merges, places) + (start + number) * merge_count,
                take_rows(costs, places),
                end,
                jnp.float32(beam),
            ]
        )
        return (handed_back(table, origins, slack), has_begun | begins), (lattice, slack)

    table = handed_back(jnp.zeros(frames * merge_count, jnp.float32), trace.merges, trace.slack)
    state = varying_as((records, trace, end), (table, trace.has_begun))
    (_, has_begun), (lattice, slack) = jax.lax.scan(step, state, (records, jnp.arange(frames)), reverse=True)
    merges, slack = jnp.append(trace.merges, lattice.origins), jnp.append(trace.slack, slack)
    return Trace(has_begun, *_still_pending(merges, slack, first)), lattice
