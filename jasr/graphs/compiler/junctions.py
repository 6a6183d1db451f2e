"""Junctions: collecting them while a graph is built, and laying them out in narrow layers."""

import numpy as np
from jaxtyping import Bool

from jasr.graphs.compiler.arcs import Arcs, arc_tables, arcs_of, joined
from jasr.hmm.graph import Graph, Junctions
from jasr.ragged import Numbers, ranges

_WIDTH = 4


class JunctionPool:
    """Non-emitting nodes, numbered after the states. With `enabled` off, arcs stay as they are."""

    def __init__(self, state_count: int, enabled: bool) -> None:
        self._state_count, self._enabled = state_count, enabled
        self._depths = np.zeros(state_count, np.int64)
        self._nodes: dict[bytes, int] = {}
        self._arcs: list[Arcs] = []

    def _gather(self, arcs: Arcs, places: Numbers) -> Arcs:
        """Replaces each run of `arcs` with one arc from a junction. `places` is each arc's index within its run."""
        runs, first = np.cumsum(places == 0) - 1, len(self._depths)
        sources = np.full((runs[-1] + 1, _WIDTH), -1)
        weights = np.full((runs[-1] + 1, _WIDTH), -np.inf)
        sources[runs, places], weights[runs, places] = arcs.sources, arcs.weights
        order, best = sources.argsort(1), weights.max(1)
        # Weights are relative to the best arc, so that runs which differ only by a constant share one junction.
        weights = (weights - best[:, None]).round(6) + 0.0
        sources, weights = (np.take_along_axis(field, order, 1) for field in (sources, weights))
        keys = np.hstack([sources, weights]).view(f"V{16 * _WIDTH}").ravel().tolist()
        numbers = (
            np.array([self._nodes.setdefault(key, len(self._nodes)) for key in keys]) + self._state_count
        )
        distinct_numbers, rows = np.unique(numbers, return_index=True)
        sources, weights = (field[rows[distinct_numbers >= first]] for field in (sources, weights))
        is_arc = sources >= 0
        self._arcs.append(Arcs(sources[is_arc], first + np.nonzero(is_arc)[0], weights[is_arc]))
        self._depths = np.append(self._depths, 1 + (self._depths[sources] * is_arc).max(1))
        return Arcs(numbers, arcs.targets[places == 0], best)

    def narrow(self, arcs: Arcs, chosen: Bool[np.ndarray, " targets"] | None = None) -> Arcs:
        """Replaces the arcs into each target, or each `chosen` target, with one arc from a tree of junctions."""
        finished = []
        while self._enabled:
            sizes = np.bincount(arcs.targets, minlength=0 if chosen is None else len(chosen))
            sizes *= (sizes > 1) & (True if chosen is None else chosen)
            if not sizes.any():
                break
            is_wide = sizes[arcs.targets] > 0
            finished.append(arcs.take(~is_wide))
            arcs = arcs.take(is_wide)
            # Arcs from the earliest layers are grouped first, which keeps the layers few.
            arcs = arcs.take(np.lexsort((self._depths[arcs.sources], arcs.targets)))
            ranks = ranges(np.zeros_like(sizes), sizes)[1]
            fits = ranks < np.maximum(sizes // _WIDTH, 1)[arcs.targets] * _WIDTH
            arcs = joined(arcs.take(~fits), self._gather(arcs.take(fits), ranks[fits] % _WIDTH))
        return joined(*finished, arcs)

    def lay_out(self, incoming: Arcs) -> tuple[Junctions, tuple[Junctions, ...]]:
        """Returns the table of arcs into the states, and the layers of junctions that those arcs come from."""
        sources, targets, weights = joined(self.narrow(incoming), *self._arcs)
        numbers = np.argsort(np.argsort(self._depths, kind="stable"))
        table, *layers = arc_tables(
            Arcs(numbers[sources], numbers[targets], weights), np.bincount(self._depths)
        )
        return table, tuple(layers)


def reverse(graph: Graph) -> Graph:
    """Reverses every arc. A forward pass over the result gives the backward values of `graph`, by gathers alone."""
    pool = JunctionPool(len(graph.emissions), enabled=True)
    arcs = arcs_of(Junctions(graph.sources, graph.weights))
    end = len(graph.emissions) + sum(layer.sources.shape[1] for layer in graph.junctions)
    pending = arcs.reversed()
    # A junction's arcs lead only to later layers or to states, so going backwards finds them all before the junction.
    for layer in reversed(graph.junctions):
        end, inputs = end - layer.sources.shape[1], arcs_of(layer)
        is_due = pending.targets >= end
        outputs = pending.take(is_due)
        is_shared = np.bincount(inputs.targets, minlength=layer.sources.shape[1]) > 1
        outputs = pool.narrow(outputs._replace(targets=outputs.targets - end), is_shared)
        pending = joined(pending.take(~is_due), outputs.then(inputs.reversed()))
    table, junctions = pool.lay_out(pending)
    return Graph(graph.emissions, graph.loops, *table, graph.final, graph.initial, junctions)
