"""The stage `lda_mllt`: learned features in place of deltas."""

import functools
from collections.abc import Container

import jax
import numpy as np

from jasr.adaptation import CmllrStats, accumulate_lda, lda, mllt_update
from jasr.adaptation.projections import mllt_stats
from jasr.alignment.posteriors import joined, posteriors_of
from jasr.data.batching import row_blocks, sum_batches
from jasr.frontend import Projection
from jasr.gmm import Gmm, Stats
from jasr.models import Model
from jasr.runtime import SUM, device_count, hosts, kernel, parallel_map, register, sharded
from jasr.training import EmStage, Training, TrainingData, tie_states
from jasr.training.feature_statistics import feature_statistics
from jasr.training.stages import HIGH_FLOOR, em_rules
from jasr.training.statistics import statistics
from jasr.training.tying import TREE

__all__: list[str] = []

_FRAMES_AT_ONCE, _FRAMES_SPLICED = 8192, 50_000
# Far more than the 1,600 parameters of MLLT need.
_MLLT_FRAMES = 150_000

_lda = kernel(lda, static=(1,))


@kernel
def _rotate(gmm: Gmm, stats: Stats, feature_stats: CmllrStats) -> jax.Array:
    return mllt_update(mllt_stats(gmm, stats, feature_stats))[0].matrix


def _discriminant_projection(aligned: Training, context: int, dim: int) -> Projection:
    """`aligned` holds the features that are to be spliced. The classes are its tied states."""
    # Centred, for the sake of float32, even where the config normalises nothing.
    mean, classes = aligned.speech.mean, aligned.model.tree.size
    width = (2 * context + 1) * len(mean)
    splicer = Projection(np.eye(width, dtype=np.float32))

    def blocks(part: range) -> list[tuple]:
        spliced = splicer.of_utterances([frames - mean for frames in aligned.speech.take(part).frames])
        posteriors = aligned.posteriors[part.start : part.stop]
        entries = joined(posteriors)
        emitted = np.concatenate([frames[row.frames] for frames, row in zip(spliced, posteriors)])
        return list(row_blocks(_FRAMES_AT_ONCE * device_count(), emitted, entries.states, entries.weights))

    accumulate = sharded(
        lambda rows, labels, weights: accumulate_lda(rows, labels, classes, weights), (0, 0, 0), SUM
    )
    parts = parallel_map(blocks, aligned.speech.parts(_FRAMES_SPLICED))
    stats = hosts.total(sum_batches(accumulate, (block for part in parts for block in part)))
    return Projection(np.asarray(_lda(stats, min(dim, width))[0]))


def _mllt_step(sample: Container[str], training: Training) -> Training:
    model, speech, posteriors = training
    chosen = [index for index, utterance in enumerate(speech.utterances) if utterance.id in sample]
    stats = statistics(model, speech.take(chosen), [posteriors[index] for index in chosen])
    one_class = np.zeros(len(model.phones), np.int32)
    by_group = feature_statistics(training, [None] * len(speech), [chosen], one_class)
    feature_stats = CmllrStats(*(field[0] for field in by_group))
    rotation = np.asarray(_rotate(model.gmm, *hosts.total((stats, feature_stats))))
    assert isinstance(last := model.front_end.transforms[-1], Projection)
    model = model.replace(front_end=model.front_end.replacing(last, Projection(rotation @ last.matrix)))
    rotated = speech.mapped(lambda _, part: (frames @ rotation.T for frames in part.frames))
    gmm = model.gmm._replace(means=model.gmm.means @ rotation.T)
    return Training(model.with_gmm(gmm), rotated, posteriors)


@register("lda_mllt")
class LdaMllt(EmStage):
    defaults = EmStage.defaults | dict(tree=TREE, variance_floor=HIGH_FLOOR)
    defaults |= dict(context=3, dim=40, estimate=(2, 4, 6, 10))
    rules, rank, is_default, shares_hosts = em_rules(defaults, "dim"), 50, True, True

    def train(self, model: Model, data: TrainingData) -> Training:
        settings, last = self.settings, model.front_end.transforms[-1]
        alignments = self.aligner.align(model, model.front_end.features(data.train))
        # It takes the place of the deltas, unless another stage has built on them.
        front_end = model.front_end.before(last if isinstance(last, Projection) else None)
        aligned = Training(model, front_end.features(data.train), list(map(posteriors_of, alignments)))
        projection = _discriminant_projection(aligned, settings.context, settings.dim)
        model = model.replace(front_end=front_end.inserting(projection))
        tied = tie_states(model, projection.apply(aligned.speech), alignments, settings)
        stride = max(1, data.train.offsets[-1] // _MLLT_FRAMES)
        sample = {said.id for said in data.train.utterances[::stride]}
        return self.trainer.run(tied, [(settings.estimate, functools.partial(_mllt_step, sample))])
