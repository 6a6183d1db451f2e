"""Posteriors as indices into shards, sorted into blocks of fixed size whose entries share a key, such as a state."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jasr.alignment.posteriors import SparsePosteriors, joined
from jasr.data.shards import Placement
from jasr.numerics import Leaf
from jasr.runtime import device_count

Posteriors = Sequence[SparsePosteriors]
Numbers = Int[np.ndarray, " N"]


class Entries(NamedTuple):
    """One shard's posteriors, an entry per (frame, state) pair. `utterances` index the `Placement`'s utterances."""

    utterances: Numbers
    rows: Numbers
    states: Numbers
    weights: Float[np.ndarray, " N"]


def entries_of(place: Placement, posteriors: Posteriors) -> Entries:
    chosen = [posteriors[index] for index in place.indices.tolist()]
    utterances = np.repeat(np.arange(len(chosen), dtype=np.int32), [len(row.frames) for row in chosen])
    frames, states, weights, _ = joined(chosen)
    return Entries(
        utterances, place.firsts.astype(np.int32)[utterances] + frames, states.astype(np.int32), weights
    )


class Call(NamedTuple):
    """The input of one kernel call, which loops over the first `steps` steps. The devices share a step's G blocks."""

    steps: Int[Leaf, ""]
    keys: Int[Leaf, "most G"]
    fields: tuple[Leaf, ...]  # Each [most, G, L], and zero where there is no entry.


def in_blocks(
    keys: Numbers, fields: Sequence[np.ndarray], shape: tuple[int, int], height: int = 0
) -> Iterator[Call]:
    """Sorts entries into blocks of one key. `shape` is (blocks per step on each device, entries per block).

    Calls are sized so that two, which can run in parallel, hold a shard of `height` frames with one entry each.
    At least one call is yielded, even with no entries.
    """
    group, size = shape[0] * device_count(), shape[1]
    most = max(8, height * 5 // 8 // (group * size))
    counts = np.bincount(keys, minlength=1)
    blocks = -(-counts // size)
    steps = -(-int(blocks.sum()) // group)
    calls = max(1, -(-steps // most))
    gaps = size * (np.cumsum(blocks) - blocks) - (np.cumsum(counts) - counts)
    # The narrowest integer type lets NumPy use a radix sort.
    order = np.argsort(keys.astype(np.min_scalar_type(len(counts))), kind="stable")
    slots = np.arange(len(order)) + np.repeat(gaps, counts)
    block_keys = np.zeros(calls * most * group, np.int32)
    block_keys[: blocks.sum()] = np.repeat(np.arange(len(blocks)), blocks)
    laid_out = [np.zeros((calls, most, group, size), field.dtype) for field in fields]
    for table, field in zip(laid_out, fields):
        table.ravel()[slots] = field[order]
    for number, (call_keys, *tables) in enumerate(zip(block_keys.reshape(calls, most, group), *laid_out)):
        yield Call(np.int32(min(most, steps - number * most)), call_keys, tuple(tables))
