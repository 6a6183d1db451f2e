"""The E-step against transcripts: Viterbi alignment, or Baum-Welch posteriors."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Int

from jasr import hmm
from jasr.data.batching import pad_rows, power_of_two, stack_padded
from jasr.data.feature_set import FeatureSet
from jasr.decoding import sliding_window as long_alignment
from jasr.decoding import viterbi as search
from jasr.graphs.compilation import SearchGraph, compile_network
from jasr.graphs.expansion import Expander
from jasr.graphs.hypothesis import Hypothesis, read_path
from jasr.graphs.network import pronunciations_of, spoken_forms, transcript_network
from jasr.methods.bpc import search as predictive_search
from jasr.models.model import Model
from jasr.models.scorers import gmm_scorer
from jasr.runtime.kernels import sharded
from jasr.training.statistics import NO_OCCUPANCY, SparsePosteriors, hard_occupancy
from jasr.tying.tree import SILENCE_PHONE

METHODS = ("viterbi", "baum_welch")

# Smaller posteriors are dropped, which leaves two or three states a frame.
_LEAST_POSTERIOR = 1e-4

# Each takes several floats. It is about two minutes of speech.
_MOST_BAUM_WELCH_CELLS = 1 << 26

Found = TypeVar("Found")
_Way = Callable[[Model, FeatureSet, Sequence[hmm.Graph]], list[Found]]

_forward_backward = sharded(jax.vmap(hmm.forward_backward), (0, 0, 0))


def occupancy_of(hypothesis: Hypothesis | None) -> SparsePosteriors:
    return NO_OCCUPANCY if hypothesis is None else hard_occupancy(hypothesis.tied_states, hypothesis.entered)


def sparse_occupancy(
    posteriors: np.ndarray, tied_states: np.ndarray, loop_shares: np.ndarray | None = None
) -> SparsePosteriors:
    """From one utterance's [T, columns] posteriors, where column c is `tied_states[c]`."""
    frames, columns = np.nonzero(np.abs(posteriors) > _LEAST_POSTERIOR)
    weights = posteriors[frames, columns]
    loops = np.zeros_like(weights) if loop_shares is None else weights * loop_shares[columns]
    return SparsePosteriors(frames.astype(np.int32), tied_states[columns].astype(np.int32), weights, loops)


def _posteriors(batch: search.Batch) -> list[SparsePosteriors]:
    size, states = batch.graphs.emissions.shape
    lengths = pad_rows(np.array([len(scores) for scores in batch.scores], np.int32), size)
    scores = stack_padded(batch.scores, (size, power_of_two(int(lengths.max()), 256), states))
    found = jax.device_get(_forward_backward(batch.graphs, scores, lengths))
    occupancies = []
    for row, tied_states in enumerate(batch.tied_states):
        loops = np.bincount(batch.graphs.emissions[row], found.loops[row], states)
        shares = np.minimum(loops / np.maximum(found.occupancy[row].sum(0), 1e-10), 1).astype(np.float32)
        occupancies.append(sparse_occupancy(found.occupancy[row], tied_states, shares))
    return occupancies


def _cells(speech: FeatureSet, graphs: Sequence[hmm.Graph]) -> Int[np.ndarray, " U"]:
    """Small graphs are searched side by side, so each frame costs as much as in a large one."""
    return speech.lengths * [max(len(graph.emissions), search.STATES_IN_OWN_GRAPHS) for graph in graphs]


def _by_way(
    ways: Sequence[_Way[Found]], model: Model, speech: FeatureSet, graphs: Sequence[hmm.Graph]
) -> list[Found]:
    """Each utterance's result, from the way that is chosen for it."""
    found: dict[int, Found] = {}
    for way in dict.fromkeys(ways):
        indices = [index for index, own in enumerate(ways) if own is way]
        found.update(zip(indices, way(model, speech.take(indices), [graphs[index] for index in indices])))
    return [found[index] for index in range(len(speech))]


def _exactly(model: Model, speech: FeatureSet, graphs: Sequence[hmm.Graph]) -> list[hmm.Path]:
    return search.align(graphs, gmm_scorer(model, speech), speech.lengths)


def _in_windows(model: Model, speech: FeatureSet, graphs: Sequence[hmm.Graph]) -> list[hmm.Path]:
    return [long_alignment.align_long(model, speech, index, graph) for index, graph in enumerate(graphs)]


def _best_paths(model: Model, speech: FeatureSet, graphs: Sequence[hmm.Graph]) -> list[hmm.Path]:
    """By the best search that each utterance is short enough for."""

    def way(frames: int, cells: int, graph: hmm.Graph) -> _Way[hmm.Path]:
        if predictive_search.can_align(model, frames, graph):
            return predictive_search.align
        return _in_windows if cells > long_alignment.MOST_CELLS else _exactly

    return _by_way([*map(way, speech.lengths, _cells(speech, graphs), graphs)], model, speech, graphs)


def _by_baum_welch(model: Model, speech: FeatureSet, graphs: Sequence[hmm.Graph]) -> list[SparsePosteriors]:
    return search.map_own_graphs(_posteriors, graphs, gmm_scorer(model, speech), speech.lengths)


class Aligner:
    """Keeps each transcript's graph for as long as the model's tree and lexicon stay the same."""

    def __init__(self) -> None:
        self._topology: tuple = ()
        self._graphs: dict[tuple[str, ...], SearchGraph] = {}

    def graphs(self, model: Model, speech: FeatureSet) -> list[SearchGraph]:
        topology = (model.tree, model.lexicon, model.cross_word, model.pause_probability)
        if topology != self._topology:
            self._topology, self._graphs = topology, {}
            self._expander = Expander(model.tree)
            self._pronunciations = pronunciations_of(model.lexicon, model.phones)
        transcripts = [utterance.words or () for utterance in speech.utterances]
        for words in transcripts:
            if words not in self._graphs:
                network = transcript_network(words, self._pronunciations, model.pause_probability)
                self._graphs[words] = compile_network(
                    network, self._expander, cross_word=model.cross_word, junctions=False
                )
        return [self._graphs[words] for words in transcripts]

    def align(self, model: Model, speech: FeatureSet) -> list[Hypothesis | None]:
        """None for an utterance that is too short for its transcript."""
        graphs = self.graphs(model, speech)
        weighted = [graph.weighted(model.loop_probabilities) for graph in graphs]
        return [read_path(graph, path) for graph, path in zip(graphs, _best_paths(model, speech, weighted))]

    def aligned(self, model: Model, speech: FeatureSet) -> tuple[FeatureSet, list[Hypothesis]]:
        """The utterances that can be aligned, and their alignments."""
        found = self.align(model, speech)
        return speech.take(index for index, own in enumerate(found) if own), [own for own in found if own]

    def occupancies(
        self, model: Model, speech: FeatureSet, method: str = "viterbi"
    ) -> list[SparsePosteriors]:
        def by_viterbi(model: Model, speech: FeatureSet, *_: object) -> list[SparsePosteriors]:
            return [occupancy_of(alignment) for alignment in self.align(model, speech)]

        if method == "viterbi":
            return by_viterbi(model, speech)
        weighted = [graph.weighted(model.loop_probabilities) for graph in self.graphs(model, speech)]
        ways: list[_Way[SparsePosteriors]] = [
            by_viterbi if cells > _MOST_BAUM_WELCH_CELLS else _by_baum_welch
            for cells in _cells(speech, weighted)
        ]
        return _by_way(ways, model, speech, weighted)


def even_occupancies(model: Model, speech: FeatureSet) -> list[SparsePosteriors]:
    """The flat start: each utterance shared evenly among its shortest pronunciations' monophone states."""
    pronunciations = pronunciations_of(model.lexicon, model.phones)

    def spread(words: Sequence[str], frames: int) -> SparsePosteriors:
        shortest = [
            min((unit.phones for unit in spoken_forms(word, pronunciations)), key=len) for word in words
        ]
        phones = [SILENCE_PHONE, *(phone for own in shortest for phone in own), SILENCE_PHONE]
        states = ~model.tree.roots[phones].ravel()
        places = np.arange(frames) * len(states) // frames
        return hard_occupancy(states[places], np.diff(places, prepend=-1) > 0)

    return [
        spread(utterance.words or (), frames) for utterance, frames in zip(speech.utterances, speech.lengths)
    ]
