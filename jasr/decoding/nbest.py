"""N-best lists: finding them, rescoring them with a longer n-gram, and word confidences from them."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jasr.data import FeatureSet
from jasr.decoding.decoding_graph import refuse_large_search, search_graph
from jasr.decoding.viterbi import Feed, advance_chunks
from jasr.graphs.hypothesis import Hypothesis
from jasr.graphs.nbest import NBestSearch
from jasr.graphs.trellis import Trellis
from jasr.hmm import Graph
from jasr.hmm.best_path import advance
from jasr.language.ngram import BEGIN, END, NgramModel, log_probabilities
from jasr.lattices import Lattice, posteriors
from jasr.models import Model, Weights
from jasr.models.scoring import corpus_scorer
from jasr.numerics import Leaf
from jasr.runtime import kernel, progress
from jasr.runtime.devices import Device, copies_of, map_devices

_CHUNK = 32

# For each setting of the weights, each utterance's hypothesis, or None where there is no path.
Decoded = list[list[Hypothesis | None]]


class Entry(NamedTuple):
    """One entry of an N-best list. The scores are natural logarithms.

    Attributes:
        hypothesis: The path, with its words and states.
        acoustic: The acoustic score, which includes the HMM transitions.
        language: The language model's score, which includes the probabilities of pronunciations and pauses.
        lattice: The lattice that the entry comes from, if any.
        links: The links of the entry's path in `lattice`.
    """

    hypothesis: Hypothesis
    acoustic: float
    language: float
    lattice: Lattice | None = None
    links: Sequence[int] = ()

    def total(self, weights: Weights) -> float:
        """Returns the entry's score under `weights`: `acoustic + lm_weight × (language - penalty × words)`."""
        language = self.language - weights.penalty * len(self.hypothesis.words)
        return self.acoustic + weights.lm_weight * language


def entry_of(model: Model, weights: Weights, hypothesis: Hypothesis, scores: Float[Leaf, "T J"]) -> Entry:
    emitted = scores[np.arange(len(scores)), hypothesis.tied_states].sum(dtype=np.float64)
    acoustic = float(emitted) + hypothesis.transition_score(model.loop_probabilities)
    language = (hypothesis.score - acoustic) / weights.lm_weight + weights.penalty * len(hypothesis.words)
    return Entry(hypothesis, acoustic, language)


def best_entries(lists: Sequence[Sequence[Entry]], settings: Sequence[Weights]) -> Decoded:
    """Picks each list's best hypothesis under each setting of the weights, without searching again."""

    def best(entries: Sequence[Entry], weights: Weights) -> Hypothesis | None:
        return max(entries, key=lambda entry: entry.total(weights)).hypothesis if entries else None

    return [[best(entries, weights) for entries in lists] for weights in settings]


@kernel
def _advance_keeping_values(graph: Graph, values: Array, scores: Array, start: int, lengths: Array) -> tuple:
    return advance(graph, values, scores[0], start, lengths[0], keep_values=True)


class _TrellisFeed(Feed):
    def keep(self, outputs: Iterable[Any]) -> Any:
        frames, layers = int(self.lengths[0]), self.graph.junctions
        trellis = Trellis(frames, len(self.graph.emissions) + sum(layer.sources.shape[1] for layer in layers))
        for (rows,), start in zip(outputs, self.starts):
            for time, row in zip(range(start, frames + 1), np.asarray(rows)):
                trellis.append(row, whole=time == frames)
        return trellis


def trellis_of(graph: Graph, scores: Float[np.ndarray, "T J"], device: Device = None) -> tuple[Any, float]:
    """Every node's Viterbi score before each frame and after the last, and the total score of the best path."""
    feed = _TrellisFeed(graph, [scores], (1, _CHUNK, scores.shape[1]))
    feed.starts = np.arange(0, len(scores) + 1, _CHUNK, dtype=np.int32)
    nothing = jax.device_put(np.full(len(graph.emissions), -np.inf, np.float32), device)
    values, offsets, trellis = advance_chunks(_advance_keeping_values, feed, nothing)
    return trellis, sum(map(float, offsets)) + float(np.max(np.asarray(values) + np.asarray(graph.final)))


def exact_lists(model: Model, speech: FeatureSet, unit: str, count: int) -> Iterator[list[Entry]]:
    compiled, weights = search_graph(model, unit), model.language_of(unit)[1]
    refuse_large_search(model, speech, compiled.node_count)
    graph = compiled.weighted(model.loop_probabilities, *weights)
    search, graph_on, score = NBestSearch(compiled, graph), copies_of(graph), corpus_scorer(model, speech)

    def of_utterance(index: int, device: Device) -> list[Entry]:
        (scores,) = score([index], [np.arange(model.tree.size)])
        paths = search(*trellis_of(graph_on(device), scores, device), count)
        return [entry_of(model, weights, path, scores) for path in paths]

    return progress(map_devices(of_utterance, range(len(speech))), "N-best lists", len(speech))


def rescored(
    entries: Sequence[Entry], first_pass: NgramModel, lm: NgramModel, weights: Weights, order: int = 2
) -> list[Entry]:
    """Replaces the scores of `first_pass`, used up to `order`, by those of `lm`, and sorts. Unknown words are <unk>."""
    unknown = next((word for word in ("<unk>", "<UNK>") if word in lm), "")

    def swapped(entry: Entry) -> Entry:
        words, marked = entry.hypothesis.words, (BEGIN, *entry.hypothesis.words, END)
        old = sum(log_probabilities(first_pass, marked, order)[1:])
        known = [word if word in lm else unknown for word in words]
        return entry._replace(language=entry.language - old + lm.sentence_log_probability(known))

    possible = [entry for entry in map(swapped, entries) if np.isfinite(entry.language)]
    return sorted(possible or entries, key=lambda entry: -entry.total(weights))


def confidences(entries: Sequence[Entry], weights: Weights, rank: int = 0) -> list[float]:
    """For each word of one entry, the total posterior of the entries that have that word at its middle frame."""
    if lattice := entries[rank].lattice:
        return posteriors.confidences(lattice, entries[rank].links)
    totals = np.array([entry.total(weights) for entry in entries]) / weights.lm_weight
    shares = np.exp(totals - np.logaddexp.reduce(totals))
    spans = [entry.hypothesis.spans for entry in entries]

    def agreeing(word: str, at: int) -> list[bool]:
        return [any(unit.word == word and start <= at < end for unit, start, end in path) for path in spans]

    words = ((unit.word, (start + end) // 2) for unit, start, end in spans[rank] if unit.word is not None)
    return [float(shares @ agreeing(*word)) for word in words]
