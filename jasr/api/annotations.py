"""Groups of alignments on one time axis, called annotations, and their text in each format."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jasr.alignment import Alignment
from jasr.files.timed.cues import as_written, format_cues
from jasr.files.timed.elan import format_eaf
from jasr.files.timed.spans import Span, format_tiers
from jasr.files.timed.textgrid import Tier, unused_name

_JSON_VERSION = 1
_KINDS = {"words": "word", "phones": "phone", "untranscribed": "untranscribed"}


class Part(NamedTuple):
    """An utterance, which starts `recording_start` seconds into its recording, and at `start` on its annotation."""

    id: str
    speaker: str
    recording: str
    recording_start: float
    start: float
    tier: str
    alignment: Alignment
    # The transcript as it is written, and the speaker's name if the corpus gives one.
    text: str = ""
    voice: str = ""

    def spans(self, kind: str) -> list[Span]:
        return [
            span._replace(start=self.time(span.start), end=self.time(span.end))
            for span in getattr(self.alignment, kind)
        ]

    def time(self, seconds: float) -> float:
        return round(float(self.start + seconds), 3)


class Annotation(NamedTuple):
    """What one TextGrid shows: an utterance, or a recording with the `tiers` of its transcript."""

    name: str
    duration: float
    tiers: list[Tier]
    parts: list[Part]
    is_recording: bool
    media: Path | None = None

    @property
    def aligned(self) -> list[Part]:
        return [part for part in self.parts if part.alignment.status != "failed"]


def _layers(extents: Sequence[tuple[float, float]], slack: float = 1e-6) -> list[list[int]]:
    """Groups the extents' indices into the fewest lists without overlaps, since a tier cannot have overlaps."""
    layers: list[list[int]] = [[]]
    for at in sorted(range(len(extents)), key=lambda at: extents[at][0]):
        free = (layer for layer in layers if not layer or extents[layer[-1]][1] <= extents[at][0] + slack)
        if (layer := next(free, None)) is None:
            layers.append(layer := [])
        layer.append(at)
    return layers


def _extent(part: Part) -> tuple[float, float]:
    spans = [span for kind in ("words", "phones") for span in part.spans(kind) if span.start < span.end]
    return min((span.start for span in spans), default=part.start), max(
        (span.end for span in spans), default=part.start
    )


def _speakers_tiers(parts: Sequence[Part], prefix: str) -> Iterable[Tier]:
    # Neighbours may overlap by the rounding of their times.
    for layer in _layers([*map(_extent, parts)], slack=0.002):
        words, phones, untranscribed = (
            [span for at in layer for span in parts[at].spans(kind)] for kind in _KINDS
        )
        yield Tier(f"{prefix}words", words, [])
        if phones or not words:
            yield Tier(f"{prefix}phones", phones, [])
        if untranscribed:
            labelled = [span._replace(label=span.label or "<untranscribed>") for span in untranscribed]
            yield Tier(f"{prefix}untranscribed", labelled, [])
        # Lone punctuation, such as a dash, is not listed as unsaid.
        if unsaid := [word for word in words if word.start == word.end and any(map(str.isalnum, word.label))]:
            yield Tier(f"{prefix}unsaid", unsaid, [], is_points=True)


def _tiers(annotation: Annotation) -> tuple[dict[str, Tier], dict[str, Tier]]:
    """The transcript's tiers, and the new ones with the names that the Montreal Forced Aligner uses."""
    added, kept = dict[str, Tier](), dict[str, Tier]()
    order = {tier.name: at for at, tier in enumerate(annotation.tiers)}
    speakers = sorted(
        dict.fromkeys(part.tier for part in annotation.parts), key=lambda name: order.get(name, len(order))
    )
    for speaker in speakers:
        parts = [part for part in annotation.aligned if part.tier == speaker]
        for tier in _speakers_tiers(parts, f"{speaker} - " if len(speakers) > 1 else ""):
            added[unused_name(tier.name, added)] = tier
    for tier in annotation.tiers:
        # Input tiers from an earlier alignment are renamed, so that the new tiers get the usual names.
        is_earlier = tier.name in added or re.fullmatch(r"(.* - )?(unsaid|untranscribed)", tier.name)
        name = f"{tier.name} (input)" if is_earlier else tier.name
        extents = [(span.start, span.end) for span in tier.spans]
        for number, layer in enumerate(_layers(extents)):
            taken = {*kept, *added, *(order if number else ())}
            kept[unused_name(name, taken)] = tier._replace(spans=[tier.spans[at] for at in layer])
    return kept, added


def format_annotation(annotation: Annotation, suffix: str) -> str:
    """Formats an annotation as `.TextGrid`, `.eaf`, `.srt` or `.vtt`."""
    if suffix in (".srt", ".vtt"):
        return format_subtitles(annotation, suffix[1:])
    kept, added = _tiers(annotation)
    tiers = kept | added
    if suffix == ".eaf":
        return format_eaf(tiers, annotation.media)
    points = {name for name, tier in tiers.items() if tier.is_points}
    return format_tiers({name: tier.spans for name, tier in tiers.items()}, annotation.duration, points, kept)


def format_subtitles(annotation: Annotation, kind: str = "srt") -> str:
    """An utterance that could not be aligned keeps the text and times that it was given."""
    failed = {
        (part.tier, round(part.start, 3)): part
        for part in annotation.parts
        if part.alignment.status == "failed"
    }
    given = [
        (part.voice, _evenly(span))
        for tier in annotation.tiers
        for span in tier.spans
        if (part := failed.get((tier.name.removesuffix(" - utterances"), round(max(span.start, 0), 3))))
    ]
    aligned = ((part.voice, as_written(part.spans("words"), part.text)) for part in annotation.aligned)
    return format_cues([*aligned, *given], kind)


def _evenly(cue: Span) -> list[Span]:
    """Shares a cue's time among its words, so that it is wrapped like any other."""
    step = (cue.end - cue.start) / max(len(words := cue.label.split()), 1)
    spans = [Span(word, cue.start + at * step, cue.start + (at + 1) * step) for at, word in enumerate(words)]
    return as_written(spans, cue.label)


def _rounded(confidence: float | None) -> float | None:
    return None if confidence is None or math.isnan(confidence) else round(float(confidence), 3)


def _record(part: Part) -> dict[str, Any]:
    alignment = part.alignment
    record: dict[str, Any] = {"id": part.id, "speaker": part.speaker, "recording": part.recording}
    record.update(recording_start=round(float(part.recording_start), 3))
    record.update(start=part.time(0), end=part.time(alignment.duration))
    record.update(status=alignment.status, confidence=_rounded(alignment.confidence), reason=alignment.reason)
    for kind in _KINDS:
        record[kind] = [
            span._replace(confidence=_rounded(span.confidence))._asdict() for span in part.spans(kind)
        ]
    for word in record["words"]:
        word["said"] = word["start"] < word["end"]
    return record


def format_json(annotations: Sequence[Annotation]) -> str:
    """Formats the alignments as JSON, with one utterance on each line."""
    records = (
        json.dumps(_record(part), ensure_ascii=False)
        for annotation in annotations
        for part in annotation.parts
    )
    head = f'"format": "jasr-alignments", "version": {_JSON_VERSION}'
    return f'{{{head}, "utterances": [\n' + ",\n".join(records) + "\n]}\n"


def _table(rows: Iterable[Sequence[str]], dialect: str) -> str:
    csv.writer(text := io.StringIO(), dialect, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _figure(value: float | None) -> str:
    return "" if value is None else f"{value:.3f}"


def format_csv(annotations: Sequence[Annotation]) -> str:
    rows = [["id", "recording", "speaker", "type", "label", "start", "end", "confidence"]]
    for part in (part for annotation in annotations for part in annotation.aligned):
        for kind, singular in _KINDS.items():
            for span in part.spans(kind):
                is_unsaid = kind == "words" and span.start == span.end
                texts = part.id, part.recording, part.speaker, "unsaid" if is_unsaid else singular, span.label
                rows.append([*texts, *map(_figure, span[1:])])
    return _table(rows, "excel")


def format_status(alignments: Mapping[str, Alignment]) -> str:
    rows = (
        [key, alignment.status, _figure(alignment.confidence), alignment.reason]
        for key, alignment in alignments.items()
    )
    return _table([["id", "status", "confidence", "reason"], *rows], "excel-tab")
