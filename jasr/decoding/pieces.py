"""Recognising a long recording in pieces, cut at its pauses, since a search takes memory for every frame."""

import heapq
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from jasr import limits
from jasr.data.feature_set import FeatureSet
from jasr.decoding.decoding_graph import search_graph
from jasr.decoding.nbest import Entry
from jasr.graphs.hypothesis import Hypothesis
from jasr.models.model import Model, Weights
from jasr.models.scorers import gmm_scorer
from jasr.tying.tree import SILENCE_PHONE

Found = TypeVar("Found")
# What is searched whole: the more, unless the graph is so large that it would take a quarter of the limit.
_WHOLE_SECONDS = 10, 60
_PAUSE_SECONDS = 0.5


def _cuts(model: Model, speech: FeatureSet, index: int, whole: int) -> list[int]:
    """Near each multiple of half of `whole`, in the longest stretch where silence outscores speech."""
    length = int(speech.lengths[index])
    if length <= whole:
        return [0, length]
    count, reach = -(-2 * length // whole), whole // 12
    firsts = [number * length // count - reach for number in range(1, count)]
    score = gmm_scorer(model, speech.cut([(index, first, first + 2 * reach) for first in firsts]))
    is_silence = model.tree.phones == SILENCE_PHONE
    window = np.hanning(3 + 2 * int(_PAUSE_SECONDS / model.front_end.frame_seconds / 2))

    def pause_in(number: int) -> int:
        (scores,) = score([number], [np.arange(model.tree.size)])
        votes = np.tanh(scores[:, is_silence].max(1) - scores[:, ~is_silence].max(1))
        # The frame's own vote keeps the cut inside a pause that is shorter than the window.
        return int((votes + np.convolve(votes, window / window.sum(), "same")).argmax())

    return [0, *(first + pause_in(number) for number, first in enumerate(firsts)), length]


class Pieces:
    """`speech` has the pieces of each utterance in turn. A short utterance is its own one piece."""

    def __init__(self, model: Model, speech: FeatureSet, unit: str) -> None:
        least, most = (round(seconds / model.front_end.frame_seconds) for seconds in _WHOLE_SECONDS)
        whole = int(np.clip(limits.CELLS // 4 // search_graph(model, unit).node_count, least, most))
        cuts = [_cuts(model, speech, index, whole) for index in range(len(speech))]
        spans = [(index, *span) for index, own in enumerate(cuts) for span in itertools.pairwise(own)]
        self.speech = speech if len(spans) == len(speech) else speech.cut(spans)
        self._counts = [len(own) - 1 for own in cuts]

    def by_utterance(self, found: Iterable[Found]) -> Iterator[list[Found]]:
        rest = iter(found)
        for count in self._counts:
            yield list(itertools.islice(rest, count))
        next(rest, None)  # So that its progress bar closes.


def joined(pieces: Sequence[Hypothesis | None]) -> Hypothesis | None:
    found = [own for own in pieces if own]
    if len(found) < len(pieces) or len(pieces) == 1:
        return pieces[0] if len(pieces) == 1 else None
    return Hypothesis(
        sum(own.score for own in found),
        tuple(unit for own in found for unit in own.units),
        np.concatenate([own.tied_states for own in found]),
        np.concatenate([own.entered for own in found]),
    )


def joined_lists(lists: Sequence[list[Entry]], count: int, weights: Weights) -> list[Entry]:
    """The `count` best ways to take an entry from each piece's list."""
    if len(lists) == 1:
        return lists[0]
    best: list[tuple[float, tuple[Entry, ...]]] = [(0.0, ())]
    for entries in lists:
        totals = [entry.total(weights) for entry in entries]
        ways = ((total + own, chosen, entry) for total, chosen in best for own, entry in zip(totals, entries))
        best = [
            (total, (*chosen, entry))
            for total, chosen, entry in heapq.nlargest(count, ways, lambda way: way[0])
        ]
    return [
        Entry(whole, sum(own.acoustic for own in chosen), sum(own.language for own in chosen))
        for _, chosen in best
        if (whole := joined([own.hypothesis for own in chosen]))
    ]
