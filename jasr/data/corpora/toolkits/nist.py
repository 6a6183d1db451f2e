"""NIST's files for scoring: segments with their words (STM), and words with their times (CTM)."""

import collections
import dataclasses
import itertools
import math
import re
from pathlib import Path

import numpy as np

from jasr.errors import InputError
from jasr.files.timed.spans import Span
from jasr.scoring.alternations import CLOSE, NOTHING, OPEN, OR
from jasr.scoring.transcripts import Segment, Track

Lines = list[tuple[int, str]]

COMMENT_MARKS = (";;", "**")
_IGNORED = "ignore_time_segment_in_scoring"
_ALTERNATION_MARKS = {"<ALT_BEGIN>": OPEN, "<ALT>": OR, "<ALT_END>": CLOSE}
_CTM_FORM, _STM_FORM = "recording channel start duration word", "recording channel speaker start end words"
# If the file's name does not give its format, only decimal points distinguish times from numbers in `id words`.
_TIMES = r"(\d*\.\d+\s+[\d.]+|\d+\s+\d*\.\d+|\*\s+\*)"
_LINES = {
    "ctm": re.compile(rf"(\S+\s+){{2}}{_TIMES}(\s+\S+){{1,4}}"),
    "stm": re.compile(rf"(\S+\s+){{3}}{_TIMES}(\s.*)?"),
}


def timed_format(path: Path, lines: Lines) -> str | None:
    """Detects an STM or CTM file by its suffix, by Kaldi's names `stm` and `ctm`, or else by its lines."""
    if (name := path.name.lower().removesuffix(".gz").rpartition(".")[2]) in _LINES:
        return name
    fitting = (name for name, form in _LINES.items() if all(form.fullmatch(line) for _, line in lines))
    return next(fitting, None) if lines else None


def _two_times(fields: list[str], place: str, form: str) -> tuple[float, float]:
    try:
        first, second = map(float, fields)
    except ValueError:
        first = second = math.nan
    if not math.isfinite(first + second):
        raise InputError(f"{place}: the line lacks its times in seconds. Write `{form}`.")
    return first, second


def _track_name(fields: list[str]) -> str:
    return " ".join(fields[:2]).lower()


def stm_segment(fields: list[str], place: str) -> tuple[str, float, float, list[str] | None]:
    """A line's name, its times, and its words, which are None if the segment is to be ignored."""
    start, end = _two_times(fields[3:5], place, _STM_FORM)
    if end < start:
        raise InputError(f"{place}: the segment ends before it starts. Write `{_STM_FORM}`.")
    words = fields[5 + (len(fields) > 5 and fields[5].startswith("<")) :]
    return (
        "-".join(fields[:2] + fields[3:5]),
        start,
        end,
        None if _IGNORED in " ".join(words).lower() else words,
    )


def read_stm(lines: Lines, path: Path) -> dict[str, tuple[str, ...]]:
    """The segments that are scored, each named `recording-channel-start-end`."""
    tracks = collections.defaultdict(list)
    for number, line in lines:
        fields, place = line.split(), f"{path}:{number}"
        key, start, end, words = stm_segment(fields, place)
        tracks[_track_name(fields)].append((start, end, place, key, words))
    segments, uses = dict[str, tuple[str, ...]](), collections.Counter[str]()
    for track, rows in tracks.items():
        rows.sort(key=lambda row: row[0])
        since = -math.inf
        for index, (_, end, place, key, words) in enumerate(rows, 1):
            # A word belongs to the first segment that ends after the word's midpoint, or else to the last segment.
            # sclite keeps these ends in single precision, which decides the words whose midpoint is exactly on one.
            until = max(since, float(np.float32(end))) if index < len(rows) else math.inf
            if words is not None:
                uses[key] += 1
                key += f"({uses[key]})" * (uses[key] > 1)
                segments[key] = Segment.at(place, words, track=track, since=since, until=until)
            since = until
    return segments


@dataclasses.dataclass
class _TimedWord:
    """A word, or a whole alternation. The latest midpoint of its words decides which segment it belongs to."""

    place: str
    recording: str
    words: list[str] = dataclasses.field(default_factory=list)
    start: float = math.inf
    middle: float = -math.inf
    depth: int = 0


def _entries(lines: Lines, path: Path) -> dict[str, list[_TimedWord]]:
    tracks = collections.defaultdict[str, list[_TimedWord]](list)
    for number, line in lines:
        fields, place = line.split(), f"{path}:{number}"
        if len(fields) < 5:
            raise InputError(f"{place}: the line has too few fields. Write `{_CTM_FORM}`.")
        entries = tracks[_track_name(fields)]
        mark = _ALTERNATION_MARKS.get(fields[4].upper())
        if not entries or not entries[-1].depth:
            if mark in (OR, CLOSE):
                raise InputError(f"{place}: {fields[4]} is in no alternation. Put <ALT_BEGIN> before it.")
            entries.append(_TimedWord(place, fields[0]))
        entry = entries[-1]
        if mark in (OR, CLOSE) and entry.words[-1] in (OPEN, OR):
            entry.words.append(NOTHING)
        entry.words.append(mark or fields[4])
        entry.depth += (mark == OPEN) - (mark == CLOSE)
        if not mark and not (entry.depth and fields[2:5] == ["*", "*", NOTHING]):
            start, duration = _two_times(fields[2:4], place, _CTM_FORM)
            entry.start, entry.middle = min(entry.start, start), max(entry.middle, start + duration / 2)
    for *_, last in tracks.values():
        if last.depth:
            raise InputError(f"{last.place}: the alternation is never closed. End it with <ALT_END>.")
    return tracks


def read_ctm(lines: Lines, path: Path) -> dict[str, tuple[str, ...]]:
    """Each channel's words in order, named `recording-channel`, or `recording` if all have the same channel."""
    tracks, transcripts = _entries(lines, path), dict[str, tuple[str, ...]]()
    has_channels = len({track.split()[1] for track in tracks}) > 1
    for track, entries in tracks.items():
        first = entries[0]
        entries = sorted(
            (entry for entry in entries if entry.start < math.inf), key=lambda entry: entry.start
        )
        # A running maximum keeps the times in order, even if a short word lies within a long one.
        times = list(itertools.accumulate((entry.middle for entry in entries for _ in entry.words), max))
        words = (word for entry in entries for word in entry.words)
        key = f"{first.recording}-{track.split()[1]}" if has_channels else first.recording
        transcripts[key] = Track.at(first.place, words, track=track, times=times)
    return transcripts


def read_ctm_spans(lines: Lines, path: Path) -> dict[str, dict[str, list[Span]]]:
    """Parses a CTM file's lines into spans, grouped by recording and then by channel."""
    spans: dict[str, dict[str, list[Span]]] = {}
    for number, line in lines:
        fields, place = line.split(), f"{path}:{number}"
        if len(fields) < 5:
            raise InputError(f"{place}: the line has too few fields. Write `{_CTM_FORM}`.")
        start, duration = _two_times(fields[2:4], place, _CTM_FORM)
        if duration < 0:
            raise InputError(f"{place}: the duration is negative. Write `{_CTM_FORM}`.")
        spans.setdefault(fields[0], {}).setdefault(fields[1], []).append(
            Span(fields[4], start, start + duration)
        )
    return spans
