"""What a network is trained towards: a tree of left biphones, and a denominator from an n-gram of aligned phones."""

import collections
import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from ml_collections import ConfigDict

from jasr import graphs
from jasr.data import FeatureSet
from jasr.decoding import Hypothesis
from jasr.discriminative import Denominator
from jasr.graphs.compiler.compilation import compile_network
from jasr.graphs.network import Unit, ngram_network
from jasr.graphs.trees.growth import ContextStats, grow_tree, sum_rows
from jasr.graphs.trees.tree import SILENCE_PHONE, Tree
from jasr.language.ngrams.model import NgramModel, estimate_ngram
from jasr.models import Model
from jasr.runtime import hosts

# Limits on the denominator's arcs, for sets of hundreds of phones, and on the text for its n-gram.
_MOST_ARCS, _MOST_PHONES = 200_000, 2_000_000


class Labels(NamedTuple):
    """A sequence of phones. `bounds` has each phone's start, in frames or rows, and then the last phone's end."""

    phones: Int[np.ndarray, " N"]
    bounds: Int[np.ndarray, " N+1"]

    def subsampled(self, factor: int, offset: int = 0) -> "Labels":
        """Converts frames to rows that start `offset` frames in. Needs a row for each phone, since none is dropped."""
        rows, places = -(-self.bounds[-1] // factor), np.arange(len(self.bounds))
        slack = np.maximum.accumulate(((self.bounds - offset + factor // 2) // factor - places).clip(0))
        slack[0], slack[-1] = 0, rows
        return Labels(self.phones, np.minimum(slack, rows - len(self.phones)) + places)

    @property
    def lefts(self) -> Int[np.ndarray, " N"]:
        return np.append(SILENCE_PHONE, self.phones[:-1])

    def columns(self, tree: Tree) -> Int[np.ndarray, "N 2"]:
        return tree.tied_states(self.phones, np.outer(self.lefts, [1, 0, 0]))


def labels_of(path: Hypothesis, subsampling: int) -> Labels:
    """Returns an alignment's labels in frames, given the `subsampling` of the scorer that made the alignment."""
    return Labels(np.array(path.phones), path.phone_bounds * subsampling)


def joined(labels: Sequence[Labels]) -> Labels:
    """Concatenates label sequences, merging adjacent pauses."""
    ends = np.cumsum([0, *(bounds[-1] for _, bounds in labels)])
    starts = np.concatenate([bounds[:-1] + end for (_, bounds), end in zip(labels, ends)])
    phones = np.concatenate([phones for phones, _ in labels])
    is_kept = np.append(True, (phones[1:] != SILENCE_PHONE) | (phones[:-1] != SILENCE_PHONE))
    return Labels(phones[is_kept], np.append(starts[is_kept], ends[-1]))


def grow_biphone_tree(
    model: Model, speech: FeatureSet, labels: Sequence[Labels], factor: int, settings: ConfigDict
) -> tuple[Tree, Float[np.ndarray, " J"]]:
    """Grows a left-biphone tree in the one-frame topology. Also returns each tied state's count of training rows.

    Without right context the denominator is many times smaller, and the network sees what follows anyway.
    """
    count, mean = len(model.phones), speech.mean

    def by_context(codes: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        met, numbers = np.unique(codes, return_inverse=True)
        return met, sum_rows(sums, numbers, len(met))

    def of_utterance(index: int) -> tuple[np.ndarray, np.ndarray]:
        (phones, bounds), frames = labels[index].subsampled(factor), speech.frames[index] - mean
        seen = frames[(np.arange(bounds[-1]) * factor + factor // 2).clip(max=len(frames) - 1)]
        powers = np.column_stack([np.ones(len(seen)), seen, seen**2])
        firsts, codes = powers[bounds[:-1]], 2 * (phones * count + labels[index].lefts)
        return np.append(codes, codes + 1), np.vstack([firsts, np.add.reduceat(powers, bounds[:-1]) - firsts])

    def merged(parts: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        return by_context(*map(np.concatenate, zip(*parts)))

    codes, sums = merged(
        hosts.gather(merged([merged([*map(of_utterance, part)]) for part in speech.parts()]))
    )
    (phones, lefts, states), is_met = np.unravel_index(codes, (count, count, 2)), sums[:, 0] > 0
    contexts = np.outer(lefts, [model.cross_word, 0, 0])
    stats = ContextStats(phones[is_met], states[is_met], contexts[is_met], sums[is_met])
    limits = dict(max_states=settings.states, min_frames=settings.min_frames, min_gain=0.0)
    tree, leaves = grow_tree(
        stats, (count, 2), 0.01 * speech.variance, word_boundary_questions=False, **limits
    )
    return dataclasses.replace(tree, one_frame=True), np.bincount(leaves, stats.sums[:, 0], tree.size)


def phone_ngram(model: Model, labels: Sequence[Labels], order: int, histories: int) -> NgramModel:
    """Estimates an n-gram of all hosts' aligned phones, pauses included, keeping only the commonest histories.

    The phones form one stream. The model is smoothed, so any phone may follow any other.
    """
    shares = hosts.gather(joined(labels).phones[: _MOST_PHONES // hosts.count()])
    stream = [model.phones[phone] for phone in np.concatenate(shares).tolist()]
    lm = estimate_ngram([stream], order, model.phones)
    counts = collections.Counter[tuple[str, ...]]()
    for length in range(1, order):
        counts.update(zip(*(itertools.islice(stream, start, None) for start in range(length))))
    # A kept history's substrings are kept too: they are at least as common, and win ties by being counted first.
    kept = {(), *dict(counts.most_common(min(histories, _MOST_ARCS // len(model.phones))))}
    probabilities = {ngram: weight for ngram, weight in lm.probabilities.items() if ngram[:-1] in kept}
    return NgramModel(
        probabilities, {history: weight for history, weight in lm.backoffs.items() if history in kept}
    )


def chunk_denominator(model: Model, lm: NgramModel) -> Denominator:
    """Builds the LF-MMI denominator graph: every phone string under `lm`, over the model's tied states."""
    tree = model.tree
    network = ngram_network(lm, {name: [Unit(name, (phone,))] for phone, name in enumerate(model.phones)}, 0)
    network.bare_phones = True
    compiled = compile_network(network, model.topology, junctions=True)
    # A phone's first state has no self-loop, and no transition has a cost.
    staying = np.where(tree.phone_states == 0, -np.inf, 0).astype(np.float32)
    graph = compiled.with_transitions(staying, np.zeros_like(staying), 1, 0)
    return graphs.denominator(graph, for_chunks=True)
