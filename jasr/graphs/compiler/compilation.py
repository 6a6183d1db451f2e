"""Compiling a network of pronunciations into an HMM graph of tied states.

The steps are: cut the words into parts (`word_parts.py`), expand each part into a fragment of states for its phone
contexts (`expansion.py`), join the fragments (`joining.py`), and merge equivalent states (`merging.py`).
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float, Int

from jasr.graphs.compiler.arcs import joined, unweighted
from jasr.graphs.compiler.expansion import Fragment
from jasr.graphs.compiler.joining import EdgeStates, join
from jasr.graphs.compiler.junctions import JunctionPool
from jasr.graphs.compiler.merging import merge_alike
from jasr.graphs.compiler.word_parts import SHARED, CutNetwork, WordPart, cut_into_parts
from jasr.graphs.network import Unit, WordNetwork
from jasr.graphs.topologies import Topology, transition_weights
from jasr.graphs.trees.tree import SILENCE_PHONE
from jasr.hmm import Graph
from jasr.ragged import Lists, Numbers, ranges, starts_of


@dataclasses.dataclass(frozen=True, eq=False)
class SearchGraph:
    """A compiled graph, with the unit of each state. It has only the network's weights: `weighted` adds the HMM's."""

    graph: Graph
    units: list[Unit]
    unit_of_state: Int[np.ndarray, " S"]  # An index into `units`, or SHARED for a state of several words.
    starts_unit: Bool[np.ndarray, " S"]
    starts_phone: Bool[np.ndarray, " J"] | None = None  # As `Tree.starts_phone`.

    @property
    def node_count(self) -> int:
        """The number of states and junctions. A search keeps a byte for each at every frame."""
        return len(self.graph.emissions) + sum(layer.sources.shape[1] for layer in self.graph.junctions)

    @functools.cached_property
    def in_word(self) -> Bool[np.ndarray, " S"]:
        is_word = np.array([unit.word is not None for unit in self.units] + [True])  # SHARED is -1.
        return is_word[self.unit_of_state]

    def weighted(
        self, loop_probabilities: Float[np.ndarray, " J"], lm_weight: float = 1.0, penalty: float = 0.0
    ) -> Graph:
        """Returns the graph to search, with the HMMs' transitions, `lm_weight`, and a `penalty` per word."""
        return self.with_transitions(*transition_weights(loop_probabilities), lm_weight, penalty)

    def with_transitions(
        self,
        staying: Float[np.ndarray, " J"],
        leaving: Float[np.ndarray, " J"],
        lm_weight: float,
        penalty: float,
    ) -> Graph:
        graph = self.graph
        # Every visit leaves its state once, so the weight of leaving can go on the arcs into the state.
        loops, entering = staying[graph.emissions], leaving[graph.emissions]
        if penalty:
            entering = entering - np.float32(lm_weight * penalty) * (self.in_word & self.starts_unit)
        scale = np.float32(lm_weight)
        weights, initial = scale * graph.weights + entering, scale * graph.initial + entering
        junctions = tuple(layer._replace(weights=scale * layer.weights) for layer in graph.junctions)
        return Graph(graph.emissions, loops, graph.sources, weights, initial, scale * graph.final, junctions)


def _neighbour_sets(
    network: CutNetwork, befores: list[int], afters: list[int]
) -> tuple[list[int], list[int]]:
    """Each part's left and right neighbours as bit sets of phones, given the phones before and after each link."""
    lefts, rights = [0] * len(network.parts), [0] * len(network.parts)
    for unit, _ in network.initial:
        lefts[unit] = 1 << SILENCE_PHONE
    for unit, _ in network.final:
        rights[unit] = 1 << SILENCE_PHONE
    for (sources, targets), before, after in zip(network.links, befores, afters):
        for unit, _ in targets:
            lefts[unit] |= before
        for unit, _ in sources:
            rights[unit] |= after
    return lefts, rights


def _fragments(
    parts: list[WordPart],
    lefts: list[int],
    rights: list[int],
    topology: Topology,
    bare_phones: bool,
) -> tuple[list[Fragment], Numbers]:
    """Expands the parts. Returns the distinct fragments, and the index of each part's fragment."""
    numbers: dict[tuple, int] = {}
    edges = (None if bare_phones else (part.place == 0, part.ends_unit) for part in parts)
    # A part that nothing enters or leaves still needs some context to expand in.
    keys = (
        (part.phones, left or 1, right or 1, edge)
        for part, left, right, edge in zip(parts, lefts, rights, edges)
    )
    of_part = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
    return [topology.fragment(*key) for key in numbers], of_part


def _with_states_shared(compiled: SearchGraph, naming: Numbers) -> SearchGraph:
    """Merges equivalent states of different words.

    Every path through a word passes one of the `naming` states. Those states and the pauses are never merged across
    units, so a path's words can still be read.
    """
    owners, is_private = compiled.unit_of_state, ~compiled.in_word
    is_private[naming] = True
    graph, numbers = merge_alike(compiled.graph, 2 * (owners + 1) * is_private + compiled.starts_unit)
    examples = np.empty(len(graph.emissions), np.intp)
    examples[numbers] = np.arange(len(numbers))
    merged_owners = owners[examples]
    merged_owners[numbers[merged_owners[numbers] != owners]] = SHARED
    return SearchGraph(
        graph, compiled.units, merged_owners, compiled.starts_unit[examples], compiled.starts_phone
    )


def compile_network(network: WordNetwork, topology: Topology, *, junctions: bool) -> SearchGraph:
    """Expands every unit in its contexts and joins them.

    Large graphs need `junctions`. Small graphs without junctions can be stacked and batched, and have their states
    in the order of the units.
    """
    cut = cut_into_parts(network, share=junctions)
    cross_word, (as_left, as_right) = topology.cross_word or network.bare_phones, topology.as_contexts()
    # The phones that each part presents to its neighbours as their context.
    firsts = [part.phones[0] if cross_word or part.place else SILENCE_PHONE for part in cut.parts]
    lasts = [part.phones[-1] if cross_word or not part.ends_unit else SILENCE_PHONE for part in cut.parts]
    firsts = [as_right[phone] for phone in firsts]
    lasts = [as_left[phone] for phone in lasts]
    sources = [link.sources for link in cut.links]
    targets = [link.targets for link in cut.links]
    befores = [sum({1 << lasts[part] for part, _ in side}) for side in sources]
    afters = [sum({1 << firsts[part] for part, _ in side}) for side in targets]
    contexts = _neighbour_sets(cut, befores, afters)
    fragments, fragment_of = _fragments(cut.parts, *contexts, topology, network.bare_phones)

    # Each part gets a copy of its fragment's states.
    sizes = np.array([len(fragment.tied_states) for fragment in fragments])
    parts, originals = ranges(starts_of(sizes)[fragment_of], sizes[fragment_of])
    offsets = starts_of(sizes[fragment_of])
    emissions = np.array([tied for fragment in fragments for tied in fragment.tied_states], np.int32)[
        originals
    ]
    states, before = Lists.from_lists([row for fragment in fragments for row in fragment.sources]).of(
        originals
    )
    entries = EdgeStates([fragment.entries for fragment in fragments], fragment_of, offsets, firsts)
    exits = EdgeStates([fragment.exits for fragment in fragments], fragment_of, offsets, lasts)

    pool = JunctionPool(len(parts), junctions)
    across = join(exits.grouped(sources, afters), entries.grouped(targets, befores), pool)
    table, layers = pool.lay_out(joined(unweighted(offsets[parts[states]] + before, states), across))
    loops = np.zeros(len(parts), np.float32)
    initial, final = np.full((2, len(parts)), -np.inf, np.float32)
    for weights, ports, side in ((initial, entries, cut.initial), (final, exits, cut.final)):
        at_edge = ports.grouped([side], [1 << SILENCE_PHONE]).arcs
        weights[at_edge.sources] = at_edge.weights

    owners, places = np.array([(part.unit, part.place) for part in cut.parts]).T
    starts_unit = np.zeros(len(parts), bool)
    starts_unit[entries.states] = places[entries.parts] == 0
    graph = Graph(emissions, loops, *table, initial, final, layers)
    compiled = SearchGraph(graph, network.units, owners[parts], starts_unit, topology.starts_phone)
    # A loop of bare phones has few equivalent states, so merging would only add layers of junctions.
    if not (junctions and topology.has_variants) or network.bare_phones:
        return compiled
    # Part i is unit i, or its middle if the unit was cut, so every path through a word passes that part's exits.
    return _with_states_shared(compiled, exits.states[exits.parts < len(network.units)])
