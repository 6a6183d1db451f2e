"""What a CTC network's tokens mean, and how they spell the words of a lexicon, a language model or a transcript."""

import dataclasses
import functools
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from jasr.api.inputs import PathLike, as_language_model, is_path
from jasr.errors import InputError
from jasr.files import Reading, read_lines
from jasr.files.reading import Findings
from jasr.graphs.builders import LexiconLike, spelled_transcript, spellings
from jasr.graphs.topologies import CtcTopology
from jasr.language import NgramModel
from jasr.language.lexicon import Lexicon, Pronunciation, as_lexicon, read_lexicon
from jasr.language.ngrams.fitting import fitted_to
from jasr.language.ngrams.model import END
from jasr.language.numerals import NumberReader
from jasr.language.spelling import Speller
from jasr.language.written import has_digits
from jasr.runtime import counted, listing, log, warn

# SentencePiece's mark for the start of a word.
WORD_START = "▁"
# For each way to mark word pieces: a piece that shows it, and a pattern that parts any piece into its text and groups
# that match only if it starts or ends a word.
_PIECE_MARKS = {
    re.compile(telltale, re.DOTALL): re.compile(marks, re.DOTALL)
    for telltale, marks in {
        "▁.+": "(?P<starts>▁)?(?P<text>.*)",
        "[^▁]+▁": "(?P<text>.*?)(?P<ends>▁)?",
        ".+</w>": "(?P<text>.*?)(?P<ends></w>)?",
        r"##\w+": "(?:##(?=.)|(?P<starts>))(?P<text>.*)",
        r"\w+@@": "(?P<text>.+?)(?:@@|(?P<ends>))",
    }.items()
}
_BLANKS = ("<pad>", "<blk>", "<blank>", "[pad]", "[blank]", "<ctc_blank>", "")
_SEPARATORS = ("|", " ", "<space>", WORD_START)
_MOST_READINGS = 8


def piece_marks(tokens: Sequence[str]) -> re.Pattern[str] | None:
    """How word pieces are marked, if the tokens are such. The pattern's groups are in `_PIECE_MARKS`."""
    counts = {
        marks: sum(bool(telltale.fullmatch(token)) for token in tokens)
        for telltale, marks in _PIECE_MARKS.items()
    }
    return max(counts, key=counts.__getitem__) if any(counts.values()) else None


def has_word_pieces(tokens: Sequence[str]) -> bool:
    return piece_marks(tokens) is not None


def _only(tokens: Sequence[str], usual: Sequence[str], role: str, remedy: str, source: object) -> str:
    if len(candidates := [token for token in tokens if token.lower() in usual]) != 1:
        problem = " and ".join(map(repr, candidates)) or f"none of {listing([*map(repr, usual[:3])])}"
        raise InputError(f"{source} has {problem}, so its {role} is not known. {remedy}.")
    return candidates[0]


def topology_of(
    tokens: list[str], blank: str | int | None, separator: str | None, source: object
) -> CtcTopology:
    """Finds the blank and the separator. A blank numbered one past the list is an unlisted last column, as in NeMo."""
    if blank is None:
        blank = _only(tokens, _BLANKS, "blank", "Give --blank=TOKEN, or the number of its column", source)
    # A number means a column: digits may be tokens, but are never the blank.
    if str(blank).isdecimal() and int(blank) <= len(tokens):
        column = int(blank)
        tokens = [*tokens, "<blank>"] if column == len(tokens) else tokens
    elif blank in tokens:
        column = tokens.index(str(blank))
    else:
        raise InputError(
            f"{source} lacks the blank {blank!r}. Give a token, or a column from 0 to {len(tokens)}."
        )
    others = tokens[:column] + tokens[column + 1 :]
    if sum(token.startswith("Ġ") and len(token) > 1 for token in others) > 1:
        raise InputError(
            f"{source} has GPT-2's byte-level pieces, which jasr cannot join. Use the network's tokenizer."
        )
    if separator is None and not has_word_pieces(others):
        remedy = 'Give --separator=TOKEN, or --separator="" if no token stands between words'
        separator = _only(others, _SEPARATORS, "word separator", remedy, source)
    if separator and separator not in others:
        raise InputError(f"{source} lacks the separator {separator!r}. Give a token other than the blank.")
    return CtcTopology(tokens, column, separator or None)


def _read_entries(lexicon: LexiconLike | Iterable[str], reading: Reading) -> Lexicon:
    """Reads a lexicon, or a plain list of words, which get no pronunciations."""
    if is_path(lexicon):
        path = Path(lexicon).expanduser()
        lines = [line.split() for _, line in read_lines(path, reading)]
        if not lines or any(fields[1:] for fields in lines):
            return read_lexicon(path, reading=reading)
        return {fields[0]: () for fields in lines}
    return as_lexicon(lexicon) if hasattr(lexicon, "keys") else dict.fromkeys(lexicon, ())  # type: ignore


class Vocabulary:
    """Spells words in tokens: by a lexicon that is written in those tokens, or else letter by letter.

    If the lexicon uses other symbols, such as phones for a network of letters, only its list of words is used.
    """

    def __init__(self, topology: CtcTopology, lexicon: LexiconLike | Iterable[str] | None, reading: Reading):
        self._topology, self._name = topology, lexicon if is_path(lexicon) else "the lexicon"
        listed = {} if lexicon is None else _read_entries(lexicon, reading)
        self.words = None if lexicon is None else list(listed)
        self._lexicon = self._in_tokens(listed)
        if 2 * len(self._lexicon) <= len(listed):
            self._lexicon = {}
            if any(listed.values()):
                log.info(
                    f"The entries of {self._name} are not in the tokens, so its words are spelled in letters."
                )
        elif unusable := [word for word in listed if word not in self._lexicon]:
            warn(f"{self._name} spells these with tokens that the list lacks: {listing(unusable)}.")
        self._speller = Speller(self._lexicon)

    def _in_tokens(self, listed: Lexicon) -> Lexicon:
        tokens = Speller(set(self._topology.tokens) - {self._topology.tokens[self._topology.blank]})
        symbols = {symbol for entries in listed.values() for entry in entries for symbol in entry.phones}
        # A symbol that is not a token is tried again without its stress mark.
        token_of = {
            symbol: token
            for symbol in symbols
            if (token := tokens.find(symbol) or (symbol[2:] and tokens.find(symbol.rstrip("012"))))
        }
        usable = {
            word: tuple(
                Pronunciation(tuple(token_of[symbol] for symbol in phones), share)
                for phones, share in entries
                if all(symbol in token_of for symbol in phones)
            )
            for word, entries in listed.items()
        }
        return {word: entries for word, entries in usable.items() if entries}

    def _refuse_word_pieces(self) -> None:
        if has_word_pieces(self._topology.tokens):
            remedy = f"Give a --lexicon with each word's pieces, in lines such as `CATS {WORD_START}CAT S`"
            raise InputError(
                f"the tokens are word pieces, and only their tokenizer can spell words. {remedy}."
            )

    def entries(self, words: Iterable[str]) -> Lexicon:
        """Returns lexicon entries for the `words` that can be spelled in tokens, keyed by the words as given."""
        if self._lexicon:
            return {word: self._lexicon[name] for word in words if (name := self._speller.find(word))}
        self._refuse_word_pieces()
        return {
            word: (Pronunciation(letters, 1.0),) for word, letters in spellings(words, self._topology).items()
        }

    def numbers(self, tokens: Iterable[str], language: str) -> Lexicon:
        """Returns an entry for each token with digits that can be spelled only when it is read aloud."""
        reader, numbers = NumberReader(language), Lexicon()
        between = tuple(filter(None, [self._topology.separator]))

        def join(first: tuple[str, ...], second: tuple[str, ...]) -> tuple[str, ...]:
            # Some lexicons end each word with the separator.
            return first + between * (first[-1:] != between) + second

        for token in filter(has_digits, set(tokens)):
            if set(written := self.transcript([token])) <= self.entries(written).keys():
                continue
            readings = [self.transcript(text.replace("-", " ").split()) for text in reader.readings(token)]
            entries = self.entries({word for words in readings for word in words})
            known = (words for words in readings if words and set(words) <= entries.keys())
            strings = [functools.reduce(join, (entries[word][0].phones for word in words)) for words in known]
            if strings := strings[:_MOST_READINGS]:
                numbers[token] = tuple(Pronunciation(string, 1.0) for string in strings)
        return numbers

    def transcript(self, words: Sequence[str]) -> Sequence[str]:
        """Returns the words without any punctuation that the tokens or the lexicon lack."""
        return self._speller(words) if self._lexicon else spelled_transcript(words, self._topology)


def searched_language(
    vocabulary: Vocabulary, lm: NgramModel | None, path: PathLike | None
) -> tuple[NgramModel, Lexicon]:
    """The language model to search, and its words in tokens. With no `lm`, the lexicon's words are equally likely."""
    name, words = path or "the language model", vocabulary.words or []
    if lm is None:
        name = "the lexicon"
    else:
        words = [word for word in lm.vocabulary if word.lower() != "<unk>"]
        if vocabulary.words is not None:
            listed, total = Speller(set(vocabulary.words)), len(words)
            if not (words := [word for word in words if word in listed]):
                raise InputError(
                    f"{name} has none of the lexicon's words. Give a language model that matches it."
                )
            if len(words) < total:
                log.info(f"The search keeps to the {len(words):,} words of {name} that the lexicon has.")
    if not (entries := vocabulary.entries(words)):
        remedy = "Give a --lexicon that spells its words in the tokens"
        raise InputError(f"the tokens spell no word of {name}, such as {listing(words[:3])}. {remedy}.")
    if missing := [word for word in words if word not in entries]:
        warn(f"the tokens cannot spell {counted(missing, 'word')} of {name}, left out: {listing(missing)}.")
    if lm is None:
        return NgramModel({(END,): 0.0} | {(word,): -math.log(len(entries)) for word in entries}, {}), entries
    return lm, entries


def rescoring_model(given: PathLike | NgramModel, words: Sequence[str], reading: Reading) -> NgramModel:
    """Reads a language model for rescoring, in the spelling of the first pass's `words`. Its other words are unused."""
    name = given if is_path(given) else "the language model"
    quiet = dataclasses.replace(reading, findings=Findings())
    lm = fitted_to(as_language_model(given, reading), set(words), name, quiet)
    if missing := [word for word in words if word not in lm]:
        warn(
            f"{name} lacks {listing(missing)}, which rescoring scores as <unk>, or drops if it has no <unk>."
        )
    return lm
