"""Choosing the language weight and insertion penalty on held-out speakers."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import Int

from jasr.data.feature_set import FeatureSet
from jasr.decoding.search import decoder_for, transcripts_of
from jasr.models.model import Model, Weights
from jasr.scoring.error_rate import ErrorCounts, count_errors

_WEIGHT_STEP, _PENALTY_STEP = 1.3, 1.0
_STANDARD_ERRORS = 1.5
# With fewer, utterances stand in for speakers, or no gain could ever be clear.
_LEAST_SPEAKERS = 5

Point = tuple[int, int]
Errors = Int[np.ndarray, " speakers"]


def _advantage(candidate: Errors, incumbent: Errors) -> float:
    """Errors saved, less a margin for chance: one odd speaker should not move us."""
    saved = incumbent - candidate
    return float(saved.sum()) - _STANDARD_ERRORS * math.sqrt(np.square(saved).sum())


def climb(evaluate: Callable[[list[Point]], list[Errors]], rounds: int) -> Point:
    """Walks a grid from (0, 0), for as long as a neighbour is clearly better."""
    here, seen = (0, 0), dict[Point, Errors]()
    for _ in range(rounds):
        steps = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]
        around = [(here[0] + across, here[1] + up) for across, up in steps]
        unseen = [point for point in around if point not in seen]
        seen.update(zip(unseen, evaluate(unseen) if unseen else ()))
        best = max(around, key=lambda point: _advantage(seen[point], seen[here]))
        if best == here:
            break
        here = best
    return here


def tune(
    model: Model,
    cepstra: FeatureSet,
    speech: FeatureSet,
    references: Mapping[str, Sequence[str]],
    unit: str,
    start: Weights,
    rounds: int,
) -> tuple[Weights, ErrorCounts]:
    """The weights for `unit`, and their errors on `cepstra`. `speech` has this host's features of them."""
    speakers = np.unique([utterance.speaker for utterance in cepstra.utterances], return_inverse=True)[1]
    if speakers.max() + 1 < _LEAST_SPEAKERS:
        speakers = np.arange(len(cepstra))
    references = {utterance.id: references[utterance.id] for utterance in cepstra.utterances}
    decode, counts = decoder_for(model, speech, unit), dict[Point, ErrorCounts]()

    def weights_at(point: Point) -> Weights:
        return Weights(
            round(start.lm_weight * _WEIGHT_STEP ** point[0], 2), start.penalty + _PENALTY_STEP * point[1]
        )

    def evaluate(points: list[Point]) -> list[Errors]:
        for point, found in zip(points, decode([weights_at(point) for point in points])):
            counts[point] = count_errors(references, transcripts_of(cepstra, found), unit)
        return [np.bincount(speakers, counts[point].utterance_errors) for point in points]

    point = climb(evaluate, rounds)
    return weights_at(point), counts[point]
