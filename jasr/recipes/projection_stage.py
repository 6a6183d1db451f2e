"""The `lda_mllt` stage: learned features in place of deltas."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from jasr.adaptation import CmllrStats, LdaStats, accumulate_lda, lda, mllt_update
from jasr.adaptation.projections import mllt_stats
from jasr.gmm import Gmm, Stats
from jasr.recipes.alignment import occupancy_of
from jasr.recipes.batching import batches, pad_rows, parallel_map
from jasr.recipes.front_end import FrontEnd
from jasr.recipes.kernels import kernel
from jasr.recipes.model import Model
from jasr.recipes.occupancy import accumulate, emitted_frames, joined, sort_into_blocks
from jasr.recipes.task import Task
from jasr.recipes.trainer import Trainer, Training
from jasr.recipes.tying import tie_states
from jasr.recipes.warp_estimation import warp_statistics

_FRAMES_AT_ONCE, _UTTERANCES_AT_ONCE = 8192, 256
# Far more than the 1,600 parameters of MLLT need.
_MLLT_FRAMES = 150_000

_accumulate_lda = kernel(accumulate_lda, static=(2,))
_lda = kernel(lda, static=(1,))


@kernel
def _rotate(gmm: Gmm, stats: Stats, feature_stats: CmllrStats) -> jax.Array:
    return mllt_update(mllt_stats(gmm, stats, feature_stats))[0].matrix


def _discriminant_front_end(aligned: Training, context: int, dim: int) -> FrontEnd:
    """`aligned` holds raw cepstra. The classes are its tied states."""
    model = aligned.model
    width = (2 * context + 1) * model.front_end.analysis.options.cepstra
    normalized = model.front_end.normalized(aligned.speech)
    # Centred, for the sake of float32, even where the config normalises nothing.
    normalized = normalized.with_frames([frames - normalized.mean for frames in normalized.frames])
    splicer = dataclasses.replace(
        model.front_end, normalize="none", projection=np.eye(width, dtype=np.float32)
    )

    def gather(indices: Sequence[int]) -> LdaStats:
        occupancies = [aligned.occupancies[index] for index in indices]
        spliced, occupancy = (
            emitted_frames(model, splicer.features(normalized.take(indices)), occupancies),
            joined(occupancies),
        )
        parts = []
        for first in range(0, len(spliced) + 1, _FRAMES_AT_ONCE):
            rows, labels, weights = (
                pad_rows(own[first : first + _FRAMES_AT_ONCE], _FRAMES_AT_ONCE)
                for own in (spliced, occupancy.states, occupancy.weights)
            )
            parts.append(_accumulate_lda(rows, labels, model.tree.size, weights))
        return LdaStats(*(np.sum(field, 0, dtype=np.float64) for field in zip(*parts)))

    parts = parallel_map(gather, batches(range(len(normalized)), _UTTERANCES_AT_ONCE))
    stats = LdaStats(*(np.float32(sum(field)) for field in zip(*parts)))
    return dataclasses.replace(model.front_end, projection=np.asarray(_lda(stats, min(dim, width))[0]))


def _mllt_step(training: Training) -> Training:
    model, speech = training.model, training.speech
    chosen = range(0, len(speech), max(1, speech.offsets[-1] // _MLLT_FRAMES))
    stats = accumulate(
        model.gmm,
        sort_into_blocks(model, speech.take(chosen), [training.occupancies[index] for index in chosen]),
    )
    by_group = warp_statistics(
        training, [None] * len(speech), [chosen], np.zeros(len(model.phones), np.int32)
    )
    rotation = np.asarray(_rotate(model.gmm, stats, CmllrStats(*(field[0] for field in by_group))))
    model = dataclasses.replace(
        model,
        gmm=model.gmm._replace(means=model.gmm.means @ rotation.T),
        front_end=dataclasses.replace(model.front_end, projection=rotation @ model.front_end.projection),
    )
    return Training(
        model, speech.with_frames([frames @ rotation.T for frames in speech.frames]), training.occupancies
    )


def lda_mllt(model: Model, task: Task, trainer: Trainer) -> Training:
    settings = trainer.settings
    alignments = trainer.aligner.align(model, model.front_end.features(task.train))
    aligned = Training(model, task.train, [occupancy_of(alignment) for alignment in alignments])
    front_end = _discriminant_front_end(aligned, settings.context, settings.dim)
    tied = tie_states(
        dataclasses.replace(model, front_end=front_end), front_end.features(task.train), alignments, settings
    )
    return trainer.run(tied, [(settings.estimate, _mllt_step)])
