"""N-best lists: finding them, rescoring them with a longer n-gram, and word confidences from them."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jasr.data.batching import pad_rows, parallel_map, round_up
from jasr.data.feature_set import FeatureSet
from jasr.decoding.decoding_graph import refuse_large_search, search_graph, weights_for
from jasr.gmm import Gmm
from jasr.graphs.hypothesis import Hypothesis
from jasr.graphs.nbest import NBestSearch
from jasr.graphs.trellis import Trellis
from jasr.hmm import Graph
from jasr.hmm.best_path import advance
from jasr.language.ngram import BEGIN, END, NgramModel
from jasr.methods.bpc import search as predictive_search
from jasr.models.model import Model, Weights
from jasr.models.scorers import gmm_scorer
from jasr.runtime.console import progress
from jasr.runtime.kernels import kernel

_CHUNK = 32


class Entry(NamedTuple):
    """Natural logs. `acoustic` includes the HMMs' transitions; `language`, pronunciations and pauses."""

    hypothesis: Hypothesis
    acoustic: float
    language: float

    def total(self, weights: Weights) -> float:
        return self.acoustic + weights.lm_weight * (
            self.language - weights.penalty * len(self.hypothesis.words)
        )


@kernel
def _advance_keeping_values(graph: Graph, values: Array, scores: Array, start: Array, length: Array) -> tuple:
    values, offset, (nodes,) = advance(graph, values, scores, start, length, keep_values=True)
    return values, offset, nodes


def trellis_of(graph: Graph, scores: Float[np.ndarray, "T J"]) -> tuple[Trellis, float]:
    """Every node's best score before each frame and after the last, and the best path's."""
    frames, states = len(scores), len(graph.emissions)
    padded = pad_rows(np.ascontiguousarray(scores), round_up(frames + 1, _CHUNK))
    trellis = Trellis(frames, states + sum(layer.sources.shape[1] for layer in graph.junctions))
    values, total = np.full(states, -np.inf, np.float32), 0.0
    for start in range(0, len(padded), _CHUNK):
        values, offset, rows = _advance_keeping_values(
            graph, values, padded[start : start + _CHUNK], start, frames
        )
        for time, row in zip(range(start, frames + 1), np.asarray(rows)):
            trellis.append(row, whole=time == frames)
        total += float(offset)
    return trellis, total + float(np.max(np.asarray(values) + np.asarray(graph.final)))


class Lister:
    """Makes N-best lists for one model's graph."""

    def __init__(self, model: Model, unit: str) -> None:
        self._model, self._weights = model, weights_for(model, unit)
        compiled = search_graph(model, unit)
        graph = compiled.weighted(model.loop_probabilities, *self._weights)
        self._node_count = compiled.node_count
        self._search, self._graph = NBestSearch(compiled, graph), jax.device_put(graph)

    def first_pass(
        self, speech: FeatureSet, count: int, by_speaker: Mapping[str, Gmm] | None = None
    ) -> Iterator[list[Entry]]:
        """By frames' scores alone."""
        refuse_large_search(speech, self._node_count)
        score = gmm_scorer(self._model, speech, by_speaker)

        def of_utterance(index: int) -> list[Entry]:
            (scores,) = score([index], [np.arange(self._model.tree.size)])
            return [self._entry(own, scores) for own in self._search(*trellis_of(self._graph, scores), count)]

        return progress(parallel_map(of_utterance, range(len(speech))), "N-best lists", len(speech))

    def second_pass(
        self, speech: FeatureSet, lists: Iterable[list[Entry]], by_speaker: Mapping[str, Gmm] | None = None
    ) -> Iterator[list[Entry]]:
        """Searched and ranked again, where scores depend on the path."""

        def of_utterance(numbered: tuple[int, list[Entry]]) -> list[Entry]:
            index, entries = numbered
            hypotheses = [entry.hypothesis for entry in entries]
            again = (
                predictive_search.second_pass(self._model, speech, index, hypotheses, by_speaker or {})
                if entries
                else []
            )
            entries = [Entry(own, own.score, entry.language) for own, entry in zip(again, entries)]
            return sorted(entries, key=lambda entry: -entry.total(self._weights))

        return parallel_map(of_utterance, enumerate(lists))

    def lists(
        self, speech: FeatureSet, count: int, by_speaker: Mapping[str, Gmm] | None = None
    ) -> Iterator[list[Entry]]:
        """The `count` best, or more if a second pass wants them."""
        if not (self._model.prediction and self._model.scores_depend_on_path):
            return self.first_pass(speech, count, by_speaker)
        first = self.first_pass(speech, max(count, self._model.prediction.nbest), by_speaker)
        return self.second_pass(speech, first, by_speaker)

    def _entry(self, hypothesis: Hypothesis, scores: Float[np.ndarray, "T J"]) -> Entry:
        emitted = scores[np.arange(len(scores)), hypothesis.tied_states].sum(dtype=np.float64)
        acoustic = float(emitted) + hypothesis.transition_score(self._model.loop_probabilities)
        lm_weight, penalty = self._weights
        return Entry(
            hypothesis, acoustic, (hypothesis.score - acoustic) / lm_weight + penalty * len(hypothesis.words)
        )


def rescored(
    entries: Sequence[Entry], first_pass: NgramModel, lm: NgramModel, weights: Weights
) -> list[Entry]:
    """Swaps the bigrams of `first_pass` for all of `lm`, and sorts again. Words that it lacks count as <unk>."""
    unknown = next((word for word in ("<unk>", "<UNK>") if (word,) in lm.probabilities), "")

    def swapped(entry: Entry) -> Entry:
        words = entry.hypothesis.words
        old = sum(
            first_pass.log_probability([before], word)
            for before, word in itertools.pairwise((BEGIN, *words, END))
        )
        new = lm.sentence_log_probability(
            [word if (word,) in lm.probabilities else unknown for word in words]
        )
        return entry._replace(language=entry.language - old + new)

    possible = [entry for entry in map(swapped, entries) if np.isfinite(entry.language)]
    return sorted(possible or entries, key=lambda entry: -entry.total(weights))


def _word_spans(hypothesis: Hypothesis) -> list[tuple[str, int, int]]:
    return [(unit.word, start, end) for unit, start, end in hypothesis.spans if unit.word is not None]


def confidences(entries: Sequence[Entry], weights: Weights) -> list[float]:
    """For each word of the first entry, the posterior of the entries that have it at its middle frame."""
    totals = np.array([entry.total(weights) for entry in entries]) / weights.lm_weight
    posteriors = np.exp(totals - np.logaddexp.reduce(totals))
    spans = [_word_spans(entry.hypothesis) for entry in entries]
    return [
        float(
            posteriors
            @ [
                any(other == word and first <= (start + end) // 2 < last for other, first, last in own)
                for own in spans
            ]
        )
        for word, start, end in spans[0]
    ]
