"""The `lda_mllt` stage: learned features in place of deltas."""

import dataclasses
import functools
from collections.abc import Callable, Container

import jax
import numpy as np

from jasr.adaptation import CmllrStats, LdaStats, accumulate_lda, lda, mllt_update
from jasr.adaptation.projections import mllt_stats
from jasr.alignment.aligner import occupancy_of
from jasr.data.batching import in_tiles, parallel_map, sum_calls
from jasr.frontend.front_end import FrontEnd
from jasr.gmm import Gmm, Stats
from jasr.methods.fmllr.estimation import warp_statistics
from jasr.models.model import Model
from jasr.runs.reading import Task
from jasr.runtime import hosts
from jasr.runtime.kernels import SUM, device_count, kernel, sharded
from jasr.training.statistics import accumulate, emitted_frames, joined, sort_into_blocks
from jasr.training.trainer import Trainer, Training
from jasr.training.tying import tie_states

_FRAMES_AT_ONCE, _FRAMES_SPLICED = 8192, 50_000
# Far more than the 1,600 parameters of MLLT need.
_MLLT_FRAMES = 150_000

_lda = kernel(lda, static=(1,))


def _lda_accumulator(classes: int) -> Callable[..., LdaStats]:
    return sharded(
        lambda rows, labels, weights: accumulate_lda(rows, labels, classes, weights), (0, 0, 0), SUM
    )


@kernel
def _rotate(gmm: Gmm, stats: Stats, feature_stats: CmllrStats) -> jax.Array:
    return mllt_update(mllt_stats(gmm, stats, feature_stats))[0].matrix


def _discriminant_front_end(aligned: Training, context: int, dim: int) -> FrontEnd:
    """`aligned` holds raw cepstra. The classes are its tied states."""
    model = aligned.model
    width = (2 * context + 1) * model.front_end.analysis.width
    normalized, size = model.front_end.normalized(aligned.speech), _FRAMES_AT_ONCE * device_count()
    splicer = dataclasses.replace(model.front_end, projection=np.eye(width, dtype=np.float32))
    # Centred, for the sake of float32, even where the config normalises nothing.
    mean, accumulate_tile = normalized.mean, _lda_accumulator(model.tree.size)

    def tiles(part: range) -> list[tuple]:
        speech, occupancies = normalized.take(part), aligned.occupancies[part.start : part.stop]
        spliced = speech.with_frames(splicer.projected([frames - mean for frames in speech.frames]))
        occupancy = joined(occupancies)
        return list(
            in_tiles(size, emitted_frames(model, spliced, occupancies), occupancy.states, occupancy.weights)
        )

    calls = (tile for own in parallel_map(tiles, normalized.parts(_FRAMES_SPLICED)) for tile in own)
    stats = hosts.total(sum_calls(accumulate_tile, calls))
    return dataclasses.replace(model.front_end, projection=np.asarray(_lda(stats, min(dim, width))[0]))


def _mllt_step(sample: Container[str], training: Training) -> Training:
    model, speech = training.model, training.speech
    chosen = [index for index, own in enumerate(speech.utterances) if own.id in sample]
    stats = accumulate(
        model.gmm,
        sort_into_blocks(model, speech.take(chosen), [training.occupancies[index] for index in chosen]),
    )
    by_group = warp_statistics(
        training, [None] * len(speech), [chosen], np.zeros(len(model.phones), np.int32)
    )
    rotation = np.asarray(
        _rotate(model.gmm, *hosts.total((stats, CmllrStats(*(field[0] for field in by_group)))))
    )
    model = dataclasses.replace(
        model,
        gmm=model.gmm._replace(means=model.gmm.means @ rotation.T),
        front_end=dataclasses.replace(model.front_end, projection=rotation @ model.front_end.projection),
    )
    return Training(
        model,
        speech.mapped(lambda _, part: (frames @ rotation.T for frames in part.frames)),
        training.occupancies,
    )


def lda_mllt(model: Model, task: Task, trainer: Trainer) -> Training:
    settings = trainer.settings
    alignments = trainer.aligner.align(model, model.front_end.features(task.train))
    aligned = Training(model, task.train.own, [occupancy_of(alignment) for alignment in alignments])
    front_end = _discriminant_front_end(aligned, settings.context, settings.dim)
    tied = tie_states(
        dataclasses.replace(model, front_end=front_end), front_end.features(task.train), alignments, settings
    )
    sample = {own.id for own in task.train.utterances[:: max(1, task.train.offsets[-1] // _MLLT_FRAMES)]}
    return trainer.run(tied, [(settings.estimate, functools.partial(_mllt_step, sample))])
