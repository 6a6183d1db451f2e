"""Viterbi BPC (eqs. 9 to 18). Each survivor, the best path into a state, carries the statistics of its biases."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jasr import hmm
from jasr.bpc.predictive import (
    VECTOR,
    check_model,
    frame_scores,
    log_expectation,
    log_normalizers,
    predictive_components,
    predictive_gmm,
)
from jasr.bpc.prior import centred
from jasr.gmm import Gmm, score
from jasr.hmm.best_path import best_of, predecessors
from jasr.hmm.memory import DenseWithMemory
from jasr.hmm.step import check_scores, per_element
from jasr.numerics import frame_mask, log_sum, take_rows, varying_as
from jasr.sharding import for_any_arrays

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Bool, Float, Int

    from jasr.numerics import Leaf


class Sums(NamedTuple):
    """Σr and Σre (see `predictive.py`) over the frames that share a bias. `gain` is their `log_expectation`."""

    precisions: Float[Leaf, "N D"]
    pulls: Float[Leaf, "N D"]
    gain: Float[Leaf, " N"]


def no_sums(rows: int, dim: int, dtype: Any) -> Sums:
    return Sums(jnp.zeros((rows, dim), dtype), jnp.zeros((rows, dim), dtype), jnp.zeros(rows, dtype))


def where_known(known: Bool[Array, " S"], sums: Sums) -> Sums:
    return Sums(*(jnp.where(per_element(known, field), field, 0) for field in sums))


class _Frame(NamedTuple):
    """The search at one frame: the arc that each survivor took, and which of its state's biases the frame uses."""

    time: Int[Leaf, ""]
    choices: list[Int[Leaf, " nodes"]]
    biases: Int[Leaf, " S"]


class _VisitMemory(NamedTuple):
    """The sums of each survivor's current visit, a row for each bias. A row is stale until `seen` marks it as used."""

    sums: Sums
    seen: Bool[Leaf, "S biases"]

    def _rows(self, frame: _Frame) -> Int[Array, " S"]:
        return jnp.arange(len(self.seen)) * self.seen.shape[1] + frame.biases

    def recall(self, graph: hmm.Graph, frame: _Frame) -> tuple[_VisitMemory, Sums]:
        seen = self.seen & (frame.choices[-1] == 0)[:, None]
        if seen.shape[1] == 1:
            return self._replace(seen=jnp.ones_like(seen)), where_known(seen[:, 0], self.sums)
        rows = self._rows(frame)
        stored = Sums(*(take_rows(field, rows) for field in self.sums))
        earlier = where_known(take_rows(seen.ravel(), rows), stored)
        return self._replace(seen=seen | (frame.biases[:, None] == jnp.arange(seen.shape[1]))), earlier

    def remember(self, frame: _Frame, sums: Sums) -> _VisitMemory:
        if self.seen.shape[1] > 1:
            rows = self._rows(frame)
            sums = jax.tree.map(lambda old, new: old.at[rows].set(new, unique_indices=True), self.sums, sums)
        return self._replace(sums=sums)


class _PathMemory(NamedTuple):
    """The sums of each survivor's whole path, stored by cell. A cell is one state at one frame.

    Each cell keeps the `sums` that it updated, and the `rows` of `sums` that are current for each of its state's
    biases. A survivor carries only its `latest` cell in each tied state, or -1 if it has none. That takes J numbers,
    where the sums themselves would take 2JKD.
    """

    sums: Sums
    rows: Int[Leaf, "cells biases"]
    latest: Int[Leaf, "S J"]

    def recall(self, graph: hmm.Graph, frame: _Frame) -> tuple[_PathMemory, Sums]:
        (size, columns), sources = self.latest.shape, predecessors(graph, frame.choices)
        first = frame.time * size
        cells = (first + jnp.arange(size))[:, None]
        last_cells = take_rows(self.latest.ravel(), sources * columns + graph.emissions)[:, None]
        rows = jnp.where(last_cells >= 0, take_rows(self.rows, jnp.maximum(last_cells[:, 0], 0)), -1)
        is_used = frame.biases[:, None] == jnp.arange(rows.shape[1])
        row = jnp.where(is_used, rows, -1).max(1)
        earlier = Sums(*(take_rows(field, jnp.maximum(row, 0)) for field in self.sums))
        rows = jax.lax.dynamic_update_slice_in_dim(self.rows, jnp.where(is_used, cells, rows), first, 0)
        is_emitted = graph.emissions[:, None] == jnp.arange(columns)
        latest = jnp.where(is_emitted, cells, take_rows(self.latest, sources))
        return self._replace(rows=rows, latest=latest), where_known(row >= 0, earlier)

    def remember(self, frame: _Frame, sums: Sums) -> _PathMemory:
        first = frame.time * len(self.latest)
        new = (jax.lax.dynamic_update_slice_in_dim(*pair, first, 0) for pair in zip(self.sums, sums))
        return self._replace(sums=Sums(*new))


class Terms(NamedTuple):
    """For one frame, each tied state's closest component, with that component's r, re and score at zero bias."""

    labels: Int[Leaf, " J"]
    precisions: Float[Leaf, "J D"]
    pulls: Float[Leaf, "J D"]
    unbiased: Float[Leaf, " J"]


class Inputs(NamedTuple):
    """Some frames under the transform of each class of phones, and the densities that score them.

    Tied state j sees `features[:, classes[j]]`, and adds that class's log determinant to its score.
    """

    features: Float[Leaf, "T classes D"]
    log_determinants: Float[Leaf, " classes"]
    gmm: Gmm
    prior: Gmm
    classes: Int[Leaf, " J"]


def frame_terms(inputs: Inputs, soft: bool) -> tuple[Gmm, tuple, Callable[[tuple], Terms]]:
    """Returns the centred prior, a pytree with time as its leading axis, and a function from one frame to `Terms`."""
    features, log_determinants, gmm, prior, classes = inputs
    (_, class_count, dim), components = features.shape, gmm.weights.shape[1]
    gmm, prior = centred(gmm, prior)
    closest = predictive_components(gmm, prior, features[:, 0])
    for number in range(1, class_count):
        in_class = predictive_components(gmm, prior, features[:, number])
        closest = jnp.where(classes[:, None] == number, in_class, closest)
    highest, labels = best_of(list(closest))
    extras = log_determinants[classes] + (log_sum(closest) - highest if soft else jnp.zeros_like(highest)).T
    normalizers = log_normalizers(gmm).ravel()
    # Pads the dimensions to whole SIMD vectors. The padding has zero precision, so it changes no score.
    features, means, precisions, *moments = (
        jnp.pad(field, [(0, 0)] * (field.ndim - 1) + [(0, -dim % VECTOR)])
        for field in (features, gmm.means.reshape(-1, dim), 1 / gmm.variances.reshape(-1, dim), *prior[1:])
    )

    def terms_of(frame: tuple) -> Terms:
        seen, labels, extra = frame
        rows = jnp.arange(len(labels)) * components + labels
        precision = take_rows(precisions, rows)
        residuals = take_rows(seen, classes) - take_rows(means, rows)
        pull = precision * residuals
        return Terms(
            labels, precision, pull, take_rows(normalizers, rows) + extra - (pull * residuals).sum(1) / 2
        )

    return Gmm(prior.weights, *moments), (features, labels.T.astype(jnp.int32), extras), terms_of


@dataclasses.dataclass(frozen=True)
class PredictiveDense(DenseWithMemory):
    """The memory is that of the biases. Under the scope "path", it has room for so many `frames`."""

    scope: str
    shared: bool
    soft: bool
    frames: int = 0

    def first_memory(self, graph: hmm.Graph, inputs: Inputs) -> tuple[_VisitMemory | _PathMemory, Any]:
        size, (columns, components, dim) = len(graph.emissions), inputs.gmm.means.shape
        biases, dim = 1 if self.shared else components, dim + -dim % VECTOR
        dtype = jnp.result_type(inputs.features, inputs.gmm.means, inputs.prior.means)
        if self.scope == "visit":
            return _VisitMemory(no_sums(size * biases, dim, dtype), jnp.zeros((size, biases), bool)), dtype
        rows = jnp.full((size * self.frames, biases), -1)
        latest = jnp.full((size, columns), -1)
        return _PathMemory(no_sums(size * self.frames, dim, dtype), rows, latest), dtype

    def scorer(self, graph: hmm.Graph, inputs: Inputs) -> tuple[Any, Callable]:
        prior, by_frame, terms_of = frame_terms(inputs, self.soft)
        emissions = jnp.asarray(graph.emissions)
        priors = Gmm(*(take_rows(field, emissions) for field in prior))

        def score(memory: Any, choices: list[Array], row: tuple, time: Array) -> tuple[Any, Array]:
            labels, precision, pull, unbiased = (take_rows(field, emissions) for field in terms_of(row))
            frame = _Frame(time, choices, jnp.zeros_like(emissions) if self.shared else labels)
            memory, earlier = memory.recall(graph, frame)
            sums = earlier.precisions + precision, earlier.pulls + pull
            gain = log_expectation(priors, *sums)
            return memory.remember(frame, Sums(*sums, gain)), unbiased + (gain - earlier.gain)

        return by_frame, score

    def best_path(self, graph: hmm.Graph, inputs: Inputs, length: Int[ArrayLike, ""]) -> hmm.Path:
        """Searches a whole utterance as one chunk."""
        graph = graph._replace(final=graph.final[None])
        place = (jnp.int32(0), jnp.asarray(length))
        first = varying_as((graph, inputs, length), self.initial(graph, inputs))
        state, records = self.advance(graph, first, inputs, *place)
        scores, trace = self.finish(graph, state)
        states, entered = self.trace_back(graph, trace, records, *place)[1]
        return hmm.Path(scores[0], states[:, 0], entered[:, 0])


@for_any_arrays
def viterbi(
    graph: hmm.Graph,
    gmm: Gmm,
    prior: Gmm,
    features: Float[Array, "T D"],
    length: Int[ArrayLike, ""] | None = None,
    *,
    scope: str = "path",
    shared: bool = True,
    soft: bool = False,
) -> hmm.Path:
    """Searches for the best path under the predictive density (Jiang and Deng, 2000, eqs. 9 to 18).

    As in the paper, only the best path into a state survives, and it is chosen before the frame is scored. A
    frame's score depends on the path's earlier frames, so the search can lose a path that would have won later.
    Only the scope "frame" is exact.

    The paper's search is `scope="path"` with `shared=False`. The scope "path" stores 2 × T × D numbers for each
    state of the graph.

    Args:
        graph: The graph to search. Its emissions are tied states.
        gmm: The compact mixtures, with means of shape `[J, K, D]`.
        prior: The prior over each state's bias, with means of shape `[J, M, D]`, as `estimate_prior` gives it.
        features: The frames, `[T, D]`.
        length: The number of real frames. Later frames are padding. With None, every frame is real.
        scope: Which frames share a bias. With "frame", none do. With "visit", the frames of one visit to a state
            do. With "path", all the path's frames in one tied state do.
        shared: Whether a state's components share one bias (eq. 15), or each has a separate bias (eq. 19).
        soft: Whether to add back, at each frame, the likelihood of the components other than the closest. A single
            frame then scores as it does under `predictive_gmm`.

    Returns:
        An `hmm.Path`, whose score is the sum of its graph weights and its `path_score`.
    """
    check_model(gmm, prior, scope)
    live = frame_mask(len(features), length)
    features = jnp.where(live[:, None], features, 0)
    if scope == "frame" or not len(features):
        scores = score(predictive_gmm(gmm, prior), features) if soft else frame_scores(gmm, prior, features)
        return hmm.viterbi(graph, scores, length)
    one_or_nan = check_scores(graph, jnp.zeros((0, len(gmm.weights))))
    inputs = Inputs(
        features[:, None], jnp.zeros(1, features.dtype), gmm, prior, jnp.zeros(len(gmm.weights), jnp.int32)
    )
    path = PredictiveDense(scope, shared, soft, len(features)).best_path(graph, inputs, live.sum())
    return path._replace(score=path.score * one_or_nan)
