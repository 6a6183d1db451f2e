"""A transcript as it is written, and what each of its words may sound like."""

import functools
import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Container, Sequence
from typing import NamedTuple

from jasr.files.timed.markup import spoken_tokens
from jasr.language.numerals import NumberReader
from jasr.language.segmentation import is_unspaced
from jasr.language.spelling import TAG, Speller, fold, is_tag, without_punctuation

_ENGLISH_DIGITS = ("one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
# Longer text in parentheses or brackets is taken for speech, and not for a note such as (laughs).
MOST_WORDS_IN_A_NOTE, _MOST_READINGS_OF_A_NOTE = 12, 256
_OPENING, _CLOSING = re.compile(r"\W*\("), re.compile(r"\)\W*$")
# The first and the later groups of a number such as 1 500 000.
_LEAD, _GROUP = re.compile(r"\W*[1-9]\d{0,2}"), re.compile(r"\d{3}(?:[.,]\d+)?\W*")
_ROMAN_WORD = re.compile(r"\W*([MDCLXVI]+)\W*")
_HEADINGS = [
    "act",
    "book",
    "canto",
    "chapitre",
    "chapter",
    "kapitel",
    "part",
    "scene",
    "section",
    "sonnet",
    "teil",
    "volume",
    "war",
]
# Signs that may stand for a sound, or for nothing.
_SIGNS = "♩♪♫♬<>"
# Holds the words of a note together while the text is split.
_GLUE = "\0"

SpokenForm = tuple[str, ...]


class WrittenWord(NamedTuple):
    """A word as it is written, with the ways to say it.

    `readings` are in a lexicon's spelling, the likeliest first. A note, such as [laughs], has none. `note_length`
    is the number of words, starting here, that may stand for a noise or for nothing. It is 1 for a note, and at the
    first word of a parenthesis it counts all the words of the parenthesis. `inside` has the words between a note's
    brackets, which may turn out to be spoken.
    """

    text: str
    readings: tuple[SpokenForm, ...]
    note_length: int = 0
    inside: tuple["WrittenWord", ...] = ()

    @property
    def spoken_inside(self) -> dict[SpokenForm, tuple[SpokenForm, ...]]:
        """Maps the likeliest ways to say all the words `inside` to the reading of each word."""
        ways = itertools.product(*(word.readings for word in self.inside)) if self.inside else ()
        return {sum(way, ()): way for way in itertools.islice(ways, _MOST_READINGS_OF_A_NOTE)}


Transcripts = dict[str, list[WrittenWord]]


def with_known_readings(transcripts: Transcripts, vocabulary: Container[str]) -> Transcripts:
    """Keeps each word's likeliest reading, and its other readings only if the vocabulary has all their words."""

    def known(word: WrittenWord) -> WrittenWord:
        others = (each for each in word.readings[1:] if all(spoken in vocabulary for spoken in each))
        if word.inside:
            return word._replace(inside=tuple(map(known, word.inside)))
        return word._replace(readings=(word.readings[0], *others)) if word.readings[1:] else word

    return {key: list(map(known, words)) for key, words in transcripts.items()}


def likeliest_words(transcript: Sequence[WrittenWord]) -> SpokenForm:
    return tuple(word for written in transcript for reading in written.readings[:1] for word in reading)


def in_unsaid_notes(
    transcript: Sequence[WrittenWord], readings: Sequence[SpokenForm], longest: float = math.inf
) -> set[int]:
    """The numbers of the words of each note, of up to `longest` words, of which `readings` has no word said."""
    notes = (
        range(at, at + word.note_length) for at, word in enumerate(transcript) if word.note_length <= longest
    )
    return {number for note in notes if not any(readings[note.start : note.stop]) for number in note}


def has_digits(word: str) -> bool:
    return any(map(str.isdecimal, word))


def _divided(token: str, words: SpokenForm) -> list[str]:
    """The token, cut where each of its `words` starts. Punctuation stays with the word that it belongs to."""
    folded, starts, end = "".join(fold(character)[:1] or " " for character in token), [], 0
    for word in map(fold, words):
        if (start := folded.find(word, end)) < 0:
            return list(words)
        after = start + len(word)
        while start > end and unicodedata.category(token[start - 1]) in ("Ps", "Pi"):
            start -= 1
        starts.append(start)
        end = after
    return [token[start:end] for start, end in zip([0, *starts[1:]], [*starts[1:], None])]


def written_parts(token: str, words: SpokenForm) -> list[tuple[str, SpokenForm]]:
    """A token is one written word, however it is spelled out, unless its script has no spaces."""
    if len(words) > 1 and any(map(is_unspaced, token)):
        return [(part, (word,)) for part, word in zip(_divided(token, words), words)]
    return [(token, words)] if words else []


def _with_parentheses(words: list[WrittenWord]) -> list[WrittenWord]:
    for first, word in enumerate(words):
        if _OPENING.match(word.text):
            inside = enumerate(words[first : first + MOST_WORDS_IN_A_NOTE], 1)
            length = next((count for count, last in inside if _CLOSING.search(last.text)), word.note_length)
            words[first] = word._replace(note_length=length)
    return words


class TranscriptReader:
    """Reads transcripts for a vocabulary. With no `language`, numbers are English if the vocabulary's are."""

    def __init__(self, vocabulary: Collection[str], language: str | None = None) -> None:
        self._vocabulary, self._speller, self._language = vocabulary, Speller(vocabulary), language
        self._named = None if language is None else NumberReader(language)
        self._words: Callable[[str], list[WrittenWord]] = functools.cache(self._words_of)
        # The numbers met so far that the vocabulary lacks.
        self.numbers: list[str] = []

    @functools.cached_property
    def number_reader(self) -> NumberReader | None:
        is_english = not self._named and all(digit in self._speller for digit in _ENGLISH_DIGITS)
        return NumberReader("en") if is_english else self._named

    def __call__(self, tokens: Sequence[str]) -> list[WrittenWord]:
        if not all(token in self._vocabulary for token in tokens):
            text = " ".join(spoken_tokens(tokens, self._speller))
            tokens = TAG.sub(self._as_one_token, text).split()
        words = [word for token in tokens for word in self._words(token)]
        if (
            any(_GROUP.match(token) or _ROMAN_WORD.fullmatch(token) for token in tokens)
            and self.number_reader
        ):
            words = self._with_romans(
                self._with_spaced_numbers(words, self.number_reader), self.number_reader
            )
        for index, (amount, scale) in enumerate(zip(words, words[1:])):
            if has_digits(amount.text) and amount.text not in self._vocabulary and self.number_reader:
                bare = (re.sub(r"^[^\w$€£¥₹₽₩]+|\W+$", "", word.text) for word in (amount, scale))
                if not re.search(r"\W$", amount.text) and (both := self.number_reader.scaled_readings(*bare)):
                    words[index] = amount._replace(readings=self._spelled(both[0]))
                    words[index + 1] = scale._replace(readings=self._spelled(both[1]))
        return _with_parentheses(words)

    def _with_spaced_numbers(self, words: list[WrittenWord], numbers: NumberReader) -> list[WrittenWord]:
        """Reads 12 345 as one number too. With a group such as 000, which is not said alone, it becomes one word."""
        # The first group, a later one, and one that ends the number with its fraction or punctuation.
        forms = {"g": r"[1-9]\d\d", "z": r"0\d\d", "f": _LEAD.pattern, "e": _GROUP.pattern, "-": "(?s).*"}
        kinds = "".join(
            next(kind for kind in forms if re.fullmatch(forms[kind], word.text)) for word in words
        )
        for run in reversed(list(re.finditer("[fg](?:[gz]{0,3}e|[gz]{1,4})", kinds))):
            parts = words[run.start() : run.end()]
            texts = [part.text for part in parts]
            if any(text[0] == "0" for text in texts[1:]):
                apart = (sum(way, ()) for way in itertools.product(*(part.readings[:4] for part in parts)))
                readings = self._spelled(numbers.readings("".join(texts))[:8]) + tuple(
                    itertools.islice(apart, 16)
                )
                words[run.start() : run.end()] = [
                    WrittenWord(" ".join(texts), tuple(dict.fromkeys(readings)))
                ]
                continue
            for at, part in enumerate(parts[:-1]):
                scaled = self._spelled(numbers.readings(part.text + "000" * (len(parts) - 1 - at))[:2])
                words[run.start() + at] = part._replace(readings=part.readings + scaled)
        return words

    def _with_romans(self, words: list[WrittenWord], numbers: NumberReader) -> list[WrittenWord]:
        """Adds the readings of Roman numerals. One that is a word too, such as I or MIX, needs a heading before it."""
        for at, word in enumerate(words):
            if not (roman := _ROMAN_WORD.fullmatch(word.text)) or word.note_length:
                continue
            before, letters = words[at - 1].text if at else "", roman[1]
            is_known = all(map(self._is_known, word.readings))
            is_heading = fold(before) in _HEADINGS
            is_name = before.istitle() and before.isalpha() and letters in "VX"
            if is_heading or is_name or (len(letters) > 1 and (not is_known or not letters.strip("IVX"))):
                said = self._spelled(numbers.roman_readings(letters))
                # DC and CD are likelier to be abbreviations.
                is_known |= not is_heading and len(letters) < 4 and bool(letters.strip("IVX"))
                readings = (
                    word.readings + said
                    if is_known or not all(map(self._is_known, said[:1]))
                    else said + word.readings
                )
                words[at] = word._replace(readings=tuple(dict.fromkeys(readings)))
        return words

    def _as_one_token(self, tag: re.Match[str]) -> str:
        """Makes a note one token, and separates it from adjacent words unless it is inside one, as in wh[at]ever."""
        note = _GLUE.join(tag[0].split())
        before = tag.string[: tag.start()].rpartition(" ")[2]
        after = tag.string[tag.end() :].partition(" ")[0]
        if before + tag[0] + after in self._vocabulary or (before[-1:].isalpha() and after[:1].isalpha()):
            return note
        left, right = (" " * any(map(str.isalnum, side)) for side in (before, after))
        return left + note + right

    def _spelled(self, phrases: Sequence[str]) -> tuple[SpokenForm, ...]:
        def spelled(phrase: str) -> SpokenForm:
            # A speaker may pause inside twenty-one, so it is split unless the vocabulary has only the hyphenated form.
            parted, whole = (self._speller(without_punctuation(phrase.split(), kept)) for kept in ("'", "'-"))
            return whole if self._is_known(whole) and not self._is_known(parted) else parted

        return tuple(dict.fromkeys(filter(None, map(spelled, phrases))))

    def _is_known(self, words: SpokenForm) -> bool:
        return all(word in self._vocabulary for word in words)

    def _word(self, text: str, words: SpokenForm) -> WrittenWord:
        if self._is_known(words):
            return WrittenWord(text, (words,))
        if all(is_tag(word) or not word.strip(_SIGNS) for word in words):
            return WrittenWord(text, (), 1)
        phrases = []
        if has_digits(text):
            self.numbers.append(text)
            bare = text.lstrip("\"'“‘«([{<").rstrip(">")
            phrases = self.number_reader.readings(bare) if self.number_reader else []
        elif len(words) == 1 and not words[0].isalpha() and self.number_reader:
            phrases = self.number_reader.sign_readings(words[0])
        return WrittenWord(text, self._spelled(phrases) or (words,))

    def _words_of(self, token: str) -> list[WrittenWord]:
        text = token.replace(_GLUE, " ")
        words = self._speller([token.replace(_GLUE, "_")])
        if not (self._is_known(words) or TAG.search(text)):
            # Unicode does not count a stray < or > as punctuation.
            words = self._speller(re.split("[<>]", token)) or words
        written = [self._word(*part) for part in written_parts(text, words)]
        return self._bracketed(written[0]) if len(written) == 1 and written[0].note_length else written

    def _bracketed(self, note: WrittenWord) -> list[WrittenWord]:
        """Looks inside a note's brackets. Many words there are speech, which a stray bracket may have opened."""
        if not (tag := TAG.search(note.text)):
            return [note]
        words = self(tag[0][1:-1].split())
        if len(words) <= MOST_WORDS_IN_A_NOTE:
            words = [word for word in words if word.readings]
        if not words:
            return [note]
        opening = note.text[: tag.start() + 1] * (not tag[0][1].isspace())
        closing = note.text[tag.end() - 1 :] * (not tag[0][-2].isspace())
        words[0] = words[0]._replace(text=opening + words[0].text)
        words[-1] = words[-1]._replace(text=words[-1].text + closing)
        if len(words) > MOST_WORDS_IN_A_NOTE:
            return [words[0]._replace(note_length=len(words)), *words[1:]]
        # Unknown words fit any sound, so the audio could not tell whether only such words were said.
        if not any(self._is_known(reading) for word in words for reading in word.readings[:1]):
            return [note]
        return [note._replace(inside=tuple(words))]
