"""The stage `lda_mllt`: learned features in place of deltas."""

import functools
from collections.abc import Container, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jasr.adaptation import CmllrStats, accumulate_lda, lda, mllt_update
from jasr.adaptation.projections import LdaStats, mllt_stats
from jasr.alignment.posteriors import counted_posteriors, posteriors_of
from jasr.data.batching import sum_on_device
from jasr.data.feature_set import placements_of
from jasr.data.shards import TILE
from jasr.frontend import Projection
from jasr.frontend.transforms import spliced
from jasr.gmm import Gmm, Stats
from jasr.models import Model
from jasr.runtime import SUM, hosts, kernel, register, sharded
from jasr.training import EmStage, Training, TrainingData, tie_states
from jasr.training.blocks import Call, entries_of, in_blocks
from jasr.training.feature_statistics import feature_statistics
from jasr.training.stages import HIGH_FLOOR, em_rules
from jasr.training.statistics import CALL_AXES, statistics
from jasr.training.tying import TREE

__all__: list[str] = []

_FRAMES_AT_ONCE = 4096
# Far more than the 1,600 parameters of MLLT need.
_MLLT_FRAMES = 150_000

_lda = kernel(lda, static=(1,))


@kernel
def _rotate(gmm: Gmm, stats: Stats, feature_stats: CmllrStats) -> jax.Array:
    return mllt_update(mllt_stats(gmm, stats, feature_stats))[0].matrix


@functools.partial(sharded, in_axes=(None, None, None, CALL_AXES), out_axes=SUM, static=2)
def _lda_stats(context: int, classes: int, frames: Array, bounds: Array, mean: Array, call: Call) -> LdaStats:
    def of_step(step: Any) -> LdaStats:
        rows, states, weights = (field[step].ravel() for field in call.fields)
        # Subtract the mean to keep float32 sums accurate, even if the config normalises nothing.
        centred = spliced(frames, rows[:, None], bounds[rows // TILE], context)[:, 0] - jnp.tile(
            mean, 2 * context + 1
        )
        return accumulate_lda(centred, states, classes, weights)

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_step, 0))
    return jax.lax.fori_loop(
        0, call.steps, lambda step, sums: jax.tree.map(jnp.add, sums, of_step(step)), nothing
    )


def _discriminant_projection(aligned: Training, context: int, dim: int) -> Projection:
    """Estimates LDA on the spliced features of `aligned`, with the tied states as classes."""
    mean, classes = aligned.speech.mean, aligned.model.tree.size
    posteriors = counted_posteriors(aligned.speech, aligned.posteriors)

    def calls() -> Iterator[tuple]:
        for place in placements_of(aligned.speech):
            utterances, *fields = entries_of(place, posteriors)
            for call in in_blocks(0 * utterances, fields, (1, _FRAMES_AT_ONCE), place.shard.height):
                yield context, classes, place.shard.on_device(), place.bounds, mean, call

    stats = hosts.total(sum_on_device(_lda_stats, calls()))
    return Projection(np.asarray(_lda(stats, min(dim, len(stats.scatter)))[0]))


def _mllt_step(sample: Container[str], training: Training) -> Training:
    model, speech, posteriors = training
    chosen = [index for index, utterance in enumerate(speech.utterances) if utterance.id in sample]
    share = speech.take(chosen)
    stats = statistics(model, share, counted_posteriors(share, [posteriors[index] for index in chosen]))
    one_class = np.zeros(len(model.phones), np.int32)
    by_group = feature_statistics(training, [None] * len(speech), [chosen], one_class)
    feature_stats = CmllrStats(*(field[0] for field in by_group))
    rotation = np.asarray(_rotate(model.gmm, *hosts.total((stats, feature_stats))))
    assert isinstance(last := model.front_end.transforms[-1], Projection)
    model = model.replace(front_end=model.front_end.replacing(last, Projection(rotation @ last.matrix)))
    rotated = Projection(rotation).apply(speech)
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
        # The new projection replaces the deltas, unless an earlier stage put a transform after them.
        front_end = model.front_end.before(last if isinstance(last, Projection) else None)
        aligned = Training(model, front_end.features(data.train), list(map(posteriors_of, alignments)))
        projection = _discriminant_projection(aligned, settings.context, settings.dim)
        model = model.replace(front_end=front_end.inserting(projection))
        tied = tie_states(model, projection.apply(aligned.speech), alignments, settings)
        stride = max(1, data.train.offsets[-1] // _MLLT_FRAMES)
        sample = {utterance.id for utterance in data.train.utterances[::stride]}
        return self.trainer.run(tied, [(settings.estimate, functools.partial(_mllt_step, sample))])
