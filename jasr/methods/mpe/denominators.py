"""The denominators of discriminative training: the whole phone-bigram graph, or N-best phone strings."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jasr.data.batching import pad_rows, power_of_two, round_up
from jasr.data.feature_set import FeatureSet
from jasr.decoding.decoding_graph import search_graph
from jasr.decoding.nbest import Lister
from jasr.discriminative import NBest, frame_accuracy, mmi_loss, mpe_loss, phone_accuracy
from jasr.discriminative.phone_loop import loop_occupancy
from jasr.graphs.hypothesis import Hypothesis
from jasr.graphs.junctions import reverse
from jasr.hmm import Graph
from jasr.models.model import Model
from jasr.models.scorers import Scorer
from jasr.runtime.kernels import kernel
from jasr.training.statistics import SparsePosteriors
from jasr.tying.tree import SILENCE_PHONE

CRITERIA, DENOMINATORS = ("mpe", "mmi"), ("graph", "nbest")

# Utterances are laid end to end and cut into windows, so that there is one shape and no padding.
_WINDOW, _LANES = 256, 8
# Smaller occupancies are rounded at random to this or to zero, which thins them without bias.
_LEAST_OCCUPANCY = {"mpe": 0.1, "mmi": 0.03}


class Criterion(NamedTuple):
    name: str = "mpe"
    acoustic_scale: float = 0.1
    boost: float = 0.0


# For some utterances: the objective, and its derivative in the scaled scores, as signed occupancies.
Competitors = Callable[[Scorer, Sequence[int]], tuple[float, list[SparsePosteriors]]]


def _signed(frames: np.ndarray, states: np.ndarray, weights: np.ndarray) -> SparsePosteriors:
    return SparsePosteriors(
        frames.astype(np.int32),
        states.astype(np.int32),
        weights.astype(np.float32),
        np.zeros(len(frames), np.float32),
    )


# Not a `kernel`: XLA's newer code generator runs the scatter in it a third faster.
@functools.partial(jax.jit, static_argnums=0)
def _window_derivatives(
    criterion: Criterion,
    graphs: tuple[Graph, Graph],
    phones: Int[Array, " J"],
    scores: Float[Array, "N J"],
    aligned: Int[Array, " N"],
    live: Array,
) -> tuple[Float[Array, "N J"], Float[Array, " N"], Float[Array, ""]]:
    """The objective's derivative; each frame's posterior of its reference phone; and the objective."""

    def in_lanes(rows: Array) -> Array:
        return (rows * live[:, None]).reshape(_LANES, _WINDOW, -1).transpose(1, 2, 0)

    scaled, accuracy = (
        in_lanes(criterion.acoustic_scale * scores),
        in_lanes(frame_accuracy(phones[aligned], phones)),
    )
    if criterion.name == "mpe":
        # The expected accuracy's gradient is the occupancies' derivative along the accuracy.
        occupancy, derivative = jax.jvp(lambda own: loop_occupancy(*graphs, own)[0], (scaled,), (accuracy,))
        objective = (occupancy * accuracy).sum()
    else:
        occupancy, totals = loop_occupancy(*graphs, scaled - criterion.boost * accuracy)
        numerator = in_lanes(jax.nn.one_hot(aligned, len(phones)))
        derivative, objective = numerator - occupancy, (numerator * scaled).sum() - totals.sum()
    return (
        derivative.transpose(2, 0, 1).reshape(scores.shape),
        (occupancy * accuracy).sum(1).T.ravel(),
        objective,
    )


class GraphCompetitors:
    """Every phone string, with no lattice. Accuracy is counted in frames whose phone is the alignment's."""

    def __init__(self, model: Model, alignments: Sequence[Hypothesis], criterion: Criterion) -> None:
        self._model, self._alignments, self._criterion = model, alignments, criterion
        graph = search_graph(model, "phone").weighted(model.loop_probabilities, 1 / criterion.acoustic_scale)
        # Transitions count as acoustic, so the scale reaches them but not the bigram.
        graph = jax.tree.map(
            lambda own: own * criterion.acoustic_scale if own.dtype.kind == "f" else own, graph
        )
        self._graphs = jax.device_put((graph, reverse(graph)))
        self._least = _LEAST_OCCUPANCY[criterion.name]

    @functools.cached_property
    def _thresholds(self) -> Float[np.ndarray, "N J"]:
        return self._least * np.random.default_rng(0).random(
            (_WINDOW * _LANES, self._model.tree.size), np.float32
        )

    def _windows(
        self, scorer: Scorer, indices: Sequence[int]
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray, float]]:
        size = _WINDOW * _LANES
        aligned = np.concatenate([self._alignments[index].tied_states for index in indices])
        scores = np.concatenate(scorer(indices, [np.arange(self._model.tree.size)] * len(indices)))
        for first in range(0, round_up(len(aligned), size), size):
            live = first + np.arange(size) < len(aligned)
            window = (pad_rows(own[first : first + size], size) for own in (scores, aligned))
            derivative, correct, objective = _window_derivatives(
                self._criterion, self._graphs, self._model.tree.phones, *window, live
            )
            yield (
                first,
                np.asarray(derivative)[: live.sum()],
                np.asarray(correct)[: live.sum()],
                float(objective),
            )

    def _bounds(self, indices: Sequence[int]) -> Int[np.ndarray, " U+1"]:
        return np.cumsum([0, *(len(self._alignments[index].entered) for index in indices)])

    def phone_posteriors(self, scorer: Scorer, indices: Sequence[int]) -> list[Float[np.ndarray, " T"]]:
        """How likely each frame's aligned phone is, when any phone string may have been said."""
        return np.split(
            np.concatenate([window[2] for window in self._windows(scorer, indices)]),
            self._bounds(indices)[1:-1],
        )

    def __call__(self, scorer: Scorer, indices: Sequence[int]) -> tuple[float, list[SparsePosteriors]]:
        total, entries = 0.0, []
        for first, derivative, _, objective in self._windows(scorer, indices):
            kept = np.flatnonzero(np.abs(derivative) > self._thresholds[: len(derivative)])
            frames, states = np.divmod(kept, derivative.shape[1])
            weights = derivative.ravel()[kept]
            entries.append(
                (first + frames, states, np.sign(weights) * np.maximum(np.abs(weights), self._least))
            )
            total += objective
        frames, states, weights = map(np.concatenate, zip(*entries))
        bounds = self._bounds(indices)
        spans = itertools.starmap(slice, itertools.pairwise(np.searchsorted(frames, bounds)))
        return total, [
            _signed(frames[span] - start, states[span], weights[span]) for start, span in zip(bounds, spans)
        ]


_phone_accuracies = kernel(
    lambda phones, bounds: jax.vmap(phone_accuracy, (0, 0, None, None))(phones, bounds, phones[0], bounds[0])
)


@functools.partial(kernel, static=(0,))
def _list_derivatives(
    criterion: Criterion, totals: Float[Array, " N"], priors: Float[Array, " N"], accuracy: Float[Array, " N"]
) -> tuple[Array, Array]:
    """Paths are fixed, so each can stand as one frame that holds its whole score. The first is the reference."""
    paths = NBest(jnp.arange(len(totals))[:, None], priors)

    def objective(scores: Array) -> Array:
        if criterion.name == "mpe":
            return -mpe_loss(scores[None], paths, accuracy, acoustic_scale=1.0)
        reference = NBest(paths.columns[:1], priors[:1])
        return -mmi_loss(
            scores[None], reference, paths, acoustic_scale=1.0, boost=criterion.boost, accuracy=accuracy
        )

    return jax.value_and_grad(objective)(totals)


class _List(NamedTuple):
    tied_states: Int[np.ndarray, " columns"]
    columns: Int[np.ndarray, "N T"]
    priors: Float[np.ndarray, " size"]
    accuracy: Float[np.ndarray, " size"]


class ListCompetitors:
    """The forced alignment and the best other phone strings, with Povey's phone accuracy.

    The lists are made once, by the starting model, as lattices usually are.
    """

    def __init__(
        self,
        model: Model,
        speech: FeatureSet,
        alignments: Sequence[Hypothesis],
        criterion: Criterion,
        count: int,
    ) -> None:
        self._criterion = criterion
        lists = Lister(model, "phone").lists(speech, count)
        self._lists = [
            self._list(model, own, [entry.hypothesis for entry in entries], count + 1)
            for entries, own in zip(lists, alignments)
        ]

    def _list(self, model: Model, reference: Hypothesis, others: list[Hypothesis], size: int) -> _List:
        def spoken(path: Hypothesis) -> list[str]:
            return [model.phones[phone] for phone in path.phones if phone != SILENCE_PHONE]

        paths = [reference, *(path for path in others if spoken(path) != spoken(reference))]
        priors = np.full(size, -np.inf, np.float32)
        width = power_of_two(max(len(path.phones) for path in paths), 64)
        phones, bounds = (
            np.zeros((size, width), np.int32),
            np.full((size, width + 1), len(reference.entered), np.int32),
        )
        for row, path in enumerate(paths):
            # A garbage phone has no probability; leaving it out treats the reference as the others are.
            known = [phone for phone in spoken(path) if (phone,) in model.phone_lm.probabilities]
            priors[row] = model.phone_lm.sentence_log_probability(
                known
            ) + self._criterion.acoustic_scale * path.transition_score(model.loop_probabilities)
            phones[row, : len(path.phones)], bounds[row, : len(path.phones) + 1] = (
                path.phones,
                path.phone_bounds,
            )
        tied_states, columns = np.unique([path.tied_states for path in paths], return_inverse=True)
        return _List(
            tied_states,
            columns.reshape(len(paths), -1),
            priors,
            np.asarray(_phone_accuracies(phones, bounds)),
        )

    def __call__(self, scorer: Scorer, indices: Sequence[int]) -> tuple[float, list[SparsePosteriors]]:
        lists, total, occupancies = [self._lists[index] for index in indices], 0.0, []
        for own, scores in zip(lists, scorer(indices, [own.tied_states for own in lists])):
            frames = np.arange(len(scores))
            totals = self._criterion.acoustic_scale * scores[frames, own.columns].sum(1, dtype=np.float64)
            objective, shares = _list_derivatives(
                self._criterion,
                pad_rows((totals - totals[0]).astype(np.float32), len(own.priors)),
                own.priors,
                own.accuracy,
            )
            derivative = np.zeros(scores.shape)
            np.add.at(derivative, (frames, own.columns), np.asarray(shares)[: len(totals), None])
            rows, columns = np.nonzero(np.abs(derivative) > 1e-4)
            occupancies.append(_signed(rows, own.tied_states[columns], derivative[rows, columns]))
            total += float(objective)
        return total, occupancies
