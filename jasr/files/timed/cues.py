"""Dividing timed words into the cues of subtitles, and writing those with pysubs2."""

import html
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from jasr.files.timed.markup import spoken_tokens
from jasr.files.timed.spans import Span

# A cue holds at most two lines of this width, lasts no longer than is customary, and ends at a long pause.
_WIDTH, _CUE_SECONDS, _PAUSE_SECONDS = 42, 7.0, 1.0
# Players drop a cue that has no duration.
_LEAST_SECONDS = 0.01
_TITLES = (
    "mr mrs ms dr prof st sr sra jr mt gen rev capt lt col sgt hon mme mlle hr fr nr vs cf fig vol ca bzw"
)
# An initial, letters with several full stops, a short ordinal such as German's `3.`, or a title.
_ABBREVIATION = re.compile(rf"\W*(?:(?!I\.)[A-Z]|(?:[^\W\d]\.)+\w|\d\d?|(?i:{'|'.join(_TITLES.split())}))\.")
_SENTENCE_END = re.compile(r"[.?!…。？！؟।]\W*$")
# What opens a quotation, a question or a turn belongs to the next word.
_OPENING = re.compile(r"(?:^|(?<=\s))[(\[{«‹“‘„¿¡].*", re.DOTALL)


def as_written(words: Sequence[Span], text: str) -> list[Span]:
    """Gives the aligned words the punctuation that stands between them in `text`. One that ends a line ends in \\n."""
    text = "\n".join(" ".join(spoken_tokens(line.split())) for line in text.split("\n"))
    labels, place = [word.label for word in words], 0
    for index, label in enumerate([*labels, None]):
        if (start := len(text) if label is None else text.find(label, place)) < 0:
            continue
        between = re.sub(r"\S*\w\S*", "", text[place:start])
        if "\n" in between or not index:
            closing, newline, opening = between.rpartition("\n") if index else ("", "", between)
        else:
            closing, newline = _OPENING.sub("", between), ""
            opening = between[len(closing) :]
        if index:
            labels[index - 1] += re.sub(r"\s+", " ", closing).rstrip() + newline
        if label is not None:
            labels[index], place = re.sub(r"\s+", " ", opening).lstrip() + label, start + len(label)
        elif labels and opening.strip():
            labels[-1] = f"{labels[-1].rstrip()} {opening.strip()}"
    return [word._replace(label=label) for word, label in zip(words, labels)]


def _is_wide(letter: str) -> bool:
    return unicodedata.east_asian_width(letter) in "WF"


def _joined(words: Sequence[Span]) -> str:
    def is_unspaced(letter: str) -> bool:
        return _is_wide(letter) and "HANGUL" not in unicodedata.name(letter, "")

    text = ""
    for word in filter(None, (" ".join(span.label.split()) for span in words)):
        text += word if not text or (is_unspaced(text[-1]) and is_unspaced(word[0])) else f" {word}"
    return text


def _width(line: str) -> int:
    return len(line) + sum(map(_is_wide, line))


def _lines(words: Sequence[Span]) -> list[str]:
    """Breaks where the transcript does, or else into two lines of like width if one would be too wide."""
    breaks = [at for at, word in enumerate(words[:-1], 1) if word.label.endswith("\n")]
    if not breaks and len(words) > 1 and _width(_joined(words)) > _WIDTH:
        widest = {
            at: max(_width(_joined(half)) for half in (words[:at], words[at:])) for at in range(1, len(words))
        }
        breaks = [min(widest, key=widest.__getitem__)]
    return [_joined(words[first:last]) for first, last in itertools.pairwise([0, *breaks, None])]


def _extent(phrase: Sequence[Span]) -> tuple[float, float]:
    timed = [word for word in phrase if word.end > word.start] or phrase
    return timed[0].start, timed[-1].end


def _ends_sentence(word: str, following: str, has_capitals: bool) -> bool:
    goes_on = has_capitals and following[:1].islower()
    return bool(_SENTENCE_END.search(word)) and not goes_on and not _ABBREVIATION.fullmatch(word.strip())


def _phrases(words: Sequence[Span]) -> Iterator[list[Span]]:
    phrase = list[Span]()
    has_capitals = any(word.label != word.label.lower() for word in words)
    for word in words:
        start, end = _extent(phrase or [word])
        # Words with no duration share the cue of their neighbours, as long as the screen has room.
        is_break = (phrase and end > start and word.end > word.start) and (
            word.start - end >= _PAUSE_SECONDS
            or word.end - start > _CUE_SECONDS
            or _ends_sentence(phrase[-1].label, word.label, has_capitals)
        )
        if phrase and (
            is_break or len(lines := _lines([*phrase, word])) > 2 or max(map(_width, lines)) > _WIDTH
        ):
            yield phrase
            phrase = []
        phrase.append(word)
    if phrase:
        yield phrase


def format_cues(utterances: Iterable[tuple[str, Sequence[Span]]], kind: str) -> str:
    """Formats every word as `"srt"` or `"vtt"`. Each utterance comes after its speaker's name, which may be empty."""
    import pysubs2

    subtitles = pysubs2.SSAFile()
    for voice, words in utterances:
        reached = 0.0
        for phrase in _phrases(words):
            start, end = _extent(phrase)
            start = max(start, reached)
            reached = max(end, start + _LEAST_SECONDS)
            text = "\n".join(_lines(phrase)).replace("-->", "->")
            if kind == "vtt":
                text = f"<v {html.escape(voice, False)}>" * bool(voice) + html.escape(text, False)
            # pysubs2 would take these for SubStation's commands, so an invisible word joiner parts them.
            text = re.sub(r"\\(?=[hnNp])", "\\\\\u2060", text)
            subtitles.append(pysubs2.SSAEvent(round(1000 * start), round(1000 * reached), text))
    subtitles.events.sort(key=lambda cue: cue.start)
    return subtitles.to_string(kind, keep_ssa_tags=True)
