"""A word-pair grammar, as in the Resource Management task."""

import collections
import itertools
import math
from collections.abc import Iterable, Sequence

from jasr.language.ngrams.kneser_ney import NEVER
from jasr.language.ngrams.model import BEGIN, END, NgramModel


def estimate_word_pairs(sentences: Iterable[Sequence[str]], vocabulary: Iterable[str] = ()) -> NgramModel:
    """Builds a grammar in which a word can be followed only by its successors in the text, all equally likely."""
    successors: dict[str, set[str]] = collections.defaultdict(set)
    for sentence in sentences:
        inner = (word for word in sentence if word not in (BEGIN, END))
        for history, word in itertools.pairwise((BEGIN, *inner, END)):
            successors[history].add(word)
    words = sorted({*successors, *vocabulary, BEGIN, END})
    probabilities: dict[tuple[str, ...], float] = {
        (word,): NEVER if word == BEGIN else -math.log(len(words) - 1) for word in words
    }
    for history, following in sorted(successors.items()):
        probabilities |= {(history, word): -math.log(len(following)) for word in sorted(following)}
    return NgramModel(probabilities, {(history,): NEVER for history in sorted(successors)})
