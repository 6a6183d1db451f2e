"""The denominators of discriminative training: the whole phone-bigram graph, or N-best phone strings."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jasr.alignment import SparsePosteriors
from jasr.data import FeatureSet
from jasr.data.batching import pad_rows, power_of_two
from jasr.decoding import Hypothesis
from jasr.decoding.nbest import exact_lists
from jasr.decoding.phone_loop import BLOCK_AXES, ROWS, PhoneLoop, in_lanes
from jasr.discriminative import NBest, frame_accuracy, mmi_loss, mpe_loss, phone_accuracy
from jasr.discriminative.phone_loop import loop_occupancy
from jasr.models import Model
from jasr.models.scoring import CorpusScorer
from jasr.runtime import chunks, kernel, parallel_map, sharded, spread
from jasr.tying.tree import SILENCE_PHONE

# Smaller occupancies are rounded at random to this or to zero, which thins them without bias.
_LEAST_OCCUPANCY = {"mpe": 0.1, "mmi": 0.03}
_SCORED_AT_ONCE = 8


class Settings(NamedTuple):
    """The fields of the config's `mpe` section."""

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


# For some utterances: the objective, and its derivative in the scaled scores, as signed posteriors.
Denominator = Callable[[CorpusScorer, Sequence[int]], tuple[float, list[SparsePosteriors]]]


def _signed(frames: np.ndarray, states: np.ndarray, weights: np.ndarray) -> SparsePosteriors:
    weights = weights.astype(np.float32)
    return SparsePosteriors(frames.astype(np.int32), states.astype(np.int32), weights, np.zeros_like(weights))


@functools.partial(sharded, in_axes=(None, *BLOCK_AXES), static=1)
def _loop_derivatives(
    settings: Settings,
    thresholds: Array,
    graphs: tuple,
    phones: Array,
    scores: Float[Array, "N J"],
    aligned: Array,
    live: Array,
) -> tuple[Float[Array, "N J"], Bool[Array, "N J"], Float[Array, " 1"]]:
    """The objective's derivative, where it exceeds the `thresholds`, and the objective."""
    scaled = in_lanes(settings.acoustic_scale * scores, live)
    occupancies = functools.partial(loop_occupancy, graphs[0], graphs[1])
    accuracy = in_lanes(frame_accuracy(phones[aligned], phones), live)
    if settings.criterion == "mpe":
        # The expected accuracy's gradient is the occupancies' derivative along the accuracy.
        occupancy, derivative = jax.jvp(lambda rows: occupancies(rows)[0], (scaled,), (accuracy,))
        objective = (occupancy * accuracy).sum()
    else:
        occupancy, totals = occupancies(scaled - settings.boost * accuracy)
        numerator = in_lanes(jax.nn.one_hot(aligned, len(phones)), live)
        derivative, objective = numerator - occupancy, (numerator * scaled).sum() - totals.sum()
    derivative = derivative.transpose(2, 0, 1).reshape(scores.shape)
    return derivative, jnp.abs(derivative) > thresholds, objective[None]


class GraphDenominator:
    """Every phone string, with no lattice. Accuracy is counted in frames whose phone is the alignment's."""

    def __init__(self, model: Model, alignments: Sequence[Hypothesis], settings: Settings) -> None:
        self._loop, self._alignments = PhoneLoop(model, settings.acoustic_scale), alignments
        self._least, self._states = _LEAST_OCCUPANCY[settings.criterion], np.arange(model.tree.size)
        thresholds = self._least * np.random.default_rng(0).random((ROWS, model.tree.size), np.float32)
        self._kernel = functools.partial(_loop_derivatives, settings, spread(thresholds))

    def __call__(self, scorer: CorpusScorer, indices: Sequence[int]) -> tuple[float, list[SparsePosteriors]]:
        aligned, total, entries = [self._alignments[index].tied_states for index in indices], 0.0, []
        groups = parallel_map(
            lambda some: scorer(some, [self._states] * len(some)), chunks(indices, _SCORED_AT_ONCE)
        )
        blocks = self._loop.blocks(
            self._kernel, np.concatenate([*itertools.chain(*groups)]), np.concatenate(aligned)
        )
        for number, ((derivative, is_kept, objective), count) in enumerate(blocks):
            kept = np.flatnonzero(is_kept[:count])
            (frames, states), weights = np.divmod(kept, derivative.shape[1]), derivative.ravel()[kept]
            weights = np.sign(weights) * np.maximum(np.abs(weights), self._least)
            entries.append((number * len(derivative) + frames, states, weights))
            total += float(objective.sum())
        frames, states, weights = map(np.concatenate, zip(*entries))
        bounds = np.cumsum([0, *map(len, aligned)])
        spans = itertools.starmap(slice, itertools.pairwise(np.searchsorted(frames, bounds)))
        signed = [_signed(frames[at] - start, states[at], weights[at]) for start, at in zip(bounds, spans)]
        return total, signed


@kernel
def _phone_accuracies(phones: Int[Array, "N P"], bounds: Int[Array, "N P+1"]) -> Float[Array, " N"]:
    return jax.vmap(phone_accuracy, (0, 0, None, None))(phones, bounds, phones[0], bounds[0])


@functools.partial(kernel, static=(0,))
def _list_derivatives(settings: Settings, totals: Float[Array, " N"], priors: Array, accuracy: Array) -> Any:
    """Paths are fixed, so each can stand as one frame that holds its whole score. The first is the reference."""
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
        priors, phones = np.full(size, -np.inf, np.float32), np.zeros((size, width), np.int32)
        bounds = np.full((size, width + 1), len(reference.entered), np.int32)
        for row, path in enumerate(paths):
            # A garbage phone has no probability; leaving it out treats the reference as the others are.
            known = [phone for phone in spoken(path) if (phone,) in model.phone_lm.probabilities]
            transitions = self._settings.acoustic_scale * path.transition_score(model.loop_probabilities)
            priors[row] = model.phone_lm.sentence_log_probability(known) + transitions
            phones[row, : len(path.phones)] = path.phones
            bounds[row, : len(path.phones) + 1] = path.phone_bounds
        tied_states, columns = np.unique([path.tied_states for path in paths], return_inverse=True)
        accuracy = np.asarray(_phone_accuracies(phones, bounds))
        return _List(tied_states, columns.reshape(len(paths), -1), priors, accuracy)

    def __call__(self, scorer: CorpusScorer, indices: Sequence[int]) -> tuple[float, list[SparsePosteriors]]:
        lists, total, posteriors = [self._lists[index] for index in indices], 0.0, []
        for paths, scores in zip(lists, scorer(indices, [paths.tied_states for paths in lists])):
            frames, derivative = np.arange(len(scores)), np.zeros(scores.shape)
            totals = self._settings.acoustic_scale * scores[frames, paths.columns].sum(1, dtype=np.float64)
            margins = pad_rows((totals - totals[0]).astype(np.float32), len(paths.priors))
            objective, shares = _list_derivatives(self._settings, margins, paths.priors, paths.accuracy)
            np.add.at(derivative, (frames, paths.columns), np.asarray(shares)[: len(totals), None])
            rows, columns = np.nonzero(np.abs(derivative) > 1e-4)
            posteriors.append(_signed(rows, paths.tied_states[columns], derivative[rows, columns]))
            total += float(objective)
        return total, posteriors
