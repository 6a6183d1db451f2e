"""Log mel filter banks, and mel-frequency cepstral coefficients."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from jasr.features.options import CepstralOptions
from jasr.features.spectrum import mel_spectrum
from jasr.numerics import einsum

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Real


def lifter_weights(options: CepstralOptions) -> Float[np.ndarray, " cepstra"]:
    if not options.lifter:
        return np.ones(options.cepstra, np.float32)
    sines = np.sin(np.pi * np.arange(options.cepstra) / options.lifter)
    return (1 + options.lifter / 2 * sines).astype(np.float32)


def dct_basis(bins: int, cepstra: int) -> Float[np.ndarray, "bins cepstra"]:
    """The DCT-II matrix. Its columns are orthonormal, so its transpose turns cepstra into a smooth log spectrum."""
    index = np.arange(cepstra)
    basis = np.cos(np.pi / bins * np.outer(np.arange(bins) + 0.5, index))
    basis *= np.sqrt(np.where(index == 0, 1, 2) / bins)
    return basis


def liftered_dct(options: CepstralOptions) -> Float[np.ndarray, "mel_bins cepstra"]:
    return (dct_basis(options.mel_bins, options.cepstra) * lifter_weights(options)).astype(np.float32)


def fbank(samples: Real[ArrayLike, " N"], options: CepstralOptions) -> Float[Array, "T mel_bins"]:
    """Computes the log energies of a mel filter bank, the usual input of a neural network.

        log(mel filters × |FFT(frame)|²)

    The result follows Kaldi's filter banks, with a Hamming window, no dither and no column for the energy.

    Args:
        samples: One channel of audio, `[N]`, on the 16-bit scale (±32768).
        options: The settings of the analysis, as for `mfcc`. Those of the cepstra and the energy play no part.

    Returns:
        The log energies, `[T, options.mel_bins]`. A frame that contains a NaN sample is NaN.

    Examples:
        >>> fbank(np.zeros(16000), CepstralOptions(mel_bins=80)).shape
        (98, 80)
    """
    spectrum = mel_spectrum(samples, options)
    return jnp.where(spectrum.finite[:, None], jnp.log(spectrum.power), jnp.nan)


def mfcc(samples: Real[ArrayLike, " N"], options: CepstralOptions) -> Float[Array, "T cepstra"]:
    """Computes mel-frequency cepstral coefficients (Davis and Mermelstein, 1980).

        c = lifter × DCT(log(mel filters × |FFT(frame)|²))

    The result follows Kaldi's MFCCs, with a Hamming window and no dither. Each frame depends only on the samples
    inside it, so padding the audio only appends frames. Outside a JAX trace, samples that all lie within ±1 cause a
    warning, because they are probably on the wrong scale.

    Args:
        samples: One channel of audio, `[N]`, on the 16-bit scale (±32768).
        options: The settings of the analysis. Under `jax.jit`, make this argument static.

    Returns:
        The cepstra, `[T, options.cepstra]`, where T is `options.frame_count(N)`. A frame that contains a NaN sample
        is NaN.

    Examples:
        >>> mfcc(np.zeros(16000), CepstralOptions()).shape
        (98, 13)
    """
    spectrum = mel_spectrum(samples, options)
    cepstra = einsum("tm,mc->tc", jnp.log(spectrum.power), liftered_dct(options))
    if options.use_energy:
        cepstra = cepstra.at[:, 0].set(spectrum.log_energy)
    return jnp.where(spectrum.finite[:, None], cepstra, jnp.nan)
