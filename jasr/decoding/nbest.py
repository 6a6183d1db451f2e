"""N-best lists: finding them, rescoring them with a longer n-gram, and word confidences from them."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jasr import lattices
from jasr.data import FeatureSet
from jasr.decoding.decoding_graph import refuse_large_search, search_graph
from jasr.decoding.driver import Driver
from jasr.graphs.beam.network import AlignedLattice
from jasr.graphs.hypothesis import Hypothesis
from jasr.graphs.nbest import NBestSearch
from jasr.graphs.trellis import Trellis
from jasr.hmm import Graph
from jasr.hmm.best_path import Dense
from jasr.language.ngrams.model import BEGIN, END, NgramModel, log_probabilities
from jasr.lattices import Lattice
from jasr.models import Model, Weights
from jasr.models.scoring import CHUNK, ModelScores, ScoreBatch, Scores, padded_columns
from jasr.runtime import chunks, device_count, parallel_map, progress, spread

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


def entries_of(
    model: Model, weights: Weights, paths: Sequence[Hypothesis], scores: Scores, index: int
) -> list[Entry]:
    """Parts the total score of each of one utterance's paths into its acoustic and language scores."""
    if not paths:
        return []
    tied_states, columns = np.unique([path.tied_states for path in paths], return_inverse=True)
    batch = scores.batch([index], padded_columns([tied_states]))
    emitted = batch.along(columns.reshape(len(paths), -1).T).sum(0, np.float64)
    entries = []
    for path, total in zip(paths, emitted.tolist()):
        acoustic = total + path.transition_score(model.loop_probabilities)
        language = (path.score - acoustic) / weights.lm_weight + weights.penalty * len(path.words)
        entries.append(Entry(path, acoustic, language))
    return entries


def lattice_entries(
    aligned: AlignedLattice | None, count: int, lm: NgramModel | None = None, minimum_risk: bool = False
) -> list[Entry]:
    """The N-best list of a lattice, after any rescoring by `lm`. With `minimum_risk`, it holds that one path."""
    if not aligned:
        return []
    lattice = lattices.rescored(aligned.lattice, lm) if lm else aligned.lattice
    paths = [lattices.minimum_risk_path(lattice)] if minimum_risk else lattices.best_paths(lattice, count)
    aligned, parts = aligned._replace(lattice=lattice), (lattice.acoustic, lattice.language + lattice.lexical)
    return [
        Entry(
            aligned.hypothesis(path), float(parts[0][path].sum()), float(parts[1][path].sum()), lattice, path
        )
        for path in paths
    ]


def best_entries(lists: Sequence[Sequence[Entry]], settings: Sequence[Weights]) -> Decoded:
    """Picks each list's best hypothesis under each setting of the weights, without searching again."""

    def best(entries: Sequence[Entry], weights: Weights) -> Hypothesis | None:
        return max(entries, key=lambda entry: entry.total(weights)).hypothesis if entries else None

    return [[best(entries, weights) for entries in lists] for weights in settings]


def trellises_of(graph: Graph, batch: ScoreBatch) -> list[tuple[Trellis, float]]:
    """For each utterance: every node's Viterbi score before each frame and after the last, and the best score."""
    nodes = len(graph.emissions) + sum(layer.sources.shape[1] for layer in graph.junctions)
    lengths = batch.frames.lengths
    trellises, size = [Trellis(frames, nodes) for frames in lengths], device_count()
    driver = Driver(Dense(keep_values=True), graph, batch.lengths(size), CHUNK)
    for number, (values,) in enumerate(driver.forward(batch.chunks(size, beyond=1))):
        for trellis, frames, rows in zip(trellises, lengths, jax.device_get(values)):
            for time, row in zip(range(number * CHUNK, frames + 1), rows):
                trellis.append(row, whole=time == frames)
    return list(zip(trellises, jax.device_get(driver.finish()[0]).tolist()))


def exact_lists(model: Model, speech: FeatureSet, unit: str, count: int) -> Iterator[list[Entry]]:
    compiled, weights = search_graph(model, unit), model.language_of(unit)[1]
    refuse_large_search(model, speech, compiled.node_count)
    graph = compiled.weighted(model.loop_probabilities, *weights)
    search = NBestSearch(compiled, graph)
    on_devices = spread(graph)
    scores = ModelScores(model, speech)

    def of_batch(indices: Sequence[int]) -> list[list[Entry]]:
        lists = (search(*trellis, count) for trellis in trellises_of(on_devices, scores.batch(indices)))
        return [entries_of(model, weights, paths, scores, index) for index, paths in zip(indices, lists)]

    batches = chunks(range(len(speech)), device_count())
    return itertools.chain.from_iterable(
        progress(parallel_map(of_batch, batches), "N-best lists", len(batches))
    )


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
        return lattices.confidences(lattice, entries[rank].links)
    totals = np.array([entry.total(weights) for entry in entries]) / weights.lm_weight
    shares = np.exp(totals - np.logaddexp.reduce(totals))
    spans = [entry.hypothesis.spans for entry in entries]

    def agreeing(word: str, at: int) -> list[bool]:
        return [any(unit.word == word and start <= at < end for unit, start, end in path) for path in spans]

    words = ((unit.word, (start + end) // 2) for unit, start, end in spans[rank] if unit.word is not None)
    return [float(shares @ agreeing(*word)) for word in words]
