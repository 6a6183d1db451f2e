"""Arithmetic that the maths packages share: full-precision `einsum` and NaN-free log-domain sums."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

# A field of a pytree: a JAX array on the device, or a NumPy one on the host.
Leaf: TypeAlias = Any

# At the default precision, GPUs and TPUs multiply float32 matrices in TF32 or bfloat16.
einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)

# The most terms of a sum to unroll. XLA fuses them into one pass, but more terms cost too much to compile.
MOST_UNROLLED = 32


def at_least_float32(x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
    """Half precision could not hold the sums over many frames."""
    return jnp.asarray(x, jnp.promote_types(jnp.result_type(x), jnp.float32))


def safe_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log x, where log 0 is -inf with gradient zero."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


def safe_divide(numerator: Float[Array, "*shape"], denominator: Float[Array, "*#shape"]) -> Array:
    """The quotient, or zero where the denominator is zero."""
    return jnp.where(denominator == 0, 0, numerator / jnp.where(denominator == 0, 1, denominator))


def finite_or_zero(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """x where finite, else 0, with no gradient: an offset to subtract from log scores, where -inf - (-inf) is NaN."""
    return jax.lax.stop_gradient(jnp.where(jnp.isfinite(x), x, 0))


def log_sum(terms: Sequence[Float[Array, "*shape"]] | Float[Array, "n *shape"]) -> Float[Array, "*shape"]:
    """log Σ exp over the leading axis; -inf, with gradient zero, where every term is -inf."""
    if len(terms) > MOST_UNROLLED:
        stacked = jnp.asarray(terms)
        peak = finite_or_zero(stacked.max(0))
        return peak + safe_log(jnp.exp(stacked - peak).sum(0))
    if len(terms) == 1:
        return terms[0]
    peak = finite_or_zero(functools.reduce(jnp.maximum, terms))
    return peak + safe_log(functools.reduce(jnp.add, [jnp.exp(term - peak) for term in terms]))


def take_rows(table: Shaped[Array, "n *rest"], rows: Int[Array, "*shape"]) -> Shaped[Array, "..."]:
    """`table[rows]` for rows known to be in bounds, which spares XLA a pass of clamping."""
    return jnp.asarray(table).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


# An `any` that also reduces over `vmap`'s batch axis. Given a batched predicate, `cond` would run both branches.
_anywhere: Any = jax.custom_batching.custom_vmap(lambda flags: flags.any())
_anywhere.def_vmap(lambda _size, _batched, flags: (_anywhere(flags), False))


def exact_if(flags: Bool[Array, "..."], exact: Callable[[], Any], fast: Callable[[], Any]) -> Any:
    """`exact()` if any flag is set, else `fast()`. Only the chosen function runs, even under `vmap`."""
    if isinstance(flags, jax.core.Tracer):
        return jax.lax.cond(_anywhere(flags), jax.checkpoint(exact), fast)
    return exact() if flags.any() else fast()


def varying_as(inputs: Any, state: Any) -> Any:
    """Marks a loop's first `state` as differing between devices wherever its `inputs` do, as `shard_map` requires."""
    axes = frozenset[str]().union(*(jax.typeof(leaf).mat.varying for leaf in jax.tree.leaves(inputs)))

    def marked(leaf: Array) -> Array:
        return jax.lax.pcast(leaf, tuple(axes - jax.typeof(leaf).mat.varying), to="varying")

    return jax.tree.map(marked, state) if axes else state


def frame_mask(frames: int, length: Int[ArrayLike, ""] | None) -> Bool[Array, " frames"]:
    return jnp.arange(frames) < (frames if length is None else length)
