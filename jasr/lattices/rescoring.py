"""Giving a lattice's paths their exact scores under an n-gram of any order."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from jasr.language.ngrams.model import BEGIN, END, NgramModel, arrays_of, numbers_of, state_after
from jasr.lattices.lattice import Lattice, Scores, extra_costs, pruned, sweep, with_links
from jasr.ragged import ranges, starts_of

# Limits on the size of an expanded lattice. In noise many words are about equally likely, and their histories
# multiply.
_MOST_LINKS_A_SECOND, _LEAST_ROOM, _NARROWING = 20_000, 200_000, 0.7


def _expanded(lattices: Sequence[Lattice], lm: NgramModel, rooms: Scores) -> list[Lattice | None]:
    """Copies each node once for each n-gram history that reaches it. Gives None if the links would exceed the room.

    The lattices are expanded side by side, since most are so small that each NumPy call is only overhead.
    """
    trie, stop = arrays_of(lm)[1], numbers_of(lm, [END])
    unknown = next((word for word in ("<unk>", "<UNK>") if word in lm), None)
    words = [word for each in lattices for word in each.words]
    cases = {word: (word, word.lower(), word.upper()) if word else () for word in set(words)}
    spelled = {word: next(filter(lm.__contains__, forms), unknown) for word, forms in cases.items()}
    symbols = numbers_of(lm, map(spelled.get, words))
    is_word = np.array([word is not None for word in words], bool)
    sizes = np.array([(len(each.times), len(each.labels), len(each.words)) for each in lattices]).T
    first_nodes, link_starts, first_words = map(starts_of, sizes)
    owners = np.repeat(np.arange(len(lattices)), sizes[1])
    times = np.concatenate([each.times for each in lattices])
    sources, targets, labels = (
        np.concatenate([getattr(each, name) for each in lattices]) + firsts[owners]
        for name, firsts in (("sources", first_nodes), ("targets", first_nodes), ("labels", first_words))
    )
    firsts = np.searchsorted(sources, np.arange(len(times) + 1))
    is_last = targets + 1 == (first_nodes + sizes[0])[owners]
    nodes, states = first_nodes, state_after(lm, [BEGIN]).repeat(len(lattices))
    copies, rounds = {key: at for at, key in enumerate((nodes << 32 | states).tolist())}, []
    while len(nodes):
        rows, links = ranges(firsts[nodes], firsts[nodes + 1] - firsts[nodes])
        rooms = rooms - np.bincount(owners[links], minlength=len(rooms))
        rows, links = rows[fits := rooms[owners[links]] >= 0], links[fits]
        language = np.zeros(len(links))
        after = states[rows]
        spoken = is_word[labels[links]]
        last = is_last[links]
        language[spoken], after[spoken] = trie.advance(after[spoken], symbols[labels[links[spoken]]])
        language[last] += trie.advance(after[last], stop.repeat(last.sum()))[0]
        keys, places = np.unique(targets[links] << 32 | after * ~last, return_inverse=True)
        numbers = np.fromiter(map(copies.get, keys.tolist(), itertools.repeat(-1)), np.int64)
        known = len(copies)
        fresh = keys[is_new := numbers < 0]
        numbers[is_new] = known + np.arange(len(fresh))
        copies.update(zip(fresh.tolist(), itertools.count(known)))
        rounds.append((links, known - len(nodes) + rows, numbers[places], language))
        nodes, states = np.divmod(fresh, 1 << 32)
    links, sources, targets, language = map(np.concatenate, zip(*rounds))
    # Numbering the copies by lattice and then by time gives each lattice a range of them, in the order that it needs.
    originals = np.fromiter(copies, np.int64) >> 32
    by_copy = np.searchsorted(first_nodes, originals, "right") - 1
    order = np.lexsort((times[originals], by_copy))
    numbers, times = np.argsort(order), times[originals[order]]
    first_copies = np.searchsorted(by_copy[order], np.arange(len(lattices) + 1))
    order = np.argsort(sources := numbers[sources], kind="stable")
    links, sources, targets, language = links[order], sources[order], numbers[targets[order]], language[order]
    bounds = np.searchsorted(sources, first_copies)

    def copied(at: int) -> Lattice:
        rows, (first, end) = slice(*bounds[at : at + 2]), first_copies[at : at + 2]
        ends: dict = dict(sources=sources[rows] - first, targets=targets[rows] - first)
        kept = with_links(lattices[at], links[rows] - link_starts[at])
        return dataclasses.replace(kept, times=times[first:end], language=language[rows], **ends)

    return [copied(at) if room >= 0 else None for at, room in enumerate(rooms)]


def under(lm: NgramModel, lattices: Sequence[Lattice], behind: Sequence[Scores]) -> list[Lattice]:
    """Expands lattices under `lm`. To fit the size limit, it drops the links furthest `behind` the best path."""
    rooms = np.array([max(_LEAST_ROOM, _MOST_LINKS_A_SECOND * each.times[-1]) for each in lattices], float)
    beams, done = np.array([each.max() for each in behind], float), dict[int, Lattice]()
    while pending := [at for at in range(len(lattices)) if at not in done]:
        narrowed = [with_links(lattices[at], behind[at] <= beams[at] + 1e-3) for at in pending]
        done |= {at: each for at, each in zip(pending, _expanded(narrowed, lm, rooms[pending])) if each}
        beams, rooms = beams * _NARROWING, np.where(beams > 1e-3, rooms, np.inf)
    return [done[at] for at in range(len(lattices))]


def rescored(lattice: Lattice, lm: NgramModel) -> Lattice:
    """Replaces a lattice's language model scores with those of another n-gram, of any order.

    Each node is copied for each history that reaches it. If the lattice would grow too large, the links furthest
    behind the best path are dropped first.

    Args:
        lattice: The lattice.
        lm: The new language model. A word that it lacks, even in lower and upper case, is scored as `<unk>`. If the
            model has no `<unk>`, the paths through that word are removed.

    Returns:
        The rescored lattice, or the original lattice if no path would be left.
    """
    (expanded,) = under(lm, [lattice], [extra_costs(lattice)])
    return pruned(expanded, np.inf) if sweep(expanded, expanded.scores, np.maximum)[-1] > -np.inf else lattice
