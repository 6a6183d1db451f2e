"""Training against competitors, by extended Baum-Welch or by Adam. The `mpe` stage and MPE adaptation share it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jasr import discriminative
from jasr.alignment.aligner import Aligner, occupancy_of
from jasr.data.batching import parallel_map
from jasr.data.feature_set import FeatureSet
from jasr.decoding.decoding_graph import refuse_large_search
from jasr.gmm import Gmm, Stats
from jasr.gmm.update import auxiliary_gain
from jasr.methods.bpc.scorer import narrowed, widened
from jasr.methods.mpe.denominators import Competitors, Criterion, GraphCompetitors, ListCompetitors
from jasr.models.model import Model
from jasr.models.scorers import gmm_scorer
from jasr.runtime import hosts
from jasr.runtime.console import progress
from jasr.runtime.kernels import kernel
from jasr.training.statistics import SparsePosteriors, accumulate, sort_into_blocks

OPTIMIZERS, PRIORS = ("ebw", "adam"), ("ml", "model")

_FRAMES_A_BATCH = 16_000
_FRAMES_OF_RESTRAINT = 30.0

_ebw_update, _model_stats = kernel(discriminative.ebw_update), kernel(discriminative.model_stats)


class Settings(NamedTuple):
    """The config's `mpe` section."""

    criterion: str = "mpe"
    boost: float = 0.0
    acoustic_scale: float = 0.1
    denominator: str = "graph"
    nbest: int = 20
    iterations: int = 4
    optimizer: str = "ebw"
    prior: str = "ml"
    tau: float = 100.0
    e: float = 2.0
    learning_rate: float = 0.005


@functools.partial(kernel, static=(0,))
def adam_step(rate: float, gmm: Gmm, state: Any, difference: Stats, floor: jax.Array) -> tuple:
    import optax  # Slow to load, and only this update needs it.

    optimizer = optax.adam(rate)
    state = discriminative.init_optimizer(optimizer, gmm) if state is None else state
    # The auxiliary function has the criterion's own gradient here, and costs no second pass over the speech.
    return discriminative.gradient_update(
        lambda new: -auxiliary_gain(gmm, new, difference), gmm, optimizer, state, variance_floor=floor
    )[:2]


def shuffled_batches(speech: FeatureSet) -> list[list[int]]:
    """Shuffled, so that each of Adam's batches has many speakers."""
    order = np.random.default_rng(0).permutation(len(speech))
    if hosts.count() > 1:
        # Every host must take as many steps.
        frames = max(hosts.gather(int(speech.offsets[-1])))
        count = min(hosts.gather(min(len(speech), 1 + frames * hosts.count() // _FRAMES_A_BATCH)))
        return [batch.tolist() for batch in np.array_split(order, max(1, count))]
    cuts = np.flatnonzero(np.diff(np.cumsum(speech.lengths[order]) // _FRAMES_A_BATCH)) + 1
    return [batch.tolist() for batch in np.split(order, cuts)]


def _side(occupancy: SparsePosteriors, sign: int) -> SparsePosteriors:
    kept = SparsePosteriors(*(field[sign * occupancy.weights > 0] for field in occupancy))
    return kept._replace(weights=sign * kept.weights)


class DiscriminativeTrainer:
    """Aligns the speech and finds its competitors once; then trains from `model`, as often as is asked."""

    def __init__(self, model: Model, speech: FeatureSet, aligner: Aligner, settings: Settings) -> None:
        self._stored, model = model, widened(model)
        # A tied state counts 16 times, for the four floats that it takes at every frame.
        refuse_large_search(speech, 16 * model.tree.size)
        speech, alignments = aligner.aligned(model, speech)
        criterion = Criterion(settings.criterion, settings.acoustic_scale, settings.boost)
        self.model, self.speech, self._settings = model, speech, settings
        self.occupancies = [occupancy_of(alignment) for alignment in alignments]
        self._competitors: Competitors = (
            GraphCompetitors(model, alignments, criterion)
            if settings.denominator == "graph"
            else ListCompetitors(model, speech, alignments, criterion, settings.nbest)
        )
        self._batches, self._frames = shuffled_batches(speech), sum(hosts.gather(speech.offsets[-1]))
        # Never above a variance that the model has, so that flooring alone moves nothing.
        self._floor = np.minimum(0.01 * speech.variance, np.asarray(model.gmm.variances))

    def _gatherer(self, gmm: Gmm) -> Callable[[Sequence[int]], tuple[float, Stats, Stats]]:
        model = dataclasses.replace(self.model, gmm=jax.device_put(gmm))
        scorer = gmm_scorer(model, self.speech)

        def gather(indices: Sequence[int]) -> tuple[float, Stats, Stats]:
            objective, signed = self._competitors(scorer, indices)
            numerator, denominator = (
                accumulate(
                    model.gmm,
                    sort_into_blocks(model, self.speech.take(indices), [_side(own, sign) for own in signed]),
                )
                for sign in (1, -1)
            )
            return objective, numerator, denominator

        return gather

    def _over_all_speech(self, gather: Callable[[Sequence[int]], Any]) -> Any:
        parts = progress(parallel_map(gather, self._batches), "competitors", len(self._batches))
        return hosts.total(
            functools.reduce(
                lambda total, part: jax.tree.map(lambda a, b: np.add(a, b, dtype=np.float64), total, part),
                parts,
            )
        )

    def _objective(self, gmm: Gmm) -> float:
        scorer = gmm_scorer(dataclasses.replace(self.model, gmm=gmm), self.speech)
        return self._over_all_speech(lambda indices: self._competitors(scorer, indices)[0])

    def _by_ebw(self, tau: Float[np.ndarray, "J K"], record: Callable[..., Any]) -> Gmm:
        settings, gmm, e = self._settings, self.model.gmm, self._settings.e
        blocks = (
            sort_into_blocks(self.model, self.speech, self.occupancies) if settings.prior == "ml" else None
        )
        best, *stats = self._over_all_speech(self._gatherer(gmm))
        record(iteration=0, objective=float(best / self._frames))
        for iteration in range(1, settings.iterations + 1):
            prior = hosts.total(accumulate(gmm, blocks)) if blocks else _model_stats(self.model.gmm, gmm)
            # After a refusal; `e` alone would not hold back a Gaussian that has no denominator count.
            least_d = (e / settings.e - 1) * _FRAMES_OF_RESTRAINT
            proposed, _ = _ebw_update(
                gmm, *stats, prior, tau=tau, e=e, least_d=least_d, variance_floor=self._floor
            )
            is_last = iteration == settings.iterations
            objective, *new_stats = (
                [self._objective(proposed)] if is_last else self._over_all_speech(self._gatherer(proposed))
            )
            refused = not objective >= best
            record(iteration=iteration, objective=float(objective / self._frames), refused=refused)
            if refused:
                e *= 2
            else:
                best, gmm, stats = objective, proposed, new_stats
        return gmm

    def _by_adam(self, record: Callable[..., Any]) -> Gmm:
        gmm, state = self.model.gmm, None
        for iteration in range(self._settings.iterations):
            total = 0.0
            for batch in progress(self._batches, "competitors", len(self._batches)):
                objective, *stats = hosts.total(self._gatherer(gmm)(batch))
                gmm, state = adam_step(
                    self._settings.learning_rate, gmm, state, jax.tree.map(np.subtract, *stats), self._floor
                )
                total += objective
            record(iteration=iteration, objective=float(total / self._frames))
        return gmm

    def train(
        self, tau: Float[np.ndarray, "J K"] | None = None, record: Callable[..., Any] = lambda **_: None
    ) -> Model:
        """`tau` replaces the settings' with one per Gaussian. `record` gets each iteration's objective per frame."""
        if self._settings.optimizer == "adam":
            gmm = self._by_adam(record)
        else:
            gmm = self._by_ebw(
                np.full(self.model.gmm.weights.shape, self._settings.tau, np.float32) if tau is None else tau,
                record,
            )
        return narrowed(self._stored, self.model.gmm, jax.device_get(gmm))
