"""Compiling the graphs of many transcripts at once, with array operations.

The graphs have the paths that `transcript_network` and `compile_network` give for one transcript at a time.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jasr.graphs.compiler.arcs import Arcs, arc_tables, joined, unweighted
from jasr.graphs.compiler.compilation import SearchGraph
from jasr.graphs.network import PAUSE, Pronunciations, Unit, pause_weights, spoken_forms
from jasr.graphs.trees.tree import SILENCE_PHONE, Tree
from jasr.hmm import Graph
from jasr.hmm.beam.graph import WORD_END, WORD_START
from jasr.ragged import Lists, Numbers, distinct, ranges, starts_of

# Transcripts are compiled in batches of about this many words, to bound the memory.
_WORDS_AT_ONCE = 20_000


class _PhoneNetwork(NamedTuple):
    """All the transcripts' networks, with a node for each phone of each pronunciation."""

    units: list[Unit]
    transcript_of_unit: Int[np.ndarray, " units"]
    unit_of_node: Int[np.ndarray, " N"]
    phones: Int[np.ndarray, " N"]
    positions: Int[np.ndarray, " N"]
    # The number of phones before a node, counting every pause, each word's longest pronunciation, and the earlier
    # transcripts.
    depths: Int[np.ndarray, " N"]
    arcs: Arcs
    initial: Float[np.ndarray, " N"]
    is_final: Bool[np.ndarray, " N"]


def _phone_network(
    transcripts: Sequence[tuple[str, ...]], pronunciations: Pronunciations, pause: float | None
) -> _PhoneNetwork:
    words = list(itertools.chain.from_iterable(transcripts))
    numbers = {word: number for number, word in enumerate(dict.fromkeys(words), 1)}
    choices = [[PAUSE], *(spoken_forms(word, pronunciations) for word in numbers)]
    forms = list(itertools.chain.from_iterable(choices))
    form_counts = np.array(list(map(len, choices)))
    lengths = np.array([len(form.phones) for form in forms])
    form_phones = np.fromiter(itertools.chain.from_iterable(form.phones for form in forms), np.int64)

    # A slot holds a word's pronunciations, or a pause. Pauses come at both ends and, if allowed, between words.
    stride, word_counts = 1 if pause == 0 else 2, np.array(list(map(len, transcripts)))
    slot_counts = np.where(word_counts > 0, stride * (word_counts - 1) + 3, 1)
    transcript_of_slot, before = ranges(np.zeros_like(slot_counts), slot_counts)
    after = slot_counts[transcript_of_slot] - 1 - before
    is_word = (before > 0) & (after > 0) & ((before - 1) % stride == 0)
    slots = np.zeros(len(before), np.int64)
    slots[is_word] = list(map(numbers.__getitem__, words))

    unit_counts = form_counts[slots]
    slot_of_unit, form_of_unit = ranges(starts_of(form_counts)[slots], unit_counts)
    unit_weights = np.array([form.log_probability for form in forms])[form_of_unit]
    unit_of_node, phone_of_node = ranges(starts_of(lengths)[form_of_unit], sizes := lengths[form_of_unit])
    heads, first_units = starts_of(sizes), starts_of(unit_counts)
    tails, places = heads + sizes - 1, np.arange(len(unit_of_node)) - heads[unit_of_node]
    positions = WORD_START * (places == 0)
    positions[tails] += WORD_END
    depths = starts_of(np.maximum.reduceat(sizes, first_units))[slot_of_unit[unit_of_node]] + places

    may_pause = is_word & (after > 1) & (pause != 0)
    taken, passed = pause_weights(pause) if may_pause.any() else (0.0, 0.0)
    inner = np.flatnonzero(places)
    arcs = [unweighted(inner - 1, inner)]
    for step, leaves, weights in ((1, after > 0, taken * may_pause), (2, may_pause, passed * may_pause)):
        sources = np.flatnonzero(leaves[slot_of_unit])
        origins = slot_of_unit[sources]
        rows, targets = ranges(first_units[origins + step], unit_counts[origins + step])
        arcs.append(
            Arcs(tails[sources[rows]], heads[targets], weights[origins[rows]] + unit_weights[targets])
        )

    initial, is_final = np.full(len(places), -np.inf), np.zeros(len(places), bool)
    initial[heads] = np.where(before[slot_of_unit] <= 1, unit_weights, -np.inf)
    is_final[tails] = after[slot_of_unit] <= 1
    units = list(map(forms.__getitem__, form_of_unit.tolist()))
    nodes = unit_of_node, form_phones[phone_of_node], positions, depths
    return _PhoneNetwork(units, transcript_of_slot[slot_of_unit], *nodes, joined(*arcs), initial, is_final)


class _Fragments:
    """The states of some phones, each between any of its `lefts` and any of its `rights`.

    A fragment is a prefix tree of tied states for each left neighbour, with equal endings shared.
    States are numbered within their fragment, by level.
    """

    def __init__(self, tree: Tree, phones: Numbers, positions: Numbers, lefts: Lists, rights: Lists) -> None:
        self.lefts, self.rights, self._phone_count = lefts, rights, len(tree.roots)
        # A cell is one pair of neighbours.
        left_of_cell, right_of_cell = rights.places(lefts.owners)
        owners = lefts.owners[left_of_cell]
        contexts = np.stack([lefts.values[left_of_cell], rights.values[right_of_cell], positions[owners]], 1)
        tied = tree.tied_states(phones[owners], contexts).T
        prefixes = [left_of_cell]
        for column in tied:
            prefixes.append(distinct(prefixes[-1], column)[1])
        merged, onward = np.empty(tied.shape, np.int64), right_of_cell
        for level, prefix in reversed(list(enumerate(prefixes[1:]))):
            endings = Lists(prefix, onward, prefix.max() + 1).kinds()[prefix]
            merged[level] = onward = distinct(endings, tied[level])[1]
        levels = np.repeat(np.arange(len(tied)), len(owners))
        owners = np.tile(owners, len(tied))
        examples, states = distinct(owners, levels, merged.ravel())
        self.emissions, self.levels = tied.ravel()[examples], levels[examples]
        self.sizes = np.bincount(owners[examples])
        self.starts = starts_of(self.sizes)
        within = (states - self.starts[owners]).reshape(tied.shape)
        self.sources = Lists(states[tied.shape[1] :], within[:-1].ravel(), len(examples))
        self._entries = Lists(left_of_cell, within[0], len(lefts.values))
        leaving = within[tree.least_frames - 1 :]
        self._exits = Lists(np.tile(right_of_cell, len(leaving)), leaving.ravel(), len(rights.values))

    def _ports(self, side: Lists, fragments: Numbers, neighbours: Numbers) -> Numbers:
        codes = side.owners * self._phone_count + side.values
        return np.searchsorted(codes, fragments * self._phone_count + neighbours)

    def entries(self, fragments: Numbers, lefts: Numbers) -> tuple[Numbers, Numbers]:
        """Lists the entry states of each (fragment, left neighbour) pair. Returns the pairs' indices and the states."""
        return self._entries.of(self._ports(self.lefts, fragments, lefts))

    def exits(self, fragments: Numbers, rights: Numbers) -> tuple[Numbers, Numbers]:
        return self._exits.of(self._ports(self.rights, fragments, rights))


class TranscriptCompiler:
    """Compiles transcripts under one tree and lexicon.

    The graphs have no junctions. Their states are sorted by depth, with each word counted at its longest.
    So alternatives lie side by side, and every arc goes a short way forwards.
    """

    def __init__(
        self, tree: Tree, pronunciations: Pronunciations, pause_probability: float | None, cross_word: bool
    ) -> None:
        self._tree, self._pronunciations = tree, pronunciations
        self._pause, self._cross_word = pause_probability, cross_word

    def __call__(self, transcripts: Sequence[tuple[str, ...]]) -> list[SearchGraph]:
        batches = np.cumsum([1 + len(words) for words in transcripts]) // _WORDS_AT_ONCE
        bounds = [*np.flatnonzero(np.diff(batches, prepend=-1)).tolist(), len(transcripts)]
        return [
            graph for at, end in itertools.pairwise(bounds) for graph in self._compile(transcripts[at:end])
        ]

    def _shown(self, network: _PhoneNetwork, nodes: Numbers, edge: int) -> Numbers:
        """The context phone that each node presents: silence at the word's `edge`, unless contexts cross words."""
        is_seen = self._cross_word | (network.positions[nodes] & edge == 0)
        return np.where(is_seen, network.phones[nodes], SILENCE_PHONE)

    def _fragments(
        self, network: _PhoneNetwork, lefts: Numbers, rights: Numbers
    ) -> tuple[_Fragments, Numbers]:
        """Builds a fragment for each distinct phone in context. Also returns the index of each node's fragment.

        `lefts` and `rights` give the context phones of each arc.
        """

        def neighbours(nodes: Numbers, shown: Numbers, at_edge: Bool[np.ndarray, " N"]) -> Lists:
            edges = np.flatnonzero(at_edge)
            phones = np.append(shown, np.full_like(edges, SILENCE_PHONE))
            return Lists(np.append(nodes, edges), phones, len(at_edge))

        before = neighbours(network.arcs.targets, lefts, network.initial > -np.inf)
        after = neighbours(network.arcs.sources, rights, network.is_final)
        examples, fragment_of_node = distinct(
            network.phones, network.positions, before.kinds(), after.kinds()
        )
        sides = (Lists(*side.of(examples), len(examples)) for side in (before, after))
        fragments = _Fragments(self._tree, network.phones[examples], network.positions[examples], *sides)
        return fragments, fragment_of_node

    def _compile(self, transcripts: Sequence[tuple[str, ...]]) -> list[SearchGraph]:
        network = _phone_network(transcripts, self._pronunciations, self._pause)
        sources, targets, weights = network.arcs
        lefts = self._shown(network, sources, WORD_END)
        rights = self._shown(network, targets, WORD_START)
        fragments, fragment_of = self._fragments(network, lefts, rights)

        # Each node gets a copy of its fragment, and `numbers` then sorts the copies' states by depth.
        nodes, originals = ranges(fragments.starts[fragment_of], sizes := fragments.sizes[fragment_of])
        depths = network.depths[nodes] * self._tree.roots.shape[1] + fragments.levels[originals]
        order = np.argsort(depths, kind="stable")
        firsts = starts_of(sizes)
        numbers = np.empty_like(nodes)
        nodes, originals, numbers[order] = nodes[order], originals[order], np.arange(len(nodes))

        inner_targets, inner_sources = fragments.sources.of(originals)
        left_by, exits = fragments.exits(fragment_of[sources], rights)
        entered_from, entries = fragments.entries(fragment_of[targets[left_by]], lefts[left_by])
        crossing = left_by[entered_from]
        inner_sources += firsts[nodes[inner_targets]]
        arcs = Arcs(
            numbers[np.append(inner_sources, firsts[sources[crossing]] + exits[entered_from])],
            np.append(inner_targets, numbers[firsts[targets[crossing]] + entries]),
            np.append(np.zeros(len(inner_targets), np.float32), weights[crossing].astype(np.float32)),
        )
        initial, final = np.full((2, len(nodes)), -np.inf, np.float32)
        for by_state, by_node, ports in (
            (initial, network.initial, fragments.entries),
            (final, np.where(network.is_final, 0, -np.inf), fragments.exits),
        ):
            edges = np.flatnonzero(by_node > -np.inf)
            rows, states = ports(fragment_of[edges], np.full_like(edges, SILENCE_PHONE))
            by_state[numbers[firsts[edges[rows]] + states]] = by_node[edges[rows]]

        units = network.unit_of_node[nodes]
        transcript_of_state = network.transcript_of_unit[units]
        state_counts = np.bincount(transcript_of_state)
        unit_counts = np.bincount(network.transcript_of_unit)
        units = (units - starts_of(unit_counts)[transcript_of_state]).astype(np.int32)
        arcs.sources[:] -= starts_of(state_counts)[transcript_of_state[arcs.sources]]
        starts_unit = (network.positions[nodes] & WORD_START > 0) & (fragments.levels[originals] == 0)
        emissions, loops = fragments.emissions[originals], np.zeros(len(nodes), np.float32)
        graphs = []
        for table, span, listed in zip(
            arc_tables(arcs, state_counts), _slices(state_counts), _slices(unit_counts)
        ):
            graph = Graph(emissions[span], loops[span], *table, initial[span], final[span])
            meanings = network.units[listed], units[span], starts_unit[span], self._tree.starts_phone
            graphs.append(SearchGraph(graph, *meanings))
        return graphs


def _slices(sizes: Numbers) -> list[slice]:
    return list(itertools.starmap(slice, itertools.pairwise([0, *np.cumsum(sizes).tolist()])))
