"""Baselines for SPLICE: spectral subtraction, and Acero's fixed codeword-dependent cepstral normalisation (FCDCN)."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jasr.gmm.quantization import squared_distances
from jasr.numerics import einsum, frame_mask, safe_divide
from jasr.sharding import scan

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int

    from jasr.numerics import Leaf


def spectral_subtraction(
    power: Float[Array, "T bins"],
    length: Int[ArrayLike, ""] | None = None,
    *,
    quiet: float = 0.2,
    over: float = 1.5,
    floor: float = 0.1,
) -> Float[Array, "T bins"]:
    """Subtracts `over` times the noise, estimated as the mean of an utterance's quietest frames.

    `quiet` is the fraction of the frames to average. At least the fraction `floor` of each value remains.
    """
    live = frame_mask(len(power), length)
    ranks = jnp.argsort(jnp.argsort(jnp.where(live, jnp.log(power).sum(1), jnp.inf)))
    chosen = (ranks < quiet * live.sum())[:, None]
    noise = safe_divide(jnp.where(chosen, power, 0).sum(0), chosen.sum(dtype=power.dtype))
    return jnp.maximum(power - over * noise, floor * power)


class Fcdcn(NamedTuple):
    """Codewords of clean cepstra, with a correction for each codeword at each of L levels of per-frame SNR."""

    codewords: Float[Leaf, "K D"]
    corrections: Float[Leaf, "L K D"]
    variances: Float[Leaf, " L"]


def _posteriors(model: Fcdcn, noisy: Float[Array, "T D"], levels: Int[Array, " T"]) -> tuple[Array, Array]:
    """Returns each codeword's posterior, and its squared distance to the frame plus that codeword's correction."""

    def at_level(distances: Array, level: Array) -> tuple[Array, None]:
        to_codewords = squared_distances(noisy, model.codewords - jnp.asarray(model.corrections)[level])
        return jnp.where((levels == level)[:, None], to_codewords, distances), None

    start = jnp.zeros((len(noisy), len(model.codewords)))
    distances, _ = scan(at_level, start, jnp.arange(len(model.variances)))
    return jax.nn.softmax(-distances / (2 * jnp.asarray(model.variances)[levels, None]), 1), distances


def train_fcdcn(
    codewords: Float[Array, "K D"],
    noisy: Float[Array, "T D"],
    clean: Float[Array, "T D"],
    levels: Int[Array, " T"],
    level_count: int,
    length: Int[ArrayLike, ""] | None = None,
    *,
    iterations: int = 3,
) -> Fcdcn:
    """Trains FCDCN by EM, starting at each clean frame's nearest codeword. `levels` are the frames' quantised SNRs."""
    live = frame_mask(len(noisy), length)[:, None]
    noisy, clean = jnp.where(live, noisy, 0), jnp.where(live, clean, 0)
    members = jax.nn.one_hot(levels, level_count) * live
    rows = members[:, :, None] * jnp.concatenate([clean - noisy, jnp.ones((len(noisy), 1))], 1)[:, None]

    def maximize(posteriors: Array) -> Fcdcn:
        sums = einsum("tk,tld->lkd", posteriors, rows)
        # Smoothing with one frame of the level's average correction gives unseen codewords a correction too.
        average = safe_divide(sums[..., :-1].sum(1), sums[..., -1:].sum(1))
        corrections = (sums[..., :-1] + average[:, None]) / (sums[..., -1:] + 1)
        _, distances = _posteriors(Fcdcn(codewords, corrections, jnp.ones(level_count)), noisy, levels)
        frame_errors = (posteriors * distances).mean(1) * len(codewords) / noisy.shape[1]
        errors = einsum("tl,t->l", members, frame_errors)
        variances = (errors + errors.sum() / jnp.maximum(live.sum(), 1) + 1e-6) / (members.sum(0) + 1)
        return Fcdcn(codewords, corrections, variances)

    start = maximize(jax.nn.one_hot(squared_distances(clean, codewords).argmin(1), len(codewords)))
    return scan(
        lambda model, _: (maximize(_posteriors(model, noisy, levels)[0]), None), start, length=iterations
    )[0]


def fcdcn_enhance(model: Fcdcn, noisy: Float[Array, "T D"], levels: Int[Array, " T"]) -> Float[Array, "T D"]:
    by_level = einsum("tk,lkd->tld", _posteriors(model, noisy, levels)[0], model.corrections)
    return noisy + by_level[jnp.arange(len(noisy)), levels]
