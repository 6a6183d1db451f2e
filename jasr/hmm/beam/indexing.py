"""Gathers and scatters within one utterance's arrays, in the form that each backend runs fastest."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from jasr.numerics import take_rows
from jasr.sizes import is_cpu

if TYPE_CHECKING:
    from jaxtyping import Array, Int, Shaped

# Stops XLA from fusing, and so recomputing, a chain of gathers in each operation that uses the result.
computed_once = jax.lax.optimization_barrier


def unfused(tree: Any) -> Any:
    """Ends a fusion on a CPU, which vectorises only short ones. An accelerator would pay a launch for that."""
    return computed_once(tree) if is_cpu() else tree


def _on_flat_tables(function: Callable) -> Callable:
    """Makes `vmap` run `function(table, rows, *values)` on the batch's tables laid end to end.

    XLA would otherwise pair each row with its place in the batch, in a launch of its own that nothing fuses across.
    """
    flat: Any = jax.custom_batching.custom_vmap(function)

    @flat.def_vmap
    def batched(size: int, are_batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
        if not are_batched[0] and len(arguments) == 2:
            return flat(*arguments), True
        table, rows, *values = (
            each if is_batched else jnp.broadcast_to(each, (size, *each.shape))
            for each, is_batched in zip(arguments, are_batched)
        )
        firsts = table.shape[1] * jax.lax.broadcasted_iota(jnp.int32, rows.shape, 0)
        joined = table.reshape(size * table.shape[1], *table.shape[2:])
        if not values:
            return flat(joined, firsts + rows), True
        rows = jnp.where(rows < table.shape[1], firsts + rows, size * table.shape[1])
        return flat(joined, rows, *values).reshape(table.shape), True

    return lambda *arguments: (function if is_cpu() else flat)(*arguments)


def _scatter(how: str, table: Shaped[Array, "n *rest"], rows: Int[Array, " N"], values: Array) -> Array:
    return getattr(table.at[rows], how)(values, mode="drop", wrap_negative_indices=False)


take = _on_flat_tables(take_rows)
# `set_at(table, rows, values)` returns the new table. A row past the table's end is dropped.
set_at, add_at, max_at, min_at = (
    _on_flat_tables(functools.partial(_scatter, how)) for how in ("set", "add", "max", "min")
)
