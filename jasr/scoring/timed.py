"""Timed transcripts, as NIST's CTM and Praat's TextGrid."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from praatio.utilities.constants import INTERVAL_TIER
from praatio.utilities.textgrid_io import getTextgridAsStr

# Ends the stem of an output that would otherwise have the name of a transcript.
ALIGNED_SUFFIX = ".aligned"


class Span(NamedTuple):
    """A word or phone, with its times in seconds and a confidence from 0 to 1."""

    label: str
    start: float
    end: float
    confidence: float | None = None


def format_ctm(spans_by_id: Mapping[str, Sequence[Span]], *, channel: int = 1) -> str:
    """Lines of `id channel start duration label [confidence]`, sorted by id and time, as sclite requires."""
    lines = []
    for key in sorted(spans_by_id):
        for span in sorted(spans_by_id[key], key=lambda span: span.start):
            # Rounding the ends, not the duration, keeps neighbours touching.
            start, end = round(float(span.start), 3), round(float(span.end), 3)
            confidence = "" if span.confidence is None else f" {span.confidence:.3f}"
            lines.append(f"{key} {channel} {start:.3f} {end - start:.3f} {span.label}{confidence}\n")
    return "".join(lines)


def _seconds(time: float) -> float:
    """Rid of the rounding errors that would show as slivers. Finer times would print with an exponent."""
    return round(float(time), 4)


def _intervals(spans: Sequence[Span], duration: float) -> list[tuple[float, float, str]]:
    intervals, reached = [], 0.0
    for span in sorted(spans, key=lambda span: span.start):
        start, end = max(_seconds(span.start), reached), min(_seconds(span.end), duration)
        if start < end:
            intervals.append((start, end, span.label))
            reached = end
    return intervals


def format_textgrid(tiers: Mapping[str, Sequence[Span]], duration: float) -> str:
    """Gaps become empty intervals. Praat refuses overlaps, overhangs and empty spans, so those are cut."""
    duration = _seconds(duration)
    extent = {"xmin": 0.0, "xmax": duration}
    tier = {"class": INTERVAL_TIER, **extent}
    filled = [tier | {"name": name, "entries": _intervals(spans, duration)} for name, spans in tiers.items()]
    return getTextgridAsStr({"tiers": filled, **extent}, "long_textgrid", includeBlankSpaces=True)
