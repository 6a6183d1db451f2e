"""Opening audio with PyAV, and what it gets wrong about files that were joined or never finished."""

import contextlib
import io
import mmap
import re
from collections.abc import Iterator
from typing import Any, BinaryIO

from jasr.errors import InputError

Bytes = bytes | mmap.mmap

CONVERT = "Convert it to WAV or FLAC, with ffmpeg or sox."
DAMAGED = "is damaged or cut short, and some of its sound is missing. Recopy it."
# Formats whose samples lie in one run of bytes.
CONTIGUOUS = ("aiff", "au", "caf", "nistsphere", "w64", "wav")
# Unrestricted, FFmpeg would follow playlists to other files and hosts, and take pictures and text for video.
_FORMATS = (
    "aac ac3 amr ape asf avi avr dts eac3 epaf flac flv iff ircam loas matroska mov mp3 mpeg mpegts ogg pvf"
)
_OPTIONS = {
    "format_whitelist": ",".join([*CONTIGUOUS, *_FORMATS.split(), "shn", "tta", "voc", "wv"]),
    "protocol_whitelist": "none",
}
# Naming the commonest formats saves a third of the time to open a file.
_KINDS = {b"fLaC": "flac", b"OggS": "ogg"}
# FFmpeg would search a WAV file for surround sound, which takes ten times as long as reading a sentence.
_NO_PROBING = {"probesize": "2048", "analyzeduration": "1"}
# A program that writes to a pipe cannot know the length, so its header claims nothing or nearly the largest size.
_STREAMED_BYTES = 0x7F000000
# FFmpeg refuses the headers that it writes to a pipe itself, for AIFF, Wave64 and RF64, so they get a large size.
_UNSET_SIZES = {
    rb"\AFORM.{4}(AIF.*?SSND)\0\0\0[\0-\x08]": b"FORM\x7f\xff\0\0\\1\x7f\0\0\0",
    rb"\A(riff.{12}).{8}(wave.*?data.{12})\xff{7}\x7f": b"\\1\0\0\0\0\0\2\0\0\\2\0\0\0\0\0\1\0\0",
    rb"\A(RF64.{24})\0{8}": b"\\1\0\0\0\0\0\1\0\0",
}
# Writers pad and round, so a header's length may be off by this much although no sound is lost.
_SLACK_BYTES = 1024
_ID3 = rb"ID3[\2-\4]\0[\0\x10\x20\x40\x80\xc0][\0-\x7f]{4}"
# The silent first frame in which an MP3 encoder gives its padding and the number of frames.
_XING = rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]..(?:..)?\0{9,32}(?:Xing|Info)\0\0\0"
# How files begin, each with the number of bytes that precede its mark.
_MARKS = {
    re.compile(mark, re.DOTALL): lead
    for mark, lead in (
        (rb"RIFF.{4}WAVE[ -~]{4}", 0),
        (rb"RF64.{4}WAVEds64", 0),
        (rb"riff\x2e\x91\xcf\x11.{16}wave", 0),
        (rb"FORM.{4}AIF[FC][ -~]{4}", 0),
        (rb"NIST_1A\n +\d+\n", 0),
        (rb"\.snd\0\0.{6}\0\0\0[\x01-\x1b]\0.{3}\0\0\0", 0),
        (rb"caff\0\x01\0\0desc", 0),
        (rb"0&\xb2u\x8ef\xcf\x11\xa6\xd9\0\xaa\0b\xcel", 0),  # ASF, which holds WMA.
        (rb"fLaC[\0\x80]\0\0\x22", 0),
        (rb"OggS\0\x02.{21}(?:.{0,282}?OggS\0\x02)*", 0),
        (rb"\x1a\x45\xdf\xa3.{1,40}?(?:webm|matroska)", 0),
        (rb"ftyp(?<=\0\0\0.ftyp)[ -~]{4}", 4),
    )
}


def cut_short(held: int, promised: int, unit: str) -> str:
    return f"has {held} of the {promised} {unit} that its header promises. Recopy it."


def _after_tags(content: Bytes, place: int) -> int:
    while re.match(_ID3, tag := content[place : place + 10]):
        place += sum(byte << 7 * power for power, byte in enumerate(tag[:5:-1])) + (20 if tag[5] & 16 else 10)
    return place


def parts_in(content: Bytes) -> list[slice]:
    """The files that were joined to make `content`. FFmpeg would stop after the first, or take a header for sound."""
    starts = [start := _after_tags(content, 0)]
    if content[:4] == b"RIFF" and int.from_bytes(content[4:8], "little") + 8 == len(content):
        return [slice(0, len(content))]
    for mark, lead in _MARKS.items():
        if mark.match(content, start + lead):
            starts = [found.start() - lead for found in mark.finditer(content, start)]
    if re.match(rb"\xff[\xe2-\xe7\xf2-\xf7\xfa-\xff]", content[start : start + 2]):
        for mark in re.compile(_XING, re.DOTALL), re.compile(_ID3):
            starts = sorted([*starts, *(found.start() for found in mark.finditer(content, start + 1))])
    parts = (
        slice(_after_tags(content, first), end) for first, end in zip(starts, [*starts[1:], len(content)])
    )
    return [part for part in parts if part.start < part.stop] or [slice(0, len(content))]


def states_length(part: Bytes) -> bool:
    """Whether an MP3 says how long it is. Otherwise FFmpeg's figure is a guess."""
    return bool(re.compile(_XING, re.DOTALL).match(part))


@contextlib.contextmanager
def opened(part: Bytes, name: str, file: BinaryIO | None = None, **options: str) -> Iterator[Any]:
    """Yields the default sound track of `part`, which is read from `file` if that holds the same bytes."""
    # Imported here, since PyAV is slow to load and some commands read no audio.
    import av

    head = part[:4096]
    for unset, large in _UNSET_SIZES.items():
        head = re.sub(unset, large, head, count=1, flags=re.DOTALL)
    if head != part[:4096]:
        part, file = head + part[4096:], None
    kind = "wav" if part[8:12] == b"WAVE" else _KINDS.get(part[:4])
    if kind == "wav" and re.match(rb"(?s).{12}fmt .{4}[\x38\x40]\0", head):
        problem = f"{name} is coded in G.721 or NMS ADPCM, which FFmpeg decodes wrongly"
        raise InputError(f"{problem}. Convert it with libsndfile: sndfile-convert -pcm16 IN.wav OUT.wav")
    options |= _OPTIONS | (_NO_PROBING if kind == "wav" else {})
    # Before version 19, PyAV fails on tags that are not UTF-8 unless it gets this argument. Later ones refuse it.
    lenient: dict[str, Any] = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
    (file := file or io.BytesIO(part)).seek(0)
    try:
        with av.open(file, "r", kind, container_options=options, **lenient) as container:
            tracks = [
                track
                for track in container.streams.audio
                if track.codec_context and track.codec_context.layout.nb_channels
            ]
            if not tracks:
                raise InputError(
                    f"{name} has no sound track that can be read. Export it again with its sound."
                )
            track = max(tracks, key=lambda track: bool(track.disposition & track.disposition.default))
            track.codec_context.thread_count = 1  # Starting threads takes longer than decoding a sentence.
            yield track
    except (av.FFmpegError, EOFError, OSError) as error:
        reason = getattr(error, "strerror", None) or "it ends too soon"
        raise InputError(
            f"{name} is damaged or is not audio in a known format ({reason}). {CONVERT}"
        ) from error


def _is_metadata(part: Bytes, place: int) -> bool:
    """Whether nothing but chunks, tags and zeros follows `place`."""
    while len(part) - (place := _after_tags(part, place)) > _SLACK_BYTES:
        # Not every writer pads a chunk to an even size.
        place += part[place] == 0
        size = int.from_bytes(
            part[place + 4 : place + 8], "big" if part[:4] in (b"FORM", b"RIFX") else "little"
        )
        if not re.match(rb"[A-Za-z_(][\w ()]{3}", part[place : place + 4]) or place + size > len(part):
            return bool(re.compile(rb"\0*(?:APETAGEX.*|TAG.{125})?", re.DOTALL).fullmatch(part, place))
        place += 8 + size
    return True


def sound_bytes(part: Bytes, first: int, claimed: int) -> tuple[int, list[str]]:
    """How many bytes of sound start at `first`, where the header claims `claimed`, and any warning about that."""
    held = len(part) - first
    if held < claimed:
        return held, [cut_short(held, claimed, "bytes")] * (
            held + _SLACK_BYTES < claimed < _STREAMED_BYTES - 8
        )
    if claimed and (part[:4] in (b"riff", b"caff") or _is_metadata(part, first + claimed)):
        return claimed, []
    for tag in re.compile(rb"(?s)(?=(?:LIST|id3 |ID3 )(.{4}))").finditer(part, max(first, len(part) - 65536)):
        if 0 <= len(part) - tag.start() - 8 - int.from_bytes(tag[1], "little") <= 1:
            held = tag.start() - first
    problem = f"has {held} bytes of sound where its header says {claimed}. All were read: check how it ends."
    return held, [problem] * bool(claimed)


def is_cut_ogg(part: Bytes) -> bool:
    """FFmpeg is silent about an Ogg file whose last page is incomplete, or does not end the stream."""
    page = part[part.rfind(b"OggS\0") :].ljust(27, b"\xff")
    return not page[5] & 4 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]])
