"""SRT and WebVTT subtitles.

jasr parses them itself, because pysubs2 takes WebVTT's notes and cue names for speech, and a damaged time for text.
"""

import html
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jasr.errors import InputError
from jasr.files import PLAIN, Reading, read_text
from jasr.language.markup import spoken_tokens
from jasr.scoring.textgrid import Tier
from jasr.scoring.timed import Span

# The tier of the cues that name no voice.
SUBTITLES = "subtitles"

_TIME = r"(?:(\d{1,4}):)?([0-5]?\d):([0-5]?\d)(?:[,.](\d{1,9}))?"
# A cue's times. Any text after them positions the cue on the screen, and is ignored.
_TIMES = re.compile(rf"(?=\d+:\d+[:,.]\d){_TIME}\s*(?:--?|[–—])>\s*{_TIME}(?:\s.*)?")
_DAMAGED_TIMES = re.compile(r"-?\d+:\d\S*\s*-->.*|\S*\s*-->\s*\d+:\d.*|\d+:\d+:\d+[,.]\d+\W+\d+:\d+:\d+.*")
_VTT_BLOCK = re.compile(r"(WEBVTT|NOTE)(\s.*)?|STYLE|REGION")
_VOICE = re.compile(r"<v(?:\.[^\s<>]*)?\s+([^<>]*[^\s<>])\s*>")
_RUBY_TEXT = re.compile(r"<rt\b[^<>]*>.*?(</rt>|(?=</ruby>)|$)")
_DIALOGUE_DASH = re.compile(r"^[-–—]+(?!\d)\s*")
_WORD_TIME = re.compile(r"<\d+:[\d:.]+><c>")
# A written cue holds at most two screen lines, lasts no longer than is customary, and ends at a long pause.
_CUE_CHARACTERS, _CUE_SECONDS, _CUE_PAUSE_SECONDS = 84, 7.0, 1.0
# Players drop a cue that has no duration.
_LEAST_CUE_SECONDS = 0.01
_SENTENCE_END = re.compile(r"([^\W\d]{4}\.|[?!。？！])\W*$")


class _Cue(NamedTuple):
    line: int
    start: float
    end: float
    rows: list[str]


def _seconds(hours: str, minutes: str, seconds: str, fraction: str) -> float:
    return round(3600 * int(hours or 0) + 60 * int(minutes) + float(f"{seconds}.{fraction or 0}"), 6)


def _cues(path: Path, content: str) -> list[_Cue]:
    lines = [line.strip() for line in re.split(r"\r*\n|\r", content)]
    is_vtt = path.suffix.lower() == ".vtt" or content.lstrip().startswith("WEBVTT")
    cues, is_remark = list[_Cue](), False
    for number, (before, line, after) in enumerate(zip(["", *lines], lines, [*lines[1:], ""]), 1):
        if times := _TIMES.fullmatch(line):
            cues.append(_Cue(number, _seconds(*times.groups()[:4]), _seconds(*times.groups()[4:]), []))
            is_remark = False
            if cues[-1].end < cues[-1].start:
                raise InputError(f"{path}:{number}: the cue ends before it starts. Correct its times.")
        elif is_vtt and not before and _VTT_BLOCK.fullmatch(line):
            is_remark = True
        elif _DAMAGED_TIMES.fullmatch(line) or (
            not is_vtt and before == str(len(cues) + 1) and "-->" in line
        ):
            form = "00:01:02.500 --> 00:01:04.000" if is_vtt else "00:01:02,500 --> 00:01:04,000"
            raise InputError(f"{path}:{number}: cannot read the times {line!r:.60}. Write them as `{form}`.")
        elif line and cues and not is_remark:
            is_name = _TIMES.fullmatch(after) and (not before if is_vtt else line.isdigit())
            is_loose_number = not is_vtt and not before and not after and line == str(len(cues) + 1)
            if not is_name and not is_loose_number:
                cues[-1].rows.append(line)
    if not cues and content.strip() and not content.lstrip().startswith("WEBVTT"):
        raise InputError(
            f"{path} has no line of times with `-->`, so it is not SRT or WebVTT. Convert it to one."
        )
    return cues


def _spoken(row: str) -> str:
    text = " ".join(spoken_tokens([_RUBY_TEXT.sub("", row).replace("\\N", " ").replace("\\h", " ")]))
    return _DIALOGUE_DASH.sub("", text)


def read_subtitles(path: Path, reading: Reading = PLAIN) -> list[Tier]:
    """Reads a tier for each voice, without styling. A cue with several voices stays whole, as they share its times."""
    content = read_text(path, reading)
    # YouTube's captions scroll: each cue first repeats the line before.
    scrolls, last_row, tiers = bool(_WORD_TIME.search(content)), "", dict[str, Tier]()
    for cue in _cues(path, content):
        rows = [*filter(None, map(_spoken, cue.rows))]
        repeats = scrolls and rows[:1] == [last_row] and not _WORD_TIME.search(cue.rows[0])
        last_row = rows[-1] if rows else last_row
        if text := " ".join(rows[repeats:]):
            voices = (" ".join(html.unescape(voice).split()) for voice in _VOICE.findall(" ".join(cue.rows)))
            name = " + ".join(dict.fromkeys(voices)) or SUBTITLES
            tier = tiers.setdefault(name, Tier(name, [], []))
            tier.spans.append(Span(text, cue.start, cue.end))
            tier.lines.append(cue.line)
    return list(tiers.values())


def _joined(words: Sequence[Span]) -> str:
    def is_unspaced(letter: str) -> bool:
        return unicodedata.east_asian_width(letter) in "WF" and "HANGUL" not in unicodedata.name(letter, "")

    text = ""
    for word in filter(None, (" ".join(span.label.split()) for span in words)):
        text += word if not text or (is_unspaced(text[-1]) and is_unspaced(word[0])) else f" {word}"
    return text


def _extent(phrase: Sequence[Span]) -> tuple[float, float]:
    timed = [word for word in phrase if word.end > word.start] or phrase
    return timed[0].start, timed[-1].end


def _phrases(words: Sequence[Span]) -> Iterator[list[Span]]:
    phrase: list[Span] = []
    for word in words:
        start, end = _extent(phrase or [word])
        # Words with no duration share the cue of their neighbours, as long as the screen has room.
        is_break = (end > start and word.end > word.start) and (
            word.start - end >= _CUE_PAUSE_SECONDS
            or word.end - start > _CUE_SECONDS
            or any(_SENTENCE_END.search(last.label) for last in phrase[-1:])
        )
        if phrase and (is_break or len(_joined([*phrase, word])) > _CUE_CHARACTERS):
            yield phrase
            phrase = []
        phrase.append(word)
    if phrase:
        yield phrase


def _stamp(seconds: float) -> str:
    minutes, milliseconds = divmod(round(1000 * seconds), 60_000)
    return f"{minutes // 60:02d}:{minutes % 60:02d}:{milliseconds // 1000:02d},{milliseconds % 1000:03d}"


def format_srt(utterances: Iterable[Sequence[Span]]) -> str:
    """Formats every word as SRT. A cue ends with an utterance, a sentence, a pause or a full screen."""
    cues = list[Span]()
    for words in utterances:
        reached = 0.0
        for phrase in _phrases(words):
            start, end = _extent(phrase)
            start = max(start, reached)
            reached = max(end, start + _LEAST_CUE_SECONDS)
            cues.append(Span(_joined(phrase).replace("-->", "->"), start, reached))
    return "".join(
        f"{number}\n{_stamp(cue.start)} --> {_stamp(cue.end)}\n{cue.label}\n\n"
        for number, cue in enumerate(sorted(cues, key=lambda cue: cue.start), 1)
    )
