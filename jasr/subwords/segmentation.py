"""Constrained clustering segmentation (eq. 1): the cuts that leave frames nearest to their segments' centroids."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jasr.numerics import frame_mask
from jasr.sharding import for_any_arrays, for_any_rows, scan

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Bool, Float, Int

_BISECTIONS = 20


def _distortions(
    features: Float[Array, "T D"], length: Int[ArrayLike, ""], min_frames: int, max_frames: int | None
) -> Float[Array, "T L"]:
    """Entry [t, l] is the distortion of the l + 1 frames that end with frame t, or inf if that is not allowed."""
    if max_frames and max_frames < 2 * min_frames - 1:
        raise ValueError(f"segments of {min_frames} to {max_frames} frames cannot fill every length")
    times = jnp.arange(len(features))
    features = jnp.where(frame_mask(len(features), length)[:, None], features, 0)

    def lengthen(carry: tuple[Array, Array], size: Array) -> tuple[tuple[Array, Array], Array]:
        # Welford's update avoids the cancellation that sums of squares would suffer.
        mean, scatter = carry
        gap = jnp.roll(features, size - 1, 0) - mean
        scatter += (gap**2).sum(1) * (size - 1) / size
        # An utterance shorter than `min_frames` still counts as one segment.
        is_allowed = (size <= times + 1) & (size >= jnp.minimum(min_frames, length))
        return (mean + gap / size, scatter), jnp.where(is_allowed, scatter, jnp.inf)

    sizes = 1 + jnp.arange(min(max_frames or len(features), len(features)))
    return scan(lengthen, (features, jnp.zeros_like(features[:, 0])), sizes)[1].T


def _starts(
    sizes: Int[Array, "T J"], length: Int[ArrayLike, ""], count: Int[ArrayLike, ""]
) -> Bool[Array, " T"]:
    """Traces back the segments' first frames.

    `sizes[t, j]` is the length of the last of j + 1 segments that end with frame t. If `sizes` has one column,
    that column is used for every j.
    """

    def step(carry: tuple[Array, Array], time: Array) -> tuple[tuple[Array, Array], Array]:
        start, left = carry
        is_end = time == start - 1
        start = jnp.where(is_end, start - sizes[time, jnp.maximum(left - 1, 0)], start)
        return (start, left - is_end), (time == start) & (time < length)

    return scan(step, (jnp.int32(length), jnp.int32(count)), jnp.arange(len(sizes)), reverse=True)[1]


@for_any_arrays
def segment(
    features: Float[Array, "T D"],
    count: Int[ArrayLike, ""],
    length: Int[ArrayLike, ""] | None = None,
    *,
    min_frames: int = 2,
    max_frames: int | None = None,
) -> Bool[Array, " T"]:
    """Cuts an utterance into a given number of segments, with the least distortion.

    The distortion is eq. 1 of Holter and Svendsen (1997), with squared Euclidean distance:

        Σ_segments Σ_t |x_t - the segment's centroid|²

    The search is exact, and takes T² × `max_frames` / `min_frames` steps.

    Args:
        features: The frames, `[T, D]`.
        count: The number of segments. If the limits on duration do not allow this number, the nearest that they
            allow is used.
        length: The number of real frames. Later frames are padding. With None, every frame is real.
        min_frames: The fewest frames in a segment. An utterance that is shorter becomes one segment.
        max_frames: The most frames in a segment, or None for no limit. It must be at least `2 * min_frames - 1`.

    Returns:
        A mask, `[T]`, that is True at each segment's first frame.

    Examples:
        >>> segment(jnp.array([[0.0], [0], [0], [5], [5]]), 2).nonzero()[0].tolist()
        [0, 3]
    """
    length = len(features) if length is None else length
    distortions = _distortions(features, length, min_frames, max_frames)
    most = max(1, len(features) // min_frames)

    def step(recent: Array, costs: Array) -> tuple[Array, list[Array]]:
        # recent[l, j] is the least distortion of j segments that end l frames before this one.
        totals = recent[:, :-1] + costs[:, None]
        row = jnp.append(jnp.inf, totals.min(0))
        return jnp.concatenate([row[None], recent[:-1]]), [totals.argmin(0) + 1, row[1:]]

    start = jnp.full((distortions.shape[1], most + 1), jnp.inf, distortions.dtype).at[0, 0].set(0)
    sizes, totals = scan(step, start, distortions)[1]
    misses = jnp.where(jnp.isfinite(totals[length - 1]), jnp.abs(jnp.arange(1, most + 1) - count), jnp.inf)
    return _starts(sizes, length, misses.argmin() + 1)


def _at_price(
    distortions: Float[Array, "T L"], length: Int[ArrayLike, ""], price: Float[ArrayLike, ""]
) -> Bool[Array, " T"]:
    def step(recent: Array, costs: Array) -> tuple[Array, Array]:
        totals = recent + costs
        return jnp.append(totals.min() + price, recent[:-1]), totals.argmin() + 1

    start = jnp.full(distortions.shape[1], jnp.inf, distortions.dtype).at[0].set(0)
    return _starts(scan(step, start, distortions)[1][:, None], length, 0)


@for_any_rows
def segment_at_rate(
    features: Float[Array, "B T D"],
    rate: Float[ArrayLike, ""],
    lengths: Int[Array, " B"] | None = None,
    *,
    min_frames: int = 2,
    max_frames: int | None = None,
) -> Bool[Array, "B T"]:
    """Cuts a batch of utterances into segments at a given average rate, with the least distortion.

    The cuts minimise the distortion of `segment` plus a fixed price for each segment, and bisection finds the price
    that meets the rate. Speech that changes more thus gets more segments, and no other cuts with that total number
    of segments have less distortion.

    Args:
        features: The padded utterances, `[B, T, D]`.
        rate: The most segments per frame, averaged over the batch. It is exceeded if `max_frames` requires more.
        lengths: Each utterance's number of frames, `[B]`. The default is T.
        min_frames: The fewest frames in a segment. An utterance that is shorter becomes one segment.
        max_frames: The most frames in a segment, or None for no limit. It must be at least `2 * min_frames - 1`.

    Returns:
        A mask, `[B, T]`, that is True at each segment's first frame.
    """
    lengths = jnp.full(len(features), features.shape[1]) if lengths is None else lengths
    distortions = jax.vmap(_distortions, (0, 0, None, None))(features, lengths, min_frames, max_frames)
    is_real = jnp.isfinite(distortions) & (jnp.arange(features.shape[1]) < lengths[:, None])[..., None]
    highest = jnp.log(2 * jnp.where(is_real, distortions, 0).max() + 1e-20)

    def cuts(log_price: Array) -> Array:
        return jax.vmap(_at_price, (0, 0, None))(distortions, lengths, jnp.exp(log_price))

    def is_sparse(log_price: Array) -> Array:
        return cuts(log_price).sum() <= rate * lengths.sum()

    # Under `max_frames`, removing one segment can add the distortion of many, so the price may need a higher bound.
    highest = jnp.where(is_sparse(highest), highest, highest + jnp.log(features.shape[1]))

    def bisect(bounds: Array, _: None) -> tuple[Array, None]:
        middle = bounds.mean()
        return bounds.at[is_sparse(middle).astype(int)].set(middle), None

    return cuts(scan(bisect, jnp.stack([highest - 20, highest]), length=_BISECTIONS)[0][1])
