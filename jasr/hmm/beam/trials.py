"""Choosing arcs by the next frame's scores, where a phone's HMM does not depend on the phone after it.

A tree of word pieces may have thousands of arcs at a node, and a network's scores rule out nearly all of them in one
frame. So each merge node tries only the frame's best phones, and finds their arcs by bisection.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jasr.hmm.beam.graph import POSITION_COUNT, SAME_PHONE, BeamGraph
from jasr.hmm.beam.indexing import take, unfused
from jasr.hmm.beam.selection import fitting_floor, in_blocks, indices_of, with_block

if TYPE_CHECKING:
    from collections.abc import Callable

    from jaxtyping import Array, Float, Int

# The most phones that may start at one frame.
_CANDIDATES = 64


class Trials(NamedTuple):
    """Pairs of a merge node and a phone, with the range of the node's arcs that start with that phone."""

    merges: Int[Array, " N"]
    scores: Float[Array, " N"]
    firsts: Int[Array, " N"]
    counts: Int[Array, " N"]


def _first_arc(graph: BeamGraph, firsts: Array, ends: Array, phones: Array, steps: int) -> Array:
    """The first of the arcs from `firsts` to `ends` whose phone is at least `phones`, within 2 ** `steps` arcs."""
    trees = graph.trees
    for step in reversed(range(steps)):
        last = firsts + (1 << step) - 1
        sounds = take(trees.sounds, take(trees.cursors, jnp.minimum(last, ends - 1)))
        firsts = unfused(jnp.where((last < ends) & (sounds < phones * POSITION_COUNT), last + 1, firsts))
    return firsts


def best_trials(
    graph: BeamGraph,
    scores: Float[Array, " P"],
    nodes: Int[Array, " P"],
    cursors: Int[Array, " P"],
    gains: Float[Array, " columns"],
    floor: Array,
    size: int,
    block: int,
) -> Trials:
    """The best `size` pairs that score above `floor`, where a pair scores its merge node's score plus its phone's gain.

    A forced move, whose node is negative, has one pair and one arc.
    """
    first_phones: Any = graph.contexts.first_phones
    starting = jnp.where(first_phones >= SAME_PHONE, gains, -jnp.inf)
    best_gains, columns = jax.lax.top_k(starting, min(_CANDIDATES, len(gains)))
    best_scores, merges = jax.lax.top_k(scores, len(scores) // 2)
    # Both lists are sorted, so a pair can be among the best only if the product of its ranks is small.
    rows, ranks = map(
        jnp.asarray, np.nonzero(np.outer(np.arange(len(merges)) + 1, np.arange(len(columns)) + 1) <= size)
    )
    forced_gains = jnp.where(ranks == 0, gains.max(), -jnp.inf)
    totals = best_scores[rows] + jnp.where(take(nodes, merges)[rows] < 0, forced_gains, best_gains[ranks])
    chosen, count = indices_of(totals > fitting_floor(totals, 1, floor, size), size)
    merges = take(merges, take(rows, chosen))
    phones = take(take(first_phones, columns), take(ranks, chosen))

    def find(whole: tuple, cut: Callable, places: Array) -> tuple:
        node = take(nodes, cut(merges))
        latest = take(graph.trees.sounds, take(cursors, cut(merges)))
        wanted = jnp.where(cut(phones) == SAME_PHONE, jax.lax.div(latest, POSITION_COUNT), cut(phones))
        firsts, ends = unfused([take(graph.trees.firsts, jnp.maximum(node, 0) + after) for after in (0, 1)])
        firsts = _first_arc(graph, firsts, ends, wanted, graph.structure.bisections)
        ends = _first_arc(graph, firsts, ends, wanted + 1, graph.structure.phone_bisections)
        return with_block(whole, (firsts, jnp.where(node < 0, 1, ends - firsts) * (places < count)), places)

    firsts, counts = in_blocks(find, (jnp.zeros(size, jnp.int32),) * 2, count, size, block)
    return Trials(merges, jnp.where(counts > 0, take(totals, chosen), -jnp.inf), firsts, counts)
