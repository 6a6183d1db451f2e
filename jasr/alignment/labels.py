"""Mapping the spans of the aligned, spoken words back to the words as the transcript writes them."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jasr.alignment.revision.findings import Spoken
from jasr.language.written import SpokenForm, WrittenWord, in_unsaid_notes
from jasr.scoring import Span

UNTRANSCRIBED = "<untranscribed>"
_MOST_REASONS, _MOST_QUOTED_WORDS = 5, 6


class Labelled(NamedTuple):
    """The spans of the written words and of untranscribed speech, and a reason for each mismatch, in order."""

    words: list[Span]
    untranscribed: list[Span]
    reasons: list[str]


def merged_span(label: str, parts: Sequence[Span]) -> Span:
    """Joins spans into one, whose confidence is the mean of theirs, weighted by duration."""
    if len(parts) == 1:
        return parts[0]._replace(label=label)
    seconds = [max(part.end - part.start, 1e-6) for part in parts]
    confidence = np.average([part.confidence or 0.0 for part in parts], weights=seconds)
    return Span(label, parts[0].start, parts[-1].end, float(confidence))


def _shared(labels: Sequence[str], noise: Span) -> list[Span]:
    """Divides the span of a noise evenly among the words of the note that describes it."""
    inner = np.linspace(noise.start, noise.end, len(labels) + 1)[1:-1].round(3).tolist()
    bounds = itertools.pairwise([noise.start, *inner, noise.end])
    return [Span(label, start, end, 0.0) for label, (start, end) in zip(labels, bounds)]


def _reason(labels: Sequence[str], singular: str, plural: str, seconds: float) -> tuple[float, str]:
    half = _MOST_QUOTED_WORDS // 2
    quoted = " ".join(
        labels if len(labels) <= _MOST_QUOTED_WORDS else [*labels[:half], "...", *labels[-half:]]
    )
    claim = f"word `{quoted}` {singular}" if len(labels) == 1 else f"{len(labels)} words `{quoted}` {plural}"
    return seconds, f"the {claim} at {seconds:.1f} s"


def _spoken(word: WrittenWord, reading: SpokenForm, spans: Iterator[Span]) -> Iterator[Span]:
    """Takes a word's spans from `spans`, and joins them. A note that was spoken gives each of its words."""
    for each, said in zip(word.inside, word.spoken_inside[reading]) if word.inside else [(word, reading)]:
        yield merged_span(each.text, [next(spans) for _ in said])


def labelled(
    transcript: Sequence[WrittenWord], hypothesis: Spoken, timed: Sequence[Span], origin: float = 0.0
) -> Labelled:
    """Times the written words. `timed` has a span for each spoken word and for each gap, in order.

    An unsaid word is placed at the end of the previous word. A gap where the text has only notes is their noise. The
    reasons give times in the recording, in which the utterance starts at `origin`.
    """
    spans, gaps = iter(timed), {gap.before for gap in hypothesis.gaps}
    in_note = in_unsaid_notes(transcript, hypothesis.readings)
    said = dict[int, list[Span]]()
    words, untranscribed, reasons = list[Span](), list[Span](), list[tuple[float, str]]()
    numbers = [number for number, reading in enumerate(hypothesis.readings) if reading]
    for previous, number in itertools.pairwise([-1, *numbers, len(transcript)]):
        passed, now = range(previous + 1, number), words[-1].end if words else 0.0
        sound = next(spans) if not gaps.isdisjoint([*passed, number]) else None
        labels = [transcript[at].text for at in passed]
        if unsaid := [transcript[at].text for at in passed if at not in in_note]:
            reasons.append(_reason(unsaid, "was not said", "were not said", origin + now))
        if sound and labels and not unsaid:
            words += _shared(labels, sound)
        else:
            words += [Span(label, now, now, 0.0) for label in labels]
            if sound:
                untranscribed.append(Span(UNTRANSCRIBED, sound.start, sound.end))
                lack = f"the transcript lacks the speech from {origin + sound.start:.1f} to {origin + sound.end:.1f} s"
                reasons.append((origin + sound.start, lack))
        if number < len(transcript):
            said[number] = list(_spoken(transcript[number], hypothesis.readings[number], spans))
            words += said[number]
    for is_forced, run in itertools.groupby(said, hypothesis.forced.__contains__):
        if is_forced:
            parts = [span for number in run for span in said[number]]
            labels = [span.label for span in parts]
            reasons.append(
                _reason(labels, "fits the sound poorly", "fit the sound poorly", origin + parts[0].start)
            )
    listed = [reason for _, reason in sorted(reasons, key=lambda reason: reason[0])]
    if len(listed) > _MOST_REASONS + 1:
        listed[_MOST_REASONS:] = [f"there are {len(listed) - _MOST_REASONS} more such places"]
    return Labelled(words, untranscribed, listed)
