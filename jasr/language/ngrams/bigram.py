"""A bigram with interpolated modified Kneser-Ney smoothing (Chen and Goodman, 1998)."""

import collections
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jasr.language.ngrams.kneser_ney import NEVER, discounts_for
from jasr.language.ngrams.model import BEGIN, END, NgramModel

# The share of the unigrams' discounted mass that is reserved for words that the text lacks. It was chosen on
# held-out speakers of speechocean762.
_UNSEEN_SHARE = 0.5


def _discounts(counts: Iterable[int]) -> Sequence[float]:
    return discounts_for(np.fromiter(counts, np.int64))


def _discounted(counts: Mapping[str, int], discounts: Sequence[float]) -> tuple[dict[str, float], float]:
    """Returns each word's discounted probability, and the probability mass that discounting frees."""
    total = sum(counts.values())
    taken = {word: discounts[min(count, 3) - 1] for word, count in counts.items()}
    kept = {word: (count - taken[word]) / total for word, count in counts.items()}
    return kept, math.fsum(taken.values()) / total if total else 1.0


def _unigrams(continuations: Mapping[str, int], words: Sequence[str]) -> dict[str, float]:
    kept, freed = _discounted(continuations, _discounts(continuations.values()))
    unseen = len(words) - len(kept)
    # Cap an unseen word's share, or it would outrank seen words when there are only a few unseen ones.
    reserved = min([_UNSEEN_SHARE * freed / max(1, unseen), *kept.values()])
    uniform = (freed - reserved * unseen) / len(words)
    return {word: kept.get(word, reserved) + uniform for word in words}


def estimate_bigram(sentences: Iterable[Sequence[str]], vocabulary: Iterable[str] = ()) -> NgramModel:
    """Estimates a bigram with interpolated modified Kneser-Ney smoothing (Chen and Goodman, 1998).

        P(w | v) = (count(v, w) - discount) / count(v) + backoff(v) × P(w)

    Every word has some probability after every history. Because the model is interpolated, no listed bigram is less
    likely than its backed-off estimate. A search may therefore take the better of the two and still be exact.

    Args:
        sentences: The training text. Each sentence is a list of words, or a string that is split at white space.
        vocabulary: Further words, which get some probability even if the text lacks them.

    Returns:
        The model.
    """
    successors: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for sentence in sentences:
        said = sentence.split() if isinstance(sentence, str) else sentence
        inner = (word for word in said if word not in (BEGIN, END))
        for history, word in itertools.pairwise((BEGIN, *inner, END)):
            successors[history][word] += 1

    continuations = collections.Counter(word for counts in successors.values() for word in counts)
    words = sorted({*continuations, *vocabulary, END} - {BEGIN})
    unigrams = _unigrams(continuations, words)

    probabilities: dict[tuple[str, ...], float] = {(BEGIN,): NEVER}
    probabilities.update({(word,): math.log(unigrams[word]) for word in words})
    backoffs: dict[tuple[str, ...], float] = {}
    discounts = _discounts(count for counts in successors.values() for count in counts.values())
    for history in sorted(successors):
        kept, freed = _discounted(successors[history], discounts)
        backoffs[history,] = math.log(freed)
        for word in sorted(kept):
            probabilities[history, word] = math.log(kept[word] + freed * unigrams[word])
    return NgramModel(probabilities, backoffs)
