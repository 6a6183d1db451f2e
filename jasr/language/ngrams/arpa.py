"""The ARPA format of n-gram models, which holds logs to base 10."""

import collections
import hashlib
import itertools
import math
import os
import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

import numpy as np

from jasr import limits
from jasr.errors import InputError
from jasr.files import PLAIN, Reading
from jasr.files.cache import cached_arrays, text_array, texts_of
from jasr.files.fields import distinct_fields
from jasr.files.text import numbered_lines, read_bytes, read_verbatim, tidied
from jasr.language.ngrams.model import (
    END,
    NgramModel,
    arrays_of,
    from_trie,
    successor_weights,
    with_words_renamed,
)
from jasr.language.ngrams.trie import Level, Numbers, packed, trie_of, unpacked
from jasr.runtime.console import counted

_LN_10 = math.log(10)
_COUNT = re.compile(r"ngram\s+(\d+)\s*=\s*(\d+)", re.IGNORECASE)
_START = re.compile(rf"\\data\\(?=\s+{_COUNT.pattern})", re.IGNORECASE)
_END = re.compile(r"\\(?i:end)\\[ \t]*(?![^\r\n])")
_SECTION = re.compile(r"\\(\d+)-(?i:grams):[ \t]*(?![^\n])")
# IRSTLM's intermediate and quantised files look like ARPA, but their numbers mean other things.
_IRSTLM = re.compile(r"\s*([iq]ARPA)(?:[ \t]+\d+)*[ \t]*[\r\n]")
# The highest log probability allowed. Some toolkits round a probability of one to just over one.
_HIGHEST = 0.01
_HIGHEST_ORDER, _CHARACTERS_AT_ONCE, _LEAST_CACHED_BYTES = 100, 1 << 22, 1 << 20


def _body(path: Path, reading: Reading) -> tuple[str, int]:
    """Returns the text between the data and end marks, and its first line's number. Any text may precede the marks."""
    text = read_verbatim(path, reading)
    if kind := _IRSTLM.match(text):
        problem = f"{path} is in IRSTLM's {kind[1]} format, whose numbers are not ARPA's"
        raise InputError(f"{problem}. Convert it with `compile-lm --text=yes`, before any quantising.")
    if not (start := _START.search(text)):
        problem = f"{path} has no \\data\\ line followed by n-gram counts"
        raise InputError(f"{problem}. Give a language model in ARPA text format.")
    if not (end := next(_whole_lines(_END, text, start.end()), None)):
        last = text.rstrip().count("\n") + 1
        problem = f"{path}:{last}: the file stops before \\end\\, so it is truncated"
        raise InputError(f"{problem}. Fetch or build it again.")
    body = text[start.end() : end.start()]
    return re.sub(r"\r*\n|\r", "\n", body) if "\r" in body else body, 1 + text.count("\n", 0, start.end())


def _whole_lines(pattern: re.Pattern[str], text: str, start: int = 0) -> Iterator[re.Match[str]]:
    """Yields the matches that start a line, since a word within a line may be spelled like a section mark."""
    for match in pattern.finditer(text, start):
        if text[max(0, match.start() - 1000) : match.start()].rstrip(" \t").endswith(("\n", "\r")):
            yield match


class _Entries:
    """One file's n-grams as they are read, with their words numbered."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self._path, self._reading = path, reading
        self.numbers: dict[str, int] = collections.defaultdict(itertools.count().__next__)
        self.listed: collections.Counter[int] = collections.Counter()
        self._blocks: dict[int, list[tuple[np.ndarray, ...]]] = collections.defaultdict(list)

    def add(self, text: str, first_line: int, order: int) -> None:
        """Parses some whole lines from the section for one n-gram order."""
        texts, fields, sizes = distinct_fields(text)
        rows = np.flatnonzero((sizes == order + 1) | (sizes == order + 2))
        starts, has_backoff = (np.cumsum(sizes) - sizes)[rows], sizes[rows] == order + 2
        weights = _converted(_float, texts, fields[starts], float)
        backoffs = np.zeros(len(rows))
        backoffs[has_backoff] = _converted(_float, texts, fields[starts[has_backoff] + order + 1], float)
        is_sound = (weights <= _HIGHEST) & (backoffs < math.inf)
        words = fields[starts[is_sound, None] + np.arange(1, order + 1)]
        symbols = _converted(self.numbers.__getitem__, texts, words, np.int32)
        self._blocks[order].append(
            (symbols, weights[is_sound], backoffs[is_sound], first_line + rows[is_sound])
        )
        self.listed[order] += len(symbols)
        sizes[rows[is_sound]] = 0
        lines = text.split("\n") if sizes.any() else []
        for row in (row for row in np.flatnonzero(sizes) if lines[row].strip()):
            self.listed[order] += 1
            problem = f"{self._path}:{first_line + row}: `{lines[row].strip()[:80]}` is not a {order}-gram"
            remedy = f"Write a log probability such as -1.5, {counted(order, 'word')}, and an optional back-off weight"
            self._reading.refuse(f"{problem}. {remedy}.")

    def _level(self, order: int, backs_off: bool, ranks: Numbers) -> Level:
        if not (blocks := self._blocks.pop(order, None)):
            return Level(np.zeros((0, order), np.int32), np.zeros(0), np.zeros(0))
        symbols, weights, backoffs, lines = map(np.concatenate, zip(*blocks))
        sequence = np.lexsort(ranks[symbols].T[::-1])
        symbols = symbols[sequence]
        repeats = 1 + np.flatnonzero((symbols[1:] == symbols[:-1]).all(1))
        words = list(self.numbers) if len(repeats) else []
        for line, ngram in sorted(zip(lines[sequence[repeats]].tolist(), symbols[repeats].tolist())):
            problem = f"{self._path}:{line}: `{' '.join(words[word] for word in ngram)}` is listed twice"
            self._reading.refuse(f"{problem}. Keep one of the two.")
        backoffs = np.where((backoffs != 0) & backs_off, backoffs * _LN_10, np.nan)
        return Level(ranks[symbols], weights[sequence] * _LN_10, backoffs[sequence])

    def model(self, orders: Collection[int]) -> NgramModel:
        words = sorted(self.numbers)
        ranks = np.argsort([self.numbers[word] for word in words]).astype(np.int32)
        lengths = range(1, max(self._blocks, default=0) + 1)
        return from_trie(
            words, trie_of([self._level(n, n + 1 in orders, ranks) for n in lengths], len(words))
        )


def _float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _converted(convert: Callable, texts: np.ndarray, fields: np.ndarray, dtype: type) -> np.ndarray:
    """Computes `convert(texts[field])` for each field, with one call for each distinct text."""
    values: np.ndarray = np.zeros(len(texts), dtype)
    used = np.flatnonzero(np.bincount(fields.ravel()))
    values[used] = np.fromiter(map(convert, texts[used]), dtype, len(used))
    return values[fields]


def _usual_forms(model: NgramModel) -> dict[str, str]:
    """Renames words to the Unicode form that jasr uses for all text, unless two words would then be equal."""
    taken, names = set(arrays_of(model)[0]), {}
    unusual = successor_weights(model, (), sorted(word for word in taken if word != tidied(word)))
    for word in sorted(unusual, key=lambda word: -unusual[word]):
        if (usual := tidied(word)) and usual not in taken:
            names[word] = usual
            taken.add(usual)
    return names


def _declared(header: str, first_line: int, path: Path) -> dict[int, tuple[int, int]]:
    """The line number and the declared count of n-grams for each order."""
    declared = {}
    for number, line in numbered_lines(header, " \t"):
        place = f"{path}:{first_line - 1 + number}"
        if not (count := _COUNT.fullmatch(line)) or not 0 < int(count[1]) <= _HIGHEST_ORDER:
            raise InputError(f"{place}: expected `ngram N=count` or \\1-grams:. Mend this line.")
        declared[int(count[1])] = first_line - 1 + number, int(count[2])
        if sum(promised for _, promised in declared.values()) > limits.NGRAMS:
            raise InputError(f"{place}: the model has over {limits.NGRAMS:,} n-grams, the limit. Prune it.")
    return declared


def _parsed(path: Path, reading: Reading) -> NgramModel:
    text, line = _body(path, reading)
    sections, entries = list(_whole_lines(_SECTION, text)), _Entries(path, reading)
    ends = [*(section.start() for section in sections), len(text)]
    declared = _declared(text[: ends[0]], line, path)
    line += text.count("\n", 0, ends[0])
    for section, end in zip(sections, ends[1:]):
        order, start = int(section[1]), section.end()
        if order not in declared:
            raise InputError(f"{path}:{line}: the header has no `ngram {order}=` count. Add it.")
        while start < end:
            stop = text.find("\n", start + _CHARACTERS_AT_ONCE, end) + 1 or end
            entries.add(text[start:stop], line, order)
            line, start = line + text.count("\n", start, stop), stop
    del text, sections
    model = entries.model(declared)
    for order, (number, promised) in declared.items():
        if entries.listed[order] != promised:
            problem = f"the header promises {promised} {order}-grams, but there are {entries.listed[order]}"
            reading.refuse(f"{path}:{number}: {problem}. Correct the count, or build the model again.")
    if END not in model:
        reading.refuse(f"{path} has no unigram {END}, so no sentence can end. Build it with sentence marks.")
    return with_words_renamed(model, _usual_forms(model))


def read_arpa(path: Path, reading: Reading = PLAIN) -> NgramModel:
    """Reads an ARPA file, caching the arrays of a large one. The customary -99 for "never" stays finite."""
    if reading.findings is not None or not os.path.isfile(path) or path.stat().st_size < _LEAST_CACHED_BYTES:
        return _parsed(path, reading)

    def compile() -> dict[str, np.ndarray]:
        words, trie = arrays_of(_parsed(path, reading))
        return packed(trie) | {"words": text_array(words)}

    key = hashlib.sha256(read_bytes(path)).digest() + reading.encoding.encode()
    arrays = cached_arrays("ngrams", key, compile)
    return from_trie(texts_of(arrays["words"]), unpacked(arrays))


def _log10(weight: float) -> str:
    return "-99" if weight == -math.inf else f"{weight / _LN_10:.7g}"


def format_arpa(model: NgramModel) -> str:
    """Formats a language model as an ARPA file.

    Args:
        model: The language model.

    Returns:
        The text of the file, with weights as base-10 logs.
    """
    words, trie = arrays_of(model)
    names = np.array(words, object)
    ranks = np.argsort(sorted(range(len(words)), key=words.__getitem__))
    header, sections = ["\\data\\"], []
    for order, (symbols, weights, backoffs) in enumerate(trie.levels(), 1):
        rows = np.lexsort(ranks[symbols].T[::-1])
        rows = rows[~np.isnan(weights[rows])]
        header.append(f"ngram {order}={len(rows)}")
        sections += ["", f"\\{order}-grams:"]
        for some in np.split(rows, range(1 << 16, len(rows), 1 << 16)) if len(rows) else ():
            ends = ("" if math.isnan(weight) else f"\t{_log10(weight)}" for weight in backoffs[some].tolist())
            entries = zip(weights[some].tolist(), names[symbols[some]].tolist(), ends)
            sections.append(
                "\n".join(f"{_log10(weight)}\t{' '.join(ngram)}{end}" for weight, ngram, end in entries)
            )
    return "\n".join([*header, *sections, "", "\\end\\", ""])
