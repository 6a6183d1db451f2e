"""Which of a bank's environments some speech is in: the one whose codebook fits it best (section 4.1)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jasr.gmm.quantization import squared_distances
from jasr.numerics import einsum, frame_mask, safe_divide
from jasr.splice.corrections import Environment, enhance

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int


def distortions(bank: Environment, noisy: Float[Array, "T D"]) -> Float[Array, "T E"]:
    """Each frame's squared distance to each environment's nearest codeword, per dimension.

    Dimensions are in units of the bank's average variance within a cell.
    """
    weights, means, variances = (field[:, 0] for field in bank.mixture)
    scale = jax.lax.rsqrt(einsum("ek,ekd->d", weights, variances) / len(weights) * means.shape[-1])

    def nearest(codebook: tuple[Array, Array]) -> Array:
        distances = squared_distances(noisy * scale, codebook[1] * scale)
        return jnp.where(codebook[0] > 0, distances, jnp.inf).min(1)

    return jax.lax.map(nearest, (weights, means)).T


def detect(
    bank: Environment, noisy: Float[Array, "T D"], length: Int[ArrayLike, ""] | None = None
) -> tuple[Int[Array, ""], Float[Array, " E"]]:
    """The environment of least distortion over an utterance, and the mean distortion in each."""
    live = frame_mask(len(noisy), length)[:, None]
    means = safe_divide(jnp.where(live, distortions(bank, noisy), 0).sum(0), live.sum(dtype=noisy.dtype))
    return means.argmin(), means


def detect_frames(
    bank: Environment,
    noisy: Float[Array, "T D"],
    length: Int[ArrayLike, ""] | None = None,
    *,
    smoothing: Float[ArrayLike, ""] = 50.0,
) -> Int[Array, " T"]:
    """An environment per frame, for noise that changes. Distortions fade by 1/e over `smoothing` frames each way."""
    per_frame = jnp.where(frame_mask(len(noisy), length)[:, None], distortions(bank, noisy), 0)

    def fade(total: Array, frame: Array) -> tuple[Array, Array]:
        total = jnp.exp(-1 / jnp.asarray(smoothing)) * total + frame
        return total, total

    _, before = jax.lax.scan(fade, jnp.zeros(per_frame.shape[1]), per_frame)
    _, after = jax.lax.scan(fade, jnp.zeros(per_frame.shape[1]), per_frame, reverse=True)
    return (before + after - per_frame).argmin(1)


def enhance_frames(
    bank: Environment, noisy: Float[Array, "T D"], environments: Int[Array, " T"], *, rule: str = "mmse"
) -> Float[Array, "T D"]:
    """`enhance`, with each frame in its own environment."""
    in_each = jax.lax.map(lambda environment: enhance(environment, noisy, rule=rule), bank)
    return in_each[environments, jnp.arange(len(noisy))]
