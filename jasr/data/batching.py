"""Feeding work of any size to kernels that are compiled for only a few shapes.

All batching goes through `map_batches`, which groups items of the same shape and pads each group to a fixed count. The
other map functions only cut or pad their input into such items.
"""

import collections
import functools
import heapq
import itertools
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Int, Shaped

from jasr.ragged import Numbers
from jasr.runtime import kernel, progress
from jasr.runtime.threads import MOST_THREADS, chunks, parallel_map
from jasr.sizes import power_of_two

Key = TypeVar("Key", bound=Hashable)
Result = TypeVar("Result")

# Frames per tile in `map_tiles`, and frames per call in `map_stacked`.
_TILE, _FRAMES_AT_ONCE = 64, 2048
_PARTS_AT_ONCE = 8


def pad_rows(array: Shaped[np.ndarray, "n *rest"], rows: int) -> Shaped[np.ndarray, "rows *rest"]:
    if len(array) == rows:
        return array
    padded = np.zeros((rows, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    return padded


def stack_padded(arrays: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    stacked = np.zeros(shape, arrays[0].dtype)
    for row, array in zip(stacked, arrays):
        row[tuple(map(slice, array.shape))] = array
    return stacked


def row_blocks(size: int, *arrays: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Yields `size` rows of each array at a time, padding the last block with zeros. Empty arrays give one block."""
    for first in range(0, max(1, len(arrays[0])), size):
        yield tuple(pad_rows(array[first : first + size], size) for array in arrays)


def positions_by_key(keys: Sequence[Key], order: Iterable[int] | None = None) -> dict[Key, list[int]]:
    by_key = collections.defaultdict(list)
    for index in range(len(keys)) if order is None else order:
        by_key[keys[index]].append(index)
    return dict(by_key)


def map_batches(
    function: Callable[[Key, Sequence[int]], Iterable[Result]],
    keys: Sequence[Key],
    size: int | Callable[[Key], int] = 0,
    lengths: np.ndarray | None = None,
    description: str = "",
    threads: int = MOST_THREADS,
) -> list[Result]:
    """Each item's result, from `function(key, indices)` on batches of at most `size` items that have one key.

    Given `lengths`, items of similar length are batched together. With no `size`, each key is one batch, unthreaded.
    """
    by_key = positions_by_key(keys, None if lengths is None else np.argsort(-lengths, kind="stable").tolist())
    batches: list[tuple[Key, Sequence[int]]] = []
    for key, indices in by_key.items():
        most = size(key) if callable(size) else size or len(indices)
        batches += [(key, batch) for batch in chunks(indices, most)]

    def run(batch: tuple[Key, Sequence[int]]) -> Iterable[tuple[int, Result]]:
        return zip(batch[1], function(*batch))

    outputs = parallel_map(run, batches, threads) if size and batches[1:] else map(run, batches)
    results = dict(pair for pairs in progress(outputs, description, len(batches)) for pair in pairs)
    return [results[index] for index in range(len(keys))]


def packed(
    order: Sequence[int],
    lengths: Numbers,
    size: int,
    steps: int,
    weights: Numbers | None = None,
    room: int = 0,
) -> tuple[Int[np.ndarray, "N 3"], list[int]]:
    """Lays items end to end in `size` batch elements of so many `steps`, each in the element that is emptiest so far.

    Returns the (index, first step, element) of those that were laid, and the rest. The first item is always laid, and
    later ones only while their `weights` fit the `room`.
    """
    ends, laid, rest = [(0, element) for element in range(size)], list[tuple](), []
    for index in order:
        (end, element), weight = ends[0], 0 if weights is None else weights[index]
        if not laid or (end + lengths[index] <= steps and weight <= room):
            laid.append((index, *heapq.heapreplace(ends, (end + int(lengths[index]), element))))
            room -= weight
        else:
            rest.append(index)
    return np.array(laid), rest


def sum_batches(function: Callable[..., Result], batches: Iterable[tuple]) -> Result:
    """Sums a kernel's results over the batches in float64, so that statistics stay accurate on large corpora."""
    parts = parallel_map(lambda arguments: jax.device_get(function(*arguments)), batches)
    totals = jax.tree.map(lambda part: np.array(part, np.float64), next(parts))
    for more in parts:
        jax.tree.map(lambda total, part: np.add(total, part, out=total), totals, more)
    return jax.tree.map(lambda total: total.astype(np.float32), totals)


@kernel
def _add(totals: Any, lost: Any, parts: Sequence) -> tuple[Any, Any]:
    """Adds `parts` to `totals` by Kahan summation. `lost` is the rounding error of the previous addition."""
    more = jax.tree.map(
        lambda *terms: functools.reduce(operator.add, terms), *parts, *[lost] * (lost is not None)
    )
    # The barrier stops the compiler from simplifying the rounding error below to zero.
    sums = jax.lax.optimization_barrier(jax.tree.map(operator.add, totals, more))
    return sums, jax.tree.map(lambda new, old, term: term - (new - old), sums, totals, more)


def sum_on_device(function: Callable[..., Result], batches: Iterable[tuple]) -> Result:
    """As `sum_batches`, in compensated float32 sums that never leave the devices."""
    parts = parallel_map(lambda arguments: jax.block_until_ready(function(*arguments)), batches)
    totals, lost = next(parts), None
    while more := list(itertools.islice(parts, _PARTS_AT_ONCE)):
        totals, lost = _add(totals, lost, more)
    return totals


def map_stacked(function: Callable[..., Any], jobs: Sequence[tuple], size: int = 0) -> list[Any]:
    """Runs `function` on jobs (tuples of arrays) of equal shape, stacked `size` at a time, or by default a few."""

    def size_of(shapes: tuple) -> int:
        return size or max(1, _FRAMES_AT_ONCE // shapes[0][0])

    def run(shapes: tuple, indices: Sequence[int]) -> list[Any]:
        columns = zip(*(jobs[index] for index in indices))
        stacked = jax.device_get(
            function(*(pad_rows(np.stack(column), size_of(shapes)) for column in columns))
        )
        return [jax.tree.map(operator.itemgetter(row), stacked) for row in range(len(indices))]

    return map_batches(run, [tuple(map(np.shape, job)) for job in jobs], size_of)


def padded(frames: Shaped[np.ndarray, "T *rest"]) -> tuple[Shaped[np.ndarray, "padded *rest"], np.int32]:
    """Pads an utterance to a power of two, so that few shapes are compiled. Also returns its true length."""
    return pad_rows(frames, power_of_two(len(frames), 256)), np.int32(len(frames))


def map_tiles(
    function: Callable, signals: Iterable, *arguments: Any, size: int = 128, window: int = 1, shift: int = 1
) -> list[np.ndarray]:
    """Cuts signals into tiles of 64 frames, and joins the rows of `function(tiles, lengths, *arguments)` again.

    A frame is a `window` of a signal's rows, one every `shift`. The function takes `size` tiles. Each argument has
    a leading axis of signals, and each tile gets its signal's row.
    """
    signals, span = list(signals), (_TILE - 1) * shift + window
    counts = [1 + (len(signal) - window) // shift for signal in signals]
    tiles = [(index, first) for index, count in enumerate(counts) for first in range(0, count, _TILE)]

    def run(_: None, numbers: Sequence[int]) -> np.ndarray:
        chosen = [tiles[number] for number in numbers]
        pieces = [signals[index][first * shift : first * shift + span] for index, first in chosen]
        lengths = np.array([min(_TILE, counts[index] - first) for index, first in chosen], np.int32)
        owners = pad_rows(np.array([index for index, _ in chosen]), size)
        by_tile = jax.tree.map(lambda rows: rows[owners], arguments)
        block = stack_padded(pieces, (size, span, *pieces[0].shape[1:]))
        return np.asarray(function(block, pad_rows(lengths, size), *by_tile))

    outputs = iter(map_batches(run, [None] * len(tiles), size))
    return [np.concatenate([next(outputs) for _ in range(0, count, _TILE)])[:count] for count in counts]
