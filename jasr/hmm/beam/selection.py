"""Choosing, counting and merging within arrays of fixed size, with no sorting."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jasr.hmm.beam.indexing import add_at, computed_once, min_at, set_at, take, unfused
from jasr.numerics import einsum, varying_as
from jasr.sizes import is_cpu

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

_BINS, _ROW = 32, 32
# The most counts whose running sum is one reduction of a square matrix.
_MOST_SQUARED = 512
_PRIMES = (0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D, 0x27D4EB2F)


def _in_rows(values: Array) -> Array:
    return jnp.pad(values, (0, -len(values) % _ROW)).reshape(-1, _ROW)


def _sums_before(counts: Int[Array, " N"]) -> Int[Array, " N+1"]:
    """The sum of the counts before each one, and then their total."""
    if len(counts) > _MOST_SQUARED:
        return jnp.pad(running_sum(counts), (1, 0))
    is_before = jnp.arange(len(counts))[:, None] < jnp.arange(len(counts) + 1)
    return computed_once(jnp.where(is_before, counts[:, None], 0).sum(0, jnp.int32))


def running_sum(counts: Array) -> Int[Array, " N"]:
    """Computes a cumulative sum by a product with a triangular matrix, which is faster than a scan."""
    ones = np.triu(np.ones((_ROW, _ROW), np.float32))
    within = einsum("bi,ij->bj", _in_rows(counts.astype(jnp.float32)), ones).astype(jnp.int32)
    return unfused((within + _sums_before(within[:, -1])[:-1, None]).ravel()[: len(counts)])


def owners_of(ends: Int[Array, " N"], size: int) -> Int[Array, " size"]:
    """For each of `size` places, the run that holds it, given the runs' `ends`. Later places get any run."""
    cells = jnp.where(ends < ends[-1], ends, size)
    return running_sum(add_at(jnp.zeros(size, jnp.int32), cells, jnp.ones_like(ends)))


def ranks_of(chosen: Bool[Array, " N"]) -> tuple[Int[Array, " N"], Int[Array, ""]]:
    """Returns how many true entries come before each entry, and their total. The entries are counted as bits."""
    bits = np.uint32(1) << np.arange(_ROW, dtype=np.uint32)
    words = computed_once(jnp.where(_in_rows(chosen), bits, 0).sum(1, jnp.uint32))
    before = _sums_before(jax.lax.population_count(words).astype(jnp.int32))
    within = jax.lax.population_count(words[:, None] & bits - 1).astype(jnp.int32)
    return unfused((before[:-1, None] + within).ravel()[: len(chosen)]), before[-1]


def indices_of(chosen: Bool[Array, " N"], size: int) -> tuple[Int[Array, " size"], Int[Array, ""]]:
    """Returns the indices of the first `size` true entries, padded with zeros, and the count of all true entries."""
    ranks, count = ranks_of(chosen)
    indices = set_at(jnp.zeros(size, jnp.int32), jnp.where(chosen, ranks, size), jnp.arange(len(chosen)))
    return indices, count


def fitting_floor(
    scores: Float[Array, " N"], sizes: Array | int, floor: Array, room: int
) -> Float[Array, ""]:
    """Raises `floor` about as little as needed for the `sizes` of the scores above it to total at most `room`."""

    # The numbers are marked here, since `shard_map` refuses to mark them inside a batched condition.
    numbers = varying_as(scores, np.arange(_BINS - 1, dtype=np.float32))

    def raised() -> Array:
        low, high = jnp.where(scores > floor, scores, jnp.inf).min(), scores.max()

        def level(number: Array) -> Array:
            """Most scores lie near the floor, so the candidates are spaced most closely there."""
            above = low + (high - low) * ((number - 1) / (_BINS - 1)) ** 2
            return jnp.where((number > 0) & (high > floor), above, floor)

        totals = jnp.where(scores > unfused(level(numbers))[:, None], sizes, 0).sum(1)
        return level((totals > room).sum(dtype=jnp.float32))

    if not is_cpu():
        return raised()
    overflows = jnp.where(scores > floor, sizes, 0).sum() > room
    return jax.lax.cond(overflows, raised, lambda: varying_as(scores, floor))


def cells_of(keys: Sequence[Int[Array, " N"]], table_size: int) -> Int[Array, " N"]:
    """Hashes the keys to cells of a table whose size is a power of two."""
    mixed = functools.reduce(
        operator.add, (key.astype(jnp.uint32) * np.uint32(prime) for key, prime in zip(keys, _PRIMES))
    )
    return ((mixed ^ mixed >> 15) * np.uint32(_PRIMES[0]) >> 33 - table_size.bit_length()).astype(jnp.int32)


def have_keys(held: Sequence[Array], rows: Int[Array, " N"], keys: Sequence[Array]) -> Bool[Array, " N"]:
    return functools.reduce(operator.and_, (take(field, rows) == key for field, key in zip(held, keys)))


def leaders_of(keys: Sequence[Int[Array, " N"]], is_live: Bool[Array, " N"]) -> Int[Array, " N"]:
    """Finds, for each live item, the first with equal keys. After a hash collision an item leads itself, unmerged.

    The other items lead themselves too. They often have equal keys, and writes to one cell would wait for each other.
    """
    size, numbers = 1 << (8 * len(keys[0])).bit_length(), jnp.arange(len(keys[0]))
    cells = unfused(cells_of(keys, size))
    table = min_at(jnp.full(size, len(numbers) - 1), jnp.where(is_live, cells, size), numbers)
    firsts = unfused(take(table, cells))
    return unfused(jnp.where(is_live & have_keys(keys, firsts, keys), firsts, numbers))


def in_blocks(
    step: Callable[[Any, Callable, Array], Any], state: Any, count: Array, size: int, block: int
) -> Any:
    """Runs `state = step(state, cut, places)` on consecutive blocks of indices, until `count` is covered.

    `places` are the block's indices, and `cut(array)` slices the block from an array. Most frames fill only part of
    each fixed-size array, so stopping at `count` saves work. But an accelerator would wait for the host at each step,
    so there `block` is 0, and one step covers all `size` indices.
    """
    if not block:
        return step(state, lambda array: array, jnp.arange(size))

    def run(number: Array, state: Any) -> Any:
        cut = functools.partial(
            jax.lax.dynamic_slice_in_dim,
            start_index=number * block,
            slice_size=block,
            allow_negative_indices=False,
        )
        return step(state, cut, number * block + jnp.arange(block))

    return jax.lax.fori_loop(
        np.int32(0), -(-jnp.minimum(count, size) // block), run, varying_as(count, state)
    )


def with_block(whole: Any, block: Any, places: Int[Array, " block"]) -> Any:
    if len(places) == len(jax.tree.leaves(whole)[0]):
        return block
    update = functools.partial(
        jax.lax.dynamic_update_slice_in_dim, start_index=places[0], axis=0, allow_negative_indices=False
    )
    return jax.tree.map(update, whole, block)
