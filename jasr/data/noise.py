"""Folders of noise, and the stretches of it that training and testing may each use."""

import functools
import io
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from jaxtyping import Float

from jasr.errors import InputError
from jasr.files import write_bytes
from jasr.files.audio.samples import SUFFIXES, read_audio

_TRAINING_SHARE = 0.7


class Noise(NamedTuple):
    """A noise recording to mix into speech.

    Attributes:
        path: The audio file of the noise.
        snr: The signal-to-noise ratio to mix at, in dB.
        for_test: Whether to use the last 30% of the file, which is kept for testing. Training uses only the rest.
        seed: The random seed of the mixing.
    """

    path: Path
    snr: float
    for_test: bool = False
    seed: int = 0

    @property
    def name(self) -> str:
        """The file's stem and the SNR, such as `hiss@10dB`."""
        return f"{'_'.join(self.path.stem.split())}@{self.snr:g}dB"


def noise_files(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give one that holds a recording of each noise.")
    visible = (path for path in folder.absolute().iterdir() if not path.name.startswith("."))
    files = sorted(path for path in visible if path.suffix.lower() in SUFFIXES)
    if not files or len({path.stem for path in files}) < len(files):
        raise InputError(f"{folder} needs one audio file per noise, each with its own name. Use WAV or FLAC.")
    return files


@functools.lru_cache(maxsize=32)
def _samples(path: Path, sample_rate: int, modified: int) -> Float[np.ndarray, " samples"]:
    return read_audio(path, sample_rate)


def noise_samples(noise: Noise, sample_rate: int) -> Float[np.ndarray, " samples"]:
    samples = _samples(noise.path, sample_rate, noise.path.stat().st_mtime_ns)
    cut = int(len(samples) * _TRAINING_SHARE)
    part = samples[cut:] if noise.for_test else samples[:cut]
    if len(samples) < sample_rate or not np.ptp(part):
        raise InputError(f"the noise {noise.path} is silent, or under a second long. Replace or remove it.")
    return part


def _write_noise(path: Path, samples: Float[np.ndarray, " samples"], sample_rate: int) -> None:
    file = io.BytesIO()
    soundfile.write(file, samples, sample_rate, format="WAV")
    write_bytes(path, file.getvalue())


def write_impulsive_noises(folder: Path, sample_rate: int = 16_000) -> None:
    """Writes a minute each of synthetic coughs and keystrokes (decaying bursts), unless the files exist."""
    # For each kind: the mean seconds between bursts, a burst's decay time in seconds, and its resonances in Hz.
    kinds = {
        "synthetic_coughs": (1.5, 0.08, (450, 1400, 2600)),
        "synthetic_keyboard": (0.2, 0.006, (2200, 4300)),
    }
    for seed, (name, (gap, decay, resonances)) in enumerate(kinds.items()):
        if (path := folder / f"{name}.wav").exists():
            continue
        random = np.random.default_rng(seed)
        times = np.arange(2 * round(3 * decay * sample_rate)) / sample_rate
        samples = 1e-3 * random.normal(size=60 * sample_rate)
        hertz = np.fft.rfftfreq(len(times), 1 / sample_rate)
        starts = np.cumsum(random.gamma(4, gap / 4, round(120 / gap)) * sample_rate).astype(int)
        for start in starts[starts < len(samples) - len(times)]:
            peaks = np.array(resonances)[:, None] * random.lognormal(0, 0.1, (len(resonances), 1))
            spectrum = (1 / np.hypot(1, 6 * (hertz / peaks - 1))).sum(0)
            burst = np.fft.irfft(spectrum * np.exp(2j * np.pi * random.random(len(hertz))))
            envelope = np.exp(-times / decay) - np.exp(-8 * times / decay)
            samples[start : start + len(times)] += random.lognormal(0, 0.3) * envelope * burst / burst.std()
        _write_noise(path, 0.9 * samples / np.abs(samples).max(), sample_rate)


def write_synthetic_noises(folder: Path, sample_rate: int = 16_000) -> None:
    """Writes four coloured noises of ten seconds each, unless the files exist."""
    hertz = np.fft.rfftfreq(10 * sample_rate, 1 / sample_rate)
    spectra = {
        "drone": 0.05 + np.exp(-(((hertz - 500) / 250) ** 2)),
        "hiss": np.ones_like(hertz),
        "rumble": 1 / (1 + hertz / 200),
        "whistle": 0.1 + np.exp(-(((hertz - 2500) / 400) ** 2)),
    }
    for seed, (name, spectrum) in enumerate(spectra.items()):
        if not (folder / f"{name}.wav").exists():
            phases = np.exp(2j * np.pi * np.random.default_rng(seed).random(len(hertz)))
            samples = np.fft.irfft(spectrum * phases)
            _write_noise(folder / f"{name}.wav", 0.1 * samples / samples.std(), sample_rate)
