"""Aligning the letters of a lexicon with its phones, by EM over all the ways to divide a word's phones."""

import collections
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

Symbols = Sequence[int]
# At [l, n, p], the graphone that pairs letter l with the n phones before phone p, or 0 if there are fewer than n.
Choices = Int[np.ndarray, "letters spans phones+1 words"]

_ITERATIONS = 8
# The initial weight shrinks by this factor for each phone that a letter has more or fewer than one.
_START_FOR_EACH_OTHER = 0.3


def _forward(weights: Float[np.ndarray, "letters spans phones+1 words"], combine: np.ufunc) -> np.ndarray:
    """The weight of aligning the first l letters with the first p phones, as [letters + 1, phones + 1, words]."""
    totals = np.zeros((len(weights) + 1, *weights.shape[2:]))
    totals[0, 0], places = 1, weights.shape[2]
    for before, after, by_span in zip(totals, totals[1:], weights):
        for span, weight in enumerate(by_span[:places]):
            combine(after[span:], before[: places - span] * weight[span:], out=after[span:])
    return totals


def _expected_counts(choices: Choices, probabilities: Float[np.ndarray, " graphones"]) -> np.ndarray:
    weights, places = probabilities[choices], choices.shape[2]
    forward, backward = _forward(weights, np.add), np.zeros(choices.shape[2:])
    np.divide(1, forward[-1, -1], out=backward[-1], where=forward[-1, -1] > 1e-300)
    for letter in reversed(range(len(weights))):
        onward, backward = weights[letter] * backward, np.zeros_like(backward)
        for span in range(min(places, len(onward))):
            backward[: places - span] += onward[span, span:]
            weights[letter, span, span:] = forward[letter, : places - span] * onward[span, span:]
    return np.bincount(choices.ravel(), weights.ravel(), len(probabilities))


def _best_graphones(
    choices: Choices, probabilities: Float[np.ndarray, " graphones"]
) -> Int[np.ndarray, "words letters"]:
    """Each letter's graphone in the Viterbi alignment. Words that cannot be aligned are left out."""
    forward = _forward(probabilities[choices], np.maximum)
    words = np.flatnonzero(forward[-1, -1] > 0)
    spans = np.arange(choices.shape[1])[:, None]
    ends = np.full(len(words), choices.shape[2] - 1)
    best = np.zeros((len(words), len(choices)), np.int32)
    for letter in reversed(range(len(choices))):
        graphones = choices[letter, spans, ends, words]
        chosen = (forward[letter, np.maximum(ends - spans, 0), words] * probabilities[graphones]).argmax(0)
        best[:, letter], ends = graphones[chosen, np.arange(len(words))], ends - chosen
    return best


def align(
    entries: Sequence[tuple[Symbols, Symbols]], most: int
) -> tuple[list[np.ndarray], list[tuple[int, tuple[int, ...]]]]:
    """Aligns (letters, phones) entries. Returns matrices of graphone numbers, and each graphone's letter and phones.

    A matrix has a row per entry, for entries of one shape. Entries needing over `most` phones a letter are left out.
    """
    by_shape = collections.defaultdict(list)
    for letters, phones in entries:
        if 0 < len(phones) <= most * len(letters):
            by_shape[len(letters), len(phones)].append((letters, phones))
    strings: dict[tuple[int, ...], int] = {(): 0}
    coded, letter_count = [], 1 + max(max(letters) for letters, _ in entries)
    for (_, length), rows in sorted(by_shape.items()):
        said = np.full((most + 1, length + 1, len(rows)), -1, np.int64)
        said[0] = 0
        for span in range(1, min(most, length) + 1):
            said[span, span:].T[:] = [
                [
                    strings.setdefault(tuple(phones[end - span : end]), len(strings))
                    for end in range(span, length + 1)
                ]
                for _, phones in rows
            ]
        spelled = np.array([letters for letters, _ in rows]).T[:, None, None]
        codes, choices = np.unique(np.where(said < 0, -1, said * letter_count + spelled), return_inverse=True)
        coded.append((codes, choices.reshape(len(spelled), *said.shape).astype(np.int32)))
    codes = np.unique(np.concatenate([[-1], *(met for met, _ in coded)]))
    groups = [np.searchsorted(codes, met).astype(np.int32)[choices] for met, choices in coded]
    phone_strings = list(strings)
    graphones = [(code % letter_count, phone_strings[code // letter_count]) for code in codes.tolist()]
    probabilities = _START_FOR_EACH_OTHER ** np.abs([len(phones) - 1.0 for _, phones in graphones]) * (
        codes >= 0
    )
    for _ in range(_ITERATIONS):
        counts = np.sum([_expected_counts(choices, probabilities) for choices in groups], 0)
        # Probabilities are conditional on the letter, which avoids underflow and changes no word's posteriors.
        totals = np.bincount(codes % letter_count, counts)[codes % letter_count]
        probabilities = counts / np.maximum(totals, 1e-300)
    return [_best_graphones(choices, probabilities) for choices in groups], graphones
