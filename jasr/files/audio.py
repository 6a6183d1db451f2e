"""The one place where audio is decoded."""

import contextlib
import dataclasses
import io
import mmap
import os
import re
import threading
import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile
import soxr
from jaxtyping import Float

from jasr import limits
from jasr.errors import InputError
from jasr.files.channels import ChannelLevels
from jasr.files.commands import output_of
from jasr.files.decoders import BLOCK_FRAMES, CONVERT, Decoded, decode, is_reliable, unreadable
from jasr.files.reading import ALL_CHANNELS
from jasr.files.streams import SLACK_BYTES, STREAMED_BYTES, Bytes, Stream, cut_short, streams_in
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
# Twice the scale of 32-bit integers. Not far above it, a frame's power overflows float32.
_LARGEST = 2.0**32
# No sound peaks this far above the level that its loudest tenth of a second reaches.
_PEAK_OVER_LOUD, _LOUD_SECONDS = 1000.0, 0.1
# Limits on the cache of recent recordings. A recording's segments tend to be read one after another.
_KEPT_RECORDINGS, _KEPT_BYTES = 16, 1 << 31
# With these codecs, seeking gives different samples than decoding from the start does.
_INEXACT_SEEKS = ("VORBIS", "OPUS")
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
        with np.errstate(over="ignore"):
            array = array.astype(np.float32) / (_FULL_SCALE if array.dtype == np.int16 else 1)
        # Absurd samples are refused when they are read, so that a corpus loses only this utterance.
        if (peak := np.abs(array).max(initial=0)) > _LOUDEST and not _is_absurd(array, sample_rate):
            raise InputError(f"{name} reaches {peak:g}, and should be on the scale of ±1. Divide by 32768.")
        file = io.BytesIO()
        soundfile.write(file, array, round(sample_rate), "FLOAT", format="WAV")
        # The checksum covers only the samples and their rate, because the WAV header holds the time of writing.
        self.content, self.checksum = file.getvalue(), zlib.crc32(array.tobytes(), round(sample_rate))

    def __repr__(self) -> str:
        return self.name


# A file, a command that prints one, or samples.
Source = Path | str | Waveform


class _Recording(NamedTuple):
    samplerate: int
    channels: int
    frames: int
    # Called as `read(first_frame, count)`.
    read: Callable[[int, int], Float[np.ndarray, "frames channels"]]
    faults: list[str]


@dataclasses.dataclass
class _Known:
    """Cached results that take a pass over the whole file, which is too slow to repeat for each segment."""

    lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)
    streams: list[Stream] | None = None
    decoded: Decoded | None = None


_known: dict[Hashable, _Known] = {}
_known_lock = threading.Lock()


def name_of(source: Source) -> str:
    return f"the output of `{source}`" if isinstance(source, str) else str(source)


def sample_rate_of(source: Source) -> int:
    with _open(source, header_only=True) as file:
        return int(file.samplerate)


def channel_count(source: Source) -> int:
    with _open(source, header_only=True) as file:
        return int(file.channels)


def duration_of(source: Source) -> float:
    with _open(source, header_only=True) as file:
        return file.frames / file.samplerate


def read_audio(
    source: Source, sample_rate: int, start: float = 0, end: float | None = None, channel: int = ALL_CHANNELS
) -> Float[np.ndarray, " samples"]:
    """Mono float32 samples on the 16-bit scale, from `start` to `end` seconds. Thread-safe."""
    name = name_of(source)
    with _open(source) as file:
        rate, levels = file.samplerate, ChannelLevels(file.samplerate)
        is_mixed = channel < 0 and file.channels > 1

        def plain() -> Iterator[Float[np.ndarray, " frames"]]:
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


def _content(source: Source) -> tuple[Bytes, Hashable]:
    """Returns the source's bytes, memory-mapped for a file, and a cache key that changes when the bytes do."""
    if isinstance(source, Waveform):
        return source.content, (source.checksum, len(source.content))
    if isinstance(source, str):
        # Python caches the hash of a bytes object, so each output is hashed only once.
        return (output := output_of(source)), (len(output), hash(output))
    try:
        # Python opens the file, because libsndfile reports every failure to open one as just "System error".
        with source.open("rb") as file:
            status = os.fstat(file.fileno())
            key = (source, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
            # Pipes, empty files and some file systems cannot be mapped.
            with contextlib.suppress(OSError, ValueError):
                mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
                # A quick rewrite may leave the timestamps unchanged, so the key includes some of the content.
                return mapped, (key, mapped[:256], mapped[-256:])
            return (output := file.read()), (len(output), hash(output))
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"cannot read the audio {source}: {reason}. Check the path.") from error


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
def _open(source: Source, header_only: bool = False) -> Iterator[_Recording]:
    (content, key), name = _content(source), name_of(source)
    head = content[:1024]
    if not head:
        raise InputError(f"{name} is empty. Record it again or leave it out.")
    if head.startswith(b"NIST_1A") and b"shorten" in head:
        problem = f"{name} is SPHERE with shorten compression, which jasr cannot read"
        raise InputError(f"{problem}. Convert it with sph2pipe: sph2pipe -f wav IN.sph OUT.wav")
    if isinstance(source, Path) and source.suffix.lower() == ".raw" and isinstance(content, mmap.mmap):
        raise InputError(f"{name} has no header to give its sample rate. {CONVERT}")
    known = _known_of(key)
    try:
        with known.lock:
            streams = known.streams = known.streams or streams_in(content)
            file = None if known.decoded else _open_plain(source, content, streams, header_only)
            if file is None:
                known.decoded = known.decoded or decode(content, streams, name)
        if file is not None:
            with file:
                yield _plain_recording(file, streams[0].fault or _header_fault(file, head))
        elif whole := known.decoded:
            yield _Recording(whole.samplerate, whole.channels, whole.frames, whole.read, whole.faults)
    except soundfile.LibsndfileError as error:
        raise unreadable(name, error.error_string) from error


def _open_plain(
    source: Source, content: Bytes, streams: list[Stream], header_only: bool
) -> soundfile.SoundFile | None:
    """Opens the file with libsndfile, or returns None if it must be decoded whole for lack of reliable seeking."""
    if len(streams) > 1 or streams[0].needs_ffmpeg or streams[0].repairs:
        return None
    try:
        if isinstance(content, bytes):
            file = soundfile.SoundFile(io.BytesIO(content))
        else:
            file = soundfile.SoundFile(str(source) if os.name == "nt" else os.fsencode(str(source)))
    except soundfile.LibsndfileError:
        return None
    if is_reliable(file) and file.seekable() and (header_only or file.subtype not in _INEXACT_SEEKS):
        return file
    file.close()
    return None


def _plain_recording(file: soundfile.SoundFile, fault: str) -> _Recording:
    position = 0

    def read(first: int, count: int) -> Float[np.ndarray, "frames channels"]:
        nonlocal position
        if first != position:
            file.seek(first)
        block = file.read(count, "float32", always_2d=True)
        position = first + len(block)
        return block

    return _Recording(file.samplerate, file.channels, file.frames, read, [fault] if fault else [])


def _header_fault(file: soundfile.SoundFile, head: bytes) -> str:
    """Returns a warning if the file is truncated. libsndfile reads such a file without error, and at most logs it."""
    if file.format == "NIST" and (count := re.search(rb"sample_count -i (\d+)", head)):
        # Some corpora count the samples of all channels.
        is_whole = int(count[1]) <= file.frames or int(count[1]) == file.frames * file.channels
        return "" if is_whole else cut_short(file.frames, int(count[1]), "samples")
    sizes = re.findall(
        r"(?im)^\s*(?:data|data size|riff|riff size)\s*: (\d+) \(should be (\d+)\)", file.extra_info
    )
    # `streams_in` has already checked the sizes in a RIFF WAV file.
    for promised, held in sizes if file.format not in ("WAV", "WAVEX") or head[:4] != b"RIFF" else []:
        if int(held) + SLACK_BYTES < int(promised) < STREAMED_BYTES:
            return cut_short(int(held), int(promised))
    return ""


def _blocks(
    file: _Recording, name: str, start: float, end: float | None, channel: int
) -> Iterator[tuple[int, Float[np.ndarray, "frames channels"]]]:
    """Yields each block of the span, after the number of frames that came before it."""
    rate, seconds = file.samplerate, file.frames / file.samplerate
    stop = seconds if end is None else end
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
    at = first
    while at < last:
        if not len(block := file.read(at, min(last - at, BLOCK_FRAMES))):
            file.faults.append(cut_short(at, file.frames, "samples"))
            return
        yield at - first, block
        at += len(block)


def _joined(
    blocks: Iterable[Float[np.ndarray, " frames"]], name: str, rate: int, sample_rate: int
) -> Float[np.ndarray, " samples"]:
    # Resampling block by block means that a long recording is never all in memory at its original rate.
    resampler = None if rate == sample_rate else soxr.ResampleStream(rate, sample_rate, 1)
    with np.errstate(invalid="ignore", over="ignore"):
        scaled = (block * np.float32(_FULL_SCALE) for block in blocks)
        parts = list(map(resampler.resample_chunk, scaled) if resampler else scaled)
    if not parts:
        raise InputError(f"{name} holds no samples. Record it again or leave it out.")
    if resampler:
        parts.append(resampler.resample_chunk(np.zeros(0, np.float32), last=True))
    return np.concatenate(parts)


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
