"""Spectral subtraction and FCDCN on whole corpora, for comparison with SPLICE."""

import functools

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jasr.data.batching import map_tiles, pad_rows, parallel_map, power_of_two, untiled
from jasr.data.feature_set import FeatureSet
from jasr.features import CepstralOptions
from jasr.features.cepstra import liftered_dct
from jasr.methods.splice.bank import codebook_rows, gain_of, levelled, stereo_frames
from jasr.numerics import einsum
from jasr.runtime.kernels import kernel
from jasr.splice import baselines
from jasr.splice.baselines import Fcdcn, fcdcn_enhance, spectral_subtraction

# A frame's own SNR, in steps of 3 dB.
_LEVELS, _DECIBELS_A_LEVEL = 10, 3.0

_train_fcdcn = kernel(baselines.train_fcdcn, static=(4,))


@kernel
def _subtracted(cepstra: Float[Array, "T bins"], length: Array, to_mel: Array, to_cepstra: Array) -> Array:
    power = jax.numpy.exp(einsum("tc,cm->tm", cepstra, to_mel))
    return einsum("tm,mc->tc", jax.numpy.log(spectral_subtraction(power, length)), to_cepstra)


def subtracted(whole: FeatureSet, options: CepstralOptions) -> FeatureSet:
    """`whole` has as many cepstra as mel bins, so that its spectrum can be had back."""
    to_cepstra = liftered_dct(options)
    to_mel = np.linalg.inv(to_cepstra)

    def clean(frames: np.ndarray) -> np.ndarray:
        return np.asarray(
            _subtracted(pad_rows(frames, power_of_two(len(frames), 256)), len(frames), to_mel, to_cepstra)
        )[: len(frames)]

    return whole.with_frames(list(parallel_map(clean, whole.frames)))


def _levels(cepstra: FeatureSet, mel_bins: int) -> list[Int[np.ndarray, " T"]]:
    """c0 is √bins times the mean log power. The noise's is taken from the quiet frames."""
    step = np.sqrt(mel_bins) * _DECIBELS_A_LEVEL * np.log(10) / 10
    return [
        np.clip((own[:, 0] - np.quantile(own[:, 0], 0.1)) // step, 0, _LEVELS - 1).astype(np.int32)
        for own in cepstra.frames
    ]


def train_fcdcn(
    codewords: Float[np.ndarray, "K D"], noisy: FeatureSet, clean: FeatureSet, mel_bins: int
) -> Fcdcn:
    heard, target = stereo_frames(noisy, clean)
    rows, count = codebook_rows(len(heard))
    return _train_fcdcn(
        codewords, heard[rows], target[rows], np.concatenate(_levels(noisy, mel_bins))[rows], _LEVELS, count
    )


@kernel
def _fcdcn_tiles(model: Fcdcn, tiles: Float[Array, "G T D+1"], _: Array) -> Array:
    return jax.lax.map(lambda tile: fcdcn_enhance(model, tile[:, :-1], tile[:, -1].astype(int)), tiles)


def fcdcn_enhanced(model: Fcdcn, noisy: FeatureSet, mel_bins: int) -> FeatureSet:
    rows = [
        np.c_[frames, levels.astype(np.float32)]
        for frames, levels in zip(levelled(noisy), _levels(noisy, mel_bins))
    ]
    cleaned = untiled(map_tiles(functools.partial(_fcdcn_tiles, model), rows), noisy.lengths)
    return noisy.with_frames([own + gain_of(heard) for own, heard in zip(cleaned, noisy.frames)])
