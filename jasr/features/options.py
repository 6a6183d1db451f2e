"""The settings of the front end, and the framing and filter bank that follow from them."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float


@dataclasses.dataclass(frozen=True)
class CepstralOptions:
    """The settings of `fbank`, `mfcc`, `plp` and `lpcc`.

    The options are hashable, so they can be a static argument of `jax.jit`. An invalid setting raises `ValueError`.

    Attributes:
        sample_rate: The audio's sample rate, in hertz.
        frame_ms: The length of a frame, in milliseconds.
        shift_ms: The time from one frame to the next, in milliseconds.
        preemphasis: The coefficient a of the filter `x[n] - a x[n - 1]`.
        mel_bins: The number of triangular mel filters.
        low_hz: The bottom of the filter bank.
        high_hz: The top of the filter bank. Zero or less is an offset from the Nyquist frequency.
        cepstra: The number of coefficients, including c0. It can be at most `mel_bins`.
        lifter: Q in the weight 1 + Q/2 sin(πi/Q) of coefficient i. Zero turns liftering off.
        use_energy: Whether the frame's log energy, before pre-emphasis and windowing, replaces c0.
        energy_floor: The floor on that energy, before the log. The default is the energy of one sample of one
            16-bit step, which keeps digital silence from being an outlier.
    """

    sample_rate: int = 16000
    frame_ms: float = 25.0
    shift_ms: float = 10.0
    preemphasis: float = 0.97
    mel_bins: int = 23
    low_hz: float = 20.0
    high_hz: float = 0.0
    cepstra: int = 13
    lifter: float = 22.0
    use_energy: bool = True
    energy_floor: float = 1.0

    def __post_init__(self) -> None:
        def require(name: str, holds: bool, rule: str) -> None:
            if not holds:
                raise ValueError(f"{name} is {getattr(self, name)}, but must be {rule}.")

        for name, value in vars(self).items():
            require(name, math.isfinite(value), "finite")
        for name in ("sample_rate", "mel_bins", "cepstra"):
            value = getattr(self, name)
            require(name, isinstance(value, int | np.integer) and int(value) > 0, "a positive integer")
        nyquist = self.sample_rate / 2
        require("frame_ms", self.frame_length >= 2, f"two samples or more at {self.sample_rate} Hz")
        require("shift_ms", self.frame_shift >= 1, f"one sample or more at {self.sample_rate} Hz")
        require("preemphasis", 0 <= self.preemphasis <= 1, "from 0 to 1")
        require("high_hz", 0 < self.top_hz <= nyquist, f"within the {nyquist:g} Hz that the audio holds")
        require("low_hz", 0 <= self.low_hz < self.top_hz, f"at least 0 and under {self.top_hz:g}")
        require("cepstra", self.cepstra <= self.mel_bins, f"at most mel_bins, {self.mel_bins}")
        require("lifter", self.lifter >= 0, "0 or more")
        require("energy_floor", self.energy_floor >= 0, "0 or more")
        filled = self.mel_bins <= self.fft_length and bool(mel_filters(self).any(0).all())
        require("mel_bins", filled, "so few that every filter covers a frequency of the FFT")

    @property
    def frame_length(self) -> int:
        """The length of a frame, in samples."""
        return int(self.sample_rate * self.frame_ms / 1000)

    @property
    def frame_shift(self) -> int:
        """The number of samples from one frame to the next."""
        return int(self.sample_rate * self.shift_ms / 1000)

    @property
    def fft_length(self) -> int:
        """The size of the FFT: the smallest power of two that holds a frame."""
        return 1 << (self.frame_length - 1).bit_length()

    @property
    def top_hz(self) -> float:
        """The top of the filter bank in hertz, as `high_hz` determines it."""
        return self.high_hz if self.high_hz > 0 else self.sample_rate / 2 + self.high_hz

    def frame_count(self, samples: int) -> int:
        """Returns the number of whole frames in audio that is `samples` samples long."""
        return max(0, (samples - self.frame_length) // self.frame_shift + 1)


def _mel_edges(options: CepstralOptions) -> Float[np.ndarray, " mel_bins+2"]:
    # The mel scale is 1127 log(1 + f/700). The factor 1127 cancels in every use, so it is left out.
    return np.linspace(np.log1p(options.low_hz / 700), np.log1p(options.top_hz / 700), options.mel_bins + 2)


def mel_centres(options: CepstralOptions) -> Float[np.ndarray, " mel_bins"]:
    """The centre frequency of each mel filter, in hertz."""
    return 700 * np.expm1(_mel_edges(options)[1:-1])


def mel_filters(options: CepstralOptions) -> Float[np.ndarray, "frequencies mel_bins"]:
    """The filter bank: triangles of height one, evenly spaced in mel, over the frequencies of a real FFT."""
    mels = np.log1p(np.fft.rfftfreq(options.fft_length, 1 / options.sample_rate) / 700)
    edges = _mel_edges(options)
    spacing = edges[1] - edges[0]
    return np.maximum(0, 1 - np.abs(mels[:, None] - edges[1:-1]) / spacing).astype(np.float32)
