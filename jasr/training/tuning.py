"""Choosing the language weight and insertion penalty on held-out speakers."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Int

from jasr.alignment.corpus import phone_references
from jasr.data import FeatureSet
from jasr.decoding.passes import Transcripts
from jasr.decoding.segments import decoder_for
from jasr.models import Model, Weights
from jasr.runtime import hosts, log
from jasr.scoring.error_rate import ErrorRate, count_errors
from jasr.scoring.summary import breakdown, summary
from jasr.training.data import TrainingData
from jasr.training.stage import Stage

# Phones are a smaller step than words, so their bigram wants less weight. Tuning starts here.
PHONE_WEIGHTS = Weights(lm_weight=8.0, penalty=-1.0)

_WEIGHT_STEP, _PENALTY_STEP = 1.3, 1.0
_STANDARD_ERRORS = 1.5
# With fewer speakers, errors are compared by utterance instead, since no gain could be significant otherwise.
_LEAST_SPEAKERS = 5

Point = tuple[int, int]
Errors = Int[np.ndarray, " speakers"]


def _advantage(candidate: Errors, incumbent: Errors) -> float:
    """The errors saved, minus a margin for chance, so that one unusual speaker cannot change the weights."""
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


def tuned_weights(
    trials: Sequence[tuple[Model, FeatureSet]],
    references: Transcripts,
    unit: str,
    start: Weights,
    rounds: int = 3,
) -> tuple[Weights, ErrorRate]:
    """Tunes one setting of the decoding weights for one or more models, on held-out speech.

    The search walks over a grid of weights, and moves only while a neighbouring point is clearly better.

    Args:
        trials: Pairs of a model and its features of some held-out speech.
        references: The reference transcripts, by id.
        unit: The unit in which errors are counted: `"word"`, `"char"` or `"phone"`.
        start: The weights to start from.
        rounds: The largest number of moves.

    Returns:
        The chosen weights, and the errors under them.
    """
    decoders = [(speech.utterances, decoder_for(model, speech, unit)) for model, speech in trials]
    speaker_of = hosts.merged(
        {utterance.id: utterance.speaker for utterances, _ in decoders for utterance in utterances}
    )
    references = {key: words for key, words in references.items() if key in speaker_of}
    speakers = np.unique([speaker_of[key] for key in references], return_inverse=True)[1]
    if speakers.max() + 1 < _LEAST_SPEAKERS:
        speakers = np.arange(len(references))
    errors: dict[Point, ErrorRate] = {}

    def weights_at(point: Point) -> Weights:
        lm_weight = round(start.lm_weight * _WEIGHT_STEP ** point[0], 2)
        return Weights(lm_weight, start.penalty + _PENALTY_STEP * point[1])

    def evaluate(points: list[Point]) -> list[Errors]:
        hypotheses: dict[Point, dict] = {point: {} for point in points}
        for utterances, decode in decoders:
            for point, paths in zip(points, decode(list(map(weights_at, points)))):
                hypotheses[point] |= {
                    utterance.id: path.words if path else () for utterance, path in zip(utterances, paths)
                }
        errors.update(
            {point: count_errors(references, hosts.merged(hypotheses[point]), unit) for point in points}
        )
        return [np.bincount(speakers, errors[point].utterance_errors) for point in points]

    point = climb(evaluate, rounds)
    if point not in errors:
        evaluate([point])
    return weights_at(point), errors[point]


def _held_out_sample(model: Model, data: TrainingData, stage: Stage) -> tuple[FeatureSet, FeatureSet]:
    """All hosts' raw cepstra, and this host's features."""
    cepstra = data.held_out.sample(stage.settings.tuning_frames, stage.config.seed)
    speech = model.replace(word_lm=data.tuning_lm).features(data.held_out.local.resident(data.train))
    return cepstra, speech.among(cepstra)


def held_out_errors(model: Model, data: TrainingData, stage: Stage) -> ErrorRate:
    """Counts word errors on the speech that `tuned` uses, under the model's current weights."""
    cepstra, speech = _held_out_sample(model, data, stage)
    references = {utterance.id: utterance.words or () for utterance in cepstra.utterances}
    trial = model.replace(word_lm=data.tuning_lm), speech
    return tuned_weights([trial], references, "word", model.word_weights, rounds=0)[1]


def tuned(model: Model, data: TrainingData, stage: Stage, word_weights: Weights | None = None) -> Model:
    """Returns the model with its decoding weights tuned on held-out speech.

    Weights are tuned for words, phones or both, as `config.units` asks. If no speech is held out, or the stage's
    `tuning_frames` is 0, the model is returned unchanged.

    Args:
        model: The model to tune.
        data: The training data, whose `held_out` speech is decoded.
        stage: The calling stage. Its field `tuning_frames` sets how much speech is used, and its metrics get the
            result.
        word_weights: Where the search for the word weights starts. The default comes from `config.tuning`.
    """
    if not (data.held_out and stage.settings.tuning_frames):
        return model
    config, (cepstra, speech) = stage.config, _held_out_sample(model, data, stage)
    units = [unit for unit in config.units if unit != "phone"][:1]
    for unit in [*units, "phone"] if "phone" in config.units else units:
        references = {utterance.id: utterance.words or () for utterance in cepstra.utterances}
        field, start = "word_weights", word_weights or Weights(config.tuning.lm_weight, config.tuning.penalty)
        if unit == "phone":
            references, field, start = phone_references(model, speech), "phone_weights", PHONE_WEIGHTS
        transcribed = cepstra.take(
            at for at, utterance in enumerate(cepstra.utterances) if utterance.id in references
        )
        if not transcribed:
            continue
        trial = model.replace(word_lm=data.tuning_lm), speech.among(transcribed)
        weights, errors = tuned_weights([trial], references, unit, start, config.tuning.rounds)
        model = model.replace(**{field: weights})
        details = breakdown(errors, {utterance.id: utterance.speaker for utterance in transcribed.utterances})
        stage.record(set="held_out", unit=unit, **summary(errors), **weights._asdict(), **details)
        counted = f"{errors.rate:.1f}% {unit} errors on held-out speech ({errors.errors} in {errors.tokens})"
        chosen = f"weight {weights.lm_weight:g} and penalty {weights.penalty:g}"
        log.info(f"{stage.part_name}: {counted}, at {chosen}")
    return model
