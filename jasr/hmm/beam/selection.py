"""Choosing, counting and merging within arrays of fixed size, with no sorting."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jasr.numerics import einsum, take_rows, varying_as

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

_BINS, _SUMMED_AT_ONCE = 32, 32
_PRIMES = (0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D, 0x27D4EB2F)

# Stops XLA from fusing, and so recomputing, a chain of gathers in each operation that uses the result.
computed_once = jax.lax.optimization_barrier
# Scatter options that drop the updates whose indices are past the end.
DROP: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}


def running_sum(counts: Array) -> Int[Array, " N"]:
    """Computes a cumulative sum by products with a triangular matrix, which is faster than a scan."""
    if len(counts) <= _SUMMED_AT_ONCE:
        return jnp.cumsum(counts.astype(jnp.int32))
    rows = jnp.pad(counts.astype(jnp.float32), (0, -len(counts) % _SUMMED_AT_ONCE)).reshape(
        -1, _SUMMED_AT_ONCE
    )
    within = einsum("bi,ij->bj", rows, np.triu(np.ones((_SUMMED_AT_ONCE,) * 2, np.float32))).astype(jnp.int32)
    before = running_sum(totals := within[:, -1]) - totals
    return computed_once((within + before[:, None]).ravel()[: len(counts)])


def indices_of(chosen: Bool[Array, " N"], size: int) -> tuple[Int[Array, " size"], Int[Array, ""]]:
    """Returns the indices of the first `size` true entries, padded with zeros, and their count."""
    ends = running_sum(chosen)
    indices = (
        jnp.zeros(size, jnp.int32).at[jnp.where(chosen, ends - 1, size)].set(jnp.arange(len(chosen)), **DROP)
    )
    return indices, jnp.minimum(ends[-1], size)


def fitting_floor(
    scores: Float[Array, " N"], sizes: Array | int, floor: Array, room: int
) -> Float[Array, ""]:
    """Raises `floor` about as little as needed for the `sizes` of the scores above it to total at most `room`."""

    def raised() -> Array:
        low = jnp.maximum(floor, jnp.where(scores > floor, scores, jnp.inf).min())
        # Most scores lie near the floor, so the candidate levels are spaced most closely there.
        levels = low + (scores.max() - low) * (jnp.arange(_BINS) / _BINS) ** 2
        totals = einsum("ln,n->l", 1.0 * (scores > levels[:, None]), jnp.ones_like(scores) * sizes)
        return levels[jnp.minimum((totals > room).sum(), _BINS - 1)]

    overflows = jnp.where(scores > floor, sizes, 0).sum() > room
    return jax.lax.cond(overflows, raised, lambda: varying_as(scores, floor))


def cells_of(keys: Sequence[Int[Array, " N"]], table_size: int) -> Int[Array, " N"]:
    """Hashes the keys to cells of a table whose size is a power of two."""
    mixed = functools.reduce(
        operator.add, (key.astype(jnp.uint32) * np.uint32(prime) for key, prime in zip(keys, _PRIMES))
    )
    return ((mixed ^ mixed >> 15) * np.uint32(_PRIMES[0]) >> 33 - table_size.bit_length()).astype(jnp.int32)


def have_keys(held: Sequence[Array], rows: Int[Array, " N"], keys: Sequence[Array]) -> Bool[Array, " N"]:
    return functools.reduce(operator.and_, (take_rows(field, rows) == key for field, key in zip(held, keys)))


def leaders_of(keys: Sequence[Int[Array, " N"]]) -> Int[Array, " N"]:
    """Finds, for each item, the first item with equal keys. After a hash collision an item leads itself, unmerged."""
    size, numbers = 1 << (8 * len(keys[0])).bit_length(), jnp.arange(len(keys[0]))
    cells = computed_once(cells_of(keys, size))
    firsts = computed_once(take_rows(jnp.full(size, len(numbers)).at[cells].min(numbers, **DROP), cells))
    return computed_once(jnp.where(have_keys(keys, firsts, keys), firsts, numbers))


def in_blocks(step: Callable[[Any, Callable, Array], Any], state: Any, count: Array, block: int) -> Any:
    """Runs `state = step(state, cut, places)` on consecutive blocks of indices, until `count` is covered.

    `places` are the block's indices, and `cut(array)` slices the block from an array. Most frames fill only part of
    each fixed-size array, so stopping at `count` saves work.
    """

    def run(number: Array, state: Any) -> Any:
        cut = functools.partial(
            jax.lax.dynamic_slice_in_dim,
            start_index=number * block,
            slice_size=block,
            allow_negative_indices=False,
        )
        return step(state, cut, number * block + jnp.arange(block))

    return jax.lax.fori_loop(np.int32(0), -(-count // block), run, varying_as(count, state))


def with_block(whole: Any, block: Any, places: Int[Array, " block"]) -> Any:
    update = functools.partial(
        jax.lax.dynamic_update_slice_in_dim, start_index=places[0], axis=0, allow_negative_indices=False
    )
    return jax.tree.map(update, whole, block)
