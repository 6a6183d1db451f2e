"""A TextGrid, EAF or subtitles beside a recording: intervals and cues are utterances, and tiers are speakers."""

import contextlib
import math
import re
from dataclasses import replace
from pathlib import Path

from jasr.data.corpora.channels import on_own_channels
from jasr.data.corpora.names import as_id
from jasr.data.corpora.toolkits.kaldi import empty_segment
from jasr.data.utterance import Utterance
from jasr.errors import InputError
from jasr.files import Reading
from jasr.files.audio.samples import OVERSHOOT_SECONDS, Source, duration_of
from jasr.files.timed.elan import read_eaf
from jasr.files.timed.spans import Span
from jasr.files.timed.subtitles import read_subtitles
from jasr.files.timed.textgrid import Tier, aligned_tier, read_textgrid
from jasr.scoring.labels import PAUSES, plain_word

SUFFIXES = (".textgrid", ".eaf", ".srt", ".vtt")
# Tier names that describe the content, and so are not speakers' names.
_NO_SPEAKER = re.compile(
    r"subtitles|words?|text|speech|ortho|default|tier \d+|(utterance|sentence|phrase|transcript|transcription)s?",
    re.IGNORECASE,
)
_SAME_LENGTH_SECONDS = 0.05
# Words from an earlier alignment are joined into phrases across pauses shorter than this. A phrase is padded by half of
# it on each side.
_PAUSE_SECONDS = 1.0


def seconds_in(audio: Source) -> float:
    """Returns the audio's duration, or infinity if it cannot be opened. That failure is reported when it is read."""
    with contextlib.suppress(InputError):
        return duration_of(audio)
    return math.inf


def read_tiers(path: Path, duration: float, reading: Reading) -> tuple[list[Tier], float]:
    """Reads the tiers, shifted so that the recording starts at 0. Also returns the seconds that were subtracted."""
    if not (name := path.name.lower().removesuffix(".gz")).endswith(".textgrid"):
        return (read_eaf if name.endswith(".eaf") else read_subtitles)(path, reading), 0.0
    tiers, start, end = read_textgrid(path, reading)
    # Praat keeps the times of a part that it extracts, but a sound file starts at 0.
    misfit = abs(end - start - duration)
    if misfit > _SAME_LENGTH_SECONDS or misfit >= abs(end - duration):
        return tiers, 0.0

    def shifted(span: Span) -> Span:
        return span._replace(start=round(span.start - start, 9), end=round(span.end - start, 9))

    return [tier._replace(spans=[*map(shifted, tier.spans)]) for tier in tiers], start


def _vocabulary(tier: Tier) -> set[str]:
    return {plain_word(word) for span in tier.spans for word in span.label.split()} - {""}


def _phrases(tier: Tier, duration: float) -> Tier:
    """Joins the words of a tier that has one word in each interval into phrases, split at pauses."""
    phrases = Tier(tier.name, [], [])
    for word, line in zip(tier.spans, tier.lines):
        if word.label.casefold() in PAUSES:
            continue
        start = word.start - _PAUSE_SECONDS / 2
        end = max(word.end, min(word.end + _PAUSE_SECONDS / 2, duration))
        if phrases.spans and start < (last := phrases.spans[-1]).end:
            phrases.spans[-1] = Span(f"{last.label} {word.label}", last.start, end)
        else:
            phrases.spans.append(Span(word.label, round(start, 6), end))
            phrases.lines.append(line)
    return phrases


def _has_phrases(tier: Tier) -> bool:
    return 2 * sum(len(span.label.split()) > 1 for span in tier.spans) > len(tier.spans)


def _is_aligner_output(tier: Tier) -> bool:
    """Whether an aligner wrote the tier. The name is not enough, since a speaker may be called `Phone`."""
    role = aligned_tier(tier.name)
    return role is not None and not (role[1] in ("words", "phones") and _has_phrases(tier))


def _transcript_tiers(tiers: list[Tier], duration: float) -> list[Tier]:
    """Picks the transcript tiers. Of an aligner's tiers only words count, and only if no other tier has them."""
    filled = [tier for tier in tiers if tier.spans and not tier.is_points]
    transcripts = [tier for tier in filled if not _is_aligner_output(tier)]
    written, speakers = set().union(*map(_vocabulary, transcripts)), {tier.name for tier in transcripts}
    for tier in filter(_is_aligner_output, filled):
        speaker, kind = aligned_tier(tier.name) or ("", "")
        if speaker:
            is_repeated = bool(speakers & {speaker, f"{speaker} - utterances"})
        else:
            is_repeated = 2 * len(_vocabulary(tier) & written) > len(_vocabulary(tier))
        if kind == "words" and not is_repeated:
            transcripts.append(_phrases(tier, duration)._replace(name=speaker or tier.name))
    return transcripts


def _utterances(
    whole: Utterance, path: Path, tiers: list[Tier], duration: float, reading: Reading
) -> list[Utterance]:
    utterances, skipped, warnings = dict[str, Utterance](), dict[str, str](), list[str]()
    for tier in tiers:
        name = tier.name.removesuffix(" - utterances")
        is_speaker = not _NO_SPEAKER.fullmatch(re.sub(r" \(\d+\)$", "", name))
        for span, line in zip(tier.spans, tier.lines):
            start = max(span.start, 0.0)
            end = min(span.end, duration)
            place = f"{path}:{line}"
            key = stem = f"{whole.id}-{round(1000 * start):08d}" + f"-{as_id(name)}" * is_speaker
            copies = 1
            while key in utterances or key in skipped:
                key = f"{stem}({(copies := copies + 1)})"
            if span.start == span.end:
                skipped[key] = empty_segment(place, key, span.end)
            elif start >= end:
                problem = (
                    f"{key} lies outside {whole.audio.name}, which lasts {duration:.2f} s, so it is skipped"
                )
                skipped[key] = f"{place}: {problem}. Check that the two files belong together."
            else:
                if span.end > duration + OVERSHOOT_SECONDS:
                    problem = f"{key} ends at {span.end:g} s, after {whole.audio.name} does"
                    warnings.append(f"{place}: {problem}, and is cut at {duration:.2f} s.")
                utterance = replace(
                    whole, id=key, words=tuple(span.label.split()), start=start, end=end, place=place
                )
                lines = tuple(span.label.split("\n")) if "\n" in span.label else ()
                speaker = as_id(name) if is_speaker else whole.speaker
                utterances[key] = replace(
                    utterance, speaker=speaker, recording=whole.id, tier=name, lines=lines
                )
    reading.warn_of_each(warnings)
    reading.skip(skipped)
    return list(utterances.values())


def timed_utterances(
    whole: Utterance, paths: list[Path], duration: float, reading: Reading
) -> list[Utterance]:
    """Cuts a recording into utterances by the first of `paths` that has any text. With none, it stays whole."""
    for path in paths:
        try:
            tiers, shift = read_tiers(path, duration, reading)
        except InputError as error:
            reading.refuse(str(error))
            return []
        if transcripts := _transcript_tiers(tiers, duration):
            if abs(shift) > _SAME_LENGTH_SECONDS:
                reading.warn(
                    f"{path} starts at {shift:g} s and is as long as its audio, so that time counts as 0."
                )
            return on_own_channels(_utterances(whole, path, transcripts, duration, reading), reading)
    return [whole]
