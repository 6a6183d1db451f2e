"""Affine maps, singly or stacked by class."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jasr.adaptation.elimination import invert
from jasr.numerics import einsum

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from jasr.numerics import Leaf

_MOST_PRODUCTS = 1 << 25


class Affine(NamedTuple):
    """An affine map, `x → matrix @ x + bias`, or a stack of one map for each class.

    Attributes:
        matrix: The matrix A, `[D, D]` or `[C, D, D]`.
        bias: The bias b, `[D]` or `[C, D]`.
    """

    matrix: Float[Leaf, "*C D D"]
    bias: Float[Leaf, "*C D"]


def identity(count: int, dim: int) -> Affine:
    """Builds a stack of identity maps, one for each class.

    Args:
        count: The number of classes C.
        dim: The number of feature dimensions D.

    Returns:
        An `Affine` with matrices of shape `[C, D, D]` and biases of zero.
    """
    return Affine(jnp.tile(jnp.eye(dim), (count, 1, 1)), jnp.zeros((count, dim)))


def one_per_class(transforms: Affine, count: int) -> Affine:
    """Gives `transforms` a leading axis of `count` classes. A single map counts as one class."""
    shape, dim = jnp.shape(transforms.matrix), transforms.bias.shape[-1]
    stacked = Affine(jnp.reshape(transforms.matrix, (-1, dim, dim)), jnp.reshape(transforms.bias, (-1, dim)))
    if len(stacked.bias) != count:
        raise ValueError(f"transforms of shape {shape} do not fit {count} classes. Pass their `classes`.")
    return stacked


def transform(affine: Affine, features: Float[Array, "T D"]) -> Float[Array, "*C T D"]:
    """Applies an affine map to every frame: y = A x + b.

    Args:
        affine: One map, or a stack of C maps.
        features: The frames, `[T, D]`.

    Returns:
        The mapped frames: `[T, D]` for one map, or `[C, T, D]` for a stack.
    """
    return einsum("...ed,td->...te", affine.matrix, features) + affine.bias[..., None, :]


def compose(outer: Affine, inner: Affine) -> Affine:
    """Composes two affine maps into one.

    Args:
        outer: The map, or stack of maps, that is applied second.
        inner: The map, or stack of maps, that is applied first.

    Returns:
        The map x → outer(inner(x)).
    """
    matrix = einsum("...fe,...ed->...fd", outer.matrix, inner.matrix)
    return Affine(matrix, einsum("...fe,...e->...f", outer.matrix, inner.bias) + outer.bias)


def log_determinant(affine: Affine) -> Float[Array, "*C"]:
    """Computes log |det A|, the Jacobian term to add to the log density of a transformed frame.

    Args:
        affine: One map, or a stack of C maps.

    Returns:
        A scalar for one map, or `[C]` for a stack.
    """
    return jnp.vectorize(lambda matrix: invert(matrix)[1], signature="(n,n)->()")(affine.matrix)


def to_rows(affine: Affine, centre: Float[Array, " D"]) -> Float[Array, "*C D D+1"]:
    """The map as rows [A b] that take [x - centre, 1] to y - centre. Centring keeps estimation well conditioned."""
    bias = affine.bias + einsum("...ed,d->...e", affine.matrix - jnp.eye(len(centre)), centre)
    return jnp.concatenate([affine.matrix, bias[..., None]], -1)


def from_rows(rows: Float[Array, "*C D D+1"], centre: Float[Array, " D"]) -> Affine:
    matrix = rows[..., :-1]
    return Affine(matrix, rows[..., -1] - einsum("...ed,d->...e", matrix - jnp.eye(len(centre)), centre))


def extended(centred: Float[Array, "*T D"]) -> Float[Array, "*T D+1"]:
    return jnp.concatenate([centred, jnp.ones_like(centred[..., :1])], -1)


def weighted_outer_sums(
    weights: Float[Array, "T I"], left: Float[Array, "T A"], right: Float[Array, "T B"] | None = None
) -> Float[Array, "I A B"]:
    """Σ_t weights[t, i] left_t right_tᵀ for every i. By default, `right` is `left`."""
    right = left if right is None else right
    shape = left.shape[1], right.shape[1]
    # One matmul over all the frames' outer products is fastest, while those fit in memory.
    if len(left) * shape[0] * shape[1] > _MOST_PRODUCTS:
        return jax.lax.map(lambda column: einsum("ta,tb->ab", column[:, None] * left, right), weights.T)
    outer = (left[:, :, None] * right[:, None, :]).reshape(len(left), shape[0] * shape[1])
    return einsum("ti,tf->if", weights, outer).reshape(-1, *shape)
