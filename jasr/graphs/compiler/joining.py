"""Joining the fragments of a network's parts across all its links at once."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jasr.graphs.compiler.arcs import Arcs, unweighted
from jasr.graphs.compiler.expansion import members
from jasr.graphs.compiler.junctions import JunctionPool
from jasr.graphs.network import Weighted
from jasr.ragged import Lists, Numbers, distinct, ranges, starts_of


class Groups(NamedTuple):
    """Groups of entry or exit states that a link can treat as one. `arcs` lead from the states to their groups."""

    arcs: Arcs
    links: Numbers
    phones: Numbers  # The phone that each group presents to its neighbours as their context.
    neighbours: Lists


def _numbered(bit_sets: Sequence[int]) -> tuple[list[int], Numbers]:
    """Returns the distinct sets, and the index among them of each set in `bit_sets`."""
    numbers: dict[int, int] = {}
    listed = np.array([numbers.setdefault(bits, len(numbers)) for bits in bit_sets], np.int64)
    return list(numbers), listed


class EdgeStates:
    """The entries, or the exits, of all parts. A port is a state with the bit set of neighbours that may use it.

    `by_fragment` numbers states within their fragment. `firsts` gives the first state of each part's copy of its
    fragment.
    """

    def __init__(
        self, by_fragment: list[list[tuple[int, int]]], fragments: Numbers, firsts: Numbers, phones: list[int]
    ) -> None:
        ports = list(itertools.chain(*by_fragment))
        sizes = np.array(list(map(len, by_fragment)))
        self.parts, places = ranges(starts_of(sizes)[fragments], sizes[fragments])
        self.states = firsts[self.parts] + np.array([state for state, _ in ports], np.int64)[places]
        self._bit_sets, numbers = _numbered([bits for _, bits in ports])
        self._set_of_port, self._sizes, self._phones = numbers[places], sizes[fragments], np.array(phones)

    def grouped(self, sides: Sequence[Weighted], allowed: Sequence[int]) -> Groups:
        """Groups the ports on one side of each link, keeping those that accept a phone in the link's `allowed` set."""
        parts, weights = (
            np.fromiter(itertools.chain.from_iterable(itertools.chain(*sides)), float).reshape(-1, 2).T
        )
        parts = parts.astype(np.int64)
        rows, ports = ranges(starts_of(self._sizes)[parts], self._sizes[parts])
        links = np.repeat(np.arange(len(sides)), list(map(len, sides)))[rows]
        masks, mask_of_link = _numbered(allowed)
        examples, pairs = distinct(offered := self._set_of_port[ports], wanted := mask_of_link[links])
        meetings = zip(offered[examples].tolist(), wanted[examples].tolist())
        bit_sets, set_of_pair = _numbered([self._bit_sets[bits] & masks[mask] for bits, mask in meetings])
        suits = np.array(list(map(bool, bit_sets)), bool)[sets := set_of_pair[pairs]]
        rows, ports, links, sets = (column[suits] for column in (rows, ports, links, sets))
        examples, groups = distinct(links, phones := self._phones[parts[rows]], sets)
        by_set = Lists.from_lists(list(map(members, bit_sets)))
        neighbours = Lists(*by_set.of(sets[examples]), len(examples))
        return Groups(
            Arcs(self.states[ports], groups, weights[rows]), links[examples], phones[examples], neighbours
        )


def join(exits: Groups, entries: Groups, pool: JunctionPool) -> Arcs:
    """Builds the arcs from exits to the entries whose contexts match, with junctions in place of repeated arcs.

    Paths meet in one cell per (link, left phone, right phone), so arcs grow with words, not word pairs.
    """
    leaving, arriving = exits.neighbours, entries.neighbours
    examples, cells = distinct(
        np.append(exits.links[leaving.owners], entries.links[arriving.owners]),
        np.append(exits.phones[leaving.owners], arriving.values),
        np.append(leaving.values, entries.phones[arriving.owners]),
    )
    fed, used = np.split(cells, [len(leaving.owners)])
    arcs = exits.arcs
    for onward, count in (
        (unweighted(leaving.owners, fed), len(exits.links)),
        (unweighted(used, arriving.owners), len(examples)),
        (entries.arcs.reversed(), len(entries.links)),
    ):
        arcs = pool.narrow(arcs, np.bincount(onward.sources, minlength=count) > 1).then(onward)
    return arcs
