"""Pronunciation probabilities from how often alignments chose each."""

import collections
from collections.abc import Iterable

from jasr.language.lexicon import Lexicon


def reweighted(lexicon: Lexicon, spoken: Iterable[tuple[str, tuple[str, ...]]]) -> Lexicon:
    """`spoken` lists (word, phones). The lexicon's own probabilities count as one more token each.

    A word's commonest pronunciation gets probability one, so that having several costs it nothing.
    """
    counts = collections.Counter(spoken)
    result = dict(lexicon)
    for word, entries in lexicon.items():
        if len(entries) == 1 and entries[0].probability == 1:
            continue
        weights = [counts[word, entry.phones] + entry.probability for entry in entries]
        result[word] = tuple(
            entry._replace(probability=weight / max(weights)) for entry, weight in zip(entries, weights)
        )
    return result
