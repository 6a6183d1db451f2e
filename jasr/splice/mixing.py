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
    """Adds a random stretch of noise to speech, at a given signal-to-noise ratio.

        snr = 10 log10(power of the speech / power of the added noise)

    Both powers are measured over the whole recording, pauses included, with the mean removed. To keep training and
    test data apart, give them different parts of a noise recording.

    Args:
        speech: The speech samples, `[N]`.
        noise: The noise samples, `[M]`. The noise is looped if necessary.
        snr: The signal-to-noise ratio, in decibels.
        key: A JAX random key, which chooses where the stretch starts.
        length: The number of real samples. Later samples are padding, and do not count in the powers.

    Returns:
        The noisy samples, `[N]`.
    """
    live = frame_mask(len(speech), length)
    start = jax.random.randint(key, (), 0, len(noise))
    stretch = jnp.asarray(noise)[(start + jnp.arange(len(speech))) % len(noise)]

    def power(samples: Array) -> Array:
        # A DC offset is inaudible, but would count as power.
        mean = safe_divide(jnp.where(live, samples, 0).sum(), live.sum(dtype=samples.dtype))
        return (jnp.where(live, samples - mean, 0) ** 2).sum()

    power_gain = safe_divide(power(speech), power(stretch)) * 10 ** (-jnp.asarray(snr) / 10)
    return speech + stretch * jnp.sqrt(power_gain)
