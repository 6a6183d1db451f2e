"""The stage `bpc`: a compact model, and the prior over the biases that were taken out of it."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jasr import bpc
from jasr.alignment.posteriors import posteriors_of
from jasr.bpc.factors import factor_update
from jasr.bpc.predictive import SCOPES
from jasr.bpc.prior import centred
from jasr.data.batching import pad_rows, sum_on_device
from jasr.data.digests import digest
from jasr.data.feature_set import placements_of
from jasr.decoding.search import search_of
from jasr.errors import InputError
from jasr.gmm import Gmm
from jasr.methods.bpc.conditions import KINDS, PAPER_KINDS, Labels, frame_conditions, pair_up, read_labels
from jasr.methods.bpc.scorer import PredictiveScorer
from jasr.methods.bpc.search import PredictiveSearch
from jasr.models import Model
from jasr.ragged import ranges
from jasr.runtime import SUM, hosts, kernel, register, sharded, spread
from jasr.sizes import bucket
from jasr.training import Stage, Trainer, Training, TrainingData, number_rules, one_of
from jasr.training.blocks import Call, entries_of, in_blocks
from jasr.training.statistics import CALL_AXES, emitted_frames

# Blocks per step, and frames per block.
_BLOCKS = 64, 32

_bias_update, _factor_update = kernel(bpc.estimate_biases), kernel(factor_update, static=(4,))


@functools.partial(sharded, in_axes=(None, None, None, CALL_AXES), out_axes=SUM)
def _accumulate_biases(gmm: Gmm, biases: jax.Array, frames: jax.Array, call: Call) -> bpc.BiasStats:
    rows, pairs, weights = (field.reshape(-1, field.shape[2]) for field in call.fields)
    return bpc.accumulate_biases(gmm, biases, frames[rows], call.keys.ravel(), pairs, weights)


@functools.partial(kernel, static=(1,))
def _with_prior(gmm: Gmm, components: int, smoothing: float, pairs: tuple[Any, Any, Any]) -> tuple:
    """Fits and centres the prior. `pairs` holds each (state, condition) pair's bias, frame count and state."""
    prior = bpc.estimate_prior(*pairs, len(gmm.weights), components=components, smoothing=smoothing)
    return centred(gmm, prior)


class _BiasEstimator:
    """A training step that estimates the biases and subtracts them from the frames.

    Each frame is aligned to one state, and so has one bias.
    """

    def __init__(self, training: Training, conditions: Sequence[Labels], stage: Stage) -> None:
        self._settings, self._speech = stage.settings, training.speech
        dim = training.model.gmm.means.shape[-1]
        # Factors need every pair's true condition, so rare conditions are not merged.
        min_frames = 0 if self._settings.factors else self._settings.min_frames
        nothing = np.zeros(0, np.int32)  # A host may have no speech that aligns.
        aligned = np.concatenate([nothing, *(row.states for row in training.posteriors)])
        self._pairs, states, labels = pair_up(aligned, np.concatenate([nothing, *conditions]), min_frames)
        self._calls: list[tuple[Callable, Call]] = []
        for place in placements_of(self._speech):
            _, rows, tied, weights = entries_of(place, training.posteriors)
            _, frames = ranges(self._speech.offsets[place.indices], place.lengths)
            pairs = self._pairs[frames].astype(np.int32)
            self._calls += [
                (place.shard.on_device, call) for call in in_blocks(tied, (rows, pairs, weights), _BLOCKS)
            ]
        if not self._calls:
            (call,) = in_blocks(nothing, (nothing, nothing, nothing.astype(np.float32)), _BLOCKS)
            self._calls.append((lambda: np.zeros((1, dim), np.float32), call))
        stage.record(pairs=len(states))
        self._states, self._conditions = (
            pad_rows(field, bucket(len(field), 64)) for field in (states, labels)
        )
        # Each (state, condition) pair's whole bias, and the part of it that the factors do not explain.
        self._biases = self._residuals = np.zeros((len(self._states), dim), np.float32)
        random = np.random.default_rng(stage.config.seed)
        self._factors = random.standard_normal((labels.max() + 1, self._settings.factors), np.float32)
        self._loadings: Any = None

    def _update(self, stats: bpc.BiasStats, state_count: int) -> None:
        self._frames, shrinkage = stats.frames, self._settings.shrinkage
        if not self._settings.factors:
            self._biases = self._residuals = np.asarray(_bias_update(stats, shrinkage=shrinkage))
            return
        pairs = self._states, self._conditions
        updated = _factor_update(stats, *pairs, self._factors, state_count, shrinkage=shrinkage)
        self._loadings, self._factors, self._residuals = jax.device_get(updated)
        shared = np.einsum("pdr,pr->pd", self._loadings[self._states], self._factors[self._conditions])
        self._biases = self._residuals + shared

    def __call__(self, training: Training) -> Training:
        model = spread((training.model.gmm, self._biases))
        stats = sum_on_device(lambda frames, call: _accumulate_biases(*model, frames(), call), self._calls)
        self._update(jax.device_get(hosts.total(stats)), training.model.tree.size)
        pairs = np.split(self._pairs, self._speech.offsets[1:-1])
        unbiased = self._speech.mapped(
            lambda rows, part: (frames - self._biases[pairs[at]] for at, frames in zip(rows, part.frames))
        )
        return training._replace(speech=unbiased)

    def scorer(self, gmm: Gmm) -> PredictiveScorer:
        settings, pairs = self._settings, (self._residuals, self._frames, self._states)
        fitted = _with_prior(gmm, settings.prior_components, settings.prior_smoothing, pairs)
        gmm, prior = jax.device_get(fitted)
        return PredictiveScorer(gmm, prior, self._loadings)


@register("bpc")
class RobustTraining(Stage):
    """The stage `bpc`: robust training of a compact model (Jiang and Deng, 2000, section 3), on all the speech.

    The stage keeps the previous model's decoding weights, because that model was already trained on the held-out
    speakers.
    """

    defaults = dict(conditions="phone", classes=4, min_frames=60.0, shrinkage=30.0, iterations=10)
    defaults |= dict(tolerance=0.01, variance_floor=0.01, variance_smoothing=20.0, factors=0)
    defaults |= dict(prior_components=1, prior_smoothing=100.0)
    defaults |= dict(scope="path", shared=False, soft=True, nbest=20)
    rules = number_rules(defaults, "classes", "iterations", "variance_floor", "prior_components", "nbest")
    rules["scope"], rank, shares_hosts = one_of(SCOPES), 80, True

    def check(self) -> None:
        """Raises `InputError` if `conditions` is unknown, or does not suit the corpora or `factors`."""
        settings, kind = self.settings, self.settings.conditions
        if self.is_used and kind == "corpus" and not self.config.data.others:
            raise InputError(
                "config.bpc.conditions=corpus needs several corpora. Add config.data.others, or use speaker."
            )
        if settings.factors and (kind in PAPER_KINDS or settings.prior_components > 1):
            raise InputError(
                "config.bpc.factors needs conditions that last a whole utterance, like speaker, and prior_components=1."
            )
        if kind not in KINDS and not Path(kind).expanduser().is_file():
            raise InputError(
                f"config.bpc.conditions cannot be {kind!r}. Give {', '.join(KINDS)}, or a file of `id label`."
            )

    def inputs(self, data: TrainingData) -> dict[str, Any]:
        """Returns a digest of the condition labels, if `conditions` names a file."""
        if (kind := self.settings.conditions) in KINDS:
            return {}
        return {"the conditions' labels": digest(read_labels(kind, data.train + data.held_out, data.reading))}

    def __call__(self, model: Model, data: TrainingData) -> Model:
        settings, iterations, corpus = self.settings, self.settings.iterations, data.everything
        speech, paths = self.aligner.aligned(model, model.features(corpus, self.aligner.align))
        kind, classes = settings.conditions, settings.classes
        labels = frame_conditions(model, speech, paths, kind, classes, data.reading, corpus)
        posteriors = list(map(posteriors_of, paths))
        seen = speech.mapped(
            lambda rows, _: (emitted_frames(model, speech.take([at]), [posteriors[at]]) for at in rows)
        )
        training = Training(model, seen, posteriors)
        estimate = _BiasEstimator(training, labels, self)
        steps = [(range(iterations), estimate)]
        trainer = Trainer(settings, record=self.record)
        model = trainer.iterate(training, iterations, steps, tolerance=settings.tolerance).model
        search = PredictiveSearch(settings.scope, settings.shared, settings.soft, settings.nbest)
        is_pruned = search_of(model).is_pruned
        return model.replace(
            scorer=estimate.scorer(model.gmm), search=search.pruned() if is_pruned else search
        )
