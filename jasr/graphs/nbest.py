"""The N best distinct word strings, by a backward A* search whose heuristic is exact (Soong and Huang, 1991)."""

import bisect
import collections
import functools
import heapq
import itertools
import math
from typing import Any

import numpy as np

from jasr.graphs.compiler.compilation import SearchGraph
from jasr.graphs.compiler.word_parts import SHARED
from jasr.graphs.hypothesis import Hypothesis, read_path
from jasr.graphs.trellis import Trellis
from jasr.hmm import Graph, Path


class NBestSearch:
    """The N-best search of one graph. `graph` is the result of `search_graph.weighted`."""

    def __init__(self, search_graph: SearchGraph, graph: Graph) -> None:
        self._search_graph, self._final = search_graph, np.asarray(graph.final)
        self._loops, self._starts = graph.loops.tolist(), search_graph.starts_unit.tolist()
        units, owners = search_graph.units, search_graph.unit_of_state.tolist()
        self._words = [None if owner == SHARED else units[owner].word for owner in owners]
        self._layers = [(graph.sources, graph.weights), *graph.junctions]
        self._firsts = np.cumsum([0, *(sources.shape[1] for sources, _ in self._layers)]).tolist()
        self._arcs = functools.lru_cache(1 << 18)(self._arcs_into)

    def _arcs_into(self, node: int) -> list[tuple[int, float]]:
        layer = bisect.bisect(self._firsts, node) - 1
        arcs = zip(*(field[:, node - self._firsts[layer]].tolist() for field in self._layers[layer]))
        return [(source, weight) for source, weight in arcs if weight > -math.inf]

    def __call__(self, trellis: Trellis, best: float, count: int) -> list[Hypothesis]:
        """Returns the best path of each of the `count` best word strings.

        Each row of the trellis may be offset by any constant, and `best` is the best path's true score. A path's
        cost is the sum, over its arcs, of what the arc loses against the best arc into its target.
        """
        states, frames, value = len(self._loops), trellis.frames, trellis.value
        ends = trellis.last_row[:states] + self._final
        if not frames or not np.isfinite(best):
            return []
        # Ties in cost go to the newest entry, so the search follows one path to its end before trying another.
        order = itertools.count(0, -1)
        finals = np.flatnonzero(np.isfinite(ends))
        costs = zip((ends.max() - ends[finals]).tolist(), finals.tolist())
        # An entry is (cost, order, frames so far, node, the later words, whether they include the current unit's
        # word, the rest of the path as a linked list).
        queue: list[Any] = [(cost, next(order), frames, state, (), False, None) for cost, state in costs]
        heapq.heapify(queue)
        expanded: dict[tuple[int, int, bool], set[tuple[str, ...]]] = collections.defaultdict(set)
        hypotheses: dict[tuple[str, ...], Hypothesis] = {}
        while queue and len(hypotheses) < count:
            cost, _, time, node, words, named, path = heapq.heappop(queue)
            if node < states and not named and (word := self._words[node]) is not None:
                words, named = (word, *words), True
            # An ending is the words from here on. If N better ones have passed this point, it cannot be in the N best.
            endings = expanded[time, node, named]
            if words in endings or len(endings) >= count:
                continue
            endings.add(words)
            arcs = self._arcs(node)
            if node >= states:
                ways = [(value(time, source) + weight, source, named, path) for source, weight in arcs]
            elif time == 1:
                if words not in hypotheses:
                    hypotheses[words] = self._hypothesis(best - cost, (node, True, path))
                continue
            else:
                time -= 1
                before, entering = named and not self._starts[node], (node, True, path)
                ways = [(value(time, source) + weight, source, before, entering) for source, weight in arcs]
                ways.append((value(time, node) + self._loops[node], node, named, (node, False, path)))
            top = max(way[0] for way in ways)
            for score, source, known, onward in ways:
                if score > -math.inf:
                    total = cost + top - score
                    heapq.heappush(queue, (total, next(order), time, source, words, known, onward))
        return list(hypotheses.values())

    def _hypothesis(self, score: float, path: Any) -> Hypothesis:
        visited, entered = [], []
        while path:
            state, is_entered, path = path
            visited.append(state)
            entered.append(is_entered)
        hypothesis = read_path(self._search_graph, Path(score, np.array(visited), np.array(entered)))
        assert hypothesis
        return hypothesis
