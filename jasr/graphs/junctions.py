"""Junctions: collecting them while a graph is built, and laying them out in narrow layers."""

import collections

import numpy as np

from jasr.hmm.graph import Graph, Junctions, arc_table, incoming_arcs

Arcs = list[tuple[int, float]]

_WIDTH = 4


class JunctionPool:
    """Non-emitting nodes, numbered after the states. With `enabled` off, arcs stay as they are."""

    def __init__(self, state_count: int, enabled: bool) -> None:
        self._state_count, self._enabled = state_count, enabled
        self._depths = [0] * state_count
        self._nodes: dict[tuple[tuple[int, float], ...], int] = {}

    def _node(self, arcs: Arcs) -> tuple[int, float]:
        # Measured from the best arc, so that nodes which differ only by a constant are one node.
        best = max([weight for _, weight in arcs])
        key = tuple(sorted([(source, round((weight - best) * 1e6) / 1e6) for source, weight in arcs]))
        if (node := self._nodes.setdefault(key, len(self._depths))) == len(self._depths):
            self._depths.append(1 + max([self._depths[source] for source, _ in arcs]))
        return node, best

    def narrow(self, arcs: Arcs, width: int = 1) -> Arcs:
        """At most `width` arcs that stand for all of `arcs`."""
        while self._enabled and len(arcs) > width:
            # The shallowest go first, which keeps the layers few.
            arcs = sorted(arcs, key=lambda arc: self._depths[arc[0]])
            merged = max(1, len(arcs) // _WIDTH) * _WIDTH
            arcs = arcs[merged:] + [self._node(arcs[at : at + _WIDTH]) for at in range(0, merged, _WIDTH)]
        return arcs

    def share(self, arcs: Arcs, users: int) -> Arcs:
        """Narrows `arcs` if that is cheaper than giving each of `users` a copy."""
        return self.narrow(arcs) if users > 1 else arcs

    def lay_out(self, incoming: list[Arcs]) -> tuple[Junctions, tuple[Junctions, ...]]:
        """The states' own arc table, and the layers of junctions that it draws on."""
        if not self._nodes:
            return arc_table(incoming), ()
        by_depth = collections.defaultdict(list)
        for arcs, node in self._nodes.items():
            by_depth[self._depths[node]].append((node, arcs))
        layers = [by_depth[depth] for depth in sorted(by_depth)]
        numbers = np.arange(len(self._depths), dtype=np.int32)
        numbers[[node for layer in layers for node, _ in layer]] = numbers[self._state_count :].copy()

        def table(lists: list) -> Junctions:
            sources, weights = arc_table(lists)
            return Junctions(numbers[sources], weights)

        return table(incoming), tuple(table([arcs for _, arcs in layer]) for layer in layers)


def reverse(graph: Graph) -> Graph:
    """The same paths, run backwards. Its forward values are `graph`'s backward ones, by gathers alone."""
    states, incoming = len(graph.emissions), incoming_arcs(graph)
    pool = JunctionPool(states, enabled=True)
    outgoing: list[Arcs] = [[] for _ in incoming]
    # A junction's users all come after it, so its own arcs out are known by its turn.
    for node in [*range(states), *reversed(range(states, len(incoming)))]:
        onward = [(node, 0.0)] if node < states else pool.share(outgoing[node], len(incoming[node]))
        for source, weight in incoming[node]:
            outgoing[source] += [(target, later + weight) for target, later in onward]
    table, junctions = pool.lay_out([pool.narrow(arcs) for arcs in outgoing[:states]])
    return Graph(graph.emissions, graph.loops, *table, graph.final, graph.initial, junctions)
