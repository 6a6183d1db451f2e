"""Spectral subtraction and FCDCN on whole corpora, for comparison with SPLICE."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jasr.data import FeatureSet
from jasr.data.batching import map_tiles
from jasr.features import CepstralOptions
from jasr.features.cepstra import liftered_dct
from jasr.frontend import FeatureTransform
from jasr.methods.splice import bank
from jasr.numerics import einsum
from jasr.runtime import kernel, register
from jasr.splice import baselines

# FCDCN quantises each frame's SNR into levels 3 dB apart.
_LEVELS, _DECIBELS_A_LEVEL = 10, 3.0

_train_fcdcn = kernel(baselines.train_fcdcn, static=(4,))


@register("spectral_subtraction")
class SpectralSubtraction(FeatureTransform):
    """Spectral subtraction in the mel spectrum, as a baseline for SPLICE.

    The features must be MFCCs with as many cepstra as mel bins, so that the spectrum can be recovered from them.

    Attributes:
        options: The options with which the MFCCs were computed.
    """

    options: CepstralOptions = dataclasses.field(metadata={"static": True})

    def __call__(self, features: Float[Array, "T bins"], length: Any = None) -> Float[Array, "T bins"]:
        to_cepstra = liftered_dct(self.options)
        power = jnp.exp(einsum("tc,cm->tm", features, np.linalg.inv(to_cepstra)))
        return einsum("tm,mc->tc", jnp.log(baselines.spectral_subtraction(power, length)), to_cepstra)


def _levels(cepstra: FeatureSet, mel_bins: int) -> list[Int[np.ndarray, " T"]]:
    """Returns each frame's SNR level. c0 is √bins times the mean log power; quiet frames give the noise's c0."""
    step = np.sqrt(mel_bins) * _DECIBELS_A_LEVEL * np.log(10) / 10
    energies = (rows[:, 0] for rows in cepstra.frames)
    return [np.clip((c0 - np.quantile(c0, 0.1)) // step, 0, _LEVELS - 1).astype(np.int32) for c0 in energies]


@kernel
def _fcdcn_tiles(model: baselines.Fcdcn, tiles: Float[Array, "G T D+1"], _: Array) -> Array:
    frames, levels = tiles[..., :-1], tiles[..., -1].astype(int)
    return jax.lax.map(lambda tile: baselines.fcdcn_enhance(model, *tile), (frames, levels))


def train_fcdcn(noisy: FeatureSet, clean: FeatureSet, mel_bins: int, settings: bank.BankSettings) -> Callable:
    """Trains fixed codeword-dependent cepstral normalisation (FCDCN), as a baseline for SPLICE.

    Args:
        noisy: The MFCCs of noisy speech.
        clean: The MFCCs of the same speech without the noise, frame for frame.
        mel_bins: The number of mel bins behind the MFCCs.
        settings: The settings of the codebook, such as its number of `components`.

    Returns:
        A function that enhances a `FeatureSet` of other speech in the same noise.
    """
    observed, target = bank.stereo_frames(noisy, clean)
    rows, count = bank.codebook_rows(len(observed))
    levels = np.concatenate(_levels(noisy, mel_bins))
    codebook = bank.train_mixture(target, settings).means[0]
    model = _train_fcdcn(codebook, observed[rows], target[rows], levels[rows], _LEVELS, count)

    def enhanced(cepstra: FeatureSet) -> FeatureSet:
        pairs = zip(bank.levelled(cepstra), _levels(cepstra, mel_bins))
        marked = (np.c_[frames, levels.astype(np.float32)] for frames, levels in pairs)
        return bank.with_gains(map_tiles(functools.partial(_fcdcn_tiles, model), marked), cepstra)

    return enhanced
