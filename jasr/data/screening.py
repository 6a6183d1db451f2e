"""Deciding which utterances can be aligned to their transcripts, and saying why the rest cannot."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path

from jasr.data import FeatureSet, Utterance
from jasr.errors import InputError
from jasr.language.lexicon import Lexicon, unknown_words
from jasr.language.spelling import Speller
from jasr.runtime import listing, log

UNKNOWN_WORD_POLICIES = ("error", "skip", "garbage", "guess")

# Utterance id to the reason that it was left out.
Skipped = dict[str, str]

TOO_SHORT = "it is too short for its transcript:"
_MOST_WARNINGS = 20


def spelled(utterances: Sequence[Utterance], vocabulary: Collection[str]) -> list[Utterance]:
    """Rewrites the transcripts in the vocabulary's case, punctuation and division into words."""
    speller = Speller(vocabulary)
    return [
        dataclasses.replace(utterance, words=utterance.words and speller(utterance.words))
        for utterance in utterances
    ]


def untranscribed(utterance: Utterance) -> str:
    if not isinstance(utterance.audio, Path):
        remedy = "Give its `words`"
    elif utterance.place in ("", str(utterance.audio)):
        remedy = f"Write its words in {utterance.audio.with_suffix('.lab')}"
    else:
        remedy = f"Give one for {utterance.place}, in a file or field called text"
    return f"it has no transcript. {remedy}"


def transcribed(
    utterances: Sequence[Utterance], lexicon: Lexicon, policy: str, option: str, skipped: Skipped
) -> list[Utterance]:
    """The utterances with a transcript that the unknown-word `policy`, which `option` sets, lets through.

    Under "learn", unknown words are expected and give no warning. For "guess", complete the lexicon first.
    """
    if policy not in (*UNKNOWN_WORD_POLICIES, "learn"):
        raise InputError(f"{option} cannot be {policy!r}. Choose from {', '.join(UNKNOWN_WORD_POLICIES)}.")
    unknown = unknown_words([utterance.words or () for utterance in utterances], lexicon)
    if unknown and policy != "learn":
        counted = listing([f"{word} ({count})" for word, count in unknown.most_common()], 50)
        first = next(
            utterance.place or utterance.id
            for utterance in utterances
            if unknown.keys() & set(utterance.words or ())
        )
        problem = f"{first}: {len(unknown)} words of the transcripts, from here on, are not in the lexicon: {counted}"
        if policy == "error":
            remedy = (
                f"Add them to it, or give {option}=skip or {option}=garbage, or {option}=guess to guess them"
            )
            raise InputError(f"{problem}. {remedy}.")
        outcome = "Their utterances are skipped" if policy == "skip" else "They get the garbage model"
        log.warning(f"{problem}. {outcome}.")
    for utterance in utterances:
        if utterance.words is None:
            skipped[utterance.id] = untranscribed(utterance)
        elif policy == "skip" and (missing := [word for word in utterance.words if word in unknown]):
            skipped[utterance.id] = f"the lexicon lacks {listing(missing)}"
    return [utterance for utterance in utterances if utterance.id not in skipped]


def too_short(utterance: Utterance, frames: int, lexicon: Lexicon, states_per_phone: int) -> str:
    """The reason to skip an utterance with fewer frames than its shortest pronunciation has states, or else ""."""
    entries = (lexicon.get(word, ()) for word in utterance.words or ())
    phones = sum(min((len(entry.phones) for entry in variants), default=1) for variants in entries)
    needed = max(1, phones) * states_per_phone
    reason = f"{TOO_SHORT} {frames} frames, where {needed} are needed. Check that they match"
    return reason if frames < needed else ""


def long_enough(
    speech: FeatureSet, lexicon: Lexicon, states_per_phone: int, skipped: Skipped, subsampling: int = 1
) -> FeatureSet:
    for utterance, frames in zip(speech.utterances, -(-speech.lengths // subsampling)):
        if reason := too_short(utterance, frames, lexicon, states_per_phone):
            skipped[utterance.id] = reason
    return speech.where(lambda utterance: utterance.id not in skipped)


def report_skipped(
    skipped: Mapping[str, str],
    remaining: int,
    source: object = "the corpus",
    say: Callable[[str], None] = log.warning,
) -> None:
    """Warns of each skipped utterance, or fails if none remains."""
    reasons = [f"{key}: {reason.rstrip('.')}" for key, reason in skipped.items()]
    if not remaining:
        if len(reasons) == 1:
            raise InputError(f"{reasons[0]}. So no utterance of {source} can be used.")
        listed = "\n  ".join(reasons[:_MOST_WARNINGS])
        raise InputError(f"no utterance of {source} can be used. Mend these:\n  {listed}")
    for reason in reasons[:_MOST_WARNINGS]:
        say(f"skipped {reason}.")
    if len(reasons) > _MOST_WARNINGS:
        say(f"also skipped {listing(list(skipped)[_MOST_WARNINGS:], 200)}.")


def with_words(speech: FeatureSet, skipped: Skipped, source: object = "the corpus") -> FeatureSet:
    """Leaves out the utterances with empty transcripts, whose speech would be learnt as silence."""
    if speech and not any(utterance.words for utterance in speech.utterances):
        raise InputError(f"every transcript of {source} is empty. Write the words after each id.")
    reason = "its transcript is empty. Write its words"
    skipped.update({utterance.id: reason for utterance in speech.utterances if not utterance.words})
    return speech.where(lambda utterance: bool(utterance.words))
