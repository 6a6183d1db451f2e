"""A lexicon and an n-gram model, compiled into the prefix trees that the beam search runs over.

Each n-gram history has a prefix tree of the words that are listed after it, and backs off to the tree of a shorter
history. An arc runs along one pronunciation until words diverge, so there are fewer than two arcs for each n-gram and
pronunciation. An arc's weight is the score of the best word below the arc, minus that of the best word below its
source. This is language model look-ahead.
"""

import hashlib
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jasr.files.cache import cached_arrays
from jasr.graphs.storage import cached_by_equality
from jasr.graphs.trees.tree import SILENCE_PHONE
from jasr.hmm.beam.graph import POSITION_COUNT, STOP, WORD_END, WORD_START, PrefixTrees
from jasr.language.lexicon import Lexicon
from jasr.language.ngrams.fitting import refuse_large_vocabulary
from jasr.language.ngrams.model import (
    BEGIN,
    END,
    NgramModel,
    arrays_of,
    base_of,
    checksum_of,
    numbers_of,
    state_after,
)
from jasr.language.ngrams.trie import Trie
from jasr.ragged import Numbers, ranges, starts_of

# The multiple that arrays are padded to. Grafted words share no prefixes, so for more of them the trees are built anew.
_ROOM, _MOST_GRAFTED = 1 << 12, 64


class Units(NamedTuple):
    """The pronunciations: each one's word in the language model or -1, its first cursor, and its log probability."""

    symbols: Int[np.ndarray, " units"]
    starts: Int[np.ndarray, " units+1"]
    log_probabilities: Float[np.ndarray, " units"]


def _units(lm: NgramModel, lexicon: Lexicon, phones: Mapping[str, int]) -> tuple[Units, Numbers]:
    """Returns the pronunciations and their concatenated sounds, sorted so that common prefixes are adjacent."""
    number = phones.__getitem__
    words = [word for word in lm.vocabulary if word in lexicon]
    rows = sorted(
        (tuple(map(number, names[:-1])), number(names[-1]), symbol, math.log(share))
        for word, symbol in zip(words, numbers_of(lm, words).tolist())
        for names, share in lexicon[word]
    )
    marks = [-1, -1, int(numbers_of(lm, [END])[0])]
    heads, lasts, symbols, weights = zip(*[((), SILENCE_PHONE, symbol, 0.0) for symbol in marks], *rows)
    starts = np.cumsum([0, *(len(head) + 1 for head in heads)])
    strings = ((*head, last) for head, last in zip(heads, lasts))
    sounds = POSITION_COUNT * np.fromiter(itertools.chain.from_iterable(strings), np.int32)
    sounds[starts[:-1]] += WORD_START
    sounds[starts[1:] - 1] += WORD_END
    return Units(np.array(symbols, np.int32), starts.astype(np.int32), np.array(weights)), sounds


class _Successors(NamedTuple):
    """Each pronunciation that a history lists, with its weight and the history after it."""

    histories: Numbers
    units: Numbers
    weights: Float[np.ndarray, " N"]
    targets: Numbers


def _successors(trie: Trie, units: Units, start: Numbers) -> tuple[_Successors, np.ndarray, np.ndarray, int]:
    """Returns the successors, each history's back-off node and weight, and the starting history.

    A history that lists no usable word gets no node, and is replaced by the history that it backs off to.
    """
    counts = np.bincount(units.symbols[STOP:][units.symbols[STOP:] >= 0], minlength=trie.ends[1])
    histories, symbols = trie.parts(slice(1, None))
    histories, symbols = (field[counts[symbols] > 0] for field in (histories, symbols))
    weights, after = trie.advance(histories, symbols)
    is_kept = np.bincount(histories[weights > -np.inf], minlength=len(trie.suffixes)) > 0
    is_kept[0] = is_kept[start] = True
    # For each trie state, find the nearest kept state on its back-off path, and the cost of backing off to it.
    nearest, costs = np.arange(len(is_kept)), np.zeros(len(is_kept))
    while len(passed := np.flatnonzero(~is_kept[nearest])):
        costs[passed] += trie.backoff_weights(nearest[passed])
        nearest[passed] = trie.suffixes[nearest[passed]]
    numbers = (np.cumsum(is_kept, dtype=np.int32) - 1)[nearest]
    kept = np.flatnonzero(is_kept)
    after[symbols == units.symbols[STOP]] = 0
    by_symbol = np.argsort(units.symbols, kind="stable")[np.count_nonzero(units.symbols < 0) :]
    owners, places = ranges(starts_of(counts)[symbols], counts[symbols] * (weights > -np.inf))
    chosen = by_symbol[places]
    order = np.argsort(histories[owners] * len(units.symbols) + chosen)
    owners, chosen = owners[order], chosen[order].astype(np.int32)
    weights = ((weights + costs[after])[owners] + units.log_probabilities[chosen]).astype(np.float32)
    backoffs = np.where(kept, trie.backoff_weights(kept) + costs[trie.suffixes[kept]], -np.inf)
    successors = _Successors(numbers[histories][owners], chosen, weights, numbers[after][owners])
    return successors, numbers[trie.suffixes[kept]], backoffs, numbers[start]


def _build(lm: NgramModel, lexicon: Lexicon, phones: Mapping[str, int]) -> dict[str, np.ndarray]:
    refuse_large_vocabulary(lm, lexicon)
    units, sounds = _units(lm, lexicon, phones)
    successors, backoff_nodes, backoffs, start = _successors(
        arrays_of(lm)[1], units, state_after(lm, [BEGIN])
    )
    parents, cursors = successors.histories, units.starts[successors.units]
    weights, targets = successors.weights, successors.targets
    stops, arcs = np.full(len(backoffs), -1, np.int32), []
    del successors
    # Grow the prefix trees one phone deeper per pass, for the words that still share a prefix with another.
    while len(parents):
        next_sounds = sounds[cursors]
        opens = (
            (np.diff(parents, prepend=-1) != 0)
            | (np.diff(next_sounds, prepend=-1) != 0)
            | (next_sounds & WORD_END > 0)
        )
        firsts = np.flatnonzero(opens)
        sizes = np.diff(firsts, append=len(opens))
        sources = parents[firsts]
        best = np.maximum.reduceat(weights, firsts)
        is_only = (np.diff(sources, prepend=-1) != 0) & (np.diff(sources, append=-1) != 0)
        goes_on = is_only & (stops[sources] >= 0)
        is_new = ~goes_on & (sizes > 1)
        stops[sources[goes_on]] += 1
        nodes = np.where(is_new, len(stops) - 1 + np.cumsum(is_new, dtype=np.int32), sources)
        stops = np.append(stops, cursors[firsts[is_new]])
        ends = np.where(sizes > 1, nodes, targets[firsts])
        arcs.append([field[~goes_on] for field in (sources, ends, cursors[firsts], best)])
        stays = np.repeat(sizes > 1, sizes)
        parents = np.repeat(nodes, sizes)[stays]
        weights = (weights - np.repeat(best, sizes))[stays]
        cursors, targets = cursors[stays] + 1, targets[stays]
    sources, targets, cursors, weights = map(np.concatenate, zip(*arcs))
    order, inner = np.lexsort((-weights, sources)), (0, len(stops) - len(backoffs))
    firsts = np.append(0, np.cumsum(np.bincount(sources, minlength=len(stops)))).astype(np.int32)
    backing_off = (
        np.pad(backoff_nodes, inner),
        np.pad(backoffs.astype(np.float32), inner, constant_values=-np.inf),
    )
    by_arc = map(_with_room, (targets[order], cursors[order], weights[order]))
    trees = PrefixTrees._make([_with_room(sounds), firsts, stops, *backing_off, *by_arc, start])
    return trees._asdict() | units._asdict()


def _with_room(array: np.ndarray) -> np.ndarray:
    """Pads an array, so that adding a few words seldom changes a shape, and the search need not be compiled again."""
    return np.pad(array, (0, -len(array) % _ROOM))


def _grafted(
    trees: PrefixTrees, units: Units, lm: NgramModel, added: Lexicon, phones: Mapping[str, int]
) -> tuple[PrefixTrees, Units]:
    """Adds words that are only unigrams. Each pronunciation is one arc from the empty history, and back to it."""
    (more, sounds), end, marks = _units(lm, added, phones), units.starts[-1], STOP + 1
    symbols, starts = more.symbols[marks:], more.starts[marks:] - marks + end
    weights = arrays_of(lm)[1].weights[1 + symbols] + more.log_probabilities[marks:]
    order = np.argsort(-weights, kind="stable")
    places = np.searchsorted(-trees.weights[: trees.firsts[1]], -weights[order].astype(np.float32))
    by_arc: dict = dict(targets=0, cursors=starts[order], weights=weights[order])
    for name, values in by_arc.items():
        by_arc[name] = _with_room(np.insert(getattr(trees, name)[: trees.firsts[-1]], places, values))
    firsts = np.append(trees.firsts[:1], trees.firsts[1:] + len(symbols))
    trees = trees._replace(
        sounds=_with_room(np.append(trees.sounds[:end], sounds[marks:])), firsts=firsts, **by_arc
    )
    return trees, Units(*map(np.append, units, (symbols, starts[1:], more.log_probabilities[marks:])))


def prefix_trees(lm: NgramModel, lexicon: Lexicon, phones: Mapping[str, int]) -> tuple[PrefixTrees, Units]:
    """The trees of the words that are in both `lm` and the lexicon. `phones` gives the number of each phone."""
    # Equal models may number their words differently, so the key has the words' order too.
    return _cached_trees(lm, arrays_of(lm)[0], lexicon, phones)


@cached_by_equality(2)
def _cached_trees(
    lm: NgramModel, words: Sequence[str], lexicon: Lexicon, phones: Mapping[str, int]
) -> tuple[PrefixTrees, Units]:
    added = {word: lexicon[word] for word in words[len(arrays_of(base_of(lm))[0]) :] if word in lexicon}
    if 0 < len(added) <= _MOST_GRAFTED:
        return _grafted(*prefix_trees(base_of(lm), lexicon, phones), lm, added, phones)
    entries = (
        f"{word} {' '.join(names)} {share}" for word in words for names, share in lexicon.get(word, ())
    )
    text = "\n".join([checksum_of(lm), repr(phones), *entries])
    key = hashlib.sha256(text.encode(errors="surrogatepass")).digest()
    arrays = cached_arrays("networks", key, lambda: _build(lm, lexicon, phones))
    trees, units = ([arrays[name] for name in kind._fields] for kind in (PrefixTrees, Units))
    return PrefixTrees._make(trees), Units._make(units)


def sorted_by_phone(trees: PrefixTrees) -> tuple[PrefixTrees, int]:
    """Sorts each node's arcs by their phones. Also returns the most arcs of one node that share a phone."""
    nodes = np.repeat(np.arange(len(trees.firsts) - 1), np.diff(trees.firsts))
    keys = nodes * (trees.sounds.max() + 1) + trees.sounds[trees.cursors[: len(nodes)]] // POSITION_COUNT
    order = np.argsort(keys, kind="stable")
    runs = np.diff(np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1)))
    by_arc = {name: _with_room(getattr(trees, name)[order]) for name in ("targets", "cursors", "weights")}
    return trees._replace(**by_arc), int(runs.max())
