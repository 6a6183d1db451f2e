"""`Search`, the base class of decoders, with the exact search and the beam search."""

import dataclasses
import functools
import itertools
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jasr import hmm, limits
from jasr.data import FeatureSet
from jasr.data.array_store import ArrayStore
from jasr.data.batching import map_batches
from jasr.data.shards import padded_frames
from jasr.decoding import exact
from jasr.decoding.beam import beam_network, beam_recursion, search_beams
from jasr.decoding.decoding_graph import refuse_large_search, search_graph
from jasr.decoding.nbest import Decoded, Entry, entries_of, exact_lists, lattice_entries, rescored
from jasr.errors import InputError
from jasr.graphs.beam.network import AlignedLattice
from jasr.graphs.hypothesis import Hypothesis, read_path
from jasr.hmm import Graph, Path
from jasr.hmm.beam.search import MOST_FRAMES, Beam
from jasr.language.ngrams.model import NgramModel, arrays_of
from jasr.lattices import best_path
from jasr.models import Model, Scorer, Weights
from jasr.models.scorers import subsampling_of
from jasr.models.scoring import ModelScores, Scores, cut_rows, utterance_scorer
from jasr.runtime import Part, kernel, parallel_map, progress, register
from jasr.sizes import Sizes, power_of_two

Features = Float[Array, "T D"]
Decoder = Callable[[Sequence[Weights]], Decoded]

# Bounds on the longest recording that is searched in one segment. Between them, the search's memory decides.
_WHOLE_SECONDS = 10, 60
# With more phones or bigrams in the graph than this (about 6,000 words), jasr chooses the beam search.
_MOST_EXACT_PHONES, _MOST_EXACT_BIGRAMS = 40_000, 200_000
# How a first pass narrows the beam search. On held-out speakers, a transform gained nothing from a wider search.
_BEAM_SHARE, _ACTIVE_SHARE, _LEAST_ACTIVE, _FIRST_LATTICE_BEAM = 0.8, 0.25, 512, 1.0
# Bounds the beam search's records of one utterance, which take about two bytes per slot.
_RECORDED_SLOTS = 1 << 27

# The length of the N-best lists for rescoring and for confidences.
LIST_SIZE = 30

_search = kernel(lambda search, *arguments: search(*arguments))


class Search(Part):
    """The base class of a search, which finds the best path through a graph.

    A subclass needs only `__call__`, on which the other methods are built, and is registered with `jasr.register`.
    Override the other methods to batch utterances, build another kind of graph, or keep lattices.

    Attributes:
        order: The order of the longest n-grams that the search applies. A language model of a higher order is applied
            by rescoring the result of `lists`.
        is_pruned: Whether this is a beam search for words, whose `lists` come from lattices. Phones and transcripts
            are then searched by `unpruned()`, and transcripts within a band where the scorer allows.
    """

    seam: ClassVar[str] = "search"
    order: ClassVar[int] = 2
    is_pruned: ClassVar[bool] = False

    def __call__(self, graph: Graph, scorer: Scorer, features: Features, length: Any = None) -> Path:
        """Finds one utterance's best path. This must be a pure function, since jasr compiles it.

        Args:
            graph: The graph to search.
            scorer: The acoustic model.
            features: The utterance's features, `[T, D]`.
            length: The number of real frames. Later frames are padding.

        Returns:
            The best path.
        """
        raise NotImplementedError(f"{type(self).__name__} needs __call__(graph, scorer, features, length).")

    def best_paths(self, model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> list[Path]:
        """Finds each utterance's best path through a separate graph, which is how transcripts are aligned.

        Args:
            model: The model whose scorer is used.
            speech: The model's features.
            graphs: One graph for each utterance.

        Returns:
            One path for each utterance.
        """

        def search(index: int) -> Path:
            graph, scorer = graphs[index], utterance_scorer(model, speech, index)
            if not graph.junctions:
                graph = exact.padded_graph(graph, power_of_two(len(graph.loops), 128))
            score, *rows = jax.device_get(_search(self, graph, scorer, *padded_frames(items[index])))
            return Path(score, *(field[: lengths[index]] for field in rows))

        lengths, items = model.score_lengths(speech), ArrayStore(speech.frames).items
        return list(progress(parallel_map(search, range(len(speech))), "searching", len(speech)))

    def decoder(self, model: Model, speech: FeatureSet, unit: str = "word") -> Decoder:
        """Prepares to recognise some speech under any decoding weights.

        Tuning calls one decoder with many weights, so work that does not depend on the weights belongs here.

        Args:
            model: The model to decode with.
            speech: The model's features.
            unit: `"word"` or `"phone"`.

        Returns:
            A function that takes a sequence of `Weights`. For each of them, it returns a list with each utterance's
            `Hypothesis`, or None where there is no path.
        """
        compiled = search_graph(model, unit)
        refuse_large_search(model, speech, compiled.node_count)

        def decode(settings: Sequence[Weights]) -> Decoded:
            graphs = [compiled.weighted(model.loop_probabilities, *weights) for weights in settings]
            by_graph = self.shared_paths(model, speech, graphs)
            return [[read_path(compiled, path) for path in paths] for paths in by_graph]

        return decode

    def shared_paths(self, model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> list[list[Path]]:
        """Returns every utterance's best path through each of `graphs`, which differ only in their weights."""
        return [self.best_paths(model, speech, [graph] * len(speech)) for graph in graphs]

    def lists(
        self, model: Model, speech: FeatureSet, count: int, unit: str = "word"
    ) -> Iterable[list[Entry]]:
        """Finds each utterance's N-best list. The base class gives only the best hypothesis.

        Args:
            model: The model to decode with.
            speech: The model's features.
            count: The largest number of distinct word sequences in a list.
            unit: `"word"` or `"phone"`.

        Returns:
            A list of entries for each utterance, best first. The list is empty if there is no path.
        """
        scores, weights = ModelScores(model, speech), model.language_of(unit)[1]
        for index, best in enumerate(self.decoder(model, speech, unit)([weights])[0]):
            yield entries_of(model, weights, [best] if best else [], scores, index)

    def rescored_lists(
        self,
        model: Model,
        speech: FeatureSet,
        count: int,
        unit: str,
        lm: NgramModel | None,
        minimum_risk: bool,
    ) -> Iterable[list[Entry]]:
        """As `lists`, but ranked under the language model `lm`, if there is one. The lists may then be longer.

        Only a search that keeps lattices heeds `minimum_risk`, and gives the path with the fewest expected errors.
        """
        if not lm:
            return self.lists(model, speech, count, unit)
        searched, weights = model.language_of(unit)
        lists = self.lists(model, speech, max(count, LIST_SIZE), unit)
        return (rescored(entries, searched, lm, weights, self.order) for entries in lists)

    def pruned(self) -> "BeamSearch":
        """Returns the search that replaces this one when the user asks for the beam search."""
        return BeamSearch()

    def unpruned(self) -> "Search":
        """Returns the search that replaces this one when the user asks for the exact search."""
        return ExactSearch()

    def narrowed(self) -> "Search | None":
        """Returns a quicker search for the first pass of speaker adaptation, or None if there is no such search."""
        return None

    def most_rows(self, model: Model, unit: str) -> int:
        """Returns the most rows of scores that are decoded in one segment. Longer recordings are cut at pauses."""
        least, most = (round(seconds / model.frame_seconds) for seconds in _WHOLE_SECONDS)
        return int(np.clip(limits.CELLS // 4 // search_graph(model, unit).node_count, least, most))


def cells_of(model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> Int[np.ndarray, " U"]:
    """Each search's size in frames × states. Small graphs count as a CPU's batch, since they are searched together."""
    states = [max(len(graph.loops), Sizes().stacked_states) for graph in graphs]
    return model.score_lengths(speech) * states


def by_choice(ways: Sequence[Callable], model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> list:
    """Each utterance's result from its entry of `ways`, a function `way(model, speech, graphs)` run on a batch."""
    return map_batches(lambda way, rows: way(model, speech.take(rows), [graphs[row] for row in rows]), ways)


def _in_batches(model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> list[Path]:
    return exact.search_stacked(graphs, ModelScores(model, speech))


def _in_bands(model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> list[Path]:
    def segments(index: int) -> Scores:
        size = 16 * exact.BAND_CHUNK
        spans = [(index, start, start + size) for start in range(0, model.score_lengths(speech)[index], size)]
        return ModelScores(model, cut_rows(model, speech, spans))

    return [exact.search_banded(graph, segments(index)) for index, graph in enumerate(graphs)]


@register("exact")
class ExactSearch(Search):
    """The Viterbi search without pruning, in batches.

    The only inexact case is the alignment of a very long recording, which is searched within a band of states.
    """

    def __call__(self, graph: Graph, scorer: Scorer, features: Features, length: Any = None) -> Path:
        rows = None if length is None else -(-length // subsampling_of(scorer))
        return hmm.viterbi(graph, scorer(features, length), rows)

    def best_paths(self, model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> list[Path]:
        """Finds each utterance's best path through its graph, in batches. See `Search.best_paths`."""
        is_long = cells_of(model, speech, graphs) > exact.MOST_CELLS
        return by_choice([_in_bands if long else _in_batches for long in is_long], model, speech, graphs)

    def shared_paths(self, model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> list[list[Path]]:
        """Searches the utterances side by side, under all the weights at once. See `Search.shared_paths`."""
        return exact.search_shared(graphs, ModelScores(model, speech))

    def unpruned(self) -> Search:
        """Returns this search, which is not pruned."""
        return self

    def lists(
        self, model: Model, speech: FeatureSet, count: int, unit: str = "word"
    ) -> Iterable[list[Entry]]:
        """Finds each utterance's `count` best word sequences, without pruning. See `Search.lists`."""
        return exact_lists(model, speech, unit, count)


@register("beam")
class BeamSearch(Search):
    """A pruned search for words under an n-gram model of any order, which keeps lattices.

    It runs `hmm.beam_search` on the model's lexicon and language model, and takes no `hmm.Graph`. Phones and
    transcripts are left to `ExactSearch`. Both beams are in nats of the language model, so the search multiplies them
    by the language model's weight.

    Attributes:
        beam: How far a path may fall below the best path before it is pruned.
        max_active: The largest number of phone HMMs that are active in a frame. It is rounded up to 2ⁿ or 1.5 × 2ⁿ.
        lattice_beam: How far a path may fall below the best path and still be kept in the lattice.
    """

    beam: float = 14.0
    max_active: int = 6144
    lattice_beam: float = 6.0

    order: ClassVar[int] = sys.maxsize
    is_pruned: ClassVar[bool] = True

    def __post_init__(self) -> None:
        beam_recursion(self.beam, self.max_active, self.lattice_beam)

    def __call__(self, graph: Graph, scorer: Scorer, features: Features, length: Any = None) -> Path:
        raise TypeError(
            "the beam search takes no hmm.Graph. Call hmm.beam_search, or this search's unpruned()."
        )

    def best_paths(self, model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> list[Path]:
        """Aligns by `unpruned()`. See `Search.best_paths`."""
        return self.unpruned().best_paths(model, speech, graphs)

    def pruned(self) -> "BeamSearch":
        """Returns this search, which is already pruned."""
        return self

    def narrowed(self) -> "BeamSearch":
        """Returns this search with narrower beams and fewer active HMMs."""
        active = min(self.max_active, max(_LEAST_ACTIVE, round(_ACTIVE_SHARE * self.max_active)))
        return dataclasses.replace(
            self, beam=_BEAM_SHARE * self.beam, max_active=active, lattice_beam=_FIRST_LATTICE_BEAM
        )

    def recursion(self, model: Model, speech: FeatureSet) -> tuple[Beam, Scores]:
        """Returns the recursion to run, and the scores that feed it. A method overrides this to change either."""
        return beam_recursion(self.beam, self.max_active, self.lattice_beam), ModelScores(model, speech)

    def lattices(self, model: Model, speech: FeatureSet) -> Iterable[AlignedLattice | None]:
        """Yields each utterance's lattice with the states of its links, or None where there is no path."""
        if (lengths := model.score_lengths(speech)).max(initial=0) > MOST_FRAMES:
            problem = f"{speech.utterances[int(lengths.argmax())].id} has {lengths.max():,} rows of scores"
            raise InputError(f"{problem}, and the beam search takes {MOST_FRAMES:,}. Cut it into segments.")
        network, (recursion, scores) = beam_network(model), self.recursion(model, speech)
        read = functools.partial(network.read, frame_seconds=model.frame_seconds)
        return search_beams(recursion, network.graph, scores, read)

    def decoder(self, model: Model, speech: FeatureSet, unit: str = "word") -> Decoder:
        """Returns a decoder, as `Search.decoder` does.

        Given several weights, the decoder searches once, under the first of them. It keeps the lattices of that search,
        and finds in them the best paths for all other and later weights. Phones are searched exactly.
        """
        if unit == "phone":
            return self.unpruned().decoder(model, speech, unit)
        kept: list[AlignedLattice | None] = []

        def best(aligned: AlignedLattice | None, weights: Weights) -> Hypothesis | None:
            aligned = aligned and aligned.with_lattice(**weights._asdict())
            return aligned.hypothesis(best_path(aligned.lattice)) if aligned else None

        def decode(settings: Sequence[Weights]) -> Decoded:
            lattices = kept or self.lattices(model.replace(word_weights=settings[0]), speech)
            if len(settings) > 1:
                kept[:] = lattices = list(lattices)
            by_utterance = [[best(aligned, weights) for weights in settings] for aligned in lattices]
            return [[paths[number] for paths in by_utterance] for number in range(len(settings))]

        return decode

    def lists(
        self,
        model: Model,
        speech: FeatureSet,
        count: int,
        unit: str = "word",
        *,
        lm: NgramModel | None = None,
        minimum_risk: bool = False,
    ) -> Iterable[list[Entry]]:
        """Finds each utterance's N-best list in its lattice.

        Args:
            model: The model to decode with.
            speech: The model's features.
            count: The largest number of distinct word sequences in a list.
            unit: `"word"` or `"phone"`. Phones are searched exactly, and have no lattices.
            lm: A language model of words that rescores the lattices first.
            minimum_risk: Whether each list holds only the path with the fewest expected word errors.

        Returns:
            A list of entries for each utterance, best first. The list is empty if there is no path.
        """
        if unit == "phone":
            if lm or minimum_risk:
                raise InputError("lm and minimum_risk need word lattices. Leave them out, or decode words.")
            return self.unpruned().lists(model, speech, count, unit)
        return (lattice_entries(aligned, count, lm, minimum_risk) for aligned in self.lattices(model, speech))

    def rescored_lists(
        self,
        model: Model,
        speech: FeatureSet,
        count: int,
        unit: str,
        lm: NgramModel | None,
        minimum_risk: bool,
    ) -> Iterable[list[Entry]]:
        """Rescores the lattices, and not the lists. See `Search.rescored_lists`."""
        return self.lists(model, speech, count, unit, lm=lm, minimum_risk=minimum_risk)

    def most_rows(self, model: Model, unit: str) -> int:
        """Returns the most rows of scores that are decoded in one segment, which falls as `max_active` grows."""
        _ = beam_network(model).graph  # Builds the network early: callers run this while audio is being read.
        least, most = (round(seconds / model.frame_seconds) for seconds in _WHOLE_SECONDS)
        room = _RECORDED_SLOTS // (5 * self.max_active)
        return min(int(np.clip(room, least, most)), MOST_FRAMES)


def _is_large(model: Model) -> bool:
    """Whether the exact search would be slower than the beam, by the phones and bigrams that its graph would hold."""
    ends, lexicon = arrays_of(model.word_lm)[1].ends, model.lexicon
    if len(ends) > 2 and ends[2] - ends[1] > _MOST_EXACT_BIGRAMS:
        return True
    sizes = (len(entry.phones) for word in model.word_lm.vocabulary for entry in lexicon.get(word, ()))
    return any(total > _MOST_EXACT_PHONES for total in itertools.accumulate(sizes))


def default_beam(model: Model) -> BeamSearch:
    """The default beam search. Acoustic look-ahead lets fewer HMMs fill a wider beam.

    The one-frame topology has no look-ahead, and needs more HMMs, as a phone may end at every row.
    """
    return BeamSearch(14.0, 12_288) if model.tree.one_frame else BeamSearch(17.0, 2048)


def search_of(model: Model, unit: str = "word") -> Search:
    """The search to decode `unit` with. A phone loop is always small, so it never gets the beam search."""
    if unit == "phone":
        search = model.search or ExactSearch()
        return search.unpruned() if search.is_pruned else search
    return model.search or (default_beam(model) if _is_large(model) else ExactSearch())
