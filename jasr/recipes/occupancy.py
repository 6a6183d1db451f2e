"""Which tied states emit which frames: what every E-step gives, and every update starts from."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from jasr import gmm as mixtures
from jasr.recipes.batching import parallel_map, round_up
from jasr.recipes.kernels import kernel
from jasr.recipes.model import Model
from jasr.recipes.speech import Speech

Sums = TypeVar("Sums")

# Frames a block, and blocks a call.
_BLOCK, _GROUP = 64, 512

_accumulate = kernel(mixtures.accumulate_aligned)


class Occupancy(NamedTuple):
    """One utterance's sparse posteriors. `loops` is the part of each weight that came by a self-loop."""

    frames: Int[np.ndarray, " N"]
    states: Int[np.ndarray, " N"]
    weights: Float[np.ndarray, " N"]
    loops: Float[np.ndarray, " N"]


def hard_occupancy(states: Int[np.ndarray, " T"], entered: np.ndarray) -> Occupancy:
    ones = np.ones(len(states), np.float32)
    return Occupancy(np.arange(len(states), dtype=np.int32), states.astype(np.int32), ones, ones - entered)


NO_OCCUPANCY = hard_occupancy(np.zeros(0, np.int32), np.zeros(0, bool))


def joined(occupancies: Sequence[Occupancy]) -> Occupancy:
    return Occupancy(*(np.concatenate(field) for field in zip(*occupancies)))


def emitted_frames(
    model: Model, speech: Speech, occupancies: Sequence[Occupancy]
) -> Float[np.ndarray, "N D"]:
    """The frame of each entry of the `joined` occupancies."""
    phones = model.tree.phones[model.row_states]
    return np.concatenate(
        [speech.seen_by(index, own.frames, phones[own.states]) for index, own in enumerate(occupancies)]
    )


def log_volume(model: Model, speech: Speech, occupancies: Sequence[Occupancy]) -> float:
    """What the warps' determinants add to the log likelihood."""
    phones = model.tree.phones[model.row_states]
    return sum(
        float(warp.log_determinants[warp.classes[phones[own.states]]] @ own.weights)
        for warp, own in zip(speech.warps, occupancies)
        if warp
    )


def loop_probabilities(occupancy: Occupancy, state_count: int) -> Float[np.ndarray, " J"]:
    """Maximum likelihood, with one visit of three frames added so that no arc closes."""
    loops = np.bincount(occupancy.states, occupancy.loops, state_count)
    frames = np.bincount(occupancy.states, occupancy.weights, state_count)
    return ((loops + 2) / (frames + 3)).astype(np.float32)


class Blocks(NamedTuple):
    """Frames sorted into blocks of one tied state each, so that statistics are small matmuls.

    Built once per alignment, and used by every iteration until the next.
    """

    features: Float[np.ndarray, "calls G L D"]
    states: Int[np.ndarray, "calls G"]
    weights: Float[np.ndarray, "calls G L"]
    slots: Int[np.ndarray, " N"]  # Where each entry of the occupancy went.


def sort_into_blocks(model: Model, speech: Speech, occupancies: Sequence[Occupancy]) -> Blocks:
    occupancy = joined(occupancies)
    counts = np.bincount(occupancy.states)
    block_counts = -(-counts // _BLOCK)
    total = round_up(max(1, block_counts.sum()), _GROUP)
    gaps = _BLOCK * (np.cumsum(block_counts) - block_counts) - (np.cumsum(counts) - counts)
    slots = np.empty(len(occupancy.states), np.int64)
    # NumPy sorts small integers by radix.
    order = np.argsort(occupancy.states.astype(np.min_scalar_type(len(counts))), kind="stable")
    slots[order] = np.arange(len(order)) + np.repeat(gaps, counts)
    emitted = emitted_frames(model, speech, occupancies)
    features = np.zeros((total * _BLOCK, emitted.shape[1]), np.float32)
    weights, states = np.zeros(total * _BLOCK, np.float32), np.zeros(total, np.int32)
    features[slots], weights[slots], states[slots // _BLOCK] = emitted, occupancy.weights, occupancy.states
    return Blocks(
        features.reshape(-1, _GROUP, _BLOCK, features.shape[-1]),
        states.reshape(-1, _GROUP),
        weights.reshape(-1, _GROUP, _BLOCK),
        slots,
    )


def sum_calls(function: Callable[..., Sums], calls: Iterable[tuple]) -> Sums:
    """Adds a kernel's results in float64, so that statistics hold for any amount of speech."""
    parts = parallel_map(lambda arguments: jax.device_get(function(*arguments)), calls)
    totals = jax.tree.map(lambda part: np.array(part, np.float64), next(parts))
    for more in parts:
        jax.tree.map(lambda total, part: np.add(total, part, out=total), totals, more)
    return jax.tree.map(lambda total: total.astype(np.float32), totals)


def accumulate(gmm: mixtures.Gmm, blocks: Blocks) -> mixtures.Stats:
    return sum_calls(functools.partial(_accumulate, jax.device_put(gmm)), zip(*blocks[:3]))
