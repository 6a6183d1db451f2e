"""Training against a denominator, by extended Baum-Welch or by Adam. The stage `mpe` and MPE adaptation share it."""

import dataclasses
import functools
import importlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jasr import discriminative
from jasr.alignment import Aligner, SparsePosteriors, posteriors_of
from jasr.data import FeatureSet
from jasr.data.array_store import ArrayStore
from jasr.data.batching import sum_batches
from jasr.data.shards import placed
from jasr.decoding.decoding_graph import refuse_large_search
from jasr.errors import InputError
from jasr.gmm import Gmm, Stats, em_update
from jasr.gmm.update import auxiliary_gain
from jasr.methods.mpe.denominators import Denominator, GraphDenominator, ListDenominator, Settings
from jasr.methods.mpe.word_lattices import LatticeDenominator
from jasr.models import Model
from jasr.runtime import hosts, kernel, progress, register, remember
from jasr.training import Stage, TrainingData, number_rules, one_of
from jasr.training.optimization import Metrics, epoch_of, optimize
from jasr.training.stage import ignore
from jasr.training.statistics import accumulate, sort_into_blocks, statistics

_FRAMES_A_BATCH, _FRAMES_OF_RESTRAINT = 16_000, 30.0

_ebw_update, _model_stats = kernel(discriminative.ebw_update), kernel(discriminative.model_stats)
_em_update = kernel(em_update)


@functools.partial(kernel, static=(0,))
def adam_step(rate: float, gmm: Gmm, state: Any, difference: Stats, floor: jax.Array) -> tuple:
    import optax  # Slow to load, and only this update needs it.

    optimizer = optax.adam(rate)
    state = discriminative.init_optimizer(optimizer, gmm) if state is None else state
    # At `gmm` the auxiliary function has the same gradient as the criterion, and needs no pass over the speech.
    return discriminative.gradient_update(
        lambda new: -auxiliary_gain(gmm, new, difference), gmm, optimizer, state, variance_floor=floor
    )[:2]


def shuffled_batches(speech: FeatureSet) -> list[list[int]]:
    """Splits the shuffled utterances into batches, so that each of Adam's batches has many speakers."""
    order = np.random.default_rng(0).permutation(len(speech))
    if hosts.count() > 1:
        # All hosts must take the same number of steps.
        frames = max(hosts.gather(int(speech.offsets[-1])))
        count = min(hosts.gather(min(len(speech), 1 + frames * hosts.count() // _FRAMES_A_BATCH)))
        return [batch.tolist() for batch in np.array_split(order, max(1, count))]
    cuts = np.flatnonzero(np.diff(np.cumsum(speech.lengths[order]) // _FRAMES_A_BATCH)) + 1
    return [batch.tolist() for batch in np.split(order, cuts)]


def _side(signed: SparsePosteriors, sign: int) -> SparsePosteriors:
    kept = SparsePosteriors(*(field[sign * signed.weights > 0] for field in signed))
    return kept._replace(weights=sign * kept.weights)


class DiscriminativeTrainer:
    """Trains a model's Gaussians for MPE (Povey and Woodland, 2002) or MMI.

    The constructor aligns the speech and builds the denominator once. Each call of `train` then starts from `model`. No
    variance falls below the smallest that `model` has in the same dimension.

    Args:
        model: The model to start from.
        speech: The model's features of transcribed utterances.
        aligner: The aligner for the reference alignments.
        settings: The criterion, denominator and optimiser.
        variance_smoothing: The frames by which the variances of the prior `"ml"` are smoothed, as in `gmm.em_update`.
    """

    def __init__(
        self,
        model: Model,
        speech: FeatureSet,
        aligner: Aligner,
        settings: Settings,
        variance_smoothing: float = 0.0,
    ) -> None:
        self._start, self._model, self._settings = model, model.plain(), settings
        self._variance_smoothing, gmm = variance_smoothing, self._model.gmm
        # A tied state counts 16 times, for the four floats that it takes at every frame.
        refuse_large_search(model, speech, 16 * model.tree.size)
        speech, self._alignments = aligner.aligned(self._model, speech)
        if settings.denominator == "graph":
            self._denominator: Denominator = GraphDenominator(self._model, self._alignments, settings)
        else:
            kind = ListDenominator if settings.denominator == "nbest" else LatticeDenominator
            self._denominator = kind(self._model, speech, self._alignments, settings)
        self._speech, self._batches = speech, shuffled_batches(speech)
        self._frames = sum(hosts.gather(speech.offsets[-1]))
        self._floor = np.asarray(gmm.variances)[np.asarray(gmm.weights) > 0].min(0)

    def _gather(self, gmm: Gmm, batches: Sequence[list[int]], signs: Sequence[int] = (1, -1)) -> list[Any]:
        """The objective, and then the statistics of the numerator and the denominator, over all hosts."""
        model = self._model.with_gmm(gmm)

        def of_batch(indices: Sequence[int]) -> list[Any]:
            # Copy the batch into a small shard, since its utterances are scattered over all the corpus's shards.
            batch = self._speech.take(indices)
            batch = dataclasses.replace(batch, frames=placed(ArrayStore(batch.frames), anew=True))
            objective, signed = self._denominator(model, batch, indices)
            return [
                objective,
                *(statistics(model, batch, [_side(row, sign) for row in signed]) for sign in signs),
            ]

        description = "denominator" if len(batches) > 1 else ""
        return hosts.total(sum_batches(of_batch, progress(zip(batches), description, len(batches))))

    @functools.cached_property
    def _at_start(self) -> list[Any]:
        return self._gather(self._model.gmm, self._batches)

    def _by_ebw(self, tau: Float[np.ndarray, "J K"], record: Callable) -> Gmm:
        settings, start, floor = self._settings, self._model.gmm, self._floor
        posteriors = list(map(posteriors_of, self._alignments))
        blocks = sort_into_blocks(self._model, self._speech, posteriors) if settings.prior == "ml" else []

        def likeliest(gmm: Gmm) -> Gmm:
            stats = hosts.total(accumulate(gmm, blocks))
            return _em_update(gmm, stats, variance_floor=floor, variance_smoothing=self._variance_smoothing)[
                0
            ]

        def step(state: tuple, iteration: int) -> tuple[tuple, Metrics]:
            gmm, e, best, *stats = state
            if iteration == 0:
                return state, {"objective": float(best / self._frames)}
            prior = _model_stats(likeliest(gmm) if settings.prior == "ml" else start, gmm)
            # Above 0 after a rejected update, since doubling `e` cannot restrain a Gaussian with no denominator count.
            least_d = (e / settings.e - 1) * _FRAMES_OF_RESTRAINT
            proposed, _ = _ebw_update(gmm, *stats, prior, tau=tau, e=e, least_d=least_d, variance_floor=floor)
            signs = () if iteration == settings.iterations else (1, -1)
            objective, *more = remember(lambda: self._gather(proposed, self._batches, signs))
            state = (proposed, e, objective, *more) if objective >= best else (gmm, 2 * e, best, *stats)
            return state, {"objective": float(objective / self._frames), "refused": not objective >= best}

        first: tuple = start, settings.e, *remember(lambda: self._at_start)
        return optimize(step, first, settings.iterations + 1, record)[0]

    def _adam_update(self, state: tuple, batch: list[int]) -> tuple[tuple, float]:
        objective, *stats = self._gather(state[0], [batch])
        difference = jax.tree.map(np.subtract, *stats)
        return adam_step(self._settings.learning_rate, *state, difference, self._floor), objective

    def train(self, tau: Float[np.ndarray, "J K"] | None = None, record: Callable = ignore) -> Model:
        """Trains from the starting model.

        Args:
            tau: A smoothing weight for each Gaussian, `[J, K]`, in place of `settings.tau`. Only extended Baum-Welch
                uses it.
            record: Called with each iteration's metrics, which include the `objective` per frame.

        Returns:
            The trained model.
        """
        settings, start = self._settings, self._model.gmm
        if settings.optimizer == "adam":
            importlib.import_module("optax")  # Loading a checkpoint needs optax's classes.
            epoch = epoch_of(self._adam_update, lambda _: self._batches, self._frames)
            gmm = optimize(epoch, (start, None), settings.iterations, record)[0]
        else:
            tau = np.full(start.weights.shape, settings.tau, np.float32) if tau is None else tau
            gmm = self._by_ebw(tau, record)
        return self._start.replace(scorer=self._start.gaussians.following(start, jax.device_get(gmm)))


@register("mpe")
class Mpe(Stage):
    """The stage `mpe`: discriminative training for MPE (Povey and Woodland, 2002) or MMI, on all the speech.

    The stage tunes no weights, because the previous model was already trained on the held-out speakers. A scorer that
    is not of Gaussians can train itself in this stage, by defining `trained_by_mpe(model, data, stage)`.
    """

    defaults, rank, shares_hosts = dict(Settings()._asdict(), lm_weight=0.0), 90, True
    defaults |= dict(network_epochs=1, network_learning_rate=2e-4)
    rules = number_rules(defaults, "acoustic_scale", "e", "nbest", "iterations")
    rules |= number_rules({}, "network_epochs", "network_learning_rate")
    rules |= dict(criterion=one_of(("mpe", "mmi")), denominator=one_of(("graph", "nbest", "lattice")))
    rules |= dict(prior=one_of(("ml", "model")), optimizer=one_of(("ebw", "adam")))

    def check(self) -> None:
        """Raises `InputError` if `boost` is set for a criterion other than MMI."""
        if self.settings.boost and self.settings.criterion != "mmi":
            raise InputError("config.mpe.boost is for MMI. Set it to 0, or config.mpe.criterion to mmi.")

    def __call__(self, model: Model, data: TrainingData) -> Model:
        if train := getattr(model.scorer, "trained_by_mpe", None):
            return train(model, data, self)
        speech = model.features(data.everything, self.aligner.align)
        settings = Settings(*(self.settings[name] for name in Settings._fields))
        names = itertools.takewhile(lambda name: name != self.part_name, self.config.stages)
        earlier = reversed([self.config[name] for name in names])
        smoothing = next((part.variance_smoothing for part in earlier if "variance_smoothing" in part), 0.0)
        model = DiscriminativeTrainer(model, speech, self.aligner, settings, smoothing).train(
            record=self.record
        )
        lm_weight = self.settings.lm_weight or model.word_weights.lm_weight
        return model.replace(word_weights=model.word_weights._replace(lm_weight=lm_weight))
