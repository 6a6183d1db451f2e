"""The beam search's graph for any topology, and the reading of that search's results as lattices of words."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jasr.graphs.beam.prefix_trees import prefix_trees, sorted_by_phone
from jasr.graphs.beam.word_links import WordLinks, word_links
from jasr.graphs.hypothesis import Hypothesis
from jasr.graphs.network import Unit
from jasr.graphs.topologies import Topology
from jasr.hmm.beam.graph import PAUSE, POSITION_COUNT, BeamGraph, Structure
from jasr.hmm.beam.pruning import PhoneLattice
from jasr.language.lexicon import Lexicon
from jasr.language.ngrams.model import NgramModel, arrays_of
from jasr.lattices.lattice import Lattice, all_pruned
from jasr.lattices.rescoring import under
from jasr.ragged import Numbers


class AlignedLattice(NamedTuple):
    """A lattice, with the state alignment of each link. `lattice.origins` index `units` and `links`."""

    lattice: Lattice
    units: Sequence[Unit]
    links: WordLinks
    # Whether a phone may skip a state, so that counting visits to states would not find the phones.
    has_skips: bool

    def phones(
        self,
    ) -> tuple[Int[np.ndarray, " N"], Int[np.ndarray, "N states"], Int[np.ndarray, "N states+1"]]:
        """For each phone of each link, returns the link, the tied states, and the frames of the states' boundaries."""
        words, origins, parts = self.links, self.lattice.origins, []
        links, steps = np.arange(len(origins)), words.traces[origins]
        while len(links):
            later, word_ends = words.next_steps[steps], words.node_frames[words.targets[origins[links]]]
            ends = np.where(later >= 0, words.entry_frames[later, 0], word_ends)
            parts.append(
                (links, words.tied_states[steps], np.column_stack([words.entry_frames[steps], ends]))
            )
            links, steps = links[later >= 0], later[later >= 0]
        links, tied_states, bounds = map(np.concatenate, zip(*parts))
        return links, tied_states, bounds

    def hypothesis(self, path: Sequence[int]) -> Hypothesis:
        lattice, words, steps = self.lattice, self.links, []
        for step in words.traces[lattice.origins[path]].tolist():
            while step >= 0:
                steps.append(step)
                step = words.next_steps[step]
        firsts, frames = words.entry_frames[steps], words.node_frames[-1]
        durations = np.diff(firsts.ravel(), append=frames)
        entered, starts_phone = np.zeros((2, frames), bool)
        entered[firsts.ravel()[durations > 0]] = starts_phone[firsts[:, 0]] = True
        units = tuple(self.units[origin] for origin in lattice.origins[path])
        tied_states = np.repeat(words.tied_states[steps].ravel(), durations)
        score = float(lattice.scores[path].sum())
        return Hypothesis(
            score, units, tied_states, entered, lattice.is_partial, starts_phone if self.has_skips else None
        )

    def with_lattice(self, **fields: object) -> "AlignedLattice":
        """Returns a copy whose lattice has other values in some fields, such as its weights."""
        return self._replace(lattice=dataclasses.replace(self.lattice, **fields))  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True, eq=False)
class BeamNetwork:
    """Everything that the beam search needs besides the scores."""

    lm: NgramModel
    lexicon: Lexicon
    topology: Topology
    lm_weight: float
    penalty: float

    @functools.cached_property
    def _trees(self) -> tuple:
        return prefix_trees(self.lm, self.lexicon, self.topology.numbers)

    @functools.cached_property
    def graph(self) -> BeamGraph:
        trees, contexts, never, repeats = self._trees[0], self.topology.context_table(), -np.inf, 0
        at_start, taken, passed = self.topology.pause_weights()
        if contexts.first_phones is not None:
            trees, repeats = sorted_by_phone(trees)
        structure = Structure(
            self.lm.order, int(np.diff(trees.firsts).max()).bit_length(), repeats.bit_length()
        )
        # The pooled columns and the dummy's have no transitions.
        transitions = (np.pad(row, (0, len(contexts.pooled) + 1)) for row in self.topology.transitions())
        pausing = np.array([at_start, never, never, taken])
        going_on = np.array([0, 0, never, passed]) - self.penalty
        weights = *transitions, self.lm_weight, self.lm_weight * pausing, self.lm_weight * going_on
        return BeamGraph._make(
            [structure, trees, contexts, *(np.asarray(row, np.float32) for row in weights)]
        )

    def read(self, found: PhoneLattice, counts: Numbers, frame_seconds: float) -> list[AlignedLattice | None]:
        """Builds a lattice of words for each utterance, or None if it has no path. See `word_links`."""
        links = word_links(found, counts, self.graph, self._trees[1])
        bare = [self._unscored(each, frame_seconds) for each in links if each]
        scored = under(self.lm, [each.lattice for each in bare], [each.links.behind for each in bare])
        aligned = (
            each._replace(lattice=new) for each, new in zip(bare, all_pruned(scored, float(found.beams[0])))
        )
        return [each and next(aligned) for each in links]

    @functools.cached_property
    def _unit_of(self) -> Callable[[int], Unit]:
        (trees, (symbols, starts, weights)), vocabulary = self._trees, arrays_of(self.lm)[0]

        @functools.cache
        def unit_of(number: int) -> Unit:
            phones = trees.sounds[starts[number] : starts[number + 1]] // POSITION_COUNT
            word = None if number == PAUSE else vocabulary[symbols[number]]
            return Unit(word, tuple(phones.tolist()), float(weights[number]))

        return unit_of

    def _unscored(self, links: WordLinks, frame_seconds: float) -> AlignedLattice:
        """The lattice of the links, without the language model's scores."""
        *_, weights = self._trees[1]
        kept, labels = np.unique(links.units, return_inverse=True)
        listed = [*map(self._unit_of, kept.tolist())]
        is_pause, (_, taken, passed) = links.units == PAUSE, self.topology.pause_weights()
        pausing = np.where(is_pause, 0, np.where(links.pauses_next, taken, passed))
        if self.graph.left_context_only:
            # A word does not know whether a pause follows it, so the pause pays the difference.
            pausing = np.where(is_pause, np.where(links.sources > 0, taken - passed, 0), passed)
        bare = Lattice(
            times=links.node_frames * frame_seconds,
            words=tuple(unit.word for unit in listed),
            sources=links.sources,
            targets=links.targets,
            labels=labels,
            acoustic=links.acoustic,
            language=np.zeros(len(labels)),
            lexical=weights[links.units] + pausing,
            origins=np.arange(len(labels)),
            lm_weight=self.lm_weight,
            penalty=self.penalty,
            is_partial=links.is_partial,
        )
        by_link = [listed[label] for label in labels.tolist()]
        return AlignedLattice(bare, by_link, links, self.graph.contexts.may_exit is not None)
