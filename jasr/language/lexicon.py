"""Pronouncing dictionaries: CMUdict and Sphinx, Kaldi's, the Montreal Forced Aligner's, and graphemes."""

import collections
import functools
import os
import re
import unicodedata
from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jasr.errors import InputError
from jasr.files import PLAIN, Reading, read_text
from jasr.files.formulas import restored
from jasr.files.text import numbered_lines
from jasr.runtime import listing

SILENCE, GARBAGE = "<sil>", "<garbage>"  # Phones.

# A decimal number, which cannot be a phone's name. Decimal commas match so that they can be refused.
_DECIMAL = re.compile(r"[-+]?(\d+[.,]\d*|[.,]\d+|\d+(?=[eE]-))([eE][-+]?\d+)?")
_NUMBER = re.compile(rf"{_DECIMAL.pattern}|[01]")
_FORMATTED = re.compile(rf"\S+\t{_DECIMAL.pattern}\t")
_CSV_CELL = re.compile(r"[^\s,;]+[,;]")
_COMMENT = re.compile(r"\s#+(\s.*)?$")
_OUTPUT_SYMBOL = re.compile(r"\[\w*\]")  # HTK's output symbol, such as [WORD].
_HEADER = re.compile(
    r"(words?|graphemes?|spelling|orthography)\s+(prob\w*\s+)?(phones|phonemes|pronunciations?|transcription|ipa)",
    re.IGNORECASE,
)
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_STRESS = re.compile(r"(?<=\D)[012]$")
_JOINERS = "\u200c\u200d"


class Pronunciation(NamedTuple):
    """One pronunciation of a word. A `Lexicon` maps each word to a tuple of these records.

    Attributes:
        phones: The phones' names, in order.
        probability: The pronunciation's probability given the word. A word's values need not sum to one.
    """

    phones: tuple[str, ...]
    probability: float = 1.0


Lexicon = dict[str, tuple[Pronunciation, ...]]


class _LexiconLine(NamedTuple):
    line: int
    word: str
    phones: tuple[str, ...]
    probability: float


def _lines(path: Path, reading: Reading) -> list[tuple[int, str, list[str]]]:
    """The numbered lines that are not comments, and their fields."""
    text = restored(read_text(path, reading), path)
    lines = [(number, line, _COMMENT.sub("", line).split()) for number, line in numbered_lines(text)]
    if lines and _HEADER.fullmatch(lines[0][1]):
        del lines[0]
    phones = {phone for _, line, fields in lines if line[0] not in "#;" for phone in fields[1:]}

    def is_entry(line: str, fields: list[str]) -> bool:
        if not line.startswith(("#", ";;;")) or _FORMATTED.match(line):
            return True
        # CMUdict has words such as #HASH-MARK. Only the phones after them distinguish such entries from comments.
        return bool(re.match(r"#[^#\s]", line)) and len(fields) > 1 and phones.issuperset(fields[1:])

    return [(number, line, fields) for number, line, fields in lines if is_entry(line, fields)]


def _has_probabilities(rows: list[list[str]]) -> bool:
    second = {row[1] for row in rows if len(row) > 1}
    all_ones = second == {"1"} and not any("1" in row[2:] for row in rows) and any(row[2:] for row in rows)
    return all_ones or any(map(_DECIMAL.fullmatch, second))


def _phrases(lines: list[tuple[int, str, list[str]]]) -> dict[int, str]:
    """Finds, by line number, the entries whose text before a tab is several words, not a word and its first phones."""
    heads = {}
    for number, line, fields in lines:
        head = line.partition("\t")[0].split()
        if 1 < len(head) < len(fields) and not (_DECIMAL.fullmatch(head[1]) and _probability(head[1])):
            heads[number] = head
    if not heads:
        return {}
    has_tabs = all("\t" in line for _, line, _ in lines)
    if not (has_tabs and 10 * len(heads) <= len(lines)):
        # The tab may be one that follows a probability or an output symbol.
        heads = {
            number: head
            for number, head in heads.items()
            if not (_NUMBER.fullmatch(head[1]) or _OUTPUT_SYMBOL.fullmatch(head[1]))
        }
    if not (has_tabs and 2 * len(heads) <= len(lines)):
        # Tabs and spaces are mixed, so the text before a tab is a phrase only if its later words are not all phones.
        phones = {
            phone for number, _, fields in lines for phone in fields[len(heads.get(number, fields[:1])) :]
        }
        heads = {number: head for number, head in heads.items() if not phones.issuperset(head[1:])}
    return {number: " ".join(head) for number, head in heads.items()}


def _has_other_columns(lines: list[str]) -> bool:
    """Whether an extra column, such as parts of speech, would be read as phones. Tab-separated phones are fine."""

    def cells_of(line: str) -> list[list[str]]:
        cells = (cell.split() for cell in _COMMENT.sub("", line).split("\t")[1:])
        return [cell for cell in cells if not all(_NUMBER.fullmatch(part) or part[0] == "[" for part in cell)]

    return (
        len(lines) > 1
        and all(len(cells_of(line)) > 1 for line in lines)
        and 2 * sum(any(cell[1:] for cell in cells_of(line)) for line in lines) > len(lines)
    )


def _are_weights(fields: list[str]) -> bool:
    fractions = [field for field in fields if not field.isdecimal()]
    return bool(fractions) and all(map(_DECIMAL.fullmatch, fractions))


def _has_number(fields: list[str]) -> bool:
    return bool(_NUMBER.fullmatch(fields[0])) or any(map(_DECIMAL.fullmatch, fields))


def _probability(text: str) -> float | None:
    try:
        return float(text) if 0 < float(text) <= 1 else None
    except ValueError:
        return None


def _read_entries(path: Path, reading: Reading, needs_phones: bool = True) -> list[_LexiconLine]:
    entries = _lines(path, reading)
    if not entries:
        raise InputError(f"{path} holds no words. Write a word and its phones on each line.")
    if all(fields[0].startswith('"') and fields[-1].endswith('"') for *_, fields in entries):
        raise InputError(f"{path}:{entries[0][0]}: the fields are quoted. Save the file without the quotes.")
    if all(_CSV_CELL.match(line) for _, line, _ in entries) and any(fields[1:] for *_, fields in entries):
        problem = f"{path}:{entries[0][0]}: a comma or semicolon follows each word"
        raise InputError(f"{problem}. Put a tab or a space there instead.")
    if _has_other_columns([line for _, line, _ in entries]):
        problem = f"{path}:{entries[0][0]}: there is a column besides the word, its weights and its phones"
        raise InputError(f"{problem}. Delete that column.")
    weighted = _has_probabilities([fields for *_, fields in entries])
    tabs_part_phones = any(
        line.count("\t") > 2 and not _NUMBER.fullmatch(fields[-2]) and " " not in line
        for _, line, fields in entries
        if fields[1:]
    )
    phrases = _phrases(entries)
    spellings = {fields[0] for *_, fields in entries}
    parsed = []
    for number, line, (word, *phones) in entries:
        if number in phrases:
            problem = f"{path}:{number}: the word `{phrases[number]}` holds a space"
            reading.refuse(f"{problem}. Give each part its own line.")
            continue
        if len(phones) > 1 and _OUTPUT_SYMBOL.fullmatch(phones[0]):
            del phones[0]
        # The Montreal Forced Aligner lets entries that were added by hand go without a probability.
        # A second column holds a probability, unless tabs part the phones and it is one of those.
        has_columns = len(cells := line.split("\t")) > 2 and (
            " " in cells[-1].strip() or not tabs_part_phones
        )
        given = phones.pop(0) if weighted and phones and (_has_number(phones) or has_columns) else "1"
        if weighted and len(phones) >= 3 and _are_weights(phones[:3]):
            phones = phones[3:]  # The silence probabilities of Kaldi and the Montreal Forced Aligner.
        if (probability := _probability(given)) is None:
            problem = f"{path}:{number}: this lexicon has probabilities, but {given} is not one"
            reading.refuse(f"{problem}. Write a number such as 0.5, over 0 and at most 1.")
            continue
        if needs_phones and not phones:
            problem = f"{path}:{number}: the word {word} has no phones"
            reading.refuse(f"{problem}. Write them after it, parted by spaces.")
            continue
        base = _VARIANT.sub("", word)
        parsed.append(
            _LexiconLine(
                number, base if not weighted or base in spellings else word, tuple(phones), probability
            )
        )
    return parsed


def _unstressed(entries: list[_LexiconLine]) -> list[_LexiconLine]:
    plain = functools.cache(functools.partial(_STRESS.sub, ""))
    return [
        _LexiconLine(line, word, tuple(map(plain, phones)), weight) for line, word, phones, weight in entries
    ]


def _merged(entries: list[_LexiconLine]) -> Lexicon:
    """Groups the entries by word. A duplicate keeps its highest probability, so that no best path changes."""
    words: dict[str, dict[tuple[str, ...], float]] = collections.defaultdict(dict)
    for _, word, phones, probability in entries:
        words[word][phones] = max(probability, words[word].get(phones, 0))
    return {word: tuple(Pronunciation(*item) for item in known.items()) for word, known in words.items()}


def without_stress(lexicon: Lexicon) -> Lexicon:
    return _merged(
        _unstressed([_LexiconLine(0, word, *entry) for word in lexicon for entry in lexicon[word]])
    )


def read_lexicon(path: Path, strip_stress: bool = False, reading: Reading = PLAIN) -> Lexicon:
    entries = _read_entries(path, reading)
    return _merged(_unstressed(entries) if strip_stress else entries)


def read_lexicon_in(path: Path, phones: Collection[str], reading: Reading = PLAIN) -> Lexicon:
    """Reads the entries that use only a model's `phones`. Stress marks are dropped if that keeps more entries."""
    known, entries = set(phones), _read_entries(path, reading)

    def foreign_among(entries: list[_LexiconLine]) -> list[_LexiconLine]:
        return [entry for entry in entries if not known.issuperset(entry.phones)]

    if foreign_among(entries):
        entries = min(entries, _unstressed(entries), key=lambda entries: len(foreign_among(entries)))
    if foreign := foreign_among(entries):
        strange = listing(sorted({phone for entry in foreign for phone in entry.phones} - known))
        problem = f"{path} has phones that the model lacks: {strange}"
        if len(foreign) == len(entries):
            raise InputError(f"{problem}. Use {listing(sorted(known - {SILENCE, GARBAGE}), 50)}.")
        lines = listing([f"{path.name}:{entry.line} ({entry.word})" for entry in foreign], 20)
        reading.warn(f"{problem}. {len(foreign)} of its {len(entries)} entries are left out: {lines}.")
    return _merged([entry for entry in entries if known.issuperset(entry.phones)])


def read_added_words(path: Path, phones: Collection[str], reading: Reading = PLAIN) -> Lexicon:
    """Reads a lexicon in a model's `phones`. A word may be listed without phones, and then has no pronunciations."""
    entries = _read_entries(path, reading, needs_phones=False)
    entries = [
        entry if set(phones).issuperset(entry.phones) else _unstressed([entry])[0] for entry in entries
    ]
    for line, word, said, _ in entries:
        if strange := [phone for phone in said if phone not in phones]:
            known = listing(sorted(set(phones) - {SILENCE, GARBAGE}), 50)
            remedy = f"Write one word on each line, alone or followed by phones from {known}"
            raise InputError(
                f"{path}:{line}: {word} is followed by {strange[0]}, which is not a phone. {remedy}."
            )
    return {entry.word: () for entry in entries} | _merged([entry for entry in entries if entry.phones])


def _pronunciation(word: object, entry: Any) -> Pronunciation:
    phones, probability = entry if isinstance(entry, Pronunciation) else (entry, 1.0)
    phones = phones.split() if isinstance(phones, str) else phones
    texts = [word, *phones] if isinstance(phones, list | tuple) and phones else [None]
    are_tokens = all(isinstance(text, str) and text.split() == [text] for text in texts)
    if not are_tokens or not 0 < probability <= 1:
        raise InputError(f"the lexicon gives {word!r} as {entry!r}. Map one word to phones, as in 'K AE T'.")
    return Pronunciation(tuple(phones), probability)


def as_lexicon(value: str | os.PathLike | Mapping[str, Any]) -> Lexicon:
    """Makes a lexicon from a path, or from a mapping of each word to a pronunciation ("K AE T") or a list of them."""
    if isinstance(value, str | os.PathLike):
        return read_lexicon(Path(value))
    if not isinstance(value, Mapping) or not value:
        raise InputError(f"a lexicon is a path or a mapping from words to phones, not {value!r:.80}.")
    lexicon, listings = {}, [entries for entries in value.values() if type(entries) in (list, tuple)]
    # With no space anywhere, ["K", "AE", "T"] is one pronunciation and not three.
    texts = [*value.values(), *(entry for entries in listings for entry in entries)]
    has_spaces = any(isinstance(text, str) and " " in text for text in texts)
    for word, entries in value.items():
        is_list = (
            type(entries) in (list, tuple) and entries and (has_spaces or not isinstance(entries[0], str))
        )
        listed = entries if is_list else [entries]
        lexicon[word] = tuple(dict.fromkeys(_pronunciation(word, entry) for entry in listed))
    return lexicon


def format_lexicon(lexicon: Lexicon) -> str:
    """Formats a lexicon as text that `read_lexicon` can read.

    Args:
        lexicon: The lexicon.

    Returns:
        Lines of `WORD PHONE...`. If any probability differs from one, or if such lines could be misread, the lines
        are `WORD PROBABILITY PHONE...`, as in Kaldi's `lexiconp.txt`.
    """
    rows = [(word, *entry) for word, entries in lexicon.items() for entry in entries]
    is_plain = not any(weight != 1 or word[0] in '#;"' or _VARIANT.search(word) for word, _, weight in rows)
    if is_plain and not _has_probabilities([[word, *phones] for word, phones, _ in rows]):
        return "".join(f"{word}\t{' '.join(phones)}\n" for word, phones, _ in rows)
    return "".join(f"{word}\t{float(weight)!r}\t{' '.join(phones)}\n" for word, phones, weight in rows)


def _graphemes(word: str) -> tuple[str, ...]:
    units: list[str] = []
    for character in unicodedata.normalize("NFC", word.casefold()):
        if units and (unicodedata.category(character).startswith("M") or character in _JOINERS):
            units[-1] += character
        else:
            units.append(character)
    # In a lexicon file a lone # would start a comment.
    return tuple("hash" if unit == "#" else unit for unit in units)


def grapheme_lexicon(words: Iterable[str]) -> Lexicon:
    """Spells each word in its case-folded characters, each with its combining marks."""
    return {word: (Pronunciation(_graphemes(word)),) for word in words}


def phones_of(lexicon: Lexicon) -> list[str]:
    return sorted({phone for entries in lexicon.values() for entry in entries for phone in entry.phones})


def unknown_words(transcripts: Iterable[Sequence[str]], lexicon: Container[str]) -> collections.Counter[str]:
    return collections.Counter(word for words in transcripts for word in words if word not in lexicon)
