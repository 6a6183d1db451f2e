"""From posteriors to the statistics of Gaussians and self-loops."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jasr.alignment.posteriors import SparsePosteriors, joined
from jasr.data import FeatureSet
from jasr.data.array_store import store_arrays
from jasr.data.batching import round_up, sum_batches
from jasr.gmm import Gmm, Stats
from jasr.gmm.statistics import accumulate_blocks
from jasr.models import Model
from jasr.runtime import SUM, chunks, device_count, hosts, parallel_map, sharded, spread

Posteriors = Sequence[SparsePosteriors]

# Frames a block, and blocks a call on each device.
_BLOCK, _GROUP = 64, 512
# Sorted at once. Each state's last block is half empty, so fewer would waste more.
_FRAMES_SORTED = 400_000

_accumulate = sharded(accumulate_blocks, (None, 0, 0, 0), SUM)


def emitted_frames(model: Model, speech: FeatureSet, posteriors: Posteriors) -> Float[np.ndarray, "N D"]:
    """The frame of each entry of the `joined` posteriors."""
    phones = model.tree.phones[model.gaussians.row_states()]
    frames = [speech.seen_by(at, row.frames, phones[row.states]) for at, row in enumerate(posteriors)]
    return np.concatenate(frames)


def log_volume(model: Model, speech: FeatureSet, posteriors: Posteriors) -> float:
    """What the transforms' determinants add to the log likelihood."""
    phones = model.tree.phones[model.gaussians.row_states()]
    pairs = ((transform, row) for transform, row in zip(speech.transforms, posteriors) if transform)
    volumes = (each.log_determinant[each.classes[phones[row.states]]] @ row.weights for each, row in pairs)
    return sum(map(float, volumes))


def loop_probabilities(posteriors: Posteriors, row_states: Int[np.ndarray, " R"]) -> Float[np.ndarray, " J"]:
    """Maximum likelihood over all hosts, with one visit of three frames added so that no arc closes."""
    counts = np.zeros((2, row_states.max() + 1))
    for group in map(joined, chunks(posteriors, 4096)):
        states = row_states[group.states]
        counts += [np.bincount(states, part, counts.shape[1]) for part in (group.loops, group.weights)]
    loops, frames = hosts.total(counts)
    return ((loops + 2) / (frames + 3)).astype(np.float32)


class Blocks(NamedTuple):
    """Frames sorted into blocks of one tied state each, so that statistics are small matmuls.

    Built once per alignment, and used by every iteration until the next. The features may lie on disk.
    """

    features: Sequence[Float[np.ndarray, "G L D"]]
    states: Int[np.ndarray, "calls G"]
    weights: Float[np.ndarray, "calls G L"]
    slots: Int[np.ndarray, " N"]  # Where each entry of the posteriors went.


def _sorted_part(model: Model, speech: FeatureSet, posteriors: Posteriors) -> Blocks:
    entries, group = joined(posteriors), _GROUP * device_count()
    counts = np.bincount(entries.states)
    block_counts = -(-counts // _BLOCK)
    total = round_up(max(1, block_counts.sum()), group)
    gaps = _BLOCK * (np.cumsum(block_counts) - block_counts) - (np.cumsum(counts) - counts)
    slots = np.empty(len(entries.states), np.int64)
    # NumPy sorts small integers by radix.
    order = np.argsort(entries.states.astype(np.min_scalar_type(len(counts))), kind="stable")
    slots[order] = np.arange(len(order)) + np.repeat(gaps, counts)
    emitted = emitted_frames(model, speech, posteriors)
    features = np.zeros((total * _BLOCK, emitted.shape[1]), np.float32)
    weights, states = np.zeros(total * _BLOCK, np.float32), np.zeros(total, np.int32)
    features[slots], weights[slots], states[slots // _BLOCK] = emitted, entries.weights, entries.states
    calls = features.reshape(-1, group, _BLOCK, features.shape[-1])
    return Blocks(list(calls), states.reshape(-1, group), weights.reshape(-1, group, _BLOCK), slots)


def sort_into_blocks(model: Model, speech: FeatureSet, posteriors: Posteriors) -> Blocks:
    if not speech:
        # A host with no speech still has zeros to add.
        size = _GROUP * device_count()
        nothing = np.zeros((size, _BLOCK, model.gmm.means.shape[-1]), np.float32)
        return Blocks([nothing], np.zeros((1, size), np.int32), nothing[None, ..., 0], np.zeros(0, np.int64))
    states, weights, slots = (list[np.ndarray]() for _ in range(3))

    def sort(part: range) -> Blocks:
        return _sorted_part(model, speech.take(part), posteriors[part.start : part.stop])

    def calls() -> Iterator[np.ndarray]:
        for blocks in parallel_map(sort, speech.parts(_FRAMES_SORTED), 2):
            slots.append(blocks.slots + sum(earlier.size for earlier in weights))
            states.append(blocks.states)
            weights.append(blocks.weights)
            yield from blocks.features

    return Blocks(store_arrays(calls()), *map(np.concatenate, (states, weights, slots)))


def accumulate(gmm: Gmm, blocks: Blocks) -> Stats:
    return sum_batches(functools.partial(_accumulate, spread(gmm)), zip(*blocks[:3]))


def statistics(model: Model, speech: FeatureSet, posteriors: Posteriors) -> Stats:
    return accumulate(model.gmm, sort_into_blocks(model, speech, posteriors))
