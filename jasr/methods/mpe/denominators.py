"""The denominators of discriminative training: the whole phone-bigram graph, or N-best phone strings."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jasr.alignment import SparsePosteriors
from jasr.data import FeatureSet
from jasr.data.batching import pad_rows
from jasr.decoding import Hypothesis
from jasr.decoding.nbest import exact_lists
from jasr.decoding.phone_loop import CALL_AXES, Loop, PhoneLoop, Windows, over_groups
from jasr.discriminative import NBest, mmi_loss, mpe_loss, phone_accuracy
from jasr.discriminative.leaky import accuracy_gradient, loop_occupancy
from jasr.graphs.trees.tree import SILENCE_PHONE
from jasr.models import Model
from jasr.models.acoustics import Acoustics
from jasr.models.scoring import ModelScores
from jasr.numerics import einsum
from jasr.runtime import kernel, sharded
from jasr.sizes import power_of_two

# Smaller occupancies are rounded at random to this or to zero, which thins them without bias.
_LEAST_OCCUPANCY = {"mpe": 0.1, "mmi": 0.03}


class Settings(NamedTuple):
    """The settings of discriminative training, which are fields of `config.mpe`.

    Attributes:
        criterion: `"mpe"` or `"mmi"`.
        boost: The boost of boosted MMI.
        acoustic_scale: The factor κ on the acoustic scores.
        denominator: The competing hypotheses: the whole phone-bigram `"graph"`, `"nbest"` lists, or a `"lattice"`.
        nbest: The length of the N-best lists.
        iterations: The number of passes over the speech.
        optimizer: `"ebw"` for extended Baum-Welch, or `"adam"`.
        prior: What extended Baum-Welch smooths towards: the maximum-likelihood update, `"ml"`, or the starting
            `"model"`.
        tau: The weight of that prior, in frames.
        e: The factor E in extended Baum-Welch's constant D.
        learning_rate: Adam's learning rate, in standard deviations.
    """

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


# Takes a model, a batch and the batch's indices in the corpus. Returns the objective, and its derivative with
# respect to the scaled scores, as posteriors: positive for the numerator and negative for the denominator.
Denominator = Callable[[Model, FeatureSet, Sequence[int]], tuple[float, list[SparsePosteriors]]]


def signed_posteriors(frames: np.ndarray, states: np.ndarray, weights: np.ndarray) -> SparsePosteriors:
    weights = weights.astype(np.float32)
    return SparsePosteriors(frames.astype(np.int32), states.astype(np.int32), weights, np.zeros_like(weights))


def _thinned(derivative: Float[Array, "T J B"], least: float) -> Float[Array, "T J B"]:
    """Rounds entries smaller than `least` at random to `±least` or 0, which makes them sparse without bias.

    Each threshold is the fractional part of a sum of two uniform draws, so it is uniform but needs few draws.
    """
    (frames, states, elements), rng = derivative.shape, np.random.default_rng(0)
    shares = jnp.add(rng.random((frames, 1, elements), np.float32), rng.random((states, 1), np.float32))
    size, thresholds = jnp.abs(derivative), least * (shares - jnp.floor(shares))
    return jnp.where(size > thresholds, jnp.copysign(jnp.maximum(size, least), derivative), 0)


@functools.partial(sharded, in_axes=CALL_AXES, static=1)
def _loop_derivatives(
    settings: Settings, loop: Loop, acoustics: Acoustics, groups: Windows
) -> tuple[Float[Array, "groups window J B"], Float[Array, " groups"]]:
    """Returns the objective's derivative, made sparse by `_thinned`, and the objective."""

    def of_windows(scores: Array, windows: Windows) -> tuple[Array, Array]:
        scaled, accuracy = settings.acoustic_scale * scores, loop.accuracy(windows)
        if settings.criterion == "mpe":
            occupancy, derivative = accuracy_gradient(loop.graph, loop.backwards, scaled, accuracy)
            gains = occupancy * accuracy
            objective = einsum("j,tjb->tb", jnp.ones(len(loop.phones)), gains).sum()
        else:
            occupancy, totals = loop_occupancy(loop.graph, loop.backwards, scaled - settings.boost * accuracy)
            numerator = jax.nn.one_hot(windows.aligned, len(loop.phones), axis=1) * windows.live[:, None]
            derivative, objective = numerator - occupancy, (numerator * scaled).sum() - totals.sum()
        # float16 is enough, since the random rounding adds far more noise.
        return _thinned(derivative, _LEAST_OCCUPANCY[settings.criterion]).astype(jnp.float16), objective

    return over_groups(of_windows, acoustics, groups)


class GraphDenominator:
    """Sums over every phone string, with no lattice. Accuracy counts the frames whose phone matches the alignment."""

    def __init__(self, model: Model, alignments: Sequence[Hypothesis], settings: Settings) -> None:
        self._loop, self._alignments = PhoneLoop(model, settings.acoustic_scale), alignments
        self._kernel = functools.partial(_loop_derivatives, settings)

    def __call__(
        self, model: Model, batch: FeatureSet, indices: Sequence[int]
    ) -> tuple[float, list[SparsePosteriors]]:
        aligned, total, entries = [self._alignments[index].tied_states for index in indices], 0.0, []
        calls = self._loop.calls(self._kernel, ModelScores(model, batch).batch(range(len(batch))), aligned)
        for (derivative, objective), frames in calls:
            kept = np.flatnonzero(derivative.view(np.int16) != 0)
            groups, times, states, elements = np.unravel_index(kept, derivative.shape)
            entries.append((frames[groups, times, elements], states, derivative.ravel()[kept]))
            total += float(objective.sum())
        frames, states, weights = map(np.concatenate, zip(*entries))
        order = np.argsort(frames, kind="stable")
        bounds = np.cumsum([0, *map(len, aligned)])
        # Drop the first part, which holds the padding frames.
        parts = np.split(order, np.searchsorted(frames[order], bounds[:-1]))[1:]
        return total, [
            signed_posteriors(frames[at] - start, states[at], weights[at]) for start, at in zip(bounds, parts)
        ]


@kernel
def _phone_accuracies(phones: Int[Array, "N P"], bounds: Int[Array, "N P+1"]) -> Float[Array, " N"]:
    return jax.vmap(phone_accuracy, (0, 0, None, None))(phones, bounds, phones[0], bounds[0])


@functools.partial(kernel, static=(0,))
def _list_derivatives(settings: Settings, totals: Float[Array, " N"], priors: Array, accuracy: Array) -> Any:
    """Returns the objective and its derivative in each path's score. The first path is the reference.

    The paths are fixed, so each is treated as a single frame that holds its whole score.
    """
    paths = NBest(jnp.arange(len(totals))[:, None], priors)

    def objective(scores: Array) -> Array:
        if settings.criterion == "mpe":
            return -mpe_loss(scores[None], paths, accuracy, acoustic_scale=1.0)
        reference, boost = NBest(paths.columns[:1], priors[:1]), settings.boost
        return -mmi_loss(scores[None], reference, paths, acoustic_scale=1.0, boost=boost, accuracy=accuracy)

    return jax.value_and_grad(objective)(totals)


class _List(NamedTuple):
    tied_states: Int[np.ndarray, " columns"]
    columns: Int[np.ndarray, "N T"]
    priors: Float[np.ndarray, " size"]
    accuracy: Float[np.ndarray, " size"]


class ListDenominator:
    """The forced alignment and the best other phone strings, with Povey's phone accuracy.

    The lists are made once, by the starting model, as lattices usually are.
    """

    def __init__(self, model: Model, speech: FeatureSet, paths: list[Hypothesis], settings: Settings) -> None:
        self._settings, lists = settings, exact_lists(model, speech, "phone", settings.nbest)
        self._lists = [self._list(model, path, entries) for entries, path in zip(lists, paths)]

    def _list(self, model: Model, reference: Hypothesis, entries: Sequence) -> _List:
        def spoken(path: Hypothesis) -> list[str]:
            return [model.phones[phone] for phone in path.phones if phone != SILENCE_PHONE]

        others = (entry.hypothesis for entry in entries)
        paths = [reference, *(path for path in others if spoken(path) != spoken(reference))]
        size, width = self._settings.nbest + 1, power_of_two(max(len(path.phones) for path in paths), 64)
        priors = np.full(size, -np.inf, np.float32)
        phones = np.zeros((size, width), np.int32)
        bounds = np.full((size, width + 1), len(reference.entered), np.int32)
        for row, path in enumerate(paths):
            # The bigram lacks the garbage phone. Skipping it lets the reference be scored like its competitors.
            known = [phone for phone in spoken(path) if phone in model.phone_lm]
            transitions = self._settings.acoustic_scale * path.transition_score(model.loop_probabilities)
            priors[row] = model.phone_lm.sentence_log_probability(known) + transitions
            phones[row, : len(path.phones)] = path.phones
            bounds[row, : len(path.phones) + 1] = path.phone_bounds
        tied_states, columns = np.unique([path.tied_states for path in paths], return_inverse=True)
        accuracy = np.asarray(_phone_accuracies(phones, bounds))
        return _List(tied_states, columns.reshape(len(paths), -1), priors, accuracy)

    def __call__(
        self, model: Model, batch: FeatureSet, indices: Sequence[int]
    ) -> tuple[float, list[SparsePosteriors]]:
        lists, total, posteriors = [self._lists[index] for index in indices], 0.0, []
        matrices = ModelScores(model, batch).matrices(
            range(len(batch)), [paths.tied_states for paths in lists]
        )
        for paths, scores in zip(lists, matrices):
            frames, derivative = np.arange(len(scores)), np.zeros(scores.shape)
            totals = self._settings.acoustic_scale * scores[frames, paths.columns].sum(1, dtype=np.float64)
            margins = pad_rows((totals - totals[0]).astype(np.float32), len(paths.priors))
            objective, shares = _list_derivatives(self._settings, margins, paths.priors, paths.accuracy)
            np.add.at(derivative, (frames, paths.columns), np.asarray(shares)[: len(totals), None])
            rows, columns = np.nonzero(np.abs(derivative) > 1e-4)
            posteriors.append(signed_posteriors(rows, paths.tied_states[columns], derivative[rows, columns]))
            total += float(objective)
        return total, posteriors
