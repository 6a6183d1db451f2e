"""A graph's arcs while it is built: three flat arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jasr.hmm.graph import Graph, Junctions
from jasr.ragged import Numbers, ranges, starts_of


class Arcs(NamedTuple):
    sources: Int[np.ndarray, " A"]
    targets: Int[np.ndarray, " A"]
    weights: Float[np.ndarray, " A"]

    def take(self, chosen: Numbers | Bool[np.ndarray, " A"]) -> "Arcs":
        return Arcs(self.sources[chosen], self.targets[chosen], self.weights[chosen])

    def reversed(self) -> "Arcs":
        return Arcs(self.targets, self.sources, self.weights)

    def then(self, onward: "Arcs") -> "Arcs":
        """Composes two sets of arcs: one arc for each way to take an arc of `self` and then an arc of `onward`."""
        sizes = np.bincount(self.targets, minlength=onward.sources.max(initial=0) + 1)
        seconds, places = ranges(starts_of(sizes)[onward.sources], sizes[onward.sources])
        firsts = np.argsort(self.targets, kind="stable")[places]
        return Arcs(
            self.sources[firsts], onward.targets[seconds], self.weights[firsts] + onward.weights[seconds]
        )


def unweighted(sources: Numbers, targets: Numbers) -> Arcs:
    return Arcs(sources, targets, np.zeros(len(sources)))


def joined(*parts: Arcs) -> Arcs:
    return Arcs(*map(np.concatenate, zip(*parts)))


def arcs_of(table: Junctions) -> Arcs:
    """Lists a table's arcs. Targets are numbered from 0 at the table's first column."""
    sources, weights = (np.asarray(field).T for field in table)
    is_arc = weights > -np.inf
    return Arcs(sources[is_arc], np.nonzero(is_arc)[0], weights[is_arc].astype(np.float64))


def arc_tables(arcs: Arcs, sizes: Numbers) -> list[Junctions]:
    """Builds a table for each run of `sizes` targets, with as many rows as the run's largest fan-in."""
    order, firsts = np.argsort(arcs.targets, kind="stable"), starts_of(sizes)
    fan_ins = np.bincount(arcs.targets, minlength=sizes.sum())
    targets, ranks = ranges(np.zeros_like(fan_ins), fan_ins)
    areas = np.maximum(np.maximum.reduceat(fan_ins, firsts), 1) * sizes
    corners = starts_of(areas)
    tables = np.repeat(np.arange(len(sizes)), np.add.reduceat(fan_ins, firsts))
    cells = (corners - firsts)[tables] + ranks * sizes[tables] + targets
    sources = np.zeros(areas.sum(), np.int32)
    weights = np.full(areas.sum(), -np.inf, np.float32)
    sources[cells], weights[cells] = arcs.sources[order], arcs.weights[order]
    spans = zip(corners.tolist(), (corners + areas).tolist(), sizes.tolist())
    return [
        Junctions(sources[at:end].reshape(-1, size), weights[at:end].reshape(-1, size))
        for at, end, size in spans
    ]


def with_arcs(graph: Graph, arcs: Sequence[tuple[int, int, float]]) -> Graph:
    """Adds (source, target, weight) arcs. Each takes an unused incoming slot of its target, or else adds a row."""
    rows = [*zip(np.array(graph.sources), np.array(graph.weights))]
    for source, target, weight in arcs:
        if not (row := next((row for row in rows if row[1][target] == -np.inf), None)):
            rows.append(row := (np.zeros_like(rows[0][0]), np.full_like(rows[0][1], -np.inf)))
        row[0][target], row[1][target] = source, weight
    sources, weights = map(np.array, zip(*rows))
    return graph._replace(sources=sources, weights=weights)
