"""Mean and variance normalisation, per utterance or per speaker."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jasr.numerics import einsum, frame_mask, safe_divide
from jasr.sharding import for_any_arrays

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Bool, Float, Int

    from jasr.numerics import Leaf

    Frames = Float[Array, "T D"]
    Length = Int[ArrayLike, ""] | None
    Origin = Float[ArrayLike, "*#D"]

# A variance below these fractions of the squared mean is only float32 rounding error. `_CANCELLED` applies to a
# difference of squares, and `_CONSTANT` to a sum of centred squares.
_CANCELLED, _CONSTANT = 1e-5, 1e-12
# The slope of the sigmoid that divides frames into quiet and speech. It is steep, so that only frames near the
# threshold count in both classes. Otherwise a long silence would swamp the mean of a short word.
_SHARPNESS = 20.0


class Moments(NamedTuple):
    """The sums over frames from which `normalize` takes a mean and a variance.

    Below, x is a frame and m is the mean of the utterance that x belongs to. Σ x² is kept in two parts, so that a
    large offset cannot swamp the variance within utterances. To pool utterances, such as those of one speaker, use
    `jax.tree.map(jnp.add, a, b)`.

    Attributes:
        frames: The number of frames.
        total: Σ x, `[D]`.
        within: Σ (x - m)², `[D]`.
        between: Σ m², with one term for each frame, `[D]`.
    """

    frames: Float[Leaf, ""]
    total: Float[Leaf, " D"]  # Σ x
    within: Float[Leaf, " D"]  # Σ (x - m)²
    between: Float[Leaf, " D"]  # Σ m²


@for_any_arrays
def moments(features: Frames, length: Length = None, *, origin: Origin = 0.0) -> Moments:
    """Accumulates the statistics of one utterance for mean and variance normalisation.

    Args:
        features: The frames, `[T, D]`.
        length: The number of real frames. Later frames are padding. With None, every frame is real.
        origin: A scalar or `[D]` point that is subtracted from every frame. You need an origin only to pool
            utterances whose means lie hundreds of standard deviations from zero, where rounding would lose the
            variance between them. Then pass one origin, such as any frame, for all the utterances and to
            `normalize`.

    Returns:
        The utterance's `Moments`.
    """
    real = frame_mask(len(features), length)[:, None]
    frames = real.sum(dtype=jnp.float32)
    shifted = jnp.where(real, features - origin, 0)
    rough = safe_divide(shifted.sum(0), frames)
    mean = rough + safe_divide(jnp.where(real, shifted - rough, 0).sum(0), frames)
    within = jnp.square(jnp.where(real, shifted - mean, 0)).sum(0)
    return Moments(frames, frames * mean, within, frames * mean**2)


def normalize(features: Frames, moments: Moments, *, variance: bool = True, origin: Origin = 0.0) -> Frames:
    """Normalises the mean, and optionally the variance, of features (CMVN).

        y = (x - mean) / standard deviation

    A constant dimension is centred but not scaled. Values that are not finite pass through unchanged.

    Args:
        features: The frames, `[T, D]`.
        moments: The statistics that give the mean and variance, of one utterance or pooled over several.
        variance: Whether to divide by the standard deviation.
        origin: The origin that was passed to `moments`.

    Returns:
        The normalised frames, `[T, D]`.
    """
    mean = safe_divide(moments.total, moments.frames)
    between = safe_divide(moments.between, moments.frames) - mean**2
    spread = safe_divide(moments.within, moments.frames)
    spread += jnp.where(between > _CANCELLED * mean**2, between, 0)
    scaled = variance & (spread > _CONSTANT * mean**2 + 1e-20)
    scale = jax.lax.rsqrt(jnp.where(scaled, spread, 1))
    # NaN padding passes through without reaching the gradient of the scale.
    finite = jnp.isfinite(features)
    return jnp.where(finite, jnp.where(finite, features - origin - mean, 0) * scale, features)


@for_any_arrays
def two_means(
    features: Frames, length: Length = None, counted: Bool[Array, " T"] | None = None
) -> tuple[Float[Array, "2 D"], Float[Array, "T 2"]]:
    """Computes an utterance's mean over quiet frames and its mean over speech frames.

    Dimension 0 must be the energy. Frames are divided softly between the two classes, at a threshold halfway
    between the classes' mean energies.

    Args:
        features: The frames, `[T, D]`.
        length: The number of real frames. Later frames are padding. With None, every frame is real.
        counted: The frames from which the means are taken, `[T]`. By default, these are all the real frames.

    Returns:
        The two means, `[2, D]`, and each frame's share in each class, `[T, 2]`. The quiet class comes first.
    """
    real = frame_mask(len(features), length)[:, None]
    features = jnp.where(real, features, 0)
    energy = jax.lax.stop_gradient(features[:, :1])
    real = real if counted is None else real & counted[:, None]

    def means_of(shares: Array, values: Array) -> Array:
        return safe_divide(einsum("tc,td->cd", shares * real, values), (shares * real).sum(0)[:, None])

    def refine(shares: Array, _: None) -> tuple[Array, None]:
        low, high = means_of(shares, energy)
        loud = jax.nn.sigmoid(_SHARPNESS * safe_divide(energy - (low + high) / 2, high - low))
        return jnp.concatenate([1 - loud, loud], 1), None

    loud = energy > means_of(jnp.ones_like(energy), energy)
    shares, _ = jax.lax.scan(refine, jnp.concatenate([~loud, loud], 1).astype(features.dtype), length=3)
    return means_of(shares, features), shares


def normalize_two_means(
    features: Frames,
    targets: Float[Array, "2 D"],
    length: Length = None,
    counted: Bool[Array, " T"] | None = None,
) -> Frames:
    """Normalises quiet frames and speech frames by separate means (Acero and Huang, 1995).

        y[t] = x[t] + Σ_c share[t, c] (targets[c] - mean[c])

    The means and shares come from `two_means`.

    Args:
        features: The frames, `[T, D]`, with the energy in dimension 0.
        targets: The wanted means of quiet frames and of speech, `[2, D]`. These are usually the averages of
            `two_means` over the training data.
        length: The number of real frames. Later frames are padding. With None, every frame is real.
        counted: The frames from which the means are taken, `[T]`. By default, these are all the real frames.

    Returns:
        The normalised frames, `[T, D]`.
    """
    means, shares = two_means(features, length, counted)
    return features + einsum("tc,cd->td", shares, targets - means)
