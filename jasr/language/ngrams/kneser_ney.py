"""Interpolated modified Kneser-Ney smoothing of any order (Chen and Goodman, 1998)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jasr.language.ngrams.trie import Numbers, Trie, keys_of

# The symbols reserved for the start and the end of a sentence.
BEGIN, END = 0, 1
NEVER = -99 * math.log(10)  # The log of probability zero, which ARPA files write as -99 in base 10.

_FALLBACK_DISCOUNTS = (0.5, 1.0, 1.5)


class _Counted(NamedTuple):
    """The n-grams of one length. `histories` and `suffixes` are indices into the n-grams one symbol shorter."""

    histories: Numbers
    symbols: Numbers
    suffixes: Numbers
    counts: Numbers
    begins: Bool[np.ndarray, " N"]


def discounts_for(counts: Numbers) -> Sequence[float]:
    """The discounts to subtract from counts of one, of two, and of three or more."""
    n = np.bincount(np.minimum(counts, 5), minlength=5).tolist()
    if not all(n[1:5]):
        return _FALLBACK_DISCOUNTS
    y = n[1] / (n[1] + 2 * n[2])
    discounts = [count - (count + 1) * y * n[count + 1] / n[count] for count in (1, 2, 3)]
    return discounts if min(discounts) > 0 else _FALLBACK_DISCOUNTS


def _count(text: Numbers, symbol_count: int, order: int) -> list[_Counted]:
    symbols, nothing = np.arange(symbol_count), np.zeros(symbol_count, np.int64)
    counts = np.bincount(text[text != BEGIN], minlength=symbol_count)
    levels = [_Counted(nothing, symbols, nothing, counts, symbols == BEGIN)]
    # The index of the n-gram that ends at each position, or -1 too near the start of a sentence.
    ending = text.astype(np.int64)
    while len(levels) < order and len(places := 1 + np.flatnonzero((ending[:-1] >= 0) & (text[1:] != BEGIN))):
        keys = keys_of(ending[places - 1], text[places])
        _, firsts, numbers, counts = np.unique(keys, True, True, True)
        histories, examples = ending[places[firsts] - 1], places[firsts]
        levels.append(
            _Counted(histories, text[examples], ending[examples], counts, levels[-1].begins[histories])
        )
        ending = np.full(len(text), -1)
        ending[places] = numbers
    return levels


def kneser_ney(text: Numbers, symbol_count: int, order: int) -> Trie:
    """Estimates a model from concatenated sentences, each from `BEGIN` to `END`. Unseen symbols get probability too."""
    levels = _count(text, symbol_count, order)
    shorter = np.array([1 / (symbol_count - 1)])
    ends = np.cumsum([0, 1, *(len(level.counts) for level in levels)])
    keys = [np.array([-1])]
    weights = [np.array([np.nan])]
    backoffs = []
    suffixes = [np.zeros(1, np.int64)]
    for depth, level in enumerate(levels):
        counts = level.counts
        if depth + 1 < len(levels):
            # Below the top order, continuation counts are used: the number of distinct symbols before the n-gram.
            followed = np.bincount(levels[depth + 1].suffixes, minlength=len(counts))
            counts = np.where(level.begins, counts, followed)
            suffixes.append(ends[depth] + level.suffixes)
        taken = np.array([0, *discounts_for(counts)])[np.minimum(counts, 3)]
        totals, freed = (np.bincount(level.histories, each, len(shorter)) for each in (counts, taken))
        freed = np.divide(freed, totals, out=np.full(len(totals), np.nan), where=totals > 0)
        kept = (counts - taken) / totals[level.histories]
        shorter = kept + freed[level.histories] * shorter[level.suffixes]
        keys.append(keys_of(ends[depth] + level.histories, level.symbols))
        weights.append(np.log(shorter))
        backoffs.append(np.log(freed))
    weights[1][BEGIN], backoffs[0][0] = NEVER, np.nan
    joined = (np.concatenate(parts) for parts in (keys, weights, backoffs))
    return Trie._make([*joined, np.concatenate(suffixes).astype(np.int32), ends[1:]])
