"""review.html: alignments, most doubtful first, with the worst of them to see and hear."""

import collections
import hashlib
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from jasr.alignment import Alignment
from jasr.data import Utterance
from jasr.runs.report.clips import Clip, ClipReader
from jasr.runs.report.stretches import (
    STRETCH_SECONDS,
    Mark,
    Stretch,
    doubtful_stretches,
    marks_within,
    word_marks,
)
from jasr.runs.report.templates import base64_text, render, resource

# These bound the page's size. A second of sound, with its picture and tiers, takes about 30 kB.
_MOST_SECONDS, _MOST_DRAWN = 120.0, 20
_MOST_FAILED, _MOST_LISTED, _LISTED_WORDS = 500, 2000, 30
# A long recording may show this many stretches, however many other recordings there are.
_LEAST_STRETCHES = 3


class Figure(NamedTuple):
    """One drawn stretch of an alignment. `clip` is its sound, or the reason why there is none."""

    stretch: Stretch
    words: list[Mark]
    phones: list[Mark]
    clip: Clip | str


class ReviewRow(NamedTuple):
    """An utterance on the page. It starts `offset` seconds into its `recording`."""

    id: str
    alignment: Alignment
    text: str
    recording: str
    offset: float
    figures: Sequence[Figure] = ()


def _recording(utterance: Utterance) -> str:
    is_file = isinstance(utterance.source, Path) and not utterance.is_features
    name = utterance.audio.name if is_file else utterance.recording
    return f"{name}, channel {utterance.channel}" if name and utterance.channel >= 0 else name


def _entry(key: str, alignment: Alignment, utterance: Utterance | None) -> ReviewRow:
    words = [word.label for word in alignment.words[: _LISTED_WORDS + 1]]
    if utterance and not words:
        words = list((utterance.words or ())[: _LISTED_WORDS + 1])
    text = " ".join(words[:_LISTED_WORDS]) + " …" * (len(words) > _LISTED_WORDS)
    if utterance is None:
        return ReviewRow(key, alignment, text, "", 0.0)
    return ReviewRow(key, alignment, text, _recording(utterance), utterance.start)


def _with_figures(entries: Sequence[ReviewRow], utterances: Mapping[str, Utterance]) -> list[ReviewRow]:
    """Returns the first few entries with their figures, until the page's allowance of audio is used up."""
    drawn, reader, room = [], ClipReader(), _MOST_SECONDS
    for entry in entries[:_MOST_DRAWN]:
        if room <= 0:
            break
        share = max(_LEAST_STRETCHES, int(_MOST_SECONDS / STRETCH_SECONDS) // len(entries))
        words = word_marks(entry.alignment)
        phones = [Mark("phone", span) for span in entry.alignment.phones]
        duration = max([entry.alignment.duration, 0.001, *(mark.span.end for mark in words)])
        figures = []
        for stretch in doubtful_stretches(words, duration, min(share, math.ceil(room / STRETCH_SECONDS))):
            clip = reader.read(utterances.get(entry.id), stretch)
            figures.append(Figure(stretch, marks_within(words, stretch), marks_within(phones, stretch), clip))
            room -= stretch.end - stretch.start
        drawn.append(entry._replace(figures=figures))
    return drawn


def alignment_page(alignments: Mapping[str, Alignment], corpus: Sequence[Utterance]) -> str:
    """Builds a self-contained HTML page for reviewing alignments.

    The page lists the failed utterances, and then the others with the most doubtful first. The worst two minutes are
    shown with their audio, spectrogram, words and phones, and a word plays when it is clicked. Of a long recording,
    only the most doubtful stretches are shown. The page lists at most 500 failed utterances and 2,000 others, and so
    stays within a few MB.

    Args:
        alignments: A mapping from ids to alignments.
        corpus: The utterances that were aligned. An alignment whose audio is not among them is shown with only its
            words and phones.

    Returns:
        The page's HTML.
    """
    utterances = {utterance.id: utterance for utterance in corpus}

    def entries(keys: Sequence[str]) -> list[ReviewRow]:
        return [_entry(key, alignments[key], utterances.get(key)) for key in keys]

    def trust(key: str) -> tuple[bool, float]:
        confidence = alignments[key].confidence or 0.0
        return alignments[key].status == "ok", 0.0 if math.isnan(confidence) else confidence

    failed = [key for key, alignment in alignments.items() if alignment.status == "failed"]
    aligned = sorted(
        (key for key, alignment in alignments.items() if alignment.status != "failed"), key=trust
    )
    listed = entries(aligned[:_MOST_LISTED])
    drawn, script = _with_figures(listed, utterances), resource("review.js")
    return render(
        "review.html",
        counts=collections.Counter(alignment.status for alignment in alignments.values()),
        failed=entries(failed[:_MOST_FAILED]),
        drawn=drawn,
        others=listed[len(drawn) :],
        unlisted=len(aligned) - len(listed),
        script=script,
        script_hash=base64_text(hashlib.sha256(script.encode()).digest()),
    )
