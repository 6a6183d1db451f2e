"""From a network of pronunciations to an HMM graph of tied states."""

import collections
import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float, Int

from jasr.graphs.expansion import Expander, members
from jasr.graphs.junctions import Arcs, JunctionPool
from jasr.graphs.network import Network, Unit
from jasr.graphs.pieces import SHARED, Pieces, cut_into_pieces
from jasr.graphs.prefixes import merge_prefixes
from jasr.graphs.topologies import Topology
from jasr.hmm import Graph
from jasr.tying.tree import LEFT, RIGHT, SILENCE_PHONE

Ports = list[tuple[int, int]]
# Arcs by (a phone, the bit set of its neighbours).
ByContext = dict[tuple[int, int], Arcs]


@dataclasses.dataclass(frozen=True, eq=False)
class SearchGraph:
    """A graph that holds only the network's weights, and what each of its states stands for."""

    graph: Graph
    units: list[Unit]
    unit_of_state: Int[np.ndarray, " S"]  # Or SHARED, among several words.
    starts_unit: Bool[np.ndarray, " S"]

    @property
    def node_count(self) -> int:
        """States and junctions. A search keeps a byte for each at every frame."""
        return len(self.graph.emissions) + sum(layer.sources.shape[1] for layer in self.graph.junctions)

    @functools.cached_property
    def in_word(self) -> Bool[np.ndarray, " S"]:
        is_word = np.array([unit.word is not None for unit in self.units] + [True])  # SHARED is -1.
        return is_word[self.unit_of_state]

    def weighted(
        self, loop_probabilities: Float[np.ndarray, " J"] | None, lm_weight: float = 1.0, penalty: float = 0.0
    ) -> Graph:
        """Adds the HMMs' transitions, if any; scales the network's weights, less `penalty` per word."""
        graph = self.graph
        loops = entering = graph.loops
        if loop_probabilities is not None:
            # Every visit leaves its state once, so the exit is paid on entry, where the arc is known.
            loops, entering = np.log(stays := loop_probabilities[graph.emissions]), np.log1p(-stays)
        if penalty:
            entering = entering - np.float32(lm_weight * penalty) * (self.in_word & self.starts_unit)
        scale = np.float32(lm_weight)
        weights, initial = scale * graph.weights + entering, scale * graph.initial + entering
        junctions = tuple(layer._replace(weights=scale * layer.weights) for layer in graph.junctions)
        return Graph(graph.emissions, loops, graph.sources, weights, initial, scale * graph.final, junctions)


def _neighbour_sets(network: Pieces, firsts: list[int], lasts: list[int]) -> tuple[list[int], list[int]]:
    lefts, rights = [0] * len(firsts), [0] * len(firsts)
    for unit, _ in network.initial:
        lefts[unit] = 1 << SILENCE_PHONE
    for unit, _ in network.final:
        rights[unit] = 1 << SILENCE_PHONE
    for sources, targets in network.links:
        before = sum({1 << lasts[unit] for unit, _ in sources})
        after = sum({1 << firsts[unit] for unit, _ in targets})
        for unit, _ in targets:
            lefts[unit] |= before
        for unit, _ in sources:
            rights[unit] |= after
    return lefts, rights


def _join(exits: ByContext, entries: ByContext, pool: JunctionPool, incoming: list[Arcs]) -> None:
    """Joins exits, keyed (own phone, right set), to the entries, keyed likewise, that suit them.

    Paths meet in one cell per (left phone, right phone), so arcs grow with words, not word pairs.
    """
    cells: dict[tuple[int, int], Arcs] = collections.defaultdict(list)
    for (left, rights), arcs in exits.items():
        shared = pool.share(arcs, rights.bit_count())
        for right in members(rights):
            cells[left, right] += shared
    users = collections.Counter((left, right) for right, lefts in entries for left in members(lefts))
    cells = {cell: pool.share(arcs, users[cell]) for cell, arcs in cells.items()}
    for (right, lefts), targets in entries.items():
        arcs = [arc for left in members(lefts) for arc in cells.get((left, right), ())]
        arcs = pool.share(arcs, len(targets))
        for state, weight in targets:
            incoming[state] += [(source, earlier + weight) for source, earlier in arcs]


def _ports_by_context(side: Arcs, ports: list[Ports], phones: list[int], allowed: int) -> ByContext:
    grouped: ByContext = collections.defaultdict(list)
    for unit, weight in side:
        for state, neighbours in ports[unit]:
            if neighbours & allowed:
                grouped[phones[unit], neighbours & allowed].append((state, weight))
    return grouped


def _with_shared_prefixes(compiled: SearchGraph, naming: list[int]) -> SearchGraph:
    """Every path through a word passes one of the `naming` states. Those and the pauses keep their units."""
    owners, is_private = compiled.unit_of_state, ~compiled.in_word
    is_private[naming] = True
    graph, numbers = merge_prefixes(compiled.graph, 2 * (owners + 1) * is_private + compiled.starts_unit)
    examples = np.empty(len(graph.emissions), np.intp)
    examples[numbers] = np.arange(len(numbers))
    merged_owners = owners[examples]
    merged_owners[numbers[merged_owners[numbers] != owners]] = SHARED
    return SearchGraph(graph, compiled.units, merged_owners, compiled.starts_unit[examples])


def compile_network(
    network: Network, expander: Expander | Topology, *, cross_word: bool, junctions: bool
) -> SearchGraph:
    """Expands every unit in its contexts and joins them.

    Large graphs need `junctions`. Small ones without them can be stacked and batched, and
    have their states in the order of the units.
    """
    cut = cut_into_pieces(network, share=junctions)
    # What each piece shows its neighbours as context.
    firsts = [piece.phones[0] if cross_word or piece.place else SILENCE_PHONE for piece in cut.pieces]
    lasts = [piece.phones[-1] if cross_word or not piece.ends_unit else SILENCE_PHONE for piece in cut.pieces]
    if isinstance(expander, Expander):
        # Phones that the tree never tells apart are one context, or a thousand phones would make a million pairs.
        as_left, as_right = map(expander.tree.first_alike, (LEFT, RIGHT))
        firsts, lasts = [as_right[phone] for phone in firsts], [as_left[phone] for phone in lasts]
    tied_states: list[int] = []
    owners: list[int] = []
    starts: list[int] = []
    incoming: list[Arcs] = []
    entries: list[Ports] = []
    exits: list[Ports] = []
    for piece, left, right in zip(cut.pieces, *_neighbour_sets(cut, firsts, lasts)):
        edges = None if network.bare_phones else (piece.place == 0, piece.ends_unit)
        if isinstance(expander, Expander):
            # A piece that nothing enters or leaves still needs some context to expand in.
            fragment = expander.phone_string(piece.phones, left or 1, right or 1, edges)
        else:
            fragment = expander._fragment(piece.phones, edges or (True, True))
        first = len(tied_states)
        tied_states += fragment.tied_states
        owners += [piece.unit] * len(fragment.tied_states)
        if piece.place == 0:
            starts += [first + state for state, _ in fragment.entries]
        incoming += [[(first + source, 0.0) for source in sources] for sources in fragment.sources]
        entries.append([(first + state, lefts) for state, lefts in fragment.entries])
        exits.append([(first + state, rights) for state, rights in fragment.exits])

    pool = JunctionPool(len(tied_states), junctions)
    for sources, targets in cut.links:
        before = sum({1 << lasts[unit] for unit, _ in sources})
        after = sum({1 << firsts[unit] for unit, _ in targets})
        leaving = _ports_by_context(sources, exits, lasts, after)
        _join(leaving, _ports_by_context(targets, entries, firsts, before), pool, incoming)
    table, layers = pool.lay_out([pool.narrow(arcs) if len(arcs) > 1 else arcs for arcs in incoming])

    def at_edge(side: Arcs, ports: list[Ports]) -> Float[np.ndarray, " S"]:
        weights = np.full(len(tied_states), -np.inf, np.float32)
        for unit, weight in side:
            for state, neighbours in ports[unit]:
                if neighbours >> SILENCE_PHONE & 1:
                    weights[state] = weight
        return weights

    emissions, loops = np.array(tied_states, np.int32), np.zeros(len(tied_states), np.float32)
    graph = Graph(emissions, loops, *table, at_edge(cut.initial, entries), at_edge(cut.final, exits), layers)
    starts_unit = np.zeros(len(tied_states), bool)
    starts_unit[starts] = True
    compiled = SearchGraph(graph, network.units, np.array(owners), starts_unit)
    if not (junctions and isinstance(expander, Expander)):
        return compiled
    # The first pieces are the units themselves, or their middles.
    return _with_shared_prefixes(
        compiled, [state for ports in exits[: len(network.units)] for state, _ in ports]
    )
