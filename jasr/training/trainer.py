"""The one trainer: EM with realignment and growth. Other methods join in as `Step`s."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from jasr import gmm as mixtures
from jasr.alignment.aligner import Aligner
from jasr.data.feature_set import FeatureSet
from jasr.models.model import Model
from jasr.runtime import hosts
from jasr.runtime.console import progress
from jasr.runtime.kernels import light_kernel
from jasr.training.statistics import (
    SparsePosteriors,
    accumulate,
    log_volume,
    loop_probabilities,
    sort_into_blocks,
)

_em_update = light_kernel(mixtures.em_update)


@light_kernel
def _grow(gmm: mixtures.Gmm, counts: jax.Array, total: int, min_count: float, seed: int) -> mixtures.Gmm:
    sizes = mixtures.allocate(counts, total, gmm.weights.shape[1], min_count=min_count)
    # This generator compiles in half the time, and directions to split in need no better.
    return mixtures.split(gmm, sizes, jax.random.key(seed, impl="unsafe_rbg"))


@dataclasses.dataclass(frozen=True, eq=False)
class Training:
    """A model, the features that it is being trained on, and their latest alignment.

    A stage that needs more than plain EM says how the tuned model is to `fold_in` the held-out speech.
    """

    model: Model
    speech: FeatureSet
    occupancies: Sequence[SparsePosteriors]
    fold_in: Callable[[Model, "Trainer"], Model] | None = None


# Re-estimates something other than the Gaussians, such as a feature transform.
Step = Callable[[Training], Training]


@dataclasses.dataclass(frozen=True)
class Trainer:
    """`settings` is a stage's section of the config; `record` takes each iteration's metrics."""

    settings: ConfigDict
    aligner: Aligner
    record: Callable[..., Any]
    seed: int = 0
    # Sees the model at each half round of baseform optimisation.
    observe: Callable[[float, Model], Any] = lambda *_: None

    def run(self, training: Training, steps: Sequence[tuple[Sequence[int], Step]] = ()) -> Training:
        """The stage's whole schedule. Each step runs before the iterations that it lists."""
        settings = self.settings
        realignment = (settings.realign, self.realign)
        return self.iterate(training, settings.iterations, (realignment, *steps), settings.growth_iterations)

    def realign(self, training: Training) -> Training:
        occupancies = self.aligner.occupancies(training.model, training.speech, self.settings.method)
        return dataclasses.replace(training, occupancies=occupancies)

    def iterate(
        self,
        training: Training,
        iterations: int,
        steps: Sequence[tuple[Sequence[int], Step]] = (),
        growth_iterations: int = 0,
        tolerance: float = 0.0,
    ) -> Training:
        """Stops early once the log likelihood per frame changes by less than `tolerance`."""
        settings, likelihood = self.settings, -math.inf
        first_size = int(np.count_nonzero(training.model.gmm.weights))
        for iteration in progress(range(iterations), "training", iterations):
            due = [step for when, step in steps if iteration in when]
            training = functools.reduce(lambda state, step: step(state), due, training)
            if due or iteration == 0:
                aligned = (training.model, training.speech, training.occupancies)
                blocks = None  # Freed before the next are made.
                blocks, volume = sort_into_blocks(*aligned), float(hosts.total(log_volume(*aligned)))
                loops = loop_probabilities(training.occupancies, training.model.row_states)
                floor = settings.variance_floor * training.speech.variance
            assert blocks
            stats = hosts.total(accumulate(training.model.gmm, blocks))
            gmm, info = _em_update(
                training.model.gmm,
                stats,
                variance_floor=floor,
                variance_smoothing=settings.variance_smoothing,
            )
            frames = max(float(info.frames), 1.0)
            before, likelihood = likelihood, (float(stats.log_likelihood) + volume) / frames
            self.record(
                iteration=iteration,
                frames=round(frames),
                log_likelihood=likelihood,
                gain=float(info.gain) / frames,
                gaussians=int(np.count_nonzero(np.asarray(gmm.weights))),
                floored=int(info.floored),
                starved=int(info.starved),
            )
            if iteration < min(growth_iterations, iterations - 1):
                most = min(settings.gaussians, int(frames / settings.frames_per_gaussian))
                total = first_size + (most - first_size) * (iteration + 1) // growth_iterations
                gmm = _grow(gmm, stats.counts.sum(1), total, 20.0, self.seed * 1000 + iteration)
            model = dataclasses.replace(training.model, gmm=jax.device_get(gmm), loop_probabilities=loops)
            training = dataclasses.replace(training, model=model)
            if abs(likelihood - before) < tolerance:
                break
        return training
