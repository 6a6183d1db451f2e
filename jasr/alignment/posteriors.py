"""Sparse posteriors of tied states, which every E-step returns and every update starts from."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jasr import hmm
from jasr.data import FeatureSet
from jasr.decoding import Hypothesis
from jasr.models.scoring import ScoreBatch
from jasr.runtime import sharded
from jasr.sizes import power_of_two

# Smaller posteriors are dropped, which leaves two or three states a frame.
_LEAST_POSTERIOR = 1e-4

_forward_backward = sharded(jax.vmap(hmm.forward_backward), (0, 0, 0))


class SparsePosteriors(NamedTuple):
    """One utterance's state posteriors, as `N` weighted pairs of a frame and a tied state.

    Attributes:
        frames: The frame of each pair, `[N]`.
        states: The tied state of each pair, `[N]`.
        weights: The posterior probability of each pair, `[N]`.
        loops: The part of each weight that arrived by a self-loop, `[N]`.
    """

    frames: Int[np.ndarray, " N"]
    states: Int[np.ndarray, " N"]
    weights: Float[np.ndarray, " N"]
    loops: Float[np.ndarray, " N"]


def hard_posteriors(states: Int[np.ndarray, " T"], entered: Bool[np.ndarray, " T"]) -> SparsePosteriors:
    frames = np.arange(len(states), dtype=np.int32)
    ones = np.ones(len(states), np.float32)
    return SparsePosteriors(frames, states.astype(np.int32), ones, ones - entered)


def posteriors_of(path: Hypothesis | None) -> SparsePosteriors:
    """Returns posteriors with a weight of 1 at each frame of `path`, or empty posteriors if `path` is None."""
    return hard_posteriors(*((path.tied_states, path.entered) if path else np.zeros((2, 0), bool)))


def counted_posteriors(speech: FeatureSet, posteriors: Sequence[SparsePosteriors]) -> list[SparsePosteriors]:
    """Leaves out long silence and noise, to which no transform should be fitted."""
    return [
        row if counted is None else SparsePosteriors(*(field[counted[row.frames]] for field in row))
        for row, (counted, *_) in zip(posteriors, speech.activity)
    ]


def joined(posteriors: Sequence[SparsePosteriors]) -> SparsePosteriors:
    return SparsePosteriors(*map(np.concatenate, zip(*posteriors)))


def baum_welch_posteriors(
    graphs: hmm.Graph, batch: ScoreBatch, tied_states: Sequence[np.ndarray]
) -> list[SparsePosteriors]:
    size = len(graphs.emissions)
    scores = batch.read(batch.owners(size), 0, power_of_two(batch.frames.lengths.max(), 256))
    dense, sparse = jax.device_get(_forward_backward(graphs, scores, batch.lengths(size))), []
    for tied, emissions, occupancy, loops in zip(tied_states, graphs.emissions, *dense[1:3]):
        shares = np.minimum(
            np.bincount(emissions, loops, scores.shape[2]) / np.maximum(occupancy.sum(0), 1e-10), 1
        )
        frames, columns = np.nonzero(occupancy > _LEAST_POSTERIOR)
        weights, rows = occupancy[frames, columns], np.array([frames, tied[columns]], np.int32)
        sparse.append(SparsePosteriors(rows[0], rows[1], weights, weights * np.float32(shares[columns])))
    return sparse
