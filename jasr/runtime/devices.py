"""Giving independent items to this host's devices in turn, where they differ too much in shape to be `sharded`."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias, TypeVar

import jax

from jasr.runtime.threads import MOST_THREADS, parallel_map

Item = TypeVar("Item")
Result = TypeVar("Result")

# A `jax.Device`, which type checkers cannot resolve, or None for the default device if that is the only one.
Device: TypeAlias = Any


def map_devices(function: Callable[[Item, Device], Result], items: Iterable[Item]) -> Iterator[Result]:
    """A `parallel_map` of `function(item, device)`. A kernel runs where any of its arguments has been put."""
    devices = jax.local_devices() if jax.local_device_count() > 1 else [None]
    turns = zip(items, itertools.cycle(devices))
    return parallel_map(lambda turn: function(*turn), turns, max(MOST_THREADS, len(devices)))


def free_bytes() -> int:
    """The memory that is free on the first device. A CPU reports none, and counts as having plenty."""
    stats = jax.local_devices()[0].memory_stats() or {}
    return stats.get("bytes_limit", 1 << 40) - stats.get("bytes_in_use", 0)
