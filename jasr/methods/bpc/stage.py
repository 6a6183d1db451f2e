"""The `bpc` stage: a compact model, and the prior over the biases that were taken out of it."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Int

from jasr import bpc
from jasr.alignment.aligner import occupancy_of
from jasr.bpc.factors import factor_update
from jasr.bpc.prior import centred
from jasr.data.batching import pad_rows, rung, sum_calls
from jasr.gmm import Gmm
from jasr.methods.bpc.conditions import frame_conditions, pair_up
from jasr.models.model import Model, Prediction
from jasr.runs.reading import Task
from jasr.runtime.kernels import kernel
from jasr.training.speaker_features import keeping_warp_target, supervised_features
from jasr.training.statistics import emitted_frames, joined, sort_into_blocks
from jasr.training.trainer import Trainer, Training

_accumulate_biases = kernel(bpc.accumulate_biases)
_bias_update, _factor_update = kernel(bpc.estimate_biases), kernel(factor_update, static=(4,))


@functools.partial(kernel, static=(4,))
def _with_prior(
    gmm: Gmm, biases: jax.Array, frames: jax.Array, states: jax.Array, components: int, smoothing: float
) -> tuple:
    return centred(
        gmm,
        bpc.estimate_prior(
            biases, frames, states, len(gmm.weights), components=components, smoothing=smoothing
        ),
    )


class _BiasEstimator:
    """A trainer's `Step`. A frame has one state, so the Gaussians can train on frames less their biases."""

    def __init__(
        self, training: Training, conditions: Sequence[Int[np.ndarray, " T"]], trainer: Trainer
    ) -> None:
        self._settings, self._speech = trainer.settings, training.speech
        self._blocks = sort_into_blocks(training.model, training.speech, training.occupancies)
        # Factors need to know every pair's condition.
        min_frames = 0 if self._settings.factors else self._settings.min_frames
        self._pairs, states, labels = pair_up(
            joined(training.occupancies).states, np.concatenate(conditions), min_frames
        )
        self._block_pairs = np.zeros(self._blocks.weights.shape, np.int32)
        self._block_pairs.ravel()[self._blocks.slots] = self._pairs
        trainer.record(pairs=len(states))
        self._states, self._conditions = (pad_rows(own, rung(len(own), 64)) for own in (states, labels))
        self._biases = self._own_biases = np.zeros(
            (len(self._states), training.model.gmm.means.shape[-1]), np.float32
        )
        self._factors = np.random.default_rng(trainer.seed).standard_normal(
            (labels.max() + 1, self._settings.factors), np.float32
        )
        self._loadings: np.ndarray | None = None

    def _update(self, stats: bpc.BiasStats, state_count: int) -> None:
        self._frames, shrinkage = stats.frames, self._settings.shrinkage
        if not self._settings.factors:
            self._biases = self._own_biases = np.asarray(_bias_update(stats, shrinkage=shrinkage))
            return
        loadings, self._factors, self._own_biases = jax.device_get(
            _factor_update(
                stats, self._states, self._conditions, self._factors, state_count, shrinkage=shrinkage
            )
        )
        self._loadings = loadings
        self._biases = self._own_biases + np.einsum(
            "pdr,pr->pd", loadings[self._states], self._factors[self._conditions]
        )

    def __call__(self, training: Training) -> Training:
        blocks, (gmm, biases) = self._blocks, jax.device_put((training.model.gmm, self._biases))
        stats = sum_calls(
            functools.partial(_accumulate_biases, gmm, biases),
            zip(blocks.features, blocks.states, self._block_pairs, blocks.weights),
        )
        self._update(stats, training.model.tree.size)
        shifts = np.split(self._pairs, self._speech.offsets[1:-1])
        unbiased = self._speech.mapped(
            lambda indices, part: (
                frames - self._biases[shifts[index]] for index, frames in zip(indices, part.frames)
            )
        )
        return dataclasses.replace(training, speech=unbiased)

    def with_prior(self, model: Model) -> Model:
        settings = self._settings
        gmm, prior = jax.device_get(
            _with_prior(
                model.gmm,
                self._own_biases,
                self._frames,
                self._states,
                settings.prior_components,
                settings.prior_smoothing,
            )
        )
        prediction = Prediction(
            prior, settings.scope, settings.shared, settings.soft, settings.nbest, self._loadings
        )
        return dataclasses.replace(model, gmm=gmm, prediction=prediction)


def compact(aligned: Training, conditions: Sequence[Int[np.ndarray, " T"]], trainer: Trainer) -> Training:
    """Section 3, on frames that have one state each."""
    model, speech, iterations = aligned.model, aligned.speech, trainer.settings.iterations
    seen = speech.mapped(
        lambda indices, _: (
            emitted_frames(model, speech.take([index]), [aligned.occupancies[index]]) for index in indices
        )
    )
    training = dataclasses.replace(aligned, speech=seen)
    estimate = _BiasEstimator(training, conditions, trainer)
    training = trainer.iterate(
        training, iterations, [(range(iterations), estimate)], tolerance=trainer.settings.tolerance
    )
    return dataclasses.replace(
        training, model=keeping_warp_target(estimate.with_prior(training.model), model)
    )


def robust(model: Model, task: Task, trainer: Trainer) -> Training:
    """On all the speech. The model before has heard the held-out speakers, so its weights are kept."""
    speech = supervised_features(model, task.train + task.held_out_to_train_on, trainer.aligner)
    speech, alignments = trainer.aligner.aligned(model, speech)
    conditions = frame_conditions(
        model, speech, alignments, trainer.settings.conditions, trainer.settings.classes, task.reading
    )
    return compact(Training(model, speech, [occupancy_of(own) for own in alignments]), conditions, trainer)
