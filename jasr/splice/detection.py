"""Noise detection: choosing the environment whose codebook fits the speech best (section 4.1)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jasr.gmm import score
from jasr.gmm.quantization import squared_distances
from jasr.numerics import einsum, frame_mask, safe_divide
from jasr.sharding import scan
from jasr.splice.corrections import Environment, enhance

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int


def distortions(bank: Environment, noisy: Float[Array, "T D"]) -> Float[Array, "T E"]:
    """Computes each frame's vector quantisation distortion in each environment.

    The distortion is the squared distance to the environment's nearest codeword, averaged over the dimensions. Each
    dimension is divided by the bank's average variance within a cell.

    Args:
        bank: E environments, as one `Environment` whose arrays are stacked on a leading axis.
        noisy: The noisy cepstra, `[T, D]`.

    Returns:
        The distortions, `[T, E]`.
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
    """Chooses the environment of least distortion over an utterance (Deng et al., 2001, section 4.1).

    Args:
        bank: E environments, as one `Environment` whose arrays are stacked on a leading axis.
        noisy: The noisy cepstra, `[T, D]`.
        length: The number of real frames. Later frames are padding. With None, every frame is real.

    Returns:
        The index of the chosen environment, and the mean of `distortions` in each environment, `[E]`.
    """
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
    """Chooses an environment for each frame, for noise that changes during an utterance.

        choice[t] = argmin_e Σ_u exp(-|t - u| / smoothing) distortions[u, e]

    Args:
        bank: E environments, as one `Environment` whose arrays are stacked on a leading axis.
        noisy: The noisy cepstra, `[T, D]`.
        length: The number of real frames. Later frames are padding. With None, every frame is real.
        smoothing: The time constant of the smoothing, in frames.

    Returns:
        The index of each frame's environment, `[T]`, for `enhance_frames`.
    """
    per_frame = jnp.where(frame_mask(len(noisy), length)[:, None], distortions(bank, noisy), 0)

    def fade(total: Array, frame: Array) -> tuple[Array, Array]:
        total = jnp.exp(-1 / jnp.asarray(smoothing)) * total + frame
        return total, total

    _, before = scan(fade, jnp.zeros(per_frame.shape[1]), per_frame)
    _, after = scan(fade, jnp.zeros(per_frame.shape[1]), per_frame, reverse=True)
    return (before + after - per_frame).argmin(1)


def environment_posteriors(
    bank: Environment,
    noisy: Float[Array, "T D"],
    length: Int[ArrayLike, ""] | None = None,
    *,
    frames: float = 1.0,
) -> Float[Array, " E"]:
    """Computes the posterior of each environment, from its mixture's likelihood of an utterance.

        posteriors = softmax(frames × the mean over t of log p(y_t | environment))

    Args:
        bank: E environments, as one `Environment` whose arrays are stacked on a leading axis.
        noisy: The noisy cepstra, `[T, D]`.
        length: The number of real frames. Later frames are padding. With None, every frame is real.
        frames: The number of frames that the whole utterance counts for. More frames give sharper posteriors.

    Returns:
        The posteriors, `[E]`, for `enhance_blended`.
    """
    live = frame_mask(len(noisy), length)
    observed = jnp.where(live[:, None], noisy, 0)
    totals = jax.lax.map(
        lambda mixture: jnp.where(live, score(mixture, observed)[:, 0], 0).sum(), bank.mixture
    )
    return jax.nn.softmax(frames * safe_divide(totals, live.sum(dtype=totals.dtype)))


def enhance_blended(
    bank: Environment, noisy: Float[Array, "T D"], shares: Float[Array, " E"], *, rule: str = "mmse"
) -> Float[Array, "T D"]:
    """Enhances speech in every environment, and takes a weighted sum of the results.

    Blending suits an unseen noise, which may lie between several environments.

    Args:
        bank: E environments, as one `Environment` whose arrays are stacked on a leading axis.
        noisy: The noisy cepstra, `[T, D]`.
        shares: The environments' weights, `[E]`, which should sum to one, as `environment_posteriors` do.
        rule: "mmse" or "map", as for `enhance`.

    Returns:
        The enhanced cepstra, `[T, D]`.
    """
    return einsum("e,etd->td", shares, _in_each(bank, noisy, rule))


def _in_each(bank: Environment, noisy: Float[Array, "T D"], rule: str) -> Float[Array, "E T D"]:
    return jax.lax.map(lambda environment: enhance(environment, noisy, rule=rule), bank)


def enhance_frames(
    bank: Environment, noisy: Float[Array, "T D"], environments: Int[Array, " T"], *, rule: str = "mmse"
) -> Float[Array, "T D"]:
    """Enhances each frame in the environment that was chosen for that frame.

    Args:
        bank: E environments, as one `Environment` whose arrays are stacked on a leading axis.
        noisy: The noisy cepstra, `[T, D]`.
        environments: The index of each frame's environment, `[T]`, as `detect_frames` gives it.
        rule: "mmse" or "map", as for `enhance`.

    Returns:
        The enhanced cepstra, `[T, D]`.
    """
    return _in_each(bank, noisy, rule)[environments, jnp.arange(len(noisy))]
