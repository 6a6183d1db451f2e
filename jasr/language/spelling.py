"""Spelling transcripts as a vocabulary does, whatever their case and punctuation."""

import collections
import functools
import itertools
import re
import unicodedata
from collections.abc import Collection, Container, Iterable, Sequence

from jasr.files.timed.markup import BREAKS, INSIDE_WORDS, INVISIBLE, spoken_tokens
from jasr.language.segmentation import segment

# Unicode calls these punctuation, but they are read aloud.
_SPOKEN = "#%&@§"
_TYPED = str.maketrans({**dict.fromkeys("’‘ʼ´`", "'"), **dict.fromkeys("‐‑", "-"), "\u00ad": None})
# Matches tags such as [noise] and <unk>, which must not be confused with the words inside their brackets.
TAG = re.compile(r"\[[^][]+\]|<[^<>]+>|\{[^{}]+\}")
_JOINING = "'-._"


def fold(word: str) -> str:
    """Returns the key that all spellings of a word share. Dotted and dotless i merge, since I may be either one."""
    if word.isascii() and word.isprintable():
        return word.replace("`", "'").lower()
    folded = unicodedata.normalize("NFKC", INSIDE_WORDS.sub("", word).translate(_TYPED)).casefold()
    return unicodedata.normalize("NFC", folded.replace("i\u0307", "i").replace("ı", "i"))


def is_tag(word: str) -> bool:
    return bool(TAG.fullmatch(word))


def _is_mark(character: str) -> bool:
    category = unicodedata.category(character)
    return (category[0] == "P" and character not in _SPOKEN) or character in BREAKS


def _unmarked(word: str, kept: str = "") -> str:
    """Removes the punctuation that is not in `kept`. A tag, or a word with digits, stays as it is."""
    if TAG.fullmatch(word) or any(map(str.isdigit, word)):
        return word
    return "".join(character for character in word if character in kept or not _is_mark(character))


def _edges(token: str) -> tuple[int, int]:
    """The start and end of a token, without the punctuation around it."""
    if (tag := TAG.search(token)) and all(map(_is_mark, token[: tag.start()] + token[tag.end() :])):
        return tag.span()
    inner = [at for at, character in enumerate(token) if not _is_mark(character)]
    return (inner[0], inner[-1] + 1) if inner else (0, 0)


def _parts(token: str, joining: str) -> list[str]:
    if TAG.fullmatch(token):
        return [token]
    # Punctuation between digits is part of a number.
    kept = {match.start() for match in re.finditer(r"(?<=\d)[,.:/](?=\d)", token)}
    spaced = (
        " " if _is_mark(character) and character not in joining and at not in kept else character
        for at, character in enumerate(token)
    )
    parts = re.sub(r"--+|\.\.+", " ", "".join(spaced)).split()
    return [part[slice(*_edges(part))] for part in parts if any(_edges(part))]


def without_punctuation(tokens: Iterable[str], joining: str = _JOINING) -> tuple[str, ...]:
    """Strips punctuation. The `joining` marks stay inside words, and other marks split words."""
    plain = (token.translate(_TYPED) for token in tokens)
    return tuple(part for token in plain for part in _parts(token[slice(*_edges(token))], joining))


def with_whole_tags(tokens: Sequence[str], vocabulary: Container[str] = ()) -> list[str]:
    """Joins a tag such as [background noise] into one token, and drops markup that the vocabulary lacks."""
    return TAG.sub(lambda tag: "_".join(tag[0].split()), " ".join(spoken_tokens(tokens, vocabulary))).split()


def commonest_spellings(words: Iterable[str]) -> list[str]:
    """The commonest spelling of each word, to make a vocabulary where there is no lexicon."""
    counts, spellings = collections.Counter(words), dict[str, str]()
    for word in sorted(counts, key=lambda word: (-counts[word], word.swapcase())):
        # `fold` is not used here, because it merges letters that a language may tell apart.
        spellings.setdefault(word.casefold(), word)
    return list(spellings.values())


class Speller:
    """Respells tokens as a vocabulary does. A known token is kept, and any other is changed as little as possible."""

    def __init__(self, vocabulary: Collection[str]) -> None:
        self._vocabulary = vocabulary
        self._token = functools.cache(self._spell_token)

    def __call__(self, tokens: Sequence[str]) -> tuple[str, ...]:
        if not all(token in self._vocabulary for token in tokens):
            tokens = with_whole_tags(tokens, self)
        return tuple(word for token in tokens for word in self._token(token))

    def __contains__(self, word: object) -> bool:
        return isinstance(word, str) and self.find(word) is not None

    @functools.cached_property
    def _is_upper(self) -> bool:
        return 2 * sum(map(str.isupper, self._vocabulary)) > len(self._vocabulary)

    @functools.cached_property
    def _by_fold(self) -> dict[str, str]:
        return {fold(word): word for word in sorted(self._vocabulary, reverse=True)}

    @functools.cached_property
    def _by_unmarked(self) -> dict[str, str]:
        """The vocabulary's words keyed without their punctuation, so that DONT finds DON'T."""
        return {_unmarked(folded): word for folded, word in self._by_fold.items() if not folded.isalnum()}

    @functools.cached_property
    def _has_apostrophes(self) -> bool:
        return any("'" in folded for folded in self._by_fold)

    def _in_usual_case(self, word: str) -> str:
        return word.upper() if self._is_upper else word.lower()

    def find(self, word: str) -> str | None:
        """The vocabulary's word that differs from this one in case or typography alone."""
        for spelling in (word, self._in_usual_case(word)):
            if spelling in self._vocabulary:
                return spelling
        return self._by_fold.get(fold(word))

    def _spell_token(self, token: str) -> tuple[str, ...]:
        if token in self._vocabulary:
            return (token,)
        words = self._spell_punctuated(token)
        if INVISIBLE.search(token) and not all(word in self._vocabulary for word in words):
            # An invisible character may stand inside a word, or in place of a space.
            for pieces in ([INVISIBLE.sub("", token)], INVISIBLE.split(token)):
                others = tuple(word for piece in pieces for word in self._spell_punctuated(piece))
                if all(word in self._vocabulary for word in others):
                    return others
        return words

    def _spell_punctuated(self, token: str) -> tuple[str, ...]:
        token = token.translate(_TYPED)
        start, end = _edges(token)
        # The vocabulary may keep some of the marks, as in 'EM, DOGS' and U.S.
        starts = dict.fromkeys([0, max(0, start - 1), start])
        ends = dict.fromkeys([len(token), end + 1, end])
        for first, last in sorted(itertools.product(starts, ends), key=lambda span: span[0] - span[1]):
            if (first < last and start < end) and (spelling := self.find(token[first:last])):
                return (spelling,)
        return tuple(word for part in without_punctuation([token]) for word in self._spell_part(part))

    def _spell_part(self, part: str) -> tuple[str, ...]:
        # WE'LL is not WELL, unless the vocabulary has no apostrophes at all.
        unmarked = _unmarked(part, kept="'" if self._has_apostrophes else "")
        # A clitic may split off after its apostrophe, as in L' HOMME, or before it, as in JOHN 'S.
        clitics = re.split(r"(?<=')", part), re.split(r"(?=')", part)
        for pieces in ([part], _parts(part, "'"), *clitics, [unmarked]):
            if all(piece in self for piece in pieces):
                return tuple(self.find(piece) or piece for piece in pieces)
        if spelling := self._by_unmarked.get(fold(part)):
            return (spelling,)
        return tuple(self.find(word) or self._in_usual_case(word) for word in segment([part], self))
