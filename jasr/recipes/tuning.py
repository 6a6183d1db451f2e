"""Choosing the language weight and insertion penalty on held-out speakers."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jasr.recipes.decoder import decode_each, transcripts_of, weights_for
from jasr.recipes.model import Model, Weights
from jasr.recipes.speech import Speech
from jasr.scoring.error_rate import ErrorCounts, count_errors

_WEIGHT_STEP, _PENALTY_STEP = 1.3, 1.0

Point = tuple[int, int]


def _advantage(candidate: ErrorCounts, incumbent: ErrorCounts) -> float:
    """Errors saved, less the standard error of that number: a small set's luck should not move us."""
    saved = incumbent.utterance_errors - candidate.utterance_errors
    return float(saved.sum()) - math.sqrt(np.square(saved).sum())


def climb(evaluate: Callable[[list[Point]], list[ErrorCounts]], rounds: int) -> tuple[Point, ErrorCounts]:
    """Walks a grid from (0, 0), for as long as a neighbour is clearly better."""
    here, seen = (0, 0), dict[Point, ErrorCounts]()
    for _ in range(max(rounds, 1)):
        steps = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)] if rounds else [(0, 0)]
        around = [(here[0] + across, here[1] + up) for across, up in steps]
        unseen = [point for point in around if point not in seen]
        seen.update(zip(unseen, evaluate(unseen) if unseen else ()))
        best = max(around, key=lambda point: _advantage(seen[point], seen[here]))
        if best == here:
            break
        here = best
    return here, seen[here]


def tune(
    model: Model, speech: Speech, references: Mapping[str, Sequence[str]], unit: str, rounds: int
) -> tuple[Weights, ErrorCounts]:
    """The weights for `unit`, starting from the model's own, and their errors on `speech`."""
    start = weights_for(model, unit)

    def weights_at(point: Point) -> Weights:
        return Weights(
            round(start.lm_weight * _WEIGHT_STEP ** point[0], 2), start.penalty + _PENALTY_STEP * point[1]
        )

    def evaluate(points: list[Point]) -> list[ErrorCounts]:
        found = decode_each(model, speech, unit, [weights_at(point) for point in points])
        return [count_errors(references, transcripts_of(speech, hypotheses), unit) for hypotheses in found]

    point, counts = climb(evaluate, rounds)
    return weights_at(point), counts
