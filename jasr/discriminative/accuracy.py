"""How right a hypothesis is."""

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
    """Povey's approximation to (correct phones - insertions), from times alone.

    A phone that covers the fraction e of a reference phone earns 2e - 1 if they are the same and
    e - 1 if not, against the reference phone that suits it best. Silence earns nothing. `bounds`
    holds each phone's first frame and then the end; pad with phones of no duration.
    """
    ends = jnp.minimum(bounds[1:, None], reference_bounds[1:])
    overlap = ends - jnp.maximum(bounds[:-1, None], reference_bounds[:-1])
    covered = safe_divide(jnp.maximum(overlap, 0), jnp.diff(reference_bounds)) * (reference != silence)
    earned = (covered * (1 + (phones[:, None] == reference)) - 1).max(1)
    return jnp.where((phones != silence) & (jnp.diff(bounds) > 0), earned, 0).sum()


def frame_accuracy(reference: Int[Array, "*T"], phones: Int[Array, " J"]) -> Float[Array, "*T J"]:
    """One where tied state j belongs to frame t's reference phone (Zheng and Stolcke, 2005).

    A whole graph has no phone times to measure overlap by, but this sums along any path.
    """
    return jnp.asarray(reference[..., None] == phones, jnp.float32)
