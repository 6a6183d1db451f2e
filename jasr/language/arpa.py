"""The ARPA format of n-gram models, which holds logs to base 10."""

import collections
import math
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from jasr import limits
from jasr.errors import InputError
from jasr.files import PLAIN, Reading
from jasr.files.text import numbered_lines, read_verbatim, tidied
from jasr.language.ngram import END, NgramModel, with_words_renamed

_LN_10 = math.log(10)
_COUNT = re.compile(r"ngram\s+(\d+)\s*=\s*(\d+)", re.IGNORECASE)
_START = re.compile(rf"\\data\\(?=\s+{_COUNT.pattern})", re.IGNORECASE)
# On a line of its own, since a word may be spelled like it.
_END = re.compile(r"[\r\n][ \t]*\\end\\[ \t]*(?![^\r\n])", re.IGNORECASE)
_SECTION = re.compile(r"\\(\d+)-grams:", re.IGNORECASE)
# IRSTLM's intermediate and quantised files look like ARPA, but their numbers mean other things.
_IRSTLM = re.compile(r"\s*([iq]ARPA)(?:[ \t]+\d+)*[ \t]*[\r\n]")
# Some toolkits round a certain event to just over one.
_HIGHEST = 0.01


def _body(path: Path, reading: Reading) -> Iterator[tuple[int, str]]:
    """The lines between the marks. Free text may come before, even text that quotes them."""
    text = read_verbatim(path, reading)
    if kind := _IRSTLM.match(text):
        problem = f"{path} is in IRSTLM's {kind[1]} format, whose numbers are not ARPA's"
        raise InputError(f"{problem}. Convert it with `compile-lm --text=yes`, before any quantising.")
    if not (start := _START.search(text)):
        problem = f"{path} has no \\data\\ line followed by n-gram counts"
        raise InputError(f"{problem}. Give a language model in ARPA text format.")
    if not (end := _END.search(text, start.end())):
        last = text.rstrip().count("\n") + 1
        problem = f"{path}:{last}: the file stops before \\end\\, so it is truncated"
        raise InputError(f"{problem}. Fetch or build it again.")
    before = text.count("\n", 0, start.end())
    text = text[start.end() : end.start()]
    return ((before + number, line) for number, line in numbered_lines(text, " \t"))


def _entry(line: str, order: int) -> tuple[tuple[str, ...], float, float] | None:
    """The n-gram, its weight and its back-off; None if the line is not those."""
    # Any other white space, such as a no-break space, is part of a word.
    fields = line.split() if line.replace("\t", " ").isprintable() else re.split("[ \t]+", line)
    if len(fields) not in (order + 1, order + 2):
        return None
    try:
        weight, backoff = float(fields[0]), float(fields[-1]) if len(fields) > order + 1 else 0.0
    except ValueError:
        return None
    if not (weight <= _HIGHEST and backoff < math.inf):
        return None
    return tuple(map(sys.intern, fields[1 : order + 1])), weight * _LN_10, backoff * _LN_10


def _usual_forms(model: NgramModel) -> dict[str, str]:
    """Words take the Unicode form of all other text, unless that would make two of them one."""
    taken, names = {word for ngram in model.probabilities for word in ngram}, {}
    unusual = sorted(word for word in taken if word != tidied(word))
    for word in sorted(unusual, key=lambda word: -model.probabilities.get((word,), -math.inf)):
        if (usual := tidied(word)) and usual not in taken:
            names[word] = usual
            taken.add(usual)
    return names


def read_arpa(path: Path, reading: Reading = PLAIN) -> NgramModel:
    """The customary -99 for "never" stays the finite number that it is."""
    declared: dict[int, tuple[int, int]] = {}
    listed: collections.Counter[int] = collections.Counter()
    probabilities: dict[tuple[str, ...], float] = {}
    backoffs: dict[tuple[str, ...], float] = {}
    order = 0
    for number, line in _body(path, reading):
        if section := _SECTION.fullmatch(line):
            order = int(section[1])
            if order not in declared:
                raise InputError(f"{path}:{number}: the header has no `ngram {order}=` count. Add it.")
        elif not order:
            if not (count := _COUNT.fullmatch(line)):
                raise InputError(f"{path}:{number}: expected `ngram N=count` or \\1-grams:. Mend this line.")
            declared[int(count[1])] = number, int(count[2])
            if sum(promised for _, promised in declared.values()) > limits.NGRAMS:
                problem = f"{path}:{number}: the model has over {limits.NGRAMS:,} n-grams, the limit"
                raise InputError(f"{problem}. Prune it.")
        elif entry := _entry(line, order):
            ngram, weight, backoff = entry
            if ngram in probabilities:
                reading.refuse(f"{path}:{number}: `{' '.join(ngram)}` is listed twice. Keep one of the two.")
            probabilities[ngram] = weight
            listed[order] += 1
            if backoff and order + 1 in declared:
                backoffs[ngram] = backoff
        else:
            listed[order] += 1
            remedy = f"Write a log probability such as -1.5, {order} word(s), and an optional back-off weight"
            reading.refuse(f"{path}:{number}: `{line[:80]}` is not a {order}-gram. {remedy}.")
    for order, (number, promised) in declared.items():
        if listed[order] != promised:
            problem = f"the header promises {promised} {order}-grams, but there are {listed[order]}"
            reading.refuse(f"{path}:{number}: {problem}. Correct the count, or build the model again.")
    if (END,) not in probabilities:
        reading.refuse(f"{path} has no unigram {END}, so no sentence can end. Build it with sentence marks.")
    model = NgramModel(probabilities, backoffs)
    return with_words_renamed(model, _usual_forms(model))


def _log10(weight: float) -> str:
    return "-99" if weight == -math.inf else f"{weight / _LN_10:.7g}"


def format_arpa(model: NgramModel) -> str:
    """The text of the model's ARPA file."""
    sections: dict[int, list[str]] = {order: [] for order in range(1, model.order + 1)}
    for ngram, weight in sorted(model.probabilities.items()):
        backoff = f"\t{_log10(model.backoffs[ngram])}" if ngram in model.backoffs else ""
        sections[len(ngram)].append(f"{_log10(weight)}\t{' '.join(ngram)}{backoff}")
    lines = ["\\data\\", *(f"ngram {order}={len(entries)}" for order, entries in sections.items())]
    for order, entries in sections.items():
        lines += ["", f"\\{order}-grams:", *entries]
    return "\n".join([*lines, "", "\\end\\", ""])
