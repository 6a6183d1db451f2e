"""Decoding a whole file from start to end, for audio in which libsndfile cannot be trusted to seek."""

import itertools
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import soundfile
import soxr
from jaxtyping import Float

from jasr.errors import InputError
from jasr.files.streams import Bytes, Stream, StreamFile, cut_short

BLOCK_FRAMES = 1 << 18
CONVERT = "Convert it to WAV or FLAC, with ffmpeg or sox."
_IN_MEMORY_BYTES = 1 << 25
# The formats that FFmpeg may read. Unrestricted, it would follow playlists to other files and hosts, and take pictures
# and text for video.
_CONTAINERS = "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dts,eac3,flac,flv,"
_CONTAINERS += "loas,matroska,mov,mp3,mpeg,mpegts,ogg,tta,w64,wav,wv"
# Lengths and times are rounded, and may count the codec's padding.
_SLACK_SECONDS = 0.2
# A longer jump in the timestamps is taken for a clock reset, and is not filled with silence.
_LONGEST_GAP_SECONDS = 600


class Block(NamedTuple):
    samples: Float[np.ndarray, "frames channels"]
    rate: int


class Decoded:
    """All of a recording's samples: in memory if they are few, else in a temporary file. Thread-safe."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        self._file, self._lock = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES), threading.Lock()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.faults: list[str] = []
        # (rate, channels, frames) for each run of blocks that have the same rate and number of channels.
        self._runs: list[tuple[int, int, int]] = []
        for (rate, channels), run in itertools.groupby(blocks, lambda b: (b.rate, b.samples.shape[1])):
            size = sum(self._file.write(block.samples.tobytes()) for block in run)
            self._runs.append((rate, channels, size // (4 * channels)))
        self.size = self._file.tell()
        self.samplerate = max((rate for rate, _, _ in self._runs), default=0)
        self.channels = max((channels for _, channels, _ in self._runs), default=0)
        self.frames = sum(frames for _, _, frames in self._runs)

    def read(self, first: int, count: int) -> Float[np.ndarray, "frames channels"]:
        return self._read(4 * self.channels * first, count, self.channels)

    def uniform(self) -> "Decoded":
        """Converts all parts to the highest rate and the most channels of any part, so that nothing is lost."""
        return self if len(self._runs) < 2 else Decoded(self._converted())

    def _read(self, offset: int, count: int, channels: int) -> Float[np.ndarray, "frames channels"]:
        with self._lock:
            self._file.seek(offset)
            return np.frombuffer(self._file.read(4 * channels * count), np.float32).reshape(-1, channels)

    def _converted(self) -> Iterator[Block]:
        offset = 0
        for rate, channels, frames in self._runs:
            resampler = soxr.ResampleStream(rate, self.samplerate, channels)
            for first in range(0, frames, BLOCK_FRAMES):
                samples = self._read(offset, min(BLOCK_FRAMES, frames - first), channels)
                offset += samples.nbytes
                if rate != self.samplerate:
                    samples = resampler.resample_chunk(samples.copy(), last=first + BLOCK_FRAMES >= frames)
                # Added channels hold the mean, so a mono part is in every channel and the average does not change.
                added = samples.mean(1, keepdims=True).repeat(self.channels - channels, 1)
                yield Block(np.hstack([samples, added]), self.samplerate)


def decode(content: Bytes, streams: list[Stream], name: str) -> Decoded:
    faults = [stream.fault for stream in streams if stream.fault]
    blocks = (block for stream in streams for block in _stream_blocks(content, stream, name, faults))
    try:
        decoded = Decoded(block for block in blocks if len(block.samples)).uniform()
    except OSError as error:
        problem = f"cannot keep the decoded samples of {name} in {tempfile.gettempdir()}: {error.strerror}"
        raise InputError(f"{problem}. Set TMPDIR to a folder with more room.") from error
    if not decoded.frames:
        problem = "is damaged and holds no samples" if faults else "holds no samples"
        raise InputError(f"{name} {problem}. Record it again or leave it out.")
    decoded.faults = faults
    return decoded


def unreadable(name: str, reason: str) -> InputError:
    return InputError(
        f"{name} is damaged or is not audio in a known format ({reason.rstrip('.')}). {CONVERT}"
    )


def is_reliable(file: soundfile.SoundFile) -> bool:
    """Whether libsndfile knows the file's length. For an MP3 it only guesses, and stops reading at its guess."""
    return 0 < file.frames < 1 << 35 and not file.subtype.startswith("MPEG")


def _stream_blocks(content: Bytes, stream: Stream, name: str, faults: list[str]) -> Iterator[Block]:
    try:
        file = None if stream.needs_ffmpeg else soundfile.SoundFile(StreamFile(content, stream))
    except soundfile.LibsndfileError:
        file = None
    if file is not None:
        with file:
            if is_reliable(file):
                done = 0
                while len(samples := file.read(BLOCK_FRAMES, "float32", always_2d=True)):
                    done += len(samples)
                    yield Block(samples, file.samplerate)
                if done < file.frames:
                    faults.append(cut_short(done, file.frames, "samples"))
                return
    yield from _ffmpeg_blocks(content, stream, name, faults)


def _ffmpeg_blocks(content: Bytes, stream: Stream, name: str, faults: list[str]) -> Iterator[Block]:
    # Imported here, since PyAV is slow to load and most corpora never need it.
    import av

    options = {"format_whitelist": _CONTAINERS, "protocol_whitelist": "none"}
    # A WAV file reaches FFmpeg only when its header is of no use. PyAV warns of this option for any other format.
    if content[stream.start + 8 : stream.start + 12] == b"WAVE":
        options["ignore_length"] = "1"
    # Before version 19, PyAV fails on tags that are not UTF-8 unless it gets this argument. Later ones refuse it.
    lenient: dict[str, Any] = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
    try:
        with av.open(StreamFile(content, stream), "r", container_options=options, **lenient) as container:
            tracks = [track for track in container.streams.audio if track.codec_context is not None]
            if not tracks:
                raise InputError(
                    f"{name} has no sound track that can be read. Export it again with its sound."
                )
            track = max(tracks, key=lambda track: bool(track.disposition & track.disposition.default))
            if len(tracks) > 1:
                problem = f"has {len(tracks)} sound tracks, and only track {tracks.index(track)} was read"
                faults.append(f"{problem}. Extract another with: ffmpeg -i IN -map 0:a:NUMBER OUT.wav")
            promised, seconds = _promised_seconds(container, track, stream), 0.0
            for block in _track_blocks(container, track, faults):
                seconds += len(block.samples) / block.rate
                yield block
    except (av.FFmpegError, EOFError) as error:
        raise unreadable(name, getattr(error, "strerror", None) or "it ends too soon") from error
    if seconds < promised - _SLACK_SECONDS:
        faults.insert(0, f"has {seconds:.2f} of the {promised:.2f} s that its header promises. Recopy it.")


def _promised_seconds(container: Any, track: Any, stream: Stream) -> float:
    """Returns the duration that the file states, or 0 if FFmpeg could only guess it from the bit rate."""
    kind = container.format.name.partition(",")[0]
    if track.duration and (kind in ("mov", "flac", "wv", "ape", "tta") or stream.states_length):
        return float(track.duration * track.time_base)
    if kind != "matroska":
        return 0
    # Matroska's durations are really end times, so the start is subtracted.
    start = float((track.start_time or 0) * track.time_base)
    try:
        hours, minutes, seconds = map(float, track.metadata.get("DURATION", "").split(":"))
    except ValueError:
        return (container.duration or 0) / 1e6 - start if len(container.streams) == 1 else 0
    return 3600 * hours + 60 * minutes + seconds - start


def _track_blocks(container: Any, track: Any, faults: list[str]) -> Iterator[Block]:
    # In other containers, timestamps only count the samples read so far, and so cannot reveal a gap.
    has_clock = container.format.name.startswith(("matroska", "mov", "mpeg", "flv", "ogg", "flac"))
    due = None
    for frame in _frames(container, track, faults):
        samples, rate = _samples_of(frame), frame.sample_rate
        if has_clock and frame.pts is not None:
            time = float(frame.pts * track.time_base)
            if due is not None and (gap := time - due) > _SLACK_SECONDS:
                faults.append(f"has no sound for {gap:.2f} s after {due:.2f} s. If it is damaged, recopy it.")
                # Fill the gap with silence, so that later words keep their times.
                missing = round(gap * rate) if gap < _LONGEST_GAP_SECONDS else 0
                for first in range(0, missing, BLOCK_FRAMES):
                    yield Block(np.zeros((min(BLOCK_FRAMES, missing - first), samples.shape[1]), "f4"), rate)
            due = time + len(samples) / rate
        yield Block(samples, rate)


def _frames(container: Any, track: Any, faults: list[str]) -> Iterator[Any]:
    import av

    is_damaged = False
    try:
        for packet in container.demux(track):
            # A WAV file is read with no length, so its last packet is short. `streams_in` has checked its size.
            is_damaged |= packet.is_corrupt and container.format.name != "wav"
            try:
                yield from packet.decode()
            except av.FFmpegError:
                is_damaged = True
    # PyAV raises IndexError if a track appears midway.
    except (av.FFmpegError, IndexError):
        is_damaged = True
    if is_damaged:
        faults.append("is damaged or cut short, and some of its sound is missing. Recopy it.")


def _samples_of(frame: Any) -> Float[np.ndarray, "frames channels"]:
    """Converts a PyAV frame to float32 samples on the scale of ±1."""
    channels, kind = frame.layout.nb_channels, frame.format.name.removesuffix("p")
    dtype = np.dtype({"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}[kind])
    if frame.format.is_planar:
        planes = frame.planes[:channels]
        stored = np.stack([np.frombuffer(plane, dtype, frame.samples) for plane in planes], axis=1)
    else:
        stored = np.frombuffer(frame.planes[0], dtype, frame.samples * channels).reshape(-1, channels)
    samples = stored.astype(np.float32)
    if dtype.kind == "f":
        return samples
    return samples / np.float32(2.0 ** (8 * dtype.itemsize - 1)) - np.float32(dtype.kind == "u")
