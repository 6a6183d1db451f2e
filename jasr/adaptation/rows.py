"""Gales's row-by-row maximisation (1998), which constrained MLLR and MLLT share.

The objective is Q(W) = n log|det A| + Σ_i (w_i · k_i - w_i G_i w_i / 2), where w_i is row i
of W and A is W's first D columns. In the code, n is `frames`, k is `linear` and G is `moments`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp

from jasr.adaptation.elimination import invert
from jasr.numerics import einsum
from jasr.sharding import scan

if TYPE_CHECKING:
    from jaxtyping import Array, Float


def objective_gain(
    old: Float[Array, "D E"],
    new: Float[Array, "D E"],
    frames: Float[Array, ""],
    linear: Float[Array, "D E"],
    moments: Float[Array, "D E E"],
) -> Float[Array, ""]:
    """Q(new) - Q(old), factored so that rounding does not swamp a small difference."""
    volume = invert(new[:, : len(new)])[1] - invert(old[:, : len(old)])[1]
    return frames * volume + ((new - old) * (linear - einsum("iab,ib->ia", moments, new + old) / 2)).sum()


def maximize_rows(
    rows: Float[Array, "D E"],
    frames: Float[Array, ""],
    linear: Float[Array, "D E"],
    inverse_moments: Float[Array, "D E E"],
    sweeps: int,
) -> Float[Array, "D E"]:
    """Sets each row in turn to G⁻¹(α p + k), its exact optimum, where p holds the row's cofactors."""
    dim = len(rows)
    regressions = einsum("iab,ib->ia", inverse_moments, linear)

    def update_row(inverse: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        index, old, inverse_moment, regression = row
        cofactors = inverse[:, index]
        direction = einsum("ab,b->a", inverse_moment[:, :dim], cofactors)
        a, b = (direction[:dim] * cofactors).sum(), (regression[:dim] * cofactors).sum()
        # Of the roots of a α² + b α = n, the one with b's sign gives the higher objective.
        alpha = 2 * frames / (b + jnp.where(b < 0, -1, 1) * jnp.sqrt(b**2 + 4 * a * frames))
        new = alpha * direction + regression
        change = einsum("a,ab->b", (new - old)[:dim], inverse)
        return inverse - jnp.outer(cofactors, change) / (1 + change[index]), new

    def sweep(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        inverse, rows = scan(update_row, state[1], (jnp.arange(dim), state[0], inverse_moments, regressions))
        # One Newton step removes the rounding error that the rank-one updates left in the inverse.
        residual = jnp.eye(dim) - einsum("ab,bc->ac", rows[:, :dim], inverse)
        return (rows, inverse + einsum("ab,bc->ac", inverse, residual)), None

    return scan(sweep, (rows, invert(rows[:, :dim])[0]), length=sweeps)[0][0]
