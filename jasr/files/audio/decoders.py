"""Decoding audio with PyAV: any span of plain samples or of FLAC, and other codecs from start to end."""

import contextlib
import itertools
import re
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import soxr
from jaxtyping import Float

from jasr import limits
from jasr.errors import InputError
from jasr.files.audio.containers import (
    CONTIGUOUS,
    DAMAGED,
    Bytes,
    is_cut_ogg,
    opened,
    sound_bytes,
    states_length,
)

Samples = Float[np.ndarray, "frames channels"]

BLOCK_FRAMES = 1 << 18
_IN_MEMORY_BYTES = 1 << 25
# A smaller FLAC file is decoded whole, which is faster than checking its length by a seek.
_LEAST_SOUGHT_BYTES = 1 << 20
# Lengths and times are rounded, and may count the codec's padding.
_SLACK_SECONDS = 0.2
# Sound that falls this far behind its timestamps has a gap. Those of a live recording jitter by less.
_LEAST_GAP_SECONDS = 0.1
# A longer jump in the timestamps of a broadcast is taken for a clock reset, and is not filled with silence.
_LONGEST_GAP_SECONDS = 600
_OPUS_RATES = (8000, 12000, 16000, 24000, 48000)


class Recording(NamedTuple):
    """`read(first_frame, count)` gives samples on the scale of ±1. The `faults` are worded to follow a file's name."""

    samplerate: int
    channels: int
    frames: int
    read: Callable[[int, int], Samples]
    faults: list[str]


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
        for (rate, channels), run in itertools.groupby(blocks, _format_of_block):
            size = sum(self._file.write(block.samples.tobytes()) for block in run)
            self._runs.append((rate, channels, size // (4 * channels)))
        self.size = self._file.tell()
        self.samplerate = max((rate for rate, _, _ in self._runs), default=0)
        self.channels = max((channels for _, channels, _ in self._runs), default=0)
        self.frames = sum(frames for _, _, frames in self._runs)

    @property
    def recording(self) -> Recording:
        return Recording(self.samplerate, self.channels, self.frames, self.read, self.faults)

    def read(self, first: int, count: int) -> Float[np.ndarray, "frames channels"]:
        return self._read(4 * self.channels * first, count, self.channels)

    def uniform(self) -> "Decoded":
        """Converts all parts to the highest rate and the most channels of any part, so that nothing is lost."""
        return self if len(self._runs) < 2 else Decoded(resampled(self._widened(), self.samplerate))

    def _read(self, offset: int, count: int, channels: int) -> Float[np.ndarray, "frames channels"]:
        with self._lock:
            self._file.seek(offset)
            return np.frombuffer(self._file.read(4 * channels * count), np.float32).reshape(-1, channels)

    def _widened(self) -> Iterator[Block]:
        offset = 0
        for rate, channels, frames in self._runs:
            for first in range(0, frames, BLOCK_FRAMES):
                samples = self._read(offset, min(BLOCK_FRAMES, frames - first), channels)
                offset += samples.nbytes
                # Added channels hold the mean, so a mono part is in every channel and the average does not change.
                added = samples.mean(1, keepdims=True).repeat(self.channels - channels, 1)
                yield Block(np.hstack([samples, added]), rate)


def format_of(track: Any) -> tuple[int, int]:
    """The sample rate and the number of channels. Opus always decodes to 48 kHz, but notes the original rate."""
    codec = track.codec_context
    rate, header = codec.sample_rate, codec.extradata or b""
    if header.startswith(b"OpusHead") and (original := int.from_bytes(header[12:16], "little")):
        rate = min((each for each in _OPUS_RATES if each >= original), default=rate)
    return rate, codec.layout.nb_channels


def may_be_sought(part: Bytes) -> bool:
    """A quick look, which saves opening other files twice."""
    is_long_flac = part[:4] == b"fLaC" and len(part) >= _LEAST_SOUGHT_BYTES
    return is_long_flac or part[:4] in (
        b"RIFF",
        b"RIFX",
        b"RF64",
        b"riff",
        b"FORM",
        b".snd",
        b"caff",
        b"NIST",
    )


def seekable(track: Any, part: Bytes, whole: Callable[[], Decoded]) -> Recording | None:
    """Returns a reader of spans, if they can be read with the very samples that they have in the whole file."""
    is_flac = track.container.format.name == "flac" and track.duration
    return _flac(track, whole) if is_flac else _plain_samples(track, part)


def _extent(track: Any, part: Bytes, width: int) -> tuple[int, int, int, list[str]]:
    """The first byte of sound, the number of bytes that the header claims and that there are, and any warning."""
    if (first := next(track.container.demux(track)).pos) is None:
        return 0, 0, 0, []
    claimed = (track.duration or 0) * width
    # Where these claim more than the file holds, FFmpeg hides the claim.
    if part[:4] == b"RIFF":
        claimed = int.from_bytes(part[first - 4 : first], "little")
    elif part[:4] == b"riff":
        claimed = int.from_bytes(part[first - 8 : first], "little") - 24
    elif part[:4] == b"caff":
        claimed = int.from_bytes(part[first - 12 : first - 4]) - 4
    # Some corpora in SPHERE count the samples of all channels.
    elif part[:4] == b"NIST" and claimed == (len(part) - first) * format_of(track)[1]:
        claimed = 0
    return first, claimed, *sound_bytes(part, first, claimed)


def _plain_samples(track: Any, part: Bytes) -> Recording | None:
    import av

    codec, (rate, channels) = track.codec_context, format_of(track)
    if track.container.format.name not in CONTIGUOUS or not re.fullmatch(r"pcm_[^_]+", codec.name):
        return None
    # FFmpeg takes RIFX for little-endian, and 24 bits in 32 for the floats of one old editor.
    name = re.sub("le$", "be", codec.name) if part[:4] == b"RIFX" else codec.name
    name = "pcm_s32le" if name == "pcm_f24le" and re.search(rb"(?s)fmt .{4}\xfe\xff", part[:4096]) else name
    width = (
        channels
        * (32 if name[4] == "f" and "64" not in name else int("".join(filter(str.isdigit, name)) or 8))
        // 8
    )
    start, _, size, faults = _extent(track, part, width)
    if name != codec.name:
        mended: Any = av.CodecContext.create(name, "r")
        mended.sample_rate, mended.layout, codec = rate, codec.layout, mended

    def read(first: int, count: int) -> Samples:
        packet = av.Packet(part[start + first * width : start + (first + count) * width])
        return _samples_of(*codec.decode(packet))

    return Recording(rate, channels, size // width, read, faults)


def _flac(track: Any, whole: Callable[[], Decoded]) -> Recording:
    """FFmpeg's seeks may fail, and the header's length may be wrong. The `whole` file is then decoded."""
    import av

    faults, pending, failed = list[str](), list[tuple[int, Samples]](), list[Decoded]()
    frames: Iterator[Any] = iter(())

    def sought(first: int, count: int) -> Samples | None:
        nonlocal frames
        if not pending or not pending[-1][0] <= first <= pending[-1][0] + len(pending[-1][1]):
            track.container.seek(first, stream=track)
            frames, pending[:] = _frames(track, []), []
        del pending[:-1]
        while not pending or pending[-1][0] + len(pending[-1][1]) < first + count:
            if (frame := next(frames, None)) is None or frame.pts is None:
                return None
            pending.append((frame.pts, _samples_of(frame)))
        start, samples = pending[0][0], np.concatenate([samples for _, samples in pending])
        is_whole = start <= first and pending[-1][0] + len(pending[-1][1]) == start + len(samples)
        return samples[first - start :][:count] if is_whole else None

    def read(first: int, count: int) -> Samples:
        with contextlib.suppress(av.FFmpegError):
            if not failed and (samples := sought(first, count)) is not None:
                return samples
        failed.append(whole())
        faults.extend(failed[0].faults)
        return failed[0].read(first, count)

    read(track.duration - 1, 1)
    if failed or pending[-1][0] + len(pending[-1][1]) > track.duration or next(frames, None):
        return whole().recording
    pending.clear()
    return Recording(*format_of(track), track.duration, read, faults)


def decode(parts: Iterable[Bytes], name: str, file: BinaryIO | None) -> Decoded:
    """Decodes files that follow one another. `file` holds the same bytes, if there is only one."""
    faults = list[str]()
    blocks = (block for part in parts for block in _part_blocks(part, name, file, faults))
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


def _part_blocks(part: Bytes, name: str, file: BinaryIO | None, faults: list[str]) -> Iterator[Block]:
    options = {}
    if part[:4] == b"RIFF" and part[8:12] == b"WAVE":
        with opened(part, name, file) as track:
            _, claimed, size, found = _extent(track, part, 0)
        faults += found
        options = {"ignore_length": "1"} if size > claimed else {}
    with opened(part, name, file, **options) as track:
        container, (rate, channels) = track.container, format_of(track)
        if plain := _plain_samples(track, part):
            faults += plain.faults
            for first in range(0, plain.frames, BLOCK_FRAMES):
                yield Block(plain.read(first, min(BLOCK_FRAMES, plain.frames - first)), rate)
            return
        if len(tracks := list(container.streams.audio)) > 1:
            problem = f"has {len(tracks)} sound tracks, and only track {tracks.index(track)} was read"
            faults.append(f"{problem}. Extract another with: ffmpeg -i IN -map 0:a:NUMBER OUT.wav")
        faults += [DAMAGED] * (container.format.name == "ogg" and is_cut_ogg(part))
        if (container.format.name, track.codec_context.name) == ("caf", "alac"):
            # FFmpeg would trim the padding of a last packet that has none.
            track.codec_context.options = {"flags2": "+skip_manual"}
        promised, seconds = _promised_seconds(track, part), 0.0
        blocks = _on_the_clock(track, faults)
        is_opus = track.codec_context.name.endswith("opus")
        for block in resampled(blocks, rate) if is_opus else blocks:
            seconds += len(block.samples) / block.rate
            yield block
        # FFmpeg trims a few milliseconds too many from a Vorbis stream of a single page.
        if (
            track.codec_context.name == "vorbis"
            and container.format.name == "ogg"
            and 0 < promised - seconds < 0.07
        ):
            yield Block(np.zeros((round((promised - seconds) * rate), channels), np.float32), rate)
    if seconds < promised - _SLACK_SECONDS:
        faults.insert(0, f"has {seconds:.2f} of the {promised:.2f} s that its header promises. Recopy it.")


def resampled(blocks: Iterable[Block], rate: int) -> Iterator[Block]:
    """Resamples block by block, so that a long recording is never all in memory at its original rate."""
    for (given, channels), run in itertools.groupby(blocks, _format_of_block):
        if given == rate:
            yield from run
            continue
        stream = soxr.ResampleStream(given, rate, channels)
        yield from (
            Block(stream.resample_chunk(np.require(block.samples, None, ["C", "W"])), rate) for block in run
        )
        yield Block(stream.resample_chunk(np.zeros((0, channels), np.float32), last=True), rate)


def _format_of_block(block: Block) -> tuple[int, int]:
    return block.rate, block.samples.shape[1]


def _promised_seconds(track: Any, part: Bytes) -> float:
    """Returns the duration that the file states, or 0 if FFmpeg could only guess it from the bit rate."""
    kind = (container := track.container).format.name.partition(",")[0]
    if track.duration and (
        kind in ("mov", "flac", "wv", "ape", "tta", "ogg", "avi", "nistsphere") or states_length(part)
    ):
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


def _on_the_clock(track: Any, faults: list[str]) -> Iterator[Block]:
    """Decodes the track, with silence wherever it starts after the picture or has a gap, to keep its times."""
    import av

    container, queue = track.container, av.AudioFifo()
    # In other containers, timestamps only count the samples read so far, and so cannot reveal a gap.
    has_clock = container.format.name.startswith(
        ("matroska", "mov", "mpeg", "flv", "ogg", "flac", "avi", "asf")
    )
    is_video = any(not each.disposition & each.disposition.attached_pic for each in container.streams.video)
    never_resets = is_video and container.format.name.startswith(("matroska", "mov"))
    longest = 3600 * limits.UTTERANCE_HOURS if never_resets else _LONGEST_GAP_SECONDS
    due = max(container.start_time or 0, 0) / 1e6 if is_video else None
    unit = float(track.time_base)
    layout = None

    def queued() -> Iterator[Block]:
        if frame := queue.read():
            yield Block(_samples_of(frame), frame.sample_rate)

    for frame in _frames(track, faults):
        rate, is_first = frame.sample_rate, layout is None
        if (
            layout != (layout := (rate, frame.layout.nb_channels, frame.format.name))
            or queue.samples >= BLOCK_FRAMES
        ):
            yield from queued()
            queue = av.AudioFifo()
        if has_clock and frame.pts is not None:
            time = frame.pts * unit
            gap = 0 if due is None else time - due
            if gap > _SLACK_SECONDS and not is_first:
                faults.append(f"has no sound for {gap:.2f} s after {due:.2f} s. If it is damaged, recopy it.")
            missing = round(gap * rate) if (0.002 if is_first else _LEAST_GAP_SECONDS) < gap < longest else 0
            for first in range(0, missing, BLOCK_FRAMES):
                yield from queued()
                yield Block(np.zeros((min(BLOCK_FRAMES, missing - first), layout[1]), np.float32), rate)
            due = time if due is None or missing or abs(gap) > 1 else due
        due, frame.pts = None if due is None else due + frame.samples / rate, None
        queue.write(frame)
    yield from queued()


def _frames(track: Any, faults: list[str]) -> Iterator[Any]:
    import av

    # The size of a WAV file has been checked. It may be read with no length, and its last packet is then short.
    may_be_short = track.container.format.name == "wav"
    try:
        for packet in track.container.demux(track):
            if packet.is_corrupt and not may_be_short:
                faults.append(DAMAGED)
            try:
                yield from packet.decode()
            except av.FFmpegError:
                # FFmpeg gives its decoder the tags of an MP3 file too, and the byte that pads a WAV file.
                is_extra = re.match(rb"(?s)ID3|TAG|APETAGEX|LYRICSBEGIN|.?\Z|\0+\Z", bytes(packet))
                faults += [DAMAGED] * (not is_extra)
    # PyAV raises IndexError if a track appears midway.
    except (av.FFmpegError, IndexError):
        faults.append(DAMAGED)


def _samples_of(frame: Any) -> Float[np.ndarray, "frames channels"]:
    """Converts a PyAV frame to float32 samples on the scale of ±1."""
    channels, kind = frame.layout.nb_channels, frame.format.name.removesuffix("p")
    dtype = np.dtype({"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}[kind])
    if frame.format.is_planar:
        planes = frame.planes[:channels]
        stored = np.stack([np.frombuffer(plane, dtype, frame.samples) for plane in planes], axis=1)
    else:
        stored = np.frombuffer(frame.planes[0], dtype, frame.samples * channels).reshape(-1, channels)
    if dtype.kind == "f":
        return stored.astype(np.float32)
    samples = np.multiply(stored, 2.0 ** (1 - 8 * dtype.itemsize), dtype=np.float32)
    return samples - 1 if dtype.kind == "u" else samples
