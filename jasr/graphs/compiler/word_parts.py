"""Cutting words into parts, so that backed-off paths share their first and last phones.

A word's first and last phones are expanded once for every neighbour that the word may have. After a back-off any
phone can be the neighbour, and these copies outnumber all the word's other states. But a backed-off path need not
remember the neighbouring word, so all words that begin (or end) with the same two phones can use one set of copies.
The paths and their weights do not change.
"""

import collections
from typing import NamedTuple

from jasr.graphs.network import Link, Weighted, WordNetwork

# The `unit` of a part that several words share.
SHARED = -1
_WIDE_LINK = 8


class WordPart(NamedTuple):
    """Consecutive phones of a unit. `place` is 0 if they start the unit, 1 for a cut middle, and 2 for a cut end."""

    unit: int
    phones: tuple[int, ...]
    place: int
    ends_unit: bool


class CutNetwork(NamedTuple):
    """A `WordNetwork` whose links join parts."""

    parts: list[WordPart]
    links: list[Link]
    initial: Weighted
    final: Weighted


def cut_into_parts(network: WordNetwork, share: bool = True) -> CutNetwork:
    units = network.units
    wide = [link for link in network.links if min(map(len, link)) >= _WIDE_LINK]
    narrow = [link for link in network.links if min(map(len, link)) < _WIDE_LINK]
    # Only words of three or more phones are cut, since an unshared middle part must identify the word.
    linked = {unit for link in wide for side in link for unit, _ in side}
    cut = {unit for unit in linked if share and len(units[unit].phones) > 2}
    parts = [WordPart(index, unit.phones, 0, True) for index, unit in enumerate(units)]
    for index in cut:
        parts[index] = WordPart(index, units[index].phones[1:-1], 1, False)
    if not cut:
        return CutNetwork(parts, network.links, network.initial, network.final)
    links: list[Link] = []

    def edge_part(middles: Weighted, owner: int, is_head: bool) -> int:
        phones, edge = units[middles[0][0]].phones, [(len(parts), 0.0)]
        parts.append(
            WordPart(owner, phones[:1], 0, False) if is_head else WordPart(owner, phones[-1:], 2, True)
        )
        links.append(Link(edge, middles) if is_head else Link(middles, edge))
        return edge[0][0]

    private_edges: dict[tuple[int, bool], int] = {}

    def through_private_edges(side: Weighted, is_head: bool) -> Weighted:
        for unit, _ in side:
            if unit in cut and (unit, is_head) not in private_edges:
                private_edges[unit, is_head] = edge_part([(unit, 0.0)], unit, is_head)
        return [(private_edges.get((unit, is_head), unit), weight) for unit, weight in side]

    def through_shared_edges(side: Weighted, is_head: bool) -> Weighted:
        groups = collections.defaultdict(list)
        for unit, weight in side:
            if unit in cut:
                groups[units[unit].phones[:2] if is_head else units[unit].phones[-2:]].append((unit, weight))
        whole = [(unit, weight) for unit, weight in side if unit not in cut]
        return whole + [(edge_part(middles, SHARED, is_head), 0.0) for middles in groups.values()]

    for sources, targets in narrow:
        links.append(Link(through_private_edges(sources, False), through_private_edges(targets, True)))
    for sources, targets in wide:
        links.append(Link(through_shared_edges(sources, False), through_shared_edges(targets, True)))
    initial = through_private_edges(network.initial, True)
    final = through_private_edges(network.final, False)
    return CutNetwork(parts, links, initial, final)
