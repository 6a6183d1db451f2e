"""The E-step against transcripts: Viterbi alignment, or Baum-Welch posteriors."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jasr import hmm
from jasr.alignment.band_batches import BandSearch
from jasr.alignment.posteriors import SparsePosteriors, baum_welch_posteriors, hard_posteriors, posteriors_of
from jasr.data import FeatureSet
from jasr.decoding.exact import map_graphs
from jasr.decoding.passes import Hypotheses
from jasr.decoding.search import ExactSearch, by_choice, cells_of
from jasr.errors import InputError
from jasr.graphs.compiler.compilation import SearchGraph
from jasr.graphs.compiler.transcripts import TranscriptCompiler
from jasr.graphs.hypothesis import Hypothesis, read_path
from jasr.graphs.network import pronunciations_of
from jasr.models import Model
from jasr.models.scoring import ModelScores
from jasr.runtime import hosts, remember

METHODS = ("viterbi", "baum_welch")

# Each cell (a frame and a state) takes several floats. This many cells are about two minutes of speech.
_MOST_BAUM_WELCH_CELLS = 1 << 26
_FRAMES_A_CHECKPOINT, _CHECKPOINTS_ON_HOSTS = 1 << 23, 16


def _by_baum_welch(model: Model, speech: FeatureSet, graphs: Sequence[hmm.Graph]) -> list[SparsePosteriors]:
    return map_graphs(baum_welch_posteriors, graphs, ModelScores(model, speech))


def _best_paths(model: Model, speech: FeatureSet, compiled: Sequence[SearchGraph]) -> list[hmm.Path]:
    """Aligns by the band search if the model allows. Utterances that it leaves in doubt go to the model's search."""
    if not speech:
        return []
    paths: list[Any] = [None] * len(speech)
    search = model.search or ExactSearch()
    if not model.search or search.is_pruned:
        paths = BandSearch(model, speech, [each.graph for each in compiled]).paths()
    if rest := [index for index, path in enumerate(paths) if path is None]:
        weighted = [compiled[index].weighted(model.loop_probabilities) for index in rest]
        for index, path in zip(rest, search.best_paths(model, speech.take(rest), weighted)):
            paths[index] = path
    return paths


class Aligner:
    """Aligns features to their transcripts, for training and adaptation.

    An aligner caches each transcript's graph for as long as the model's tree and lexicon stay the same, so reuse one
    aligner across iterations.
    """

    def __init__(self) -> None:
        self._topology: tuple = ()
        self._phones: tuple[str, ...] = ()
        self._graphs: dict[tuple[str, ...], SearchGraph] = {}

    def _compiled(self, model: Model, transcripts: Sequence[tuple[str, ...]]) -> list[SearchGraph]:
        topology = (model.tree, model.lexicon, model.pause_probability, model.cross_word)
        if topology[1:2] != self._topology[1:2] or model.phones != self._phones:
            self._pronunciations = pronunciations_of(model.lexicon, model.phones)
        if topology != self._topology or model.phones != self._phones:
            self._graphs, self._compiler = (
                {},
                TranscriptCompiler(model.tree, self._pronunciations, *topology[2:]),
            )
        self._topology, self._phones = topology, model.phones
        if new := [words for words in dict.fromkeys(transcripts) if words not in self._graphs]:
            self._graphs.update(zip(new, self._compiler(new)))
        return [self._graphs[words] for words in transcripts]

    def graph(self, model: Model, words: Sequence[str]) -> hmm.Graph:
        """Returns the graph of every way to pronounce `words`, over the columns of the model's scores."""
        return self._compiled(model, [tuple(words)])[0].weighted(model.loop_probabilities)

    def _graphs_of(self, model: Model, speech: FeatureSet) -> list[SearchGraph]:
        return self._compiled(model, [utterance.words or () for utterance in speech.utterances])

    def _paths(self, model: Model, speech: FeatureSet) -> Iterator[tuple[SearchGraph, hmm.Path]]:
        parts: Sequence[Sequence[int]] = speech.parts(_FRAMES_A_CHECKPOINT)
        if hosts.count() > 1:
            # Every host must write the same number of checkpoints, whatever its share of the speech.
            groups = np.array_split(np.arange(len(parts)), _CHECKPOINTS_ON_HOSTS)
            parts = [[index for number in group for index in parts[number]] for group in groups]
        for part in parts:
            compiled = self._graphs_of(model, share := speech.take(part))
            yield from zip(compiled, remember(functools.partial(_best_paths, model, share, compiled)))

    def align(self, model: Model, speech: FeatureSet) -> list[Hypothesis | None]:
        """Finds each utterance's Viterbi alignment.

        Args:
            model: The model to align with.
            speech: Transcribed utterances, with the features that `model.features` returns.

        Returns:
            A path for each utterance, or None for an utterance that is too short for its transcript.
        """
        return [read_path(*pair) for pair in self._paths(model, speech)]

    def aligned(self, model: Model, speech: FeatureSet) -> tuple[FeatureSet, list[Hypothesis]]:
        """Aligns as `align` does, and returns only the utterances that could be aligned, with their paths."""
        return only_aligned(speech, self.align(model, speech))

    def posteriors(self, model: Model, speech: FeatureSet, method: str = "viterbi") -> list[SparsePosteriors]:
        """Computes the posterior of each tied state at each frame, which is the E-step of training.

        Args:
            model: The model to align with.
            speech: Transcribed utterances, with the features that `model.features` returns.
            method: `"viterbi"` for weights of 1 along the best path, or `"baum_welch"` for forward-backward posteriors.
                To bound memory, an utterance of more than about two minutes always gets Viterbi.

        Returns:
            The posteriors of each utterance. They are empty for an utterance that cannot be aligned.
        """

        def by_viterbi(model: Model, speech: FeatureSet, *_: object) -> list[SparsePosteriors]:
            return [
                hard_posteriors(each.graph.emissions[path.states], path.entered)
                if path.score > -np.inf
                else posteriors_of(None)
                for each, path in self._paths(model, speech)
            ]

        if method not in METHODS:
            raise InputError(f"method cannot be {method!r}. Choose from {', '.join(METHODS)}.")
        if method == "viterbi":
            return by_viterbi(model, speech)
        graphs = [each.weighted(model.loop_probabilities) for each in self._graphs_of(model, speech)]
        is_long = cells_of(model, speech, graphs) > _MOST_BAUM_WELCH_CELLS
        return by_choice([by_viterbi if long else _by_baum_welch for long in is_long], model, speech, graphs)


def only_aligned(speech: FeatureSet, paths: Hypotheses) -> tuple[FeatureSet, list[Hypothesis]]:
    return speech.take(index for index, path in enumerate(paths) if path), list(filter(None, paths))
