"""Merging the nodes of a decoding graph that always hold the same score, up to a constant.

The commonest case is words that follow one history and start with the same states. Those states are searched once,
at the best of the words' weights, and each word pays the remainder where it branches off. On the reversed graph,
the procedure merges common endings. Every path keeps its weight.
"""

import itertools

import numpy as np
from jaxtyping import Float, Int

from jasr.graphs.compiler.junctions import reverse
from jasr.hmm.graph import Graph, Junctions
from jasr.ragged import Numbers, distinct

# Log weights that differ by less than this count as equal. The search's rounding errors are as large.
_RESOLUTION = 1e-5


def _all_arcs(graph: Graph, bounds: Numbers) -> tuple[Int[np.ndarray, "K N"], Float[np.ndarray, "K N"]]:
    """Tabulates the arcs into all N nodes. Initial weights are arcs from node N, and absent arcs come from N + 1."""
    start = np.full((1, len(graph.emissions)), bounds[-1])
    tables = [
        (np.vstack([graph.sources, start]), np.vstack([graph.weights, graph.initial])),
        *graph.junctions,
    ]
    shape = max(len(sources) for sources, _ in tables), bounds[-1]
    sources, weights = np.zeros(shape, np.int64), np.full(shape, -np.inf)
    for table, (first, end) in zip(tables, itertools.pairwise(bounds)):
        sources[: len(table[0]), first:end], weights[: len(table[0]), first:end] = table
    return np.where(weights > -np.inf, sources, bounds[-1] + 1), weights


def _stand_ins(
    sources: Int[np.ndarray, "K N"], weights: Float[np.ndarray, "K N"], kinds: Numbers
) -> tuple[Int[np.ndarray, " N+2"], Float[np.ndarray, " N+2"]]:
    """For each node, the node that replaces it, and the node's score minus that of its replacement."""
    nodes = np.arange(len(kinds) + 2)
    stand_ins = nodes.copy()
    offsets = np.zeros(len(nodes))
    pending = np.flatnonzero(weights.max(0) > -np.inf)
    while len(pending):
        origins = sources[:, pending]
        order = np.argsort(stand_ins[origins], 0)
        arriving = np.take_along_axis(weights[:, pending] + offsets[origins], order, 0)
        best = arriving.max(0)
        steps = np.rint(np.where(arriving > -np.inf, best - arriving, 0) / _RESOLUTION).astype(np.int64)
        groups = distinct(kinds[pending], *np.take_along_axis(stand_ins[origins], order, 0), *steps)[1]
        ranked = np.lexsort((-best, groups))
        leaders = ranked[np.diff(groups[ranked], prepend=-1) > 0][groups]
        stand_ins[pending], offsets[pending] = pending[leaders], best - best[leaders]
        stand_ins, offsets = stand_ins[stand_ins], offsets + offsets[stand_ins]
        # Only nodes with an arc from a newly merged node can have become equivalent.
        grew = np.zeros(len(nodes), bool)
        grew[pending[leaders[pending[leaders] != pending]]] = True
        pending = np.flatnonzero(grew[stand_ins][sources].any(0) & (stand_ins == nodes)[:-2])
    return stand_ins, offsets


def _merge_prefixes(graph: Graph, labels: Int[np.ndarray, " S"]) -> tuple[Graph, Int[np.ndarray, " S"]]:
    states = len(graph.emissions)
    bounds = np.cumsum([0, states, *(layer.sources.shape[1] for layer in graph.junctions)])
    # Final states are never merged, since two final weights combine differently for the best path and the sum.
    ends = np.cumsum(graph.final > -np.inf) * (graph.final > -np.inf)
    kinds = states + np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    kinds[:states] = distinct(graph.emissions, labels, ends)[1]
    stand_ins, offsets = _stand_ins(*_all_arcs(graph, bounds), kinds)
    is_kept = stand_ins == np.arange(len(stand_ins))
    numbers = (np.cumsum(is_kept, dtype=np.int32) - 1)[stand_ins]

    def rewired(table: Junctions, first: int, end: int) -> Junctions:
        sources, weights = (np.compress(is_kept[first:end], field, 1) for field in table)
        return Junctions(numbers[sources], (weights + offsets[sources]).astype(np.float32))

    tables = Junctions(graph.sources, graph.weights), *graph.junctions
    table, *layers = map(rewired, tables, bounds, bounds[1:])
    kept = is_kept[:states]
    fields = graph.emissions[kept], graph.loops[kept], *table, graph.initial[kept], graph.final[kept]
    return Graph(*fields, tuple(layers)), numbers[:states]


def merge_alike(graph: Graph, labels: Int[np.ndarray, " S"]) -> tuple[Graph, Int[np.ndarray, " S"]]:
    """A smaller graph of the same paths, and each old state's new number. States with unequal `labels` stay apart."""
    backward, numbers = _merge_prefixes(reverse(graph), labels)
    kept_labels = np.empty(len(backward.emissions), labels.dtype)
    kept_labels[numbers] = labels
    merged, renumbered = _merge_prefixes(reverse(backward), kept_labels)
    return merged, renumbered[numbers]
