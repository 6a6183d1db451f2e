"""A back-off n-gram as sorted arrays, in which many n-grams are looked up at once."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Numbers = Int[np.ndarray, " N"]
Weights = Float[np.ndarray, " N"]

_SHIFT = 32


class Level(NamedTuple):
    """The n-grams of one length, with natural logs. NaN stands for a weight that is not given."""

    symbols: Int[np.ndarray, "N length"]
    weights: Weights
    backoffs: Weights


def keys_of(histories: Numbers, symbols: Numbers) -> Numbers:
    return histories.astype(np.int64) << _SHIFT | symbols


class Trie(NamedTuple):
    """All the n-grams of a model, as numbered entries.

    Entry 0 is the empty history, entry 1 + s is symbol s, and longer n-grams follow by length. An entry's key packs
    its history's entry with its last symbol. `ends[n]` counts the entries of length n or less.

    Entries shorter than the order are states. Only states have `backoffs` and `suffixes`; a state's suffix is the
    longest shorter state that it ends in. A weight is NaN where an entry exists only as another entry's history.
    """

    keys: Int[np.ndarray, " entries"]
    weights: Float[np.ndarray, " entries"]
    backoffs: Float[np.ndarray, " states"]
    suffixes: Int[np.ndarray, " states"]
    ends: Int[np.ndarray, " order+1"]

    @property
    def order(self) -> int:
        return len(self.ends) - 1

    def parts(self, entries: Numbers | slice) -> tuple[Numbers, Numbers]:
        """Unpacks the keys of `entries` into their histories and their last symbols."""
        keys = self.keys[entries]
        return keys >> _SHIFT, keys & (1 << _SHIFT) - 1

    def find(self, histories: Numbers, symbols: Numbers) -> Numbers:
        """The entry for each history followed by its symbol, or 0 where the model lacks that n-gram."""
        wanted = keys_of(histories, symbols)
        # Searching in order keeps the large table's pages in the cache.
        order, places = np.argsort(wanted), np.empty(len(wanted), np.int64)
        places[order] = np.minimum(np.searchsorted(self.keys, wanted[order]), len(self.keys) - 1)
        return np.where(self.keys[places] == wanted, places, 0)

    def backoff_weights(self, states: Numbers) -> Weights:
        weights = self.backoffs[states]
        return np.where(weights == weights, weights, 0)

    def advance(self, states: Numbers, symbols: Numbers) -> tuple[Weights, Numbers]:
        """Returns log P(symbol | state) and the next state. Symbol -1 stands for an unknown word, and scores -inf."""
        totals, after = np.full(len(states), -np.inf), np.zeros(len(states), np.int64)
        rows = np.flatnonzero(symbols >= 0)
        states, costs = states[rows], np.zeros(len(rows))
        while len(rows):
            entries = self.find(states, symbols[rows])
            weights, is_state = self.weights[entries], entries < len(self.suffixes)
            # Backing off meets the longest match first. A cost of NaN marks a row whose probability has been found.
            scores = costs + weights
            totals[rows[scores == scores]] = scores[scores == scores]
            after[rows] = reached = np.maximum(after[rows], entries * is_state)
            costs = np.where(weights == weights, np.nan, costs + self.backoff_weights(states))
            goes_on = (states > 0) & ((costs == costs) | (reached == 0))
            rows, states, costs = rows[goes_on], self.suffixes[states[goes_on]], costs[goes_on]
        return totals, after

    def levels(self) -> Iterator[Level]:
        symbols, before = np.zeros((1, 0), np.int32), 0
        for first, end in zip(self.ends[:-1], self.ends[1:]):
            histories, last = self.parts(slice(first, end))
            symbols, before = np.column_stack([symbols[histories - before], last.astype(np.int32)]), first
            backoffs = self.backoffs[first:end] if end <= len(self.backoffs) else np.full(end - first, np.nan)
            yield Level(symbols, self.weights[first:end], backoffs)

    def with_symbols(self, weights: Weights) -> "Trie":
        """Returns a trie with added symbols, which have the unigram `weights` and occur only as unigrams."""
        end, count = self.ends[1], len(weights)
        keys = np.insert(self.keys, end, np.arange(end - 1, end - 1 + count))
        keys += (keys >> _SHIFT >= end) * (count << _SHIFT)
        backoffs, suffixes = self.backoffs, self.suffixes
        if self.order > 1:
            backoffs = np.insert(backoffs, end, np.full(count, np.nan))
            suffixes = np.insert(suffixes + np.int32(count) * (suffixes >= end), end, np.zeros(count))
        ends = self.ends + count * (np.arange(len(self.ends)) > 0)
        return Trie(keys, np.insert(self.weights, end, weights), backoffs, suffixes, ends)


def with_suffixes(keys: Numbers, weights: Weights, backoffs: Weights, ends: Numbers) -> Trie:
    trie = Trie(keys, weights, backoffs[: ends[-2]], np.zeros(ends[-2], np.int32), ends)
    for first, end in zip(ends[1:-2], ends[2:-1]):
        histories, symbols = trie.parts(slice(first, end))
        trie.suffixes[first:end] = trie.advance(trie.suffixes[histories], symbols)[1]
    return trie


def trie_of(levels: Sequence[Level], symbol_count: int) -> Trie:
    """Builds a trie from the n-grams of length 1, 2 and so on, each listed once. Missing histories are added."""
    lengths = (
        length + int(np.any(level.backoffs == level.backoffs)) for length, level in enumerate(levels, 1)
    )
    order = max([1, *(length for length, level in zip(lengths, levels) if len(level.weights))])
    keys = [np.array([-1])]
    weights = [np.array([np.nan])]
    backoffs = [np.array([np.nan])]
    histories, count = [np.zeros(len(level.weights), np.int64) for level in levels], 1
    for depth in range(order):
        wanted = [
            keys_of(*pair)
            for pair in zip(histories[depth:], (level.symbols[:, depth] for level in levels[depth:]))
        ]
        if depth:
            found = np.sort(np.concatenate([np.zeros(0, np.int64), *wanted]))
            found = found[np.diff(found, prepend=-1) > 0]
            histories[depth:] = [count + np.searchsorted(found, each) for each in wanted]
        else:
            found, histories = np.arange(symbol_count), [count + each for each in wanted]
        tables = np.full((2, len(found)), np.nan)
        if depth < len(levels):
            tables[:, histories[depth] - count] = levels[depth][1:]
        for parts, part in zip((keys, weights, backoffs), (found, *tables)):
            parts.append(part)
        count += len(found)
    ends = np.cumsum([*map(len, keys)])
    return with_suffixes(np.concatenate(keys), np.concatenate(weights), np.concatenate(backoffs[:-1]), ends)


def _coded(name: str, values: Weights) -> dict[str, np.ndarray]:
    """Encodes weights losslessly as indices into their distinct values, if at most half of the weights are distinct.

    Toolkits round or quantise weights, so many repeat, and an index is at most half the size of a weight.
    """
    table = np.unique(values)
    if len(table) > len(values) // 2:
        return {name: values}
    return {
        name: table,
        f"{name}_codes": np.searchsorted(table, values).astype(np.min_scalar_type(len(table))),
    }


def packed(trie: Trie) -> dict[str, np.ndarray]:
    """Converts a trie to compact arrays for storage. `unpacked` is the inverse."""
    histories, symbols = trie.parts(slice(1, None))
    counts = np.bincount(histories, minlength=len(trie.suffixes))
    numbers = {"successor_counts": counts, "symbols": symbols, "suffixes": trie.suffixes, "ends": trie.ends}
    small = {name: row.astype(np.min_scalar_type(row.max(initial=0))) for name, row in numbers.items()}
    return small | _coded("weights", trie.weights) | _coded("backoffs", trie.backoffs)


def unpacked(arrays: dict[str, np.ndarray]) -> Trie:
    counts = np.append(1, arrays["successor_counts"].astype(np.int64))
    keys = np.repeat(np.arange(-1, len(counts) - 1) << _SHIFT, counts)
    keys[0] = -1
    keys[1:] |= arrays["symbols"]
    weights, backoffs = (
        arrays[name].take(arrays[f"{name}_codes"]) if f"{name}_codes" in arrays else arrays[name]
        for name in ("weights", "backoffs")
    )
    return Trie(keys, weights, backoffs, arrays["suffixes"].astype(np.int32), arrays["ends"].astype(np.int64))
