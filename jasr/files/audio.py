"""The one place where audio files are decoded."""

import contextlib
import logging
import os
import threading
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
import soxr
from jaxtyping import Float

from jasr.errors import InputError

# Segment times are often rounded up past the end of the recording. Kaldi allows the same.
_OVERSHOOT_SECONDS = 0.5
_BLOCK_FRAMES = 1 << 18

_warned: set[tuple[int, int]] = set()
_warned_lock = threading.Lock()


def sample_rate_of(path: Path) -> int:
    with _open(path) as file:
        return int(file.samplerate)


def read_audio(
    path: Path, sample_rate: int, start: float = 0.0, end: float | None = None
) -> Float[np.ndarray, " samples"]:
    """Mono float32 samples on the 16-bit scale, from `start` to `end` seconds. Thread-safe."""
    with _open(path) as file:
        rate = file.samplerate
        samples = _read_span(file, path, start, end)
    if not samples.size:
        raise InputError(f"{path} holds no samples. Record it again or leave it out.")
    if not np.isfinite(samples).all():
        raise InputError(f"{path} holds samples that are NaN or infinite. Export it again or leave it out.")
    if rate < sample_rate:
        _warn_narrow_band(path, rate, sample_rate)
    return samples if rate == sample_rate else soxr.resample(samples, rate, sample_rate)


@contextlib.contextmanager
def _open(path: Path) -> Iterator[soundfile.SoundFile]:
    try:
        # libsndfile reports every such failure as "System error".
        if not path.is_fifo():
            path.open("rb").close()
    except OSError as error:
        raise InputError(f"cannot read the audio {path}: {error.strerror}. Check the path.") from error
    remedy = "Convert it to WAV or FLAC, with ffmpeg or sox."
    if path.suffix.lower() == ".raw":
        raise InputError(f"{path} has no header to give its sample rate. {remedy}")
    try:
        with soundfile.SoundFile(path if os.name == "nt" else os.fsencode(path)) as file:
            yield file
    except soundfile.LibsndfileError as error:
        reason = error.error_string.rstrip(".")
        raise InputError(
            f"{path} is damaged or is not audio in a known format ({reason}). {remedy}"
        ) from error


def _read_span(
    file: soundfile.SoundFile, path: Path, start: float, end: float | None
) -> Float[np.ndarray, " samples"]:
    rate, seconds = file.samplerate, file.frames / file.samplerate
    stop = seconds if end is None else end
    if file.frames and not 0 <= start < min(stop, seconds) <= stop <= seconds + _OVERSHOOT_SECONDS:
        raise InputError(
            f"{path} lasts {seconds:.2f} s and has no span from {start:g} to {stop:g} s. "
            "Correct the segment's times, which are in seconds."
        )
    first = min(round(start * rate), file.frames)
    if first:
        file.seek(first)
    # In blocks, because a streamed or cut file's header can claim any length.
    left, blocks = round(stop * rate) - first, [np.zeros(0, np.float32)]
    while left > 0 and len(block := file.read(min(left, _BLOCK_FRAMES), "float32", always_2d=True)):
        with np.errstate(invalid="ignore", over="ignore"):  # The caller reports these.
            blocks.append(block.mean(axis=1) * np.float32(32768))
        left -= len(block)
    return np.concatenate(blocks)


def _warn_narrow_band(path: Path, rate: int, wanted: int) -> None:
    with _warned_lock:
        if (rate, wanted) in _warned:
            return
        _warned.add((rate, wanted))
    logging.getLogger("jasr").warning(
        f"{path} is sampled at {rate} Hz, below the {wanted} Hz wanted, so it has no sound above "
        f"{rate // 2} Hz and accuracy may suffer. Use a model trained at {rate} Hz for such files."
    )
