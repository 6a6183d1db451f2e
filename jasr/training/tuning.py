"""Choosing the language weight and insertion penalty on held-out speakers."""

import math
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Int

from jasr.alignment import phone_references
from jasr.data import FeatureSet
from jasr.decoding import transcripts_of
from jasr.decoding.pieces import Decoder, decoder_for
from jasr.models import Model, Weights
from jasr.runtime import log
from jasr.scoring.error_rate import ErrorRate, count_errors
from jasr.scoring.summary import breakdown, summary
from jasr.training.data import TrainingData
from jasr.training.stage import Stage

# Phones are a smaller step than words, so their bigram wants less weight. Tuning starts here.
PHONE_WEIGHTS = Weights(lm_weight=8.0, penalty=-1.0)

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


def _tune(
    decode: Decoder, cepstra: FeatureSet, references: Mapping, unit: str, start: Weights, rounds: int
) -> tuple[Weights, ErrorRate]:
    """The weights for `unit`, and their errors on `cepstra`."""
    speakers = np.unique([utterance.speaker for utterance in cepstra.utterances], return_inverse=True)[1]
    if speakers.max() + 1 < _LEAST_SPEAKERS:
        speakers = np.arange(len(cepstra))
    references = {utterance.id: references[utterance.id] for utterance in cepstra.utterances}
    errors: dict[Point, ErrorRate] = {}

    def weights_at(point: Point) -> Weights:
        lm_weight = round(start.lm_weight * _WEIGHT_STEP ** point[0], 2)
        return Weights(lm_weight, start.penalty + _PENALTY_STEP * point[1])

    def evaluate(points: list[Point]) -> list[Errors]:
        for point, hypotheses in zip(points, decode(list(map(weights_at, points)))):
            errors[point] = count_errors(references, transcripts_of(cepstra, hypotheses), unit)
        return [np.bincount(speakers, errors[point].utterance_errors) for point in points]

    point = climb(evaluate, rounds)
    return weights_at(point), errors[point]


def tuned(model: Model, data: TrainingData, stage: Stage) -> Model:
    """With weights for each kind of unit that is scored, from the stage's `tuning_frames` of held-out speech."""
    if not (data.held_out and stage.settings.tuning_frames):
        return model
    config, cepstra = stage.config, data.held_out.sample(stage.settings.tuning_frames, stage.config.seed)
    speech = (
        model.replace(word_lm=data.tuning_lm)
        .features(data.held_out.local.resident(data.train))
        .among(cepstra)
    )
    units = [unit for unit in config.units if unit != "phone"][:1]
    for unit in [*units, "phone"] if "phone" in config.units else units:
        references = {utterance.id: utterance.words or () for utterance in cepstra.utterances}
        field, start = "word_weights", Weights(config.tuning.lm_weight, config.tuning.penalty)
        if unit == "phone":
            references, field, start = phone_references(model, speech), "phone_weights", PHONE_WEIGHTS
        heard = cepstra.take(at for at, said in enumerate(cepstra.utterances) if said.id in references)
        if not heard:
            continue
        decode = decoder_for(model.replace(word_lm=data.tuning_lm), speech.among(heard), unit)
        weights, errors = _tune(decode, heard, references, unit, start, config.tuning.rounds)
        model = model.replace(**{field: weights})
        details = breakdown(errors, {said.id: said.speaker for said in heard.utterances})
        stage.record(set="held_out", unit=unit, **summary(errors), **weights._asdict(), **details)
        counted = f"{errors.rate:.1f}% {unit} errors on held-out speech ({errors.errors} in {errors.tokens})"
        chosen = f"weight {weights.lm_weight:g} and penalty {weights.penalty:g}"
        log.info(f"{stage.part_name}: {counted}, at {chosen}")
    return model
