"""The one place where audio is decoded."""

import contextlib
import dataclasses
import mmap
import os
import re
import threading
import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from jaxtyping import Float

from jasr import limits
from jasr.errors import InputError
from jasr.files.audio.channels import ChannelLevels
from jasr.files.audio.commands import output_of
from jasr.files.audio.containers import CONVERT, Bytes, opened, parts_in
from jasr.files.audio.decoders import (
    BLOCK_FRAMES,
    Block,
    Decoded,
    Recording,
    decode,
    format_of,
    may_be_sought,
    resampled,
    seekable,
)
from jasr.files.matrices import checked_matrix
from jasr.files.reading import ALL_CHANNELS
from jasr.runtime.console import log, warn

# In order of preference, for a recording that exists in several formats.
_SOUND = (
    "wav flac sph aiff aif au w64 caf ogg oga opus mp3 aifc rf64 wv m4a m4b aac mka weba mp2 ac3 wma amr 3ga"
)
_VIDEO = "mp4 webm mkv mov m4v ogv 3gp avi wmv flv mpg mpeg"
SUFFIXES = tuple(f".{suffix}" for suffix in f"{_SOUND} {_VIDEO}".split())

# Segment times are often rounded up past the end of the recording. Kaldi allows the same.
OVERSHOOT_SECONDS = 0.5
# Floats may overshoot ±1 after filtering or mixing, but not this far.
_LOUDEST = 16.0
_FULL_SCALE = 32768
_BINARY = getattr(os, "O_BINARY", 0)
# Twice the scale of 32-bit integers. Not far above it, a frame's power overflows float32.
_LARGEST = 2.0**32
# No sound peaks this far above the level that its loudest tenth of a second reaches.
_PEAK_OVER_LOUD, _LOUD_SECONDS = 1000.0, 0.1
# Limits on the cache of recent recordings. A recording's segments tend to be read one after another.
_KEPT_RECORDINGS, _KEPT_BYTES = 16, 1 << 31
_warned: set[object] = set()
_warned_lock = threading.Lock()


class Waveform:
    """Samples in memory."""

    def __init__(self, samples: Any, sample_rate: int | None, name: str) -> None:
        if isinstance(samples, tuple) and len(samples) == 2:
            raise InputError(f"{name} is a pair. Give the samples alone, and their rate as sample_rate.")
        array, self.name = np.asarray(samples), name
        is_audio = array.ndim == 1 or (array.ndim == 2 and 0 < array.shape[1] <= min(len(array), 64))
        if not is_audio or not (array.dtype.kind == "f" or array.dtype == np.int16):
            problem = f"{name} has shape {array.shape} and type {array.dtype}"
            raise InputError(
                f"{problem}. Give a path, floats of shape [samples] or [samples, channels], or features [T, D]."
            )
        if not sample_rate or sample_rate < 1000:
            raise InputError(f"{name} has sample_rate={sample_rate}. Give it in Hz, as in sample_rate=16000.")
        with np.errstate(over="ignore"):
            array = array.astype(np.float32) / (_FULL_SCALE if array.dtype == np.int16 else 1)
        # Absurd samples are refused when they are read, so that a corpus loses only this utterance.
        if (peak := np.abs(array).max(initial=0)) > _LOUDEST and not _is_absurd(array, sample_rate):
            raise InputError(f"{name} reaches {peak:g}, and should be on the scale of ±1. Divide by 32768.")
        self.samples, self.sample_rate = array if array.ndim == 2 else array[:, None], round(sample_rate)
        self.checksum = zlib.crc32(array.tobytes(), self.sample_rate)

    def __repr__(self) -> str:
        return self.name


class FeatureArray(Waveform):
    """Features in memory, `[T, D]`, which stand where samples would."""

    def __init__(self, frames: Any, name: str) -> None:
        self.samples, self.name = checked_matrix(np.asarray(frames), name), name
        self.checksum = zlib.crc32(self.samples.tobytes(), self.samples.shape[1])


# A file, a command that prints one, or samples.
Source = Path | str | Waveform


@dataclasses.dataclass
class _Known:
    """Cached results that take a pass over the whole file, which is too slow to repeat for each segment."""

    lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)
    parts: list[slice] | None = None
    decoded: Decoded | None = None


_known: dict[Hashable, _Known] = {}
_known_lock = threading.Lock()


def name_of(source: Source) -> str:
    return f"the output of `{source}`" if isinstance(source, str) else str(source)


def _format(source: Source) -> tuple[int, int]:
    """The highest sample rate and the most channels of any part, from the headers alone."""
    if isinstance(source, Waveform):
        return source.sample_rate, source.samples.shape[1]
    formats = []
    with _parts(source) as (_, parts, file):
        for part in parts:
            with opened(part, name_of(source), file) as track:
                formats.append(format_of(track))
    return max(rate for rate, _ in formats), max(channels for _, channels in formats)


def sample_rate_of(source: Source) -> int:
    return _format(source)[0]


def channel_count(source: Source) -> int:
    return _format(source)[1]


def duration_of(source: Source) -> float:
    with _open(source) as file:
        return file.frames / file.samplerate


def channel_levels(source: Source) -> ChannelLevels:
    with _open(source) as file:
        levels = ChannelLevels(file.samplerate)
        for first in range(0, file.frames, BLOCK_FRAMES):
            levels.add(file.read(first, min(BLOCK_FRAMES, file.frames - first)))
    return levels


def read_audio(
    source: Source, sample_rate: int, start: float = 0, end: float | None = None, channel: int = ALL_CHANNELS
) -> Float[np.ndarray, " samples"]:
    """Mono float32 samples on the 16-bit scale, from `start` to `end` seconds. Thread-safe."""
    name = name_of(source)
    with _open(source) as file:
        rate, levels = file.samplerate, ChannelLevels(file.samplerate)
        is_mixed = channel < 0 and file.channels > 1

        def plain() -> Iterator[np.ndarray]:
            for _, block in _blocks(file, name, start, end, channel):
                if is_mixed:
                    levels.add(block)
                yield block.mean(1) if is_mixed else block[:, channel if file.channels > 1 else 0]

        samples = _joined(plain(), name, rate, sample_rate)
        if is_mixed and not (kept := levels.kept()).all():
            blocks = _blocks(file, name, start, end, channel)
            samples = _joined(
                (levels.average(block, at, kept) for at, block in blocks), name, rate, sample_rate
            )
    if _is_absurd(samples, sample_rate, _FULL_SCALE):
        problem = f"{name} holds samples that are NaN, infinite or absurdly large"
        raise InputError(f"{problem}. Export it again or remove it.")
    # Different waveforms may have the same name, so their checksums identify them.
    key = source.checksum if isinstance(source, Waveform) else name
    if file.faults:
        _warn_once(key, f"{name} {file.faults[0]}", warn)
    if is_mixed and levels.carry_different_speech():
        problem = f"{name} has channels that carry different speech, and they were averaged"
        remedy = f"Choose one with --channel (data.channel), from 0 to {file.channels - 1}"
        _warn_once((key, "channels"), f"{problem}. {remedy}, or give --channel=each.", warn)
    if rate < sample_rate:
        problem = f"{name} is sampled at {rate} Hz, below the {sample_rate} Hz wanted"
        harm = f"so it has no sound above {rate // 2} Hz and accuracy may suffer"
        _warn_once((rate, sample_rate), f"{problem}, {harm}. Use a model trained at {rate} Hz for those.")
    return samples


@contextlib.contextmanager
def _content(source: Path | str) -> Iterator[tuple[Bytes, Hashable, BinaryIO | None]]:
    """Yields the source's bytes, a cache key that changes when they do, and any file that they are mapped from."""
    with contextlib.ExitStack() as stack:
        try:
            if isinstance(source, str):
                content: Bytes = output_of(source)
            else:
                # A file that has no name keeps FFmpeg from guessing the format by the suffix.
                file = stack.enter_context(open(os.open(source, os.O_RDONLY | _BINARY), "rb", 0))
                try:
                    content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
                except (OSError, ValueError):  # Pipes, empty files and some file systems cannot be mapped.
                    content = file.read()
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", error)
            raise InputError(f"cannot read the audio {source}: {reason}. Check the path.") from error
        if isinstance(content, bytes):
            # Python caches the hash of a bytes object, so a command's output is hashed only once.
            yield content, (len(content), hash(content)), None
        else:
            status = os.fstat(file.fileno())
            # A quick rewrite may leave the timestamps unchanged, so the key includes some of the content.
            version = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
            yield content, (source, version, content[:256], content[-256:]), file


def _known_of(key: Hashable) -> _Known:
    with _known_lock:
        known = _known[key] = _known.pop(key) if key in _known else _Known()
        kept = 0
        for age, (other, entry) in enumerate(reversed(list(_known.items()))):
            kept += entry.decoded.size if entry.decoded else 0
            # The latest two stay whatever their size, since threads may read the end of one and the start of the next.
            if age >= _KEPT_RECORDINGS or (age >= 2 and entry.decoded and kept > _KEPT_BYTES):
                del _known[other]
        return known


@contextlib.contextmanager
def _parts(source: Path | str) -> Iterator[tuple[_Known, Iterable[Bytes], BinaryIO | None]]:
    """Yields what is known of the source, the files that were joined in it, and the open file if it is the only one."""
    name = name_of(source)
    with _content(source) as (content, key, file):
        if not content[:1]:
            raise InputError(f"{name} is empty. Record it again or leave it out.")
        if re.match(rb"(?s)NIST_1A.*law,embedded-shorten", content[:1024]):
            problem = f"{name} is SPHERE with shorten compression of µ-law samples, which jasr cannot read"
            raise InputError(f"{problem}. Convert it with sph2pipe: sph2pipe -f wav IN.sph OUT.wav")
        if file and name.lower().endswith(".raw"):
            raise InputError(f"{name} has no header to give its sample rate. {CONVERT}")
        known = _known_of(key)
        with known.lock:
            spans = known.parts = known.parts or parts_in(content)
        if spans == [slice(0, len(content))]:
            yield known, [content], file
        else:
            yield known, (content[span] for span in spans), None


@contextlib.contextmanager
def _open(source: Source) -> Iterator[Recording]:
    if isinstance(source, Waveform):
        samples = source.samples
        yield Recording(
            *_format(source), len(samples), lambda first, count: samples[first : first + count], []
        )
        return
    with _parts(source) as (known, parts, file):

        def whole() -> Decoded:
            with known.lock:
                known.decoded = known.decoded or decode(parts, name_of(source), file)
                return known.decoded

        if isinstance(parts, list) and not known.decoded and may_be_sought(parts[0]):
            with opened(parts[0], name_of(source), file) as track:
                yield seekable(track, parts[0], whole) or whole().recording
        else:
            yield whole().recording


def _blocks(
    file: Recording, name: str, start: float, end: float | None, channel: int
) -> Iterator[tuple[int, Float[np.ndarray, "frames channels"]]]:
    """Yields each block of the span, after the number of frames that came before it."""
    rate, seconds = file.samplerate, file.frames / file.samplerate
    stop = seconds if end is None else end
    if not file.frames:
        return
    if not 0 <= start < min(stop, seconds) <= stop <= seconds + OVERSHOOT_SECONDS:
        problem = f"{name} lasts {seconds:.2f} s and has no span from {start:g} to {stop:g} s"
        if file.faults:
            raise InputError(f"{problem}. It {file.faults[0]}")
        raise InputError(f"{problem}. Correct the segment's times, which are in seconds.")
    if channel >= file.channels > 1:
        raise InputError(f"{name} has no channel {channel}. Choose one from 0 to {file.channels - 1}.")
    first, most = min(round(start * rate), file.frames), limits.UTTERANCE_HOURS * 3600 * rate
    last = min(round(stop * rate), file.frames)
    if last - first > most:
        problem = f"{name} lasts over {limits.UTTERANCE_HOURS} hours, which is the limit"
        raise InputError(f"{problem}. Cut it into segments.")
    for at in range(first, last, BLOCK_FRAMES):
        if len(block := file.read(at, min(last - at, BLOCK_FRAMES))):
            yield at - first, block


def _joined(
    blocks: Iterable[Float[np.ndarray, " frames"]], name: str, rate: int, sample_rate: int
) -> Float[np.ndarray, " samples"]:
    with np.errstate(invalid="ignore", over="ignore"):
        scaled = (Block(block[:, None] * np.float32(_FULL_SCALE), rate) for block in blocks)
        parts = [block.samples[:, 0] for block in resampled(scaled, sample_rate)]
    if not parts:
        raise InputError(f"{name} holds no samples. Record it again or leave it out.")
    return np.concatenate(parts) if parts[1:] else parts[0]


def _is_absurd(samples: Float[np.ndarray, "samples ..."], rate: float, scale: float = 1) -> bool:
    """Whether any sample is one that no recording could hold. Floats of ±1 are at ±`scale` in `samples`."""
    peak = float(np.maximum(samples.max(initial=0), -samples.min(initial=0))) / scale
    if peak <= _LOUDEST or not peak <= _LARGEST:
        return not peak <= _LARGEST
    # Some programs write floats on the scale of integers, so the peak is judged against the recording's loud sound.
    sizes = np.abs(samples[samples != 0])
    count = 1 + min(round(_LOUD_SECONDS * rate), len(sizes) // 10)
    loud = float(np.partition(sizes, -count)[-count]) / scale
    # On the 16-bit scale, a click may reach full scale however faint the rest is.
    return peak > max(_PEAK_OVER_LOUD * loud, _LOUDEST * _FULL_SCALE if loud >= 1 else 0)


def _warn_once(key: object, message: str, say: Callable[[str], None] = log.warning) -> None:
    with _warned_lock:
        if key in _warned:
            return
        _warned.add(key)
    say(message)
