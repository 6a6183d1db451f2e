"""Giving a lattice's paths their exact scores under an n-gram of any order."""

import dataclasses

import numpy as np

from jasr.language.ngram import BEGIN, END, NgramModel, arrays_of, numbers_of, state_after
from jasr.lattices.lattice import (
    Lattice,
    Scores,
    compacted,
    extra_costs,
    first_links,
    pruned,
    sweep,
    with_links,
)
from jasr.ragged import ranges

# Limits on the size of an expanded lattice. In noise many words are about equally likely, and their histories
# multiply.
_MOST_LINKS_A_SECOND, _LEAST_ROOM, _NARROWING = 20_000, 200_000, 0.7


def _expanded(lattice: Lattice, lm: NgramModel, most_links: float) -> Lattice | None:
    """Copies each node once for each n-gram history that reaches it. Returns None if that takes too many links."""
    trie, firsts, end = arrays_of(lm)[1], first_links(lattice), len(lattice.times) - 1
    unknown = next((word for word in ("<unk>", "<UNK>") if word in lm), None)
    cases = ((word, word.lower(), word.upper()) if word else () for word in lattice.words)
    symbols = numbers_of(lm, (next(filter(lm.__contains__, forms), unknown) for forms in cases))
    is_word = np.array([word is not None for word in lattice.words])
    nodes, states = np.zeros(1, np.int64), state_after(lm, [BEGIN])
    copies, rounds = {int(states[0]): 0}, []
    while len(nodes):
        owners, links = ranges(firsts[nodes], firsts[nodes + 1] - firsts[nodes])
        if (most_links := most_links - len(links)) < 0:
            return None
        labels, targets, after = (
            lattice.labels[links],
            lattice.targets[links].astype(np.int64),
            states[owners],
        )
        language, spoken, last = np.zeros(len(links)), is_word[labels], targets == end
        language[spoken], after[spoken] = trie.advance(after[spoken], symbols[labels[spoken]])
        language[last] += trie.advance(after[last], numbers_of(lm, [END]).repeat(last.sum()))[0]
        keys, known = targets << 32 | after * ~last, len(copies)
        numbers = np.array([copies.setdefault(key, len(copies)) for key in keys.tolist()], np.int64)
        rounds.append((links, known - len(nodes) + owners, numbers, language))
        fresh, examples = np.unique(numbers, return_index=True)
        nodes, states = np.divmod(keys[examples[fresh >= known]], 1 << 32)
    links, sources, targets, language = map(np.concatenate, zip(*rounds))
    times = lattice.times[np.fromiter(copies, np.int64) >> 32]
    fields = dict(times=times, sources=sources, targets=targets, language=language)
    return compacted(dataclasses.replace(with_links(lattice, links), **fields))


def under(lm: NgramModel, lattice: Lattice, behind: Scores) -> Lattice:
    """Expands the lattice under `lm`. To fit the size limit, it drops the links furthest `behind` the best path."""
    room, beam = max(_LEAST_ROOM, _MOST_LINKS_A_SECOND * lattice.times[-1]), float(behind.max())
    while not (expanded := _expanded(with_links(lattice, behind <= beam + 1e-3), lm, room)):
        beam, room = beam * _NARROWING, room if beam > 1e-3 else np.inf
    return expanded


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
    expanded = under(lm, lattice, extra_costs(lattice))
    return pruned(expanded, np.inf) if sweep(expanded, expanded.scores, np.maximum)[-1] > -np.inf else lattice
