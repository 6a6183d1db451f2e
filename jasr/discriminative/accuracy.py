"""The accuracy of a hypothesis against a reference, by phones or by frames."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp

from jasr.numerics import safe_divide

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int


def phone_accuracy(
    phones: Int[Array, " P"],
    bounds: Int[Array, " P+1"],
    reference: Int[Array, " R"],
    reference_bounds: Int[Array, " R+1"],
    *,
    silence: int = 0,
) -> Float[Array, ""]:
    """Approximates a hypothesis's correct phones minus insertions from their times (Povey and Woodland, 2002).

    A hypothesised phone that covers the fraction e of a reference phone earns

        2e - 1  if the two phones are equal
        e - 1   otherwise

    Each phone is compared with the reference phone for which it earns most. Silence earns nothing. Pad either
    sequence with phones of no duration.

    Args:
        phones: The hypothesis's phones, `[P]`.
        bounds: Each phone's first frame, and then the frame after the last phone, `[P + 1]`.
        reference: The reference's phones, `[R]`.
        reference_bounds: The bounds of the reference's phones, `[R + 1]`.
        silence: The number of the silence phone.

    Returns:
        The sum over the hypothesis's phones, a scalar.
    """
    ends = jnp.minimum(bounds[1:, None], reference_bounds[1:])
    overlap = ends - jnp.maximum(bounds[:-1, None], reference_bounds[:-1])
    covered = safe_divide(jnp.maximum(overlap, 0), jnp.diff(reference_bounds)) * (reference != silence)
    earned = (covered * (1 + (phones[:, None] == reference)) - 1).max(1)
    return jnp.where((phones != silence) & (jnp.diff(bounds) > 0), earned, 0).sum()


def frame_accuracy(reference: Int[Array, "*T"], phones: Int[Array, " J"]) -> Float[Array, "*T J"]:
    """Marks the tied states that belong to each frame's reference phone (Zheng and Stolcke, 2005).

    Use this accuracy with a whole graph as the denominator. A graph has no phone times for `phone_accuracy` to
    compare, whereas frame accuracies can be summed along any path.

    Args:
        reference: The reference phone at each frame, `[T]`, with any leading batch axes.
        phones: The number of the phone that each tied state belongs to, `[J]`.

    Returns:
        An array `[T, J]`, after any batch axes, that is one where state j belongs to the reference phone of frame t
        and zero elsewhere.
    """
    return jnp.asarray(reference[..., None] == phones, jnp.float32)
