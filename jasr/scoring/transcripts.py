"""Tuples of words that carry extra fields from their files, and the pairing of hypotheses with references."""

import bisect
import collections
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from jasr.errors import InputError
from jasr.runtime import counted, listing, warn
from jasr.scoring.alternations import NOTHING, OPEN

_Words = TypeVar("_Words", bound="Words")
_OTHER_CHANNEL_NAME = dict(zip("12345678abcdefgh", "abcdefgh12345678"))


class Words(tuple[str, ...]):
    """A transcript's words. `place` is the `file:line` where they were read."""

    place: str

    @classmethod
    def at(cls: type[_Words], place: str, words: Iterable[str], **fields: Any) -> _Words:
        made = cls(words)
        vars(made).update(fields, place=place)
        return made


class Predicted(Words):
    """The `text` of a NeMo record. Its `pred_text` is used instead when the record is scored as a hypothesis."""

    predicted: tuple[str, ...] | None


class NistWords(Words):
    """Words from a TRN, STM or CTM file, where braces and `@` are markup."""


class Segment(NistWords):
    """A line of an STM file. It is scored against the CTM words of its `track` with `since <= time < until` seconds."""

    track: str
    since: float
    until: float


class Track(NistWords):
    """A CTM file's words for one `track`, a recording and channel. Their `times` never decrease."""

    track: str
    times: Sequence[float]


def _as_hypothesis(text: Any) -> Any:
    if not isinstance(text, Predicted):
        return text
    if text.predicted is None:
        raise InputError(f'{text.place}: there is no pred_text, as on other lines. Give one, or "" for none.')
    return text.predicted


def _by_reference_name(tracks: Iterable[Track], wanted: Container[str]) -> dict[str, Track]:
    """Keys the tracks by name. If the files share no channel of a recording, channels 1, 2... match A, B..."""
    by_name = {words.track: words for words in tracks}
    alike = {name.split()[0] for name in by_name if name in wanted}

    def renamed(name: str) -> str:
        recording, channel = name.split()
        other = f"{recording} {_OTHER_CHANNEL_NAME.get(channel, channel)}"
        return other if recording not in alike and other in wanted else name

    return {renamed(name): words for name, words in by_name.items()}


def _cut(segments: Mapping[str, Segment], tracks: Iterable[Track]) -> dict[str, tuple[str, ...]]:
    wanted = {words.track for words in segments.values()}
    by_name = _by_reference_name(tracks, wanted)
    if not wanted & by_name.keys():
        hypothesis = next(iter(by_name.values()))
        utterance = next(iter(segments.values()))
        raise InputError(
            f"{hypothesis.place} has the recording and channel `{hypothesis.track}`, "
            f"and {utterance.place} has `{utterance.track}`. "
            "Use the same names in both files."
        )
    if extra := [name for name in by_name if name not in wanted]:
        warn(
            f"the score leaves out {counted(extra, 'channel')} with no segment to score: {listing(extra, 3)}"
        )
    parts = {}
    for key, segment in segments.items():
        if (words := by_name.get(segment.track)) is not None:
            first, last = (bisect.bisect_left(words.times, time) for time in (segment.since, segment.until))
            part = words[first:last]
            # In a CTM file, a word such as `{breath}` is not markup.
            parts[key] = NistWords.at(words.place, part) if OPEN in part or NOTHING in part else part
    return parts


def _in_case_of(ids: Iterable[str], hypotheses: Mapping[str, Any]) -> dict[str, Any]:
    """Matches the hypotheses' ids to `ids` ignoring case, as sclite does. Ids that differ only in case stay apart."""
    unanswered, known = collections.defaultdict(list), set(ids)
    for key in known - hypotheses.keys():
        unanswered[key.lower()].append(key)
    strays = collections.Counter(key.lower() for key in hypotheses if key not in known)
    renamed = {key: keys[0] for key, keys in unanswered.items() if len(keys) == strays[key] == 1}
    return {key if key in known else renamed.get(key.lower(), key): text for key, text in hypotheses.items()}


def hypotheses_for(references: Mapping[str, Any], hypotheses: Mapping[str, Any]) -> Mapping[str, Any]:
    """Returns the hypotheses, keyed by the ids of their references."""
    is_timed = bool(references) and all(isinstance(text, Segment) for text in references.values())
    if is_timed and hypotheses and all(isinstance(text, Track) for text in hypotheses.values()):
        return _cut(references, hypotheses.values())
    recased = _in_case_of(references, {key: _as_hypothesis(text) for key, text in hypotheses.items()})
    if recased and not recased.keys() & references.keys():
        remedy = "Score a CTM file against an STM file" if is_timed else "Use the same ids"
        raise InputError(f"no hypothesis has a reference's id: the first is {min(recased)}. {remedy}.")
    return recased
