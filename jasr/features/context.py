"""Features from neighbouring frames: stacked (spliced) frames, and deltas as a linear map of the stack."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from jasr.numerics import einsum, frame_mask, take_rows

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int

    Frames = Float[Array, "T D"]
    Length = Int[ArrayLike, ""] | None


def stack_frames(features: Frames, context: int, length: Length = None) -> Float[Array, "T (2*context+1)*D"]:
    """Concatenates each frame with its neighbours, which Kaldi calls splicing.

    Row t holds the frames from t - `context` to t + `context`. At the edges of the utterance, the first and the
    last real frame are repeated.

    Args:
        features: The frames, `[T, D]`.
        context: The number of neighbours on each side.
        length: The number of real frames. Later frames are padding. With None, every frame is real.

    Returns:
        The stacked frames, `[T, (2 * context + 1) * D]`. Rows from `length` on are zero.
    """
    if context < 0:
        raise ValueError(f"context is {context}, but must be 0 or more.")
    frames, dim = features.shape
    shape = frames, (2 * context + 1) * dim
    if not frames:
        return jnp.zeros(shape, features.dtype)
    last = jnp.clip(frames if length is None else length, 1, frames) - 1
    rows = jnp.clip(jnp.arange(frames)[:, None] + jnp.arange(-context, context + 1), 0, last)
    return jnp.where(frame_mask(frames, length)[:, None], take_rows(features, rows).reshape(shape), 0)


def delta_matrix(dim: int, window: int = 2, order: int = 2) -> Float[np.ndarray, "outputs spliced"]:
    """The map from frames spliced with context `window * order` to [x, Δx, ΔΔx, ...], as in Kaldi.

    Δx[t] = Σ k x[t+k] / Σ k² over |k| ≤ window, and each further order applies that filter again.
    The shape is [(order + 1) dim, (2 window order + 1) dim].
    """
    if dim < 1 or window < 1 or order < 0:
        raise ValueError(f"need dim ≥ 1, window ≥ 1 and order ≥ 0, not {dim}, {window} and {order}.")
    lags = np.arange(-window, window + 1)
    filters = [np.ones(1)]
    for _ in range(order):
        filters.append(np.convolve(filters[-1], lags / np.square(lags).sum()))
    taps = np.stack([np.pad(row, window * order - len(row) // 2) for row in filters])
    return np.kron(taps, np.eye(dim)).astype(np.float32)


def add_deltas(
    features: Frames, length: Length = None, *, window: int = 2, order: int = 2
) -> Float[Array, "T (order+1)*D"]:
    """Appends time derivatives to each frame, as Kaldi's `add-deltas` does.

        Δx[t] = Σ_k k x[t + k] / Σ_k k²,  for k from -window to window

    Each further order applies this filter again.

    Args:
        features: The frames, `[T, D]`.
        length: The number of real frames. Later frames are padding. With None, every frame is real.
        window: The number of frames on each side that the filter covers.
        order: The highest derivative. 2 gives deltas and accelerations.

    Returns:
        The rows `[x, Δx, ΔΔx, ...]`, of shape `[T, (order + 1) * D]`. Rows from `length` on are zero.
    """
    matrix = delta_matrix(features.shape[1], window, order)
    return einsum("ts,os->to", stack_frames(features, window * order, length), matrix)
