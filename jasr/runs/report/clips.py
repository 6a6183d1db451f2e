"""The sound of a stretch of an utterance, and its spectrogram, small enough to go in a page."""

import os
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr
from jaxtyping import Float

from jasr.data import Utterance
from jasr.errors import InputError
from jasr.files.audio.samples import Source, read_audio, sample_rate_of
from jasr.runs.report.spectrogram import heat_map, log_spectrogram
from jasr.runs.report.stretches import Stretch

# Browsers need not play a lower rate, and speech has little above 8 kHz.
_LOWEST_RATE, _HIGHEST_RATE = 8_000, 16_000
_WINDOW_SECONDS, _SHIFT_SECONDS = 0.008, 0.005
# Limits total reading time, since a short clip may mean rerunning a command or decoding a whole compressed file.
_MOST_READING_SECONDS = 3.0


class Clip(NamedTuple):
    """Audio and its spectrogram. `sound` has a μ-law byte per sample, which the page's script decodes with no codec."""

    sample_rate: int
    sound: bytes
    jpeg: bytes


def _mu_law(samples: Float[np.ndarray, " samples"]) -> bytes:
    """Encodes samples from -1 to 1 as signed μ-law bytes."""
    return (
        np.rint(127 * np.sign(samples) * np.log1p(255 * np.abs(samples)) / np.log(256)).astype("i1").tobytes()
    )


def _clip(utterance: Utterance, stretch: Stretch) -> Clip:
    start, end = (utterance.start + utterance.speed * seconds for seconds in (stretch.start, stretch.end))
    rate = min(sample_rate_of(utterance.source), _HIGHEST_RATE)
    samples = read_audio(utterance.source, rate, start, min(end, utterance.end or end), utterance.channel)
    if utterance.speed != 1 or rate < _LOWEST_RATE:
        played, rate = rate * utterance.speed, max(rate, _LOWEST_RATE)
        samples = soxr.resample(samples, played, rate)
    # An alignment may end a little after its recording.
    count = max(1, round((stretch.end - stretch.start) * rate))
    samples = np.pad(samples[:count], (0, max(0, count - len(samples))))
    # Scale to a peak of 1, so that a quiet recording can be heard and seen.
    samples = samples / (np.abs(samples).max() or 1)
    spectra = log_spectrogram(32768 * samples, round(_WINDOW_SECONDS * rate), round(_SHIFT_SECONDS * rate))
    return Clip(rate, _mu_law(samples), heat_map(spectra, "jpeg"))


class ClipReader:
    """Reads clips, but opens no new recording once reading has taken a few seconds in all."""

    def __init__(self) -> None:
        self._opened: set[Source] = set()
        self._seconds = 0.0

    def read(self, utterance: Utterance | None, stretch: Stretch) -> Clip | str:
        """The clip, or why there is none."""
        if utterance is None:
            return "the corpus has no recording with this id."
        if utterance.is_features:
            return "it was aligned from stored features or scores."
        source = utterance.source
        # Opening a named pipe again would wait for ever.
        if isinstance(source, Path) and os.path.exists(source) and not os.path.isfile(source):
            return f"{source} is not a file that can be read twice."
        if self._seconds > _MOST_READING_SECONDS and source not in self._opened:
            return (
                "the recordings above were slow to read, so this one was left out. Align it alone to hear it."
            )
        self._opened.add(source)
        began = time.monotonic()
        try:
            return _clip(utterance, stretch)
        except InputError as error:
            return str(error)
        finally:
            self._seconds += time.monotonic() - began
