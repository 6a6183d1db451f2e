"""Mean and variance normalisation, per utterance or per speaker."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jasr.numerics import einsum, frame_mask, safe_divide

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int

    from jasr.numerics import Leaf

    Frames = Float[Array, "T D"]
    Length = Int[ArrayLike, ""] | None
    Origin = Float[ArrayLike, "*#D"]

# Fractions of the squared mean under which a variance is float32's rounding: when it is
# a difference of squares, and when it is a sum of centred squares.
_CANCELLED, _CONSTANT = 1e-5, 1e-12
# Only frames near the middle are shared, or a long silence would swamp the mean of a short word.
_SHARPNESS = 20.0


class Moments(NamedTuple):
    """Sums over frames x, each in an utterance of mean m. Pool them with `jax.tree.map(jnp.add, a, b)`.

    Σ x² is kept in two parts, so that an offset cannot swamp the variance within utterances.
    """

    frames: Float[Leaf, ""]
    total: Float[Leaf, " D"]  # Σ x
    within: Float[Leaf, " D"]  # Σ (x - m)²
    between: Float[Leaf, " D"]  # Σ m²


def moments(features: Frames, length: Length = None, *, origin: Origin = 0.0) -> Moments:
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


def normalize(features: Frames, moments: Moments, *, variance: bool = True, origin: Origin = 0.0) -> Frames:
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


def two_means(features: Frames, length: Length = None) -> tuple[Float[Array, "2 D"], Float[Array, "T 2"]]:
    """An utterance's mean for quiet frames and for speech, and each frame's share in the two.

    Frames are parted softly by dimension 0, the energy, halfway between its two means.
    """
    real = frame_mask(len(features), length)[:, None]
    features = jnp.where(real, features, 0)
    energy = jax.lax.stop_gradient(features[:, :1])

    def means_of(shares: Array, values: Array) -> Array:
        return safe_divide(einsum("tc,td->cd", shares * real, values), (shares * real).sum(0)[:, None])

    def refine(shares: Array, _: None) -> tuple[Array, None]:
        low, high = means_of(shares, energy)
        loud = jax.nn.sigmoid(_SHARPNESS * safe_divide(energy - (low + high) / 2, high - low))
        return jnp.concatenate([1 - loud, loud], 1), None

    loud = energy > means_of(jnp.ones_like(energy), energy)
    shares, _ = jax.lax.scan(refine, jnp.concatenate([~loud, loud], 1).astype(features.dtype), length=3)
    return means_of(shares, features), shares


def normalize_two_means(features: Frames, targets: Float[Array, "2 D"], length: Length = None) -> Frames:
    """Moves an utterance's two means to `targets`, usually their averages in training (Acero and Huang, 1995)."""
    means, shares = two_means(features, length)
    return features + einsum("tc,cd->td", shares, targets - means)
