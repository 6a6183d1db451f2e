"""Inverses and determinants of small matrices, by Gauss-Jordan elimination.

jaxlib's batched LAPACK calls wait on XLA's own thread pool, so two of them at once can hang a
machine with few cores. The functions here are plain array operations, and about as fast on small matrices.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp

from jasr.sharding import scan

if TYPE_CHECKING:
    from jaxtyping import Array, Float


def invert_symmetric(matrices: Float[Array, "*B n n"]) -> tuple[Float[Array, "*B n n"], Float[Array, "*B n"]]:
    """Returns the inverses and the pivots. A matrix is positive definite exactly when all its pivots are positive."""
    indices = jnp.arange(matrices.shape[-1])

    def sweep(swept: Array, index: Array) -> tuple[Array, Array]:
        row, is_pivot = swept[..., index, :], indices == index
        pivot = row[..., index, None]
        row = jnp.where(is_pivot, -1, row)
        others = jnp.where(is_pivot | is_pivot[:, None], 0, swept)
        return others - row[..., :, None] * (row / pivot)[..., None, :], pivot[..., 0]

    swept, pivots = scan(sweep, jnp.asarray(matrices), indices)
    return -swept, jnp.moveaxis(pivots, 0, -1)


def invert(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """The inverse and log |det| of any matrix, with partial pivoting."""
    size = len(matrix)
    indices = jnp.arange(size)

    def eliminate(carry: tuple[Array, Array], column: Array) -> tuple[tuple, tuple]:
        rows, used = carry
        chosen = jnp.where(used, -1, jnp.abs(rows[:, column])).argmax()
        pivot = rows[chosen, column]
        scaled, is_chosen = rows[chosen] / pivot, indices == chosen
        rows = jnp.where(is_chosen[:, None], scaled, rows - rows[:, column, None] * scaled)
        return (rows, used | is_chosen), (chosen, pivot)

    start = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], 1), jnp.zeros(size, bool)
    (rows, _), (order, pivots) = scan(eliminate, start, indices)
    return rows[order, size:], jnp.log(jnp.abs(pivots)).sum()
