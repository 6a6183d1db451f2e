"""Timed transcripts, as NIST's CTM and Praat's TextGrid."""

import collections
import re
from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

from praatio.utilities.constants import INTERVAL_TIER, POINT_TIER
from praatio.utilities.textgrid_io import getTextgridAsStr

# Added to the stem of an output file that would otherwise have the same name as a transcript.
ALIGNED_SUFFIX = ".aligned"
_SLIVER = 1e-6
# The patterns by which praatio parses the long and the short TextGrid form. It finds them even inside a label.
_LONG_FORM = re.compile(r"(item|intervals|points) ?\[|ooTextFile short")
_SHORT_FORM = re.compile(r'(?<![^"])(?=(IntervalTier|TextTier)(?![^"]))')


class Span(NamedTuple):
    """A word or phone with its times.

    Attributes:
        label: The word or phone.
        start: The start time, in seconds.
        end: The end time, in seconds.
        confidence: A confidence from 0 to 1, or None if there is none.
    """

    label: str
    start: float
    end: float
    confidence: float | None = None


def _field(text: str) -> str:
    return "_".join(text.split()) or "_"


def format_ctm(
    spans_by_id: Mapping[str, Sequence[Span]],
    *,
    channel: int = 1,
    places: Mapping[str, tuple[str, int | str, float]] | None = None,
) -> str:
    """Formats timed words or phones as a NIST CTM file.

    Args:
        spans_by_id: The spans of each utterance, by its id.
        channel: The channel to write on every line, unless `places` is given.
        places: For each id, the name of the utterance's recording, its channel, and its start in that recording in
            seconds. If given, the CTM has the recordings' names and times.

    Returns:
        Lines of `id channel start duration label [confidence]`, sorted by id and time, as sclite requires.
    """
    tracks, lines = collections.defaultdict[tuple[str, str], list[Span]](list), []
    for key, spans in spans_by_id.items():
        name, number, offset = (key, channel, 0) if places is None else places[key]
        tracks[name, str(number)] += [
            span._replace(start=offset + span.start, end=offset + span.end) for span in spans
        ]
    for name, number in sorted(tracks):
        for span in sorted(tracks[name, number], key=lambda span: span.start):
            # Rounding the ends, not the duration, keeps neighbours touching.
            start, end = round(float(span.start), 3), round(float(span.end), 3)
            confidence = "" if span.confidence is None else f" {span.confidence:.3f}"
            fields = f"{_field(str(name))} {number} {start:.3f} {end - start:.3f} {_field(span.label)}"
            lines.append(f"{fields}{confidence}\n")
    return "".join(lines)


def _seconds(time: float, exact: bool = False) -> float:
    """Rounds a time, so that no tiny intervals appear. Times below 0.1 ms would print with an exponent."""
    return float(time) if exact and time >= 1e-4 else round(float(time), 4)


def _intervals(spans: Sequence[Span], duration: float, exact: bool) -> list[tuple[float, float, str]]:
    intervals, reached = [], 0.0
    for span in sorted(spans, key=lambda span: span.start):
        start, end = _seconds(span.start, exact), _seconds(span.end, exact)
        start = reached if start < reached + _SLIVER else start
        end = duration if end > duration - _SLIVER else end
        if start + _SLIVER < end:
            intervals.append((start, end, span.label))
            reached = end
    return intervals


def _points(spans: Sequence[Span], duration: float, exact: bool) -> list[tuple[float, str]]:
    """The entries of a point tier. Labels at one time are joined, because Praat keeps only one point there."""
    labels = collections.defaultdict(list)
    for span in spans:
        labels[min(max(_seconds(span.start, exact), 0.0), duration)].append(span.label)
    return [(time, " ".join(labels[time])) for time in sorted(labels)]


def _textgrid_text(tiers: list[dict[str, Any]], duration: float) -> str:
    """Writes the long TextGrid form, or the short form if praatio would misread a label in the long one."""
    texts = [text for tier in tiers for text in (tier["name"], *(entry[-1] for entry in tier["entries"]))]
    marks = [entry[-1] for tier in tiers if tier["class"] == POINT_TIER for entry in tier["entries"]]
    grid = {"tiers": tiers, "xmin": 0.0, "xmax": duration}
    if not any(map(_LONG_FORM.search, texts)) and not any('"' in mark for mark in marks):
        return getTextgridAsStr(grid, "long_textgrid", includeBlankSpaces=True)
    for tier in tiers:
        # An invisible word joiner keeps praatio from taking a name or a label for the start of a tier.
        tier["name"] = _SHORT_FORM.sub("\u2060", tier["name"])
        tier["entries"] = [(*times, _SHORT_FORM.sub("\u2060", label)) for *times, label in tier["entries"]]
    text = getTextgridAsStr(grid, "short_textgrid", includeBlankSpaces=True)
    return text.replace("ooTextFile", "ooTextFile short", 1)


def format_tiers(
    tiers: Mapping[str, Sequence[Span]],
    duration: float,
    points: Container[str] = (),
    exact: Container[str] = (),
) -> str:
    """A TextGrid. The tiers named in `points` are point tiers, and those in `exact` keep their times unrounded."""
    duration, filled = _seconds(duration, bool(exact)), []
    for name, spans in tiers.items():
        kind, entries_of = (POINT_TIER, _points) if name in points else (INTERVAL_TIER, _intervals)
        entries = entries_of(spans, duration, name in exact)
        filled.append({"class": kind, "name": name, "xmin": 0.0, "xmax": duration, "entries": entries})
    return _textgrid_text(filled, duration)
