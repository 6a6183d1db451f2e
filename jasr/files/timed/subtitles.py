"""Reading SRT and WebVTT subtitles with pysubs2."""

import html
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jasr.errors import InputError
from jasr.files import PLAIN, Reading, read_text
from jasr.files.timed.markup import spoken_tokens
from jasr.files.timed.spans import Span
from jasr.files.timed.textgrid import Tier

# The tier of the cues that name no voice.
SUBTITLES = "subtitles"

_TIME = r"(?:(\d{1,4}):)?([0-5]?\d):([0-5]?\d)(?:[,.](\d{1,3})\d{0,6})?"
# A cue's times. Any text after them positions the cue on the screen, and is ignored.
_TIMES = re.compile(rf"(?=\d+:\d+[:,.]\d){_TIME}\s*(?:--?|[–—])>\s*{_TIME}(?:\s.*)?")
_DAMAGED_TIMES = re.compile(r"-?\d+:\d\S*\s*-->.*|\S*\s*-->\s*\d+:\d.*|\d+:\d+:\d+[,.]\d+\W+\d+:\d+:\d+.*")
_VTT_BLOCK = re.compile(r"(WEBVTT|NOTE)(\s.*)?|STYLE|REGION")
_VOICE = re.compile(r"<v(?:\.[^\s<>]*)?\s+([^<>]*[^\s<>])\s*>")
_RUBY_TEXT = re.compile(r"<rt\b[^<>]*>.*?(</rt>|(?=</ruby>)|$)")
_DIALOGUE_DASH = re.compile(r"^[-–—]+(?!\d)\s*")
_WORD_TIME = re.compile(r"<\d+:[\d:.]+><c>")


def _cues(path: Path, content: str) -> Iterator[tuple[int, Any]]:
    """Yields each of pysubs2's events after the number of its line.

    pysubs2 takes WebVTT's notes and cue names for speech, a damaged time for text, two times in a text for a new cue,
    and a last line of digits for the next cue's number. So it is given plain SRT, in which no text has a colon.
    """
    import pysubs2

    lines = [line.strip() for line in re.split(r"\r*\n|\r", content)]
    is_vtt = path.suffix.lower() == ".vtt" or content.lstrip().startswith("WEBVTT")
    last = max((number for number, line in enumerate(lines, 1) if line), default=0)
    plain, numbers, is_remark = list[str](), list[int](), False
    for number, (before, line, after) in enumerate(zip(["", *lines], lines, [*lines[1:], ""]), 1):
        next_number = "" if is_vtt else str(len(numbers) + 1)
        is_cut = number == last and before == next_number and re.fullmatch(r"\d\d:[\d:,.]*\s*-*", line)
        if times := _TIMES.fullmatch(line):
            fields = [field if at % 4 else min(int(field), 99) for at, field in enumerate(times.groups("0"))]
            plain.append("\n0\n{}:{}:{},{} --> {}:{}:{},{}".format(*fields))
            numbers.append(number)
            is_remark = False
        elif is_vtt and (not before or line.startswith("WEBVTT")) and _VTT_BLOCK.fullmatch(line):
            is_remark = True
        elif _DAMAGED_TIMES.fullmatch(line) or (before and before == next_number and "-->" in line) or is_cut:
            form = "00:01:02.500 --> 00:01:04.000" if is_vtt else "00:01:02,500 --> 00:01:04,000"
            raise InputError(f"{path}:{number}: cannot read the times {line!r:.60}. Write them as `{form}`.")
        elif not is_remark:
            is_name = _TIMES.fullmatch(after) and (not before if is_vtt else line.isdigit())
            if not is_name and not (line == next_number and not before and not after):
                plain.append(line.replace(":", "\0"))
    if not numbers and content.strip() and not content.lstrip().startswith("WEBVTT"):
        raise InputError(
            f"{path} has no line of times with `-->`, so it is not SRT or WebVTT. Convert it to one."
        )
    for number, cue in zip(
        numbers, pysubs2.SSAFile.from_string("\n".join([*plain, "", "0"]), "srt", keep_html_tags=True)
    ):
        if cue.end < cue.start:
            raise InputError(f"{path}:{number}: the cue ends before it starts. Correct its times.")
        yield number, cue


def _spoken(row: str) -> str:
    text = " ".join(spoken_tokens([_RUBY_TEXT.sub("", row).replace("\\h", " ")]))
    return _DIALOGUE_DASH.sub("", text)


def read_subtitles(path: Path, reading: Reading = PLAIN) -> list[Tier]:
    """Reads a tier for each voice, without styling. A cue with several voices stays whole, as they share its times."""
    content = read_text(path, reading)
    # YouTube's captions scroll: each cue first repeats the line before.
    scrolls, last_row, tiers = bool(_WORD_TIME.search(content)), "", dict[str, Tier]()
    for line, cue in _cues(path, content):
        written = [*filter(None, cue.text.replace("\0", ":").split("\\N"))]
        rows = [*filter(None, map(_spoken, written))]
        repeats = scrolls and rows[:1] == [last_row] and not _WORD_TIME.search(written[0])
        last_row = rows[-1] if rows else last_row
        if text := "\n".join(rows[repeats:]):
            voices = (" ".join(html.unescape(voice).split()) for voice in _VOICE.findall(" ".join(written)))
            name = " + ".join(dict.fromkeys(voices)) or SUBTITLES
            tier = tiers.setdefault(name, Tier(name, [], []))
            tier.spans.append(Span(text, cue.start / 1000, cue.end / 1000))
            tier.lines.append(line)
    return list(tiers.values())
