"""Feeding work of any size to kernels that are compiled for one shape."""

import collections
import concurrent.futures
import operator
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Shaped

Item = TypeVar("Item")
Result = TypeVar("Result")

# More threads than this only add memory: XLA parallelises large kernels itself.
_MOST_THREADS = 4
_TILE, _TILES_AT_ONCE = 64, 128


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def parallel_map(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int = _MOST_THREADS
) -> Iterator[Result]:
    """An ordered, lazy `map` on threads. It works ahead, so reading and the host's work overlap the device's."""
    threads = min(core_count(), threads)
    pending: collections.deque[concurrent.futures.Future[Result]] = collections.deque()
    pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > threads + 1:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def sum_calls(function: Callable[..., Result], calls: Iterable[tuple]) -> Result:
    """Adds a kernel's results in float64, so that statistics hold for any amount of speech."""
    parts = parallel_map(lambda arguments: jax.device_get(function(*arguments)), calls)
    totals = jax.tree.map(lambda part: np.array(part, np.float64), next(parts))
    for more in parts:
        jax.tree.map(lambda total, part: np.add(total, part, out=total), totals, more)
    return jax.tree.map(lambda total: total.astype(np.float32), totals)


def batches(items: Sequence[Item], size: int) -> list[Sequence[Item]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def round_up(number: int, multiple: int) -> int:
    return -(-number // multiple) * multiple


def power_of_two(number: int, least: int = 1) -> int:
    return max(least, 1 << (max(number, 1) - 1).bit_length())


def rung(number: int, least: int) -> int:
    """The next of 1, 1.5, 2, 3, 4, 6... times `least`: twice the shapes of `power_of_two`, and half its padding."""
    top = power_of_two(number, least)
    return top * 3 // 4 if top > least and number <= top * 3 // 4 else top


def pad_rows(array: Shaped[np.ndarray, "n *rest"], rows: int) -> Shaped[np.ndarray, "rows *rest"]:
    if len(array) == rows:
        return array
    padded = np.zeros((rows, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    return padded


def in_tiles(size: int, *arrays: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """`size` rows of each array at a time, the last padded with zeros. There is always a first."""
    for first in range(0, max(1, len(arrays[0])), size):
        yield tuple(pad_rows(own[first : first + size], size) for own in arrays)


def stack_padded(arrays: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    stacked = np.zeros(shape, arrays[0].dtype)
    for row, array in zip(stacked, arrays):
        row[tuple(map(slice, array.shape))] = array
    return stacked


def map_alike(kernel: Callable[..., Any], jobs: Sequence[tuple], size: int) -> list[Any]:
    """Each job's result, from a kernel that takes `size` jobs of one shape, stacked."""
    by_shape = collections.defaultdict(list)
    for index, job in enumerate(jobs):
        by_shape[tuple(np.shape(own) for own in job)].append(index)
    groups = [group for indices in by_shape.values() for group in batches(indices, size)]

    def run(indices: Sequence[int]) -> Any:
        return jax.device_get(
            kernel(*(pad_rows(np.stack(own), size) for own in zip(*(jobs[index] for index in indices))))
        )

    found = {
        index: jax.tree.map(operator.itemgetter(row), stacked)
        for indices, stacked in zip(groups, parallel_map(run, groups))
        for row, index in enumerate(indices)
    }
    return [found[index] for index in range(len(jobs))]


def map_windows(
    kernel: Callable[[np.ndarray], object], signals: Sequence[np.ndarray], window: int, shift: int, block: int
) -> list[np.ndarray]:
    """Applies a sliding-window kernel to each signal, laid end to end, `block` windows at a time.

    The kernel gives one row per whole window, and a row depends on its own window alone.
    """
    starts = np.cumsum([0, *(-(-len(signal) // shift) for signal in signals)])
    total = round_up(max(1, starts[-1]), block)
    joined = np.zeros((total * shift + window, *signals[0].shape[1:]), np.float32)
    for start, signal in zip(starts, signals):
        joined[start * shift : start * shift + len(signal)] = signal
    span = (block - 1) * shift + window
    outputs = [kernel(joined[first * shift : first * shift + span]) for first in range(0, total, block)]
    rows = np.concatenate([np.asarray(output) for output in outputs])
    counts = [max(0, 1 + (len(signal) - window) // shift) for signal in signals]
    return [rows[start : start + count] for start, count in zip(starts, counts)]


def map_tiles(kernel: Callable[..., Any], utterances: Sequence[np.ndarray], *arguments: Any) -> list[Any]:
    """Cuts utterances into tiles, and calls `kernel(tiles [G, 64, D], lengths [G], *arguments)` on them.

    Each argument has a leading axis of utterances, and each tile gets its utterance's row.
    Returns each utterance's part of the kernel's output, with a leading axis of its tiles.
    """
    utterances = list(utterances)
    counts = [-(-len(frames) // _TILE) for frames in utterances]
    total = round_up(sum(counts), _TILES_AT_ONCE)
    padded = [pad_rows(frames, count * _TILE) for frames, count in zip(utterances, counts)]
    tiles = pad_rows(np.concatenate(padded), total * _TILE).reshape(total, _TILE, -1)
    left = np.concatenate([np.arange(len(frames), 0, -_TILE, dtype=np.int32) for frames in utterances])
    lengths, owners = (
        pad_rows(np.minimum(left, _TILE), total),
        pad_rows(np.repeat(np.arange(len(counts)), counts), total),
    )

    def run(first: int) -> Any:
        group = slice(first, first + _TILES_AT_ONCE)
        return jax.device_get(
            kernel(tiles[group], lengths[group], *jax.tree.map(lambda own: own[owners[group]], arguments))
        )

    parts = list(parallel_map(run, range(0, total, _TILES_AT_ONCE)))
    leaves, structure = jax.tree.flatten(jax.tree.map(lambda *own: np.concatenate(own), *parts))
    bounds = np.cumsum([0, *counts])
    return [
        jax.tree.unflatten(structure, [leaf[start:end] for leaf in leaves])
        for start, end in zip(bounds, bounds[1:])
    ]


def untiled(tiles: Sequence[np.ndarray], lengths: Iterable[int]) -> list[np.ndarray]:
    """Each utterance's frames, from a kernel that gave a row per frame."""
    return [own.reshape(-1, *own.shape[2:])[:length] for own, length in zip(tiles, lengths)]
