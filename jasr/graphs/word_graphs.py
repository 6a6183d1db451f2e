"""Graphs that know the words and phones that their states stand for, and so can read a search's result."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jasr import hmm
from jasr.errors import InputError
from jasr.graphs.beam.network import AlignedLattice, BeamNetwork
from jasr.graphs.compiler.compilation import SearchGraph, compile_network
from jasr.graphs.hypothesis import Hypothesis, read_path
from jasr.graphs.network import (
    MOST_EXPANDED_ARCS,
    Pronunciations,
    Unit,
    WordNetwork,
    bigram_network,
    ngram_network,
)
from jasr.graphs.topologies import Topology
from jasr.language import NgramModel, Pronunciation
from jasr.language.ngrams.model import arrays_of
from jasr.lattices import Lattice, best_path
from jasr.scoring import Span

# The exact search visits every phone of every word, and every bigram, at each frame.
_MOST_EXACT_WORDS, _MOST_EXACT_BIGRAMS = 30_000, 500_000

_viterbi, _beam_search = jax.jit(hmm.viterbi), jax.jit(hmm.beam_search)


class TimedPath(NamedTuple):
    """A path through a `WordGraph`, as timed words and phones. Pauses and blanks are left out.

    Attributes:
        score: The path's log score, including the graph's weights.
        words: The words in order, with times in seconds.
        phones: The phones, or the tokens of a CTC topology, with times in seconds.
    """

    score: float
    words: list[Span]
    phones: list[Span]


class WordGraph:
    """A graph together with the words and phones that its states stand for.

    `transcript_graph`, `ngram_graph` and `phone_loop_graph` return one.
    """

    def __init__(
        self,
        network: Callable[[], WordNetwork],
        topology: Topology,
        lm_weight: float = 1,
        penalty: float = 0,
        junctions: bool = True,
    ) -> None:
        if not lm_weight > 0:
            raise InputError(f"lm_weight must be positive, not {lm_weight}.")
        self._network, self._topology, self._junctions = network, topology, junctions
        self._weights = lm_weight, penalty

    @functools.cached_property
    def _compiled(self) -> SearchGraph:
        return compile_network(self._network(), self._topology, junctions=self._junctions)

    @functools.cached_property
    def graph(self) -> hmm.Graph:
        """The `hmm.Graph`, for any recursion or loss. It is built when first asked for."""
        return self._compiled.with_transitions(*self._topology.transitions(), *self._weights)

    def _padded(self, scores: Float[Array, "T J"]) -> np.ndarray:
        """Checks the scores, and pads them to one of a few lengths, so that few shapes are compiled."""
        if np.shape(scores)[1:] != (self._topology.columns,):
            raise ValueError(
                f"expected scores of shape (T, {self._topology.columns}), not {np.shape(scores)}"
            )
        return np.pad(scores, ((0, -len(scores) % max(64, 2 ** len(scores).bit_length() // 4)), (0, 0)))

    def best_path(self, scores: Float[Array, "T J"], *, frame_seconds: float) -> TimedPath:
        """Aligns or decodes one utterance by an exact Viterbi search.

        Args:
            scores: The log scores, `[T, J]`, with the columns that the topology defines.
            frame_seconds: The time from one frame to the next. Frame t starts at t × `frame_seconds`.

        Returns:
            The best path's score, words and phones.

        Raises:
            InputError: If the frames are too few for the graph, or the scores are NaN.
        """
        return self.read(_viterbi(self.graph, self._padded(scores), len(scores)), frame_seconds=frame_seconds)

    def read(self, path: hmm.Path, *, frame_seconds: float) -> TimedPath:
        """Converts a path of states into timed words and phones.

        Args:
            path: One path that `hmm.viterbi` found in `graph`. It may be padded.
            frame_seconds: The time from one frame to the next. Frame t starts at t × `frame_seconds`.

        Returns:
            The path's score, words and phones.

        Raises:
            InputError: If the search found no path.
        """
        score, states, entered = map(np.asarray, path)
        topology, compiled, live = self._topology, self._compiled, states >= 0
        if not (hypothesis := read_path(compiled, hmm.Path(score, states[live], entered[live]))):
            raise InputError(f"the path scores {score}: the frames are too few for the graph, or NaN.")
        # A state with no self-loop is the first of a phone that may skip its second.
        is_first = np.asarray(self.graph.loops) == -np.inf
        entered, states_a_phone = (
            (entered & is_first[states], 1) if is_first.any() else (entered, topology.states)
        )
        starts = np.flatnonzero(entered)
        visits = np.stack([starts, np.append(starts[1:], live.sum())], 1) * frame_seconds
        spoken = (compiled.in_word & (self.graph.emissions != topology.blank))[states[starts]]
        times = iter(visits[spoken].round(6).reshape(-1, 2 * states_a_phone)[:, [0, -1]].tolist())
        words, phones = [], []
        for word, numbers, _ in hypothesis.units:
            if word is not None:
                phones += [Span(topology.names[number - 1], *next(times)) for number in numbers]
                words.append(Span(word, phones[-len(numbers)].start, phones[-1].end))
        return TimedPath(hypothesis.score, words, phones)


class NgramGraph(WordGraph):
    """The graph of an n-gram language model, which `ngram_graph` returns. It can also be searched with a beam.

    A model of any size and order has a `beam_graph`. Asking a large model of order 3 or more for its `graph` raises
    `InputError`.
    """

    def __init__(
        self, lm: NgramModel, topology: Topology, units: Pronunciations, back_off: bool, *weights: Any
    ):
        build = bigram_network if back_off and lm.order <= 2 else ngram_network
        super().__init__(lambda: build(lm, units, topology.pause), topology, *weights)
        self._lm, self._units, self._back_off = lm, units, back_off

    @property
    def is_small(self) -> bool:
        """Whether the exact search is affordable, as it is for a bigram of up to 30,000 words and 500,000 bigrams."""
        ends, words = arrays_of(self._lm)[1].ends, len(self._units)
        if self._back_off and self._lm.order <= 2:
            return bool(words <= _MOST_EXACT_WORDS and ends[-1] - ends[1] <= _MOST_EXACT_BIGRAMS)
        return bool(ends[-2] * words <= MOST_EXPANDED_ARCS)

    @functools.cached_property
    def _beam(self) -> BeamNetwork:
        topology = self._topology

        def entry(unit: Unit) -> Pronunciation:
            names = tuple(topology.names[number - 1] for number in unit.phones)
            return Pronunciation(names, math.exp(unit.log_probability))

        lexicon = {word: tuple(map(entry, units)) for word, units in self._units.items()}
        return BeamNetwork(self._lm, lexicon, topology, *self._weights)

    @property
    def beam_graph(self) -> hmm.BeamGraph:
        """The graph for `hmm.beam_search`. It is built when first asked for."""
        return self._beam.graph

    def best_path(self, scores: Float[Array, "T J"], *, frame_seconds: float) -> TimedPath:
        """As `WordGraph.best_path`, but by `hmm.beam_search` unless the graph `is_small`."""
        if self.is_small:
            return super().best_path(scores, frame_seconds=frame_seconds)
        found = _beam_search(self.beam_graph, self._padded(scores), len(scores))
        return self.read(found, frame_seconds=frame_seconds)

    def read(self, path: hmm.Path | hmm.PhoneLattice, *, frame_seconds: float) -> TimedPath:
        """As `WordGraph.read`. It also takes the result of `hmm.beam_search`, and gives its best path.

        If pruning left no path that ends a sentence, this warns, and gives the best partial path.
        """
        if isinstance(path, hmm.Path):
            return super().read(path, frame_seconds=frame_seconds)
        if (aligned := self._aligned(path, frame_seconds)).lattice.is_partial:
            warnings.warn(
                "no path ends a sentence, so the last words may be missing. Widen the beam.", stacklevel=2
            )
        return timed_path(self._topology, aligned.hypothesis(best_path(aligned.lattice)), frame_seconds)

    def lattice(self, found: hmm.PhoneLattice, *, frame_seconds: float) -> Lattice:
        """Converts one result of `hmm.beam_search` into a lattice of words, for the functions of `jasr.lattices`.

        Args:
            found: The result of a search of `beam_graph`, for one utterance.
            frame_seconds: The time from one frame to the next.

        Returns:
            The lattice. In the CTC topology, a word's link also covers the blanks after it.

        Raises:
            InputError: If the search found no path.
        """
        return self._aligned(found, frame_seconds).lattice

    def _aligned(self, found: hmm.PhoneLattice, frame_seconds: float) -> AlignedLattice:
        if not isinstance(found, hmm.PhoneLattice) or np.ndim(found.lengths) != 1:
            raise ValueError("expected the result of hmm.beam_search for one utterance")
        counts = np.array([len(found.lengths)])
        if not (aligned := aligned_lattices(self, jax.device_get(found), counts, frame_seconds)[0]):
            raise InputError("the search found no path: the frames are too few for the graph, or NaN.")
        return aligned


def pause_places(graph: WordGraph) -> Int[np.ndarray, " S"]:
    """Where each state of a CTC transcript's graph lies: n in the pause before word n, and ~n within that word."""
    compiled = graph._compiled
    places = (np.cumsum([unit.word is None for unit in compiled.units]) - 1)[compiled.unit_of_state]
    return np.where(compiled.in_word, ~places, places)


def aligned_lattices(
    graph: NgramGraph, found: hmm.PhoneLattice, counts: Int[np.ndarray, " U"], frame_seconds: float
) -> list[AlignedLattice | None]:
    """Each lattice of a batch, with its words in the lexicon's spelling, or None if it has no path."""

    def respelled(aligned: AlignedLattice) -> AlignedLattice:
        names = {word: word and graph._units[word][0].word for word in {unit.word for unit in aligned.units}}  # type: ignore
        units = [unit._replace(word=names[unit.word]) for unit in aligned.units]
        return aligned._replace(units=units).with_lattice(words=tuple(map(names.get, aligned.lattice.words)))

    return [aligned and respelled(aligned) for aligned in graph._beam.read(found, counts, frame_seconds)]


def timed_path(topology: Topology, path: Hypothesis, frame_seconds: float) -> TimedPath:
    """The words and phones of a path from the beam search, without the blanks that its tokens' HMMs hold."""
    frames, bounds = np.flatnonzero(path.tied_states != topology.blank), path.phone_bounds
    # A leading pause may hold nothing but blanks, and its times are not used.
    places = np.searchsorted(frames, bounds)
    frames = np.append(frames, 0)
    times = np.column_stack([frames[places[:-1]], frames[places[1:] - 1] + 1]) * frame_seconds
    spans = (
        Span(topology.names[number - 1], *row) for number, row in zip(path.phones, times.round(6).tolist())
    )
    words, phones = [], []
    for word, numbers, _ in path.units:
        parts = [next(spans) for _ in numbers]
        if word is not None:
            phones += parts
            words.append(Span(word, parts[0].start, parts[-1].end))
    return TimedPath(path.score, words, phones)
