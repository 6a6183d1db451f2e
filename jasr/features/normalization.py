"""Mean and variance normalisation, per utterance or per speaker."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jasr.numerics import frame_mask, safe_divide

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int

    from jasr.numerics import Leaf

# Fractions of the squared mean under which a variance is float32's rounding: when it is
# a difference of squares, and when it is a sum of centred squares.
_CANCELLED, _CONSTANT = 1e-5, 1e-12


class Moments(NamedTuple):
    """Sums over frames x, each in an utterance of mean m. Pool them with `jax.tree.map(jnp.add, a, b)`.

    Σ x² is kept in two parts, so that an offset cannot swamp the variance within utterances.
    """

    frames: Float[Leaf, ""]
    total: Float[Leaf, " D"]  # Σ x
    within: Float[Leaf, " D"]  # Σ (x - m)²
    between: Float[Leaf, " D"]  # Σ m²


def moments(
    features: Float[Array, "T D"],
    length: Int[ArrayLike, ""] | None = None,
    origin: Float[ArrayLike, "*#D"] = 0.0,
) -> Moments:
    """The moments of one utterance's first `length` frames, about `origin`.

    An origin matters only for pooling utterances whose means lie hundreds of standard deviations
    from zero: the variance between them is then lost. Give all of them, and `normalize`, the same
    one, such as any frame.
    """
    real = frame_mask(len(features), length)[:, None]
    frames = real.sum(dtype=jnp.float32)
    shifted = jnp.where(real, features - origin, 0)
    rough = safe_divide(shifted.sum(0), frames)
    mean = rough + safe_divide(jnp.where(real, shifted - rough, 0).sum(0), frames)
    within = jnp.square(jnp.where(real, shifted - mean, 0)).sum(0)
    return Moments(frames, frames * mean, within, frames * mean**2)


def normalize(
    features: Float[Array, "T D"],
    moments: Moments,
    variance: bool = True,
    origin: Float[ArrayLike, "*#D"] = 0.0,
) -> Float[Array, "T D"]:
    """(x - mean) / standard deviation, or only x - mean. A constant dimension is not scaled."""
    mean = safe_divide(moments.total, moments.frames)
    between = safe_divide(moments.between, moments.frames) - mean**2
    spread = safe_divide(moments.within, moments.frames)
    spread += jnp.where(between > _CANCELLED * mean**2, between, 0)
    scaled = variance & (spread > _CONSTANT * mean**2 + 1e-20)
    scale = jax.lax.rsqrt(jnp.where(scaled, spread, 1))
    # NaN padding passes through without reaching the gradient of the scale.
    finite = jnp.isfinite(features)
    return jnp.where(finite, jnp.where(finite, features - origin - mean, 0) * scale, features)
