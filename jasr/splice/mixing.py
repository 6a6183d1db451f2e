"""Adding noise to speech."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jasr.numerics import frame_mask, safe_divide

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray


def mix_noise(
    speech: Float[Array, " N"],
    noise: Float[Array, " M"],
    snr: Float[ArrayLike, ""],
    key: PRNGKeyArray,
    length: Int[ArrayLike, ""] | None = None,
) -> Float[Array, " N"]:
    """Adds a random stretch of `noise`, looped if need be, `snr` dB under the whole recording's power.

    Keep training and test apart by giving them different parts of a noise.
    """
    live = frame_mask(len(speech), length)
    start = jax.random.randint(key, (), 0, len(noise))
    stretch = jnp.asarray(noise)[(start + jnp.arange(len(speech))) % len(noise)]

    def power(samples: Array) -> Array:
        # An offset is no sound, and would count as a loud one.
        mean = safe_divide(jnp.where(live, samples, 0).sum(), live.sum(dtype=samples.dtype))
        return (jnp.where(live, samples - mean, 0) ** 2).sum()

    power_gain = safe_divide(power(speech), power(stretch)) * 10 ** (-jnp.asarray(snr) / 10)
    return speech + stretch * jnp.sqrt(power_gain)
