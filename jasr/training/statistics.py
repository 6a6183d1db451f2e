"""Which tied states emit which frames: what every E-step gives, and every update starts from."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jasr import gmm as mixtures
from jasr.data.array_store import store_arrays
from jasr.data.batching import batches, parallel_map, round_up, sum_calls
from jasr.data.feature_set import FeatureSet
from jasr.models.model import Model
from jasr.runtime import hosts
from jasr.runtime.kernels import SUM, device_count, sharded, spread

# Frames a block, and blocks a call on each device.
_BLOCK, _GROUP = 64, 512
# Sorted at once. Each state's last block is half empty, so fewer would waste more.
_FRAMES_SORTED = 400_000

_accumulate = sharded(mixtures.accumulate_aligned, (None, 0, 0, 0), SUM)


class SparsePosteriors(NamedTuple):
    """One utterance's sparse posteriors. `loops` is the part of each weight that came by a self-loop."""

    frames: Int[np.ndarray, " N"]
    states: Int[np.ndarray, " N"]
    weights: Float[np.ndarray, " N"]
    loops: Float[np.ndarray, " N"]


def hard_occupancy(states: Int[np.ndarray, " T"], entered: np.ndarray) -> SparsePosteriors:
    ones = np.ones(len(states), np.float32)
    return SparsePosteriors(
        np.arange(len(states), dtype=np.int32), states.astype(np.int32), ones, ones - entered
    )


NO_OCCUPANCY = hard_occupancy(np.zeros(0, np.int32), np.zeros(0, bool))


def joined(occupancies: Sequence[SparsePosteriors]) -> SparsePosteriors:
    return SparsePosteriors(*(np.concatenate(field) for field in zip(*occupancies)))


def emitted_frames(
    model: Model, speech: FeatureSet, occupancies: Sequence[SparsePosteriors]
) -> Float[np.ndarray, "N D"]:
    """The frame of each entry of the `joined` occupancies."""
    phones = model.tree.phones[model.row_states]
    return np.concatenate(
        [speech.seen_by(index, own.frames, phones[own.states]) for index, own in enumerate(occupancies)]
    )


def log_volume(model: Model, speech: FeatureSet, occupancies: Sequence[SparsePosteriors]) -> float:
    """What the warps' determinants add to the log likelihood."""
    phones = model.tree.phones[model.row_states]
    return sum(
        float(warp.log_determinants[warp.classes[phones[own.states]]] @ own.weights)
        for warp, own in zip(speech.warps, occupancies)
        if warp
    )


def loop_probabilities(
    occupancies: Sequence[SparsePosteriors], row_states: Int[np.ndarray, " rows"]
) -> Float[np.ndarray, " J"]:
    """Maximum likelihood over all hosts, with one visit of three frames added so that no arc closes."""
    counts = np.zeros((2, row_states.max() + 1))
    for group in batches(occupancies, 4096):
        occupancy = joined(group)
        counts += [
            np.bincount(row_states[occupancy.states], own, counts.shape[1])
            for own in (occupancy.loops, occupancy.weights)
        ]
    loops, frames = hosts.total(counts)
    return ((loops + 2) / (frames + 3)).astype(np.float32)


class Blocks(NamedTuple):
    """Frames sorted into blocks of one tied state each, so that statistics are small matmuls.

    Built once per alignment, and used by every iteration until the next. The features may lie on disk.
    """

    features: Sequence[Float[np.ndarray, "G L D"]]
    states: Int[np.ndarray, "calls G"]
    weights: Float[np.ndarray, "calls G L"]
    slots: Int[np.ndarray, " N"]  # Where each entry of the occupancy went.


def _sorted_part(model: Model, speech: FeatureSet, occupancies: Sequence[SparsePosteriors]) -> Blocks:
    occupancy, group = joined(occupancies), _GROUP * device_count()
    counts = np.bincount(occupancy.states)
    block_counts = -(-counts // _BLOCK)
    total = round_up(max(1, block_counts.sum()), group)
    gaps = _BLOCK * (np.cumsum(block_counts) - block_counts) - (np.cumsum(counts) - counts)
    slots = np.empty(len(occupancy.states), np.int64)
    # NumPy sorts small integers by radix.
    order = np.argsort(occupancy.states.astype(np.min_scalar_type(len(counts))), kind="stable")
    slots[order] = np.arange(len(order)) + np.repeat(gaps, counts)
    emitted = emitted_frames(model, speech, occupancies)
    features = np.zeros((total * _BLOCK, emitted.shape[1]), np.float32)
    weights, states = np.zeros(total * _BLOCK, np.float32), np.zeros(total, np.int32)
    features[slots], weights[slots], states[slots // _BLOCK] = emitted, occupancy.weights, occupancy.states
    calls = features.reshape(-1, group, _BLOCK, features.shape[-1])
    return Blocks(list(calls), states.reshape(-1, group), weights.reshape(-1, group, _BLOCK), slots)


def sort_into_blocks(model: Model, speech: FeatureSet, occupancies: Sequence[SparsePosteriors]) -> Blocks:
    if not speech:
        # A host with no speech still has zeros to add.
        size = _GROUP * device_count()
        nothing = np.zeros((size, _BLOCK, model.gmm.means.shape[-1]), np.float32)
        return Blocks([nothing], np.zeros((1, size), np.int32), nothing[None, ..., 0], np.zeros(0, np.int64))
    states, weights, slots = (list[np.ndarray]() for _ in range(3))

    def calls() -> Iterator[np.ndarray]:
        def sort(part: range) -> Blocks:
            return _sorted_part(model, speech.take(part), occupancies[part.start : part.stop])

        for blocks in parallel_map(sort, speech.parts(_FRAMES_SORTED), 2):
            slots.append(blocks.slots + sum(own.size for own in weights))
            states.append(blocks.states)
            weights.append(blocks.weights)
            yield from blocks.features

    return Blocks(store_arrays(calls()), *map(np.concatenate, (states, weights, slots)))


def accumulate(gmm: mixtures.Gmm, blocks: Blocks) -> mixtures.Stats:
    return sum_calls(functools.partial(_accumulate, spread(gmm)), zip(*blocks[:3]))
