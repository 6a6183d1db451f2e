"""Recognising a long recording in segments, cut at its pauses, since a search takes memory for every frame."""

import heapq
import itertools
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jasr.data import FeatureSet
from jasr.decoding.nbest import Entry
from jasr.decoding.search import Decoder, search_of
from jasr.graphs.hypothesis import Hypothesis
from jasr.graphs.trees.tree import SILENCE_PHONE
from jasr.models import Model, Weights
from jasr.models.scoring import ModelScores, cut_rows

Result = TypeVar("Result")
_PAUSE_SECONDS = 0.5


def _silence_votes(scores: Float[Array, "*T J"], is_silence: Bool[Array, " J"]) -> Float[Array, "*T"]:
    best_silence, best_other = (
        scores.max(-1, where=states, initial=-jnp.inf) for states in (is_silence, ~is_silence)
    )
    return jnp.tanh(best_silence - best_other)


def _cuts(model: Model, speech: FeatureSet, index: int, length: int, whole: int) -> list[int]:
    """Chooses rows to cut at, about `whole / 2` apart, each in the longest stretch nearby where silence wins."""
    if length <= whole:
        return [0, length]
    count, reach = -(-2 * length // whole), whole // 12
    firsts = [number * length // count - reach for number in range(1, count)]
    nearby = cut_rows(model, speech, [(index, first, first + 2 * reach) for first in firsts])
    votes = ModelScores(model, nearby).summaries(_silence_votes, model.tree.phones == SILENCE_PHONE)
    window = np.hanning(3 + 2 * int(_PAUSE_SECONDS / model.frame_seconds / 2))
    # Adding the unsmoothed vote keeps the cut inside a pause that is shorter than the window.
    pauses = (int((row + np.convolve(row, window / window.sum(), "same")).argmax()) for row in votes)
    return [0, *map(operator.add, firsts, pauses), length]


class Segments:
    """Cuts long utterances at pauses. `speech` holds all the segments in order. A short utterance is one segment."""

    def __init__(self, model: Model, speech: FeatureSet, unit: str) -> None:
        whole = search_of(model, unit).most_rows(model, unit)
        lengths = model.score_lengths(speech).tolist()
        cuts = [_cuts(model, speech, index, length, whole) for index, length in enumerate(lengths)]
        spans = [(index, *span) for index, bounds in enumerate(cuts) for span in itertools.pairwise(bounds)]
        self.speech = speech if len(spans) == len(speech) else cut_rows(model, speech, spans)
        self._counts = [len(bounds) - 1 for bounds in cuts]

    def by_utterance(self, results: Iterable[Result]) -> Iterator[list[Result]]:
        rest = iter(results)
        for count in self._counts:
            yield list(itertools.islice(rest, count))
        next(rest, None)  # Exhausts the iterator, so that its progress bar closes.


def joined(segments: Sequence[Hypothesis | None]) -> Hypothesis | None:
    paths = list(filter(None, segments))
    if len(paths) < len(segments) or len(segments) == 1:
        return segments[0] if len(segments) == 1 else None
    score = sum(path.score for path in paths)
    units = tuple(unit for path in paths for unit in path.units)
    tied_states = np.concatenate([path.tied_states for path in paths])
    entered = np.concatenate([path.entered for path in paths])
    marks = [path.starts_phone for path in paths if path.starts_phone is not None]
    is_partial = any(path.is_partial for path in paths)
    return Hypothesis(
        score, units, tied_states, entered, is_partial, np.concatenate(marks) if marks else None
    )


def joined_lists(lists: Sequence[list[Entry]], count: int, weights: Weights) -> list[Entry]:
    """The `count` best ways to take an entry from each segment's list."""
    if len(lists) == 1:
        return lists[0]
    best: list[tuple[float, tuple[Entry, ...]]] = [(0.0, ())]
    for entries in lists:
        scored = [(entry.total(weights), entry) for entry in entries]
        ways = ((total + more, chosen, entry) for total, chosen in best for more, entry in scored)
        kept = heapq.nlargest(count, ways, lambda way: way[0])
        best = [(total, (*chosen, entry)) for total, chosen, entry in kept]
    return [
        Entry(whole, sum(entry.acoustic for entry in chosen), sum(entry.language for entry in chosen))
        for _, chosen in best
        if (whole := joined([entry.hypothesis for entry in chosen]))
    ]


def decoder_for(model: Model, speech: FeatureSet, unit: str) -> Decoder:
    """A decoder that runs the model's search on recordings of any length, by cutting long ones into segments."""
    segments = Segments(model, speech, unit)
    decoder = search_of(model, unit).decoder(model, segments.speech, unit)
    return lambda settings: [[*map(joined, segments.by_utterance(paths))] for paths in decoder(settings)]


def decode(model: Model, speech: FeatureSet, unit: str = "word") -> list[Hypothesis | None]:
    """Decodes features in one pass, with the model's search and weights.

    Args:
        model: The model to decode with.
        speech: The features that `model.features` returns. Long recordings are cut at pauses.
        unit: `"word"` or `"phone"`.

    Returns:
        Each utterance's best hypothesis, or None for an utterance that has fewer frames than a pause has states.
    """
    return decoder_for(model, speech, unit)([model.language_of(unit)[1]])[0]
