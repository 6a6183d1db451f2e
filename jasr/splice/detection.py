"""Which of a bank's environments some speech is in: the one whose codebook fits it best (section 4.1)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jasr.gmm import score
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


def environment_posteriors(
    bank: Environment,
    noisy: Float[Array, "T D"],
    length: Int[ArrayLike, ""] | None = None,
    *,
    frames: float = 1.0,
) -> Float[Array, " E"]:
    """From the likelihood of each environment's mixture, with the whole utterance counted as so many `frames`."""
    live = frame_mask(len(noisy), length)
    heard = jnp.where(live[:, None], noisy, 0)
    totals = jax.lax.map(lambda mixture: jnp.where(live, score(mixture, heard)[:, 0], 0).sum(), bank.mixture)
    return jax.nn.softmax(frames * safe_divide(totals, live.sum(dtype=totals.dtype)))


def enhance_blended(
    bank: Environment, noisy: Float[Array, "T D"], shares: Float[Array, " E"], *, rule: str = "mmse"
) -> Float[Array, "T D"]:
    """`enhance` in every environment, weighted by their `shares`. An unseen noise may lie between several."""
    return einsum("e,etd->td", shares, _in_each(bank, noisy, rule))


def _in_each(bank: Environment, noisy: Float[Array, "T D"], rule: str) -> Float[Array, "E T D"]:
    return jax.lax.map(lambda environment: enhance(environment, noisy, rule=rule), bank)


def enhance_frames(
    bank: Environment, noisy: Float[Array, "T D"], environments: Int[Array, " T"], *, rule: str = "mmse"
) -> Float[Array, "T D"]:
    """`enhance`, with each frame in its own environment."""
    return _in_each(bank, noisy, rule)[environments, jnp.arange(len(noisy))]
