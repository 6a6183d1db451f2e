"""The beam search's back-trace, which keeps only the phones that lie on paths close to the best.

A path's *slack* is the lattice beam, less the path's extra cost: how far it is behind the best path of all. The trace
hands each phone's slack back to the merge node where the phone began, and keeps whatever has some left.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jasr.hmm.beam.graph import START, WORD_END, BeamGraph
from jasr.hmm.beam.indexing import max_at, set_at, take
from jasr.hmm.beam.selection import indices_of, leaders_of
from jasr.hmm.beam.tokens import Exits, lead_out
from jasr.hmm.scanning import packed_scan
from jasr.numerics import varying_as

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

    from jasr.numerics import Leaf

# The most phones that may end at one frame. This bounds the lattice where noise makes all paths score alike.
_MOST_A_FRAME = 96
# The most merge nodes, in earlier chunks, that the trace can be waiting to reach.
_MOST_PENDING = 2048


class PhoneLattice(NamedTuple):
    """The result of `beam_search`: the phones on the paths that score close to the best.

    The graph that was searched turns this into words, by its methods `read` and `lattice`. The fields may change
    between releases.
    """

    # Each chunk of frames has room for N phones, and fills it from the start. A phone runs from the merge node in
    # `origins`, numbered over all frames, and exits at the frame in `ends`.
    origins: Int[Leaf, "chunks N"]
    starts: Int[Leaf, "chunks N"]
    cursors: Int[Leaf, "chunks N"]
    next_cursors: Int[Leaf, "chunks N"]
    hmms: Int[Leaf, "chunks N"]
    # When the path entered each state but the first.
    times: Int[Leaf, "chunks N states-1"]
    acoustic: Float[Leaf, "chunks N"]
    # How far the best path through the phone is behind the best of all. It is infinite where there is no phone.
    extra_costs: Float[Leaf, "chunks N"]
    ends: Int[Leaf, "chunks N"]
    # Each of a chunk's A arrivals leads from one of its phones, or -1, to a merge node.
    arrivals: Int[Leaf, "chunks A"]
    merges: Int[Leaf, "chunks A"]
    # How far an arrival is behind the best one at its merge node.
    arrival_costs: Float[Leaf, "chunks A"]
    phone_counts: Int[Leaf, " chunks"]
    arrival_counts: Int[Leaf, " chunks"]
    # The time after the last frame, and the lattice beam, repeated in every row.
    lengths: Int[Leaf, " chunks"]
    beams: Float[Leaf, " chunks"]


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
    leaders = leaders_of([merges], slack > 0)
    slack = max_at(jnp.zeros_like(slack), leaders, jnp.where(merges < first, slack, 0))
    slack, chosen = jax.lax.top_k(slack, _MOST_PENDING)
    return take(merges, chosen), slack


def trace_back(
    graph: BeamGraph, trace: Trace, records: Exits, start: Array, end: Array, beam: float
) -> tuple[Trace, PhoneLattice]:
    """Prunes one chunk's records. `start` is the time of its first frame, and `end` the time after the very last."""
    (frames, merge_count), exit_count = records.merges.shape, records.scores.shape[1]
    most, first = min(_MOST_A_FRAME, exit_count), start * merge_count

    def handed_back(table: Array, merges: Array, slack: Array) -> Array:
        return max_at(table, jnp.where((merges >= first) & (slack > 0), merges - first, len(table)), slack)

    def arriving(table: Array, exits: Exits, number: Array) -> Array:
        return take(table, number * merge_count + exits.merges) - exits.extra_costs.astype(jnp.float32)

    def step(state: tuple[Array, Array], frame: tuple[Exits, Array]) -> tuple[tuple, tuple]:
        (table, has_begun), (exits, number) = state, frame
        nothing = jnp.zeros(exit_count, jnp.float32)
        sources = exits.arrivals.astype(jnp.int32)
        left = arriving(table, exits, number)
        slack = max_at(nothing, jnp.where(left > 0, sources, exit_count), left)

        # Paths end at the last frame where any word does.
        ends_word = (exits.cursors != START) & (take(graph.trees.sounds, exits.cursors) & WORD_END > 0)
        finals = jnp.where(ends_word & (start + number < end + lead_out(graph)), exits.scores, -jnp.inf)
        begins = ~has_begun & (finals.max() > -jnp.inf)
        slack = jnp.where(begins, jnp.maximum(beam + (finals - finals.max()) / graph.lm_weight, 0), slack)

        slack, chosen = jax.lax.top_k(slack, most)
        return (handed_back(table, take(exits.origins, chosen), slack), has_begun | begins), (slack, chosen)

    numbers = jnp.arange(frames)
    table = handed_back(jnp.zeros(frames * merge_count, jnp.float32), trace.merges, trace.slack)
    state = varying_as((records, trace, end), (table, trace.has_begun))
    (table, has_begun), (slack, chosen) = packed_scan(step, state, (records, numbers), reverse=True)

    # A cell is one exit of one frame.
    places, count = indices_of(slack.ravel() > 0, room := slack.size)
    is_phone, rows = jnp.arange(room) < count, jax.lax.div(places, most)
    slack = take(slack.ravel(), places) * is_phone
    cells = rows * exit_count + take(chosen.ravel(), places)
    by_cell = (
        jnp.moveaxis(field, -1, 1).reshape(frames * exit_count, *field.shape[1:-1]) for field in records[:6]
    )
    origins, *by_phone = (take(field, cells) for field in by_cell)
    phones = jnp.full(frames * exit_count, -1, jnp.int32)
    phones = set_at(phones, jnp.where(is_phone, cells, len(phones)), jnp.arange(room))
    phones = take(phones, numbers[:, None] * exit_count + records.arrivals).ravel()
    is_near = (arriving(table, records, numbers[:, None]) > 0) & (
        records.extra_costs.astype(jnp.float32) < beam
    )
    # A phone arrives at a merge node for each n-gram order, and at one for the forced move.
    places, arrivals = indices_of(is_near.ravel() & (phones >= 0), room * (graph.structure.order + 1))
    lattice = PhoneLattice._make(
        [
            origins,
            origins // merge_count + 1,
            *by_phone,
            jnp.where(is_phone, beam - slack, jnp.inf),
            start + rows,
            jnp.where(jnp.arange(len(places)) < arrivals, take(phones, places), -1),
            take(records.merges.ravel(), places) + (start + jax.lax.div(places, merge_count)) * merge_count,
            take(records.extra_costs.ravel(), places).astype(jnp.float32),
            count,
            arrivals,
            end,
            jnp.float32(beam),
        ]
    )
    pending = _still_pending(jnp.append(trace.merges, origins), jnp.append(trace.slack, slack), first)
    return Trace(has_begun, *pending), jax.tree.map(lambda field: jnp.asarray(field)[None], lattice)
