"""Durations in NeMo manifests. NeMo reads that many seconds of a file, or to its end if the file is shorter."""

import collections
import contextlib
from collections.abc import Sequence
from dataclasses import replace

from jasr.data.utterance import Utterance
from jasr.errors import InputError
from jasr.files import Reading
from jasr.files.audio.samples import OVERSHOOT_SECONDS, Source, read_audio, sample_rate_of
from jasr.runtime import parallel_map

# The most that a file's duration can lose when it is rounded to tenths of a second.
_ROUNDING_SECONDS = 0.05
# A file that is shorter than its stated end by more than this gets a warning, since rounding cannot explain it.
_SUSPECT_SECONDS = 1.0


def _missed(source: Source, times: set[float]) -> set[float]:
    """Returns the `times` past the end of the audio. They are tested by reading, since a header may be wrong."""
    try:
        rate = sample_rate_of(source)
    except InputError:
        return set()  # An unreadable file is reported later, when it is read.
    missed = set()
    for time in sorted((time for time in times if time > 0), reverse=True):
        with contextlib.suppress(InputError):
            read_audio(source, rate, time, time + 0.01, channel=0)
            break
        missed.add(time)
    return missed


def within_files(
    utterances: Sequence[Utterance], are_segments: Sequence[bool], reading: Reading
) -> list[Utterance]:
    """Drops end times that cut nothing off, so that a whole file has the same digest with or without a duration."""
    # For each utterance, two times that its file must reach: one to keep the end time, and one to avoid a warning.
    marks: dict[int, tuple[float, float]] = {}
    times = collections.defaultdict[Source, set[float]](set)
    for index, (utterance, is_segment) in enumerate(zip(utterances, are_segments)):
        if utterance.end is not None:
            margin = -OVERSHOOT_SECONDS if is_segment else _ROUNDING_SECONDS
            marks[index] = utterance.end + margin, utterance.end - _SUSPECT_SECONDS
            times[utterance.source].update(marks[index])
    missed = dict(zip(times, parallel_map(lambda source: _missed(source, times[source]), times)))
    fitted, warnings = list(utterances), []
    for index, (needed, expected) in marks.items():
        utterance = utterances[index]
        if needed in missed[utterance.source]:
            fitted[index] = replace(utterance, end=None)
        if expected in missed[utterance.source]:
            warnings.append(
                f"{utterance.place}: {utterance.id} should end at {utterance.end:g} s, "
                f"and {utterance.audio} stops well before. "
                "Check that the file is whole, and that the times are in seconds."
            )
    reading.warn_of_each(warnings)
    return fitted
