"""The one place where audio is decoded."""

import contextlib
import io
import logging
import os
import re
import threading
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr
from jaxtyping import Float

from jasr import limits
from jasr.errors import InputError
from jasr.files.commands import output_of
from jasr.files.reading import ALL_CHANNELS

# Best first, for a recording that is kept in several forms.
SUFFIXES = (".wav", ".flac", ".sph", ".aiff", ".aif", ".au", ".w64", ".caf", ".ogg", ".oga", ".opus", ".mp3")

# Segment times are often rounded up past the end of the recording. Kaldi allows the same.
_OVERSHOOT_SECONDS = 0.5
_BLOCK_FRAMES = 1 << 18
# Floats may overshoot ±1 after filtering or mixing, but not this far.
_LOUDEST = 16.0
# A header that was written to a pipe claims about the most that its field can hold.
_STREAMED_BYTES, _STREAMED_FRAMES = 0x7F000000, 1 << 35
_CONVERT = "Convert it to WAV or FLAC, with ffmpeg or sox."
_warned: set[object] = set()
_warned_lock = threading.Lock()


class Waveform:
    """Samples in memory. They are kept as a WAV file's bytes, so that they are read just as a file is."""

    def __init__(self, samples: Any, sample_rate: int | None, name: str) -> None:
        if isinstance(samples, tuple) and len(samples) == 2:
            raise InputError(f"{name} is a pair. Give the samples alone, and their rate as sample_rate.")
        array, self.name = np.asarray(samples), name
        is_audio = array.ndim == 1 or (array.ndim == 2 and 0 < array.shape[1] <= min(len(array), 64))
        if not is_audio or not (array.dtype.kind == "f" or array.dtype == np.int16):
            problem = f"{name} has shape {array.shape} and type {array.dtype}"
            raise InputError(f"{problem}. Give a path, or floats of shape [samples] or [samples, channels].")
        if not sample_rate or sample_rate < 1000:
            raise InputError(f"{name} has sample_rate={sample_rate}. Give it in Hz, as in sample_rate=16000.")
        array = array.astype(np.float32) / (32768 if array.dtype == np.int16 else 1)
        if _LOUDEST < (peak := np.abs(array).max(initial=0)) < np.inf:
            raise InputError(f"{name} reaches {peak:g}, and should be on the scale of ±1. Divide by 32768.")
        file = io.BytesIO()
        soundfile.write(file, array, round(sample_rate), "FLOAT", format="WAV")
        # Of the samples, since the header holds the time of writing.
        self.content, self.checksum = file.getvalue(), zlib.crc32(array.tobytes(), round(sample_rate))

    def __repr__(self) -> str:
        return self.name


# A file, a command that prints one, or samples.
Source = Path | str | Waveform


def name_of(source: Source) -> str:
    return f"the output of `{source}`" if isinstance(source, str) else str(source)


def sample_rate_of(source: Source) -> int:
    with _open(source) as file:
        return int(file.samplerate)


def channel_count(source: Source) -> int:
    with _open(source) as file:
        return int(file.channels)


def read_audio(
    source: Source, sample_rate: int, start: float = 0, end: float | None = None, channel: int = ALL_CHANNELS
) -> Float[np.ndarray, " samples"]:
    """Mono float32 samples on the 16-bit scale, from `start` to `end` seconds. Thread-safe."""
    name = name_of(source)
    with _open(source) as file:
        rate, blocks = file.samplerate, [np.zeros(0, np.float32)]
        # As it is read, so that a long recording is never in memory at its own rate.
        resampler = None if rate == sample_rate else soxr.ResampleStream(rate, sample_rate, 1)
        for block in _blocks(file, name, start, end, channel):
            blocks.append(resampler.resample_chunk(block) if resampler else block)
        if len(blocks) == 1:
            raise InputError(f"{name} holds no samples. Record it again or leave it out.")
        cut = re.search(r"^data : (\d+) \(should be (\d+)\)", file.extra_info, re.MULTILINE)
    if resampler:
        blocks.append(resampler.resample_chunk(blocks[0], last=True))
    if cut and int(cut[2]) + 1024 < int(cut[1]) < _STREAMED_BYTES:
        _warn_once(name, f"{name} has {cut[2]} of the {cut[1]} bytes that its header promises. Recopy it.")
    if rate < sample_rate:
        problem = f"{name} is sampled at {rate} Hz, below the {sample_rate} Hz wanted"
        harm = f"so it has no sound above {rate // 2} Hz and accuracy may suffer"
        _warn_once((rate, sample_rate), f"{problem}, {harm}. Use a model trained at {rate} Hz for those.")
    return np.concatenate(blocks)


def _content(source: Source) -> tuple[Path | io.BytesIO, bytes]:
    """What to hand to libsndfile, which cannot seek in a pipe, and the first bytes."""
    if not isinstance(source, Path):
        content = output_of(source) if isinstance(source, str) else source.content
        return io.BytesIO(content), content[:1024]
    try:
        # libsndfile reports every such failure as "System error".
        with source.open("rb") as file:
            head = file.read(1024)
            return source if file.seekable() else io.BytesIO(head + file.read()), head
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"cannot read the audio {source}: {reason}. Check the path.") from error


@contextlib.contextmanager
def _open(source: Source) -> Iterator[soundfile.SoundFile]:
    (content, head), name = _content(source), name_of(source)
    if not head:
        raise InputError(f"{name} is empty. Record it again or leave it out.")
    if head.startswith(b"NIST_1A") and b"shorten" in head:
        problem = f"{name} is SPHERE with shorten compression, which jasr cannot read"
        raise InputError(f"{problem}. Convert it with sph2pipe: sph2pipe -f wav IN.sph OUT.wav")
    if isinstance(content, Path) and content.suffix.lower() == ".raw":
        raise InputError(f"{name} has no header to give its sample rate. {_CONVERT}")
    try:
        is_posix_path = isinstance(content, Path) and os.name != "nt"
        with soundfile.SoundFile(os.fsencode(str(content)) if is_posix_path else content) as file:
            yield file
    except soundfile.LibsndfileError as error:
        problem = f"{name} is damaged or is not audio in a known format ({error.error_string.rstrip('.')})"
        raise InputError(f"{problem}. {_CONVERT}") from error


def _blocks(
    file: soundfile.SoundFile, name: str, start: float, end: float | None, channel: int
) -> Iterator[Float[np.ndarray, " samples"]]:
    rate, seconds = file.samplerate, file.frames / file.samplerate
    stop = seconds if end is None else end
    if file.frames and not 0 <= start < min(stop, seconds) <= stop <= seconds + _OVERSHOOT_SECONDS:
        problem = f"{name} lasts {seconds:.2f} s and has no span from {start:g} to {stop:g} s"
        raise InputError(f"{problem}. Correct the segment's times, which are in seconds.")
    if channel >= file.channels > 1:
        raise InputError(f"{name} has no channel {channel}. Choose one from 0 to {file.channels - 1}.")
    first, most = min(round(start * rate), file.frames), limits.UTTERANCE_HOURS * 3600 * rate
    wanted, done = round(stop * rate) - first, 0
    if first:
        file.seek(first)
    while done < wanted:
        if done > most or most < wanted < _STREAMED_FRAMES:
            problem = f"{name} lasts over {limits.UTTERANCE_HOURS} hours, which is the limit"
            raise InputError(f"{problem}. Cut it into segments.")
        if not len(block := file.read(min(wanted - done, _BLOCK_FRAMES), "float32", always_2d=True)):
            return
        done += len(block)
        with np.errstate(invalid="ignore", over="ignore"):
            mono = block.mean(1) if channel < 0 or file.channels == 1 else block[:, channel]
            mono = mono * np.float32(32768)
        if not np.isfinite(mono).all():
            raise InputError(f"{name} holds samples that are NaN or infinite. Export it again or remove it.")
        yield mono


def _warn_once(key: object, message: str) -> None:
    with _warned_lock:
        if key in _warned:
            return
        _warned.add(key)
    logging.getLogger("jasr").warning(message)
