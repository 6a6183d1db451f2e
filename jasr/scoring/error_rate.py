"""Word, phone and character errors as NIST's sclite counts them."""

import collections
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from jasr import limits
from jasr.errors import InputError
from jasr.runtime import listing, warn
from jasr.scoring.edit_distance import aligned_pairs

UNITS = ("word", "phone", "char")
_RESAMPLES = 2000

Confusions = collections.Counter[tuple[str | None, str | None]]


def ratio_interval(errors: Int[np.ndarray, " U"], tokens: Int[np.ndarray, " U"]) -> tuple[float, float]:
    """At 95% and in percent, by resampling utterances (Bisani and Ney, 2004), always with the same seed."""
    if not len(errors):
        return 0.0, 0.0
    random = np.random.default_rng(0)
    # One resample at a time, so that memory is that of the counts.
    samples = (random.integers(len(errors), size=len(errors)) for _ in range(_RESAMPLES))
    rates = [100 * errors[rows].sum() / max(1, tokens[rows].sum()) for rows in samples]
    low, high = np.percentile(rates, [2.5, 97.5])
    return float(low), float(high)


def _total(column: int) -> Any:
    return property(lambda self: int(self.counts[:, column].sum()))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ErrorRate:
    """`errors` in so many `tokens` of the references, as a `rate` in percent with its 95% `interval`.

    `counts` has each utterance's substitutions, deletions, insertions and tokens. `confusions` counts how often a
    token was heard as another, with None opposite an insertion or a deletion.
    """

    ids: tuple[str, ...]
    counts: Int[np.ndarray, "utterances 4"]
    confusions: Confusions

    substitutions, deletions, insertions, tokens = map(_total, range(4))

    def __repr__(self) -> str:
        return f"ErrorRate(rate={self.rate:.2f}%, errors={self.errors}, tokens={self.tokens})"

    def __add__(self, other: "ErrorRate") -> "ErrorRate":
        """Two systems' errors on the same utterances, summed so that they are resampled together."""
        if self.ids != other.ids:
            raise InputError("only results on the same utterances add. To pool sets, score them together.")
        return ErrorRate(self.ids, self.counts + other.counts, self.confusions + other.confusions)

    @property
    def utterance_errors(self) -> Int[np.ndarray, " utterances"]:
        return self.counts[:, :3].sum(1)

    @property
    def errors(self) -> int:
        return int(self.utterance_errors.sum())

    @property
    def rate(self) -> float:
        """References without any token count as one, which keeps it finite."""
        return 100 * self.errors / max(1, self.tokens)

    @property
    def interval(self) -> tuple[float, float]:
        """By a bootstrap over the utterances, whose order makes no difference."""
        order = np.argsort(self.ids)
        return ratio_interval(self.utterance_errors[order], self.counts[order, 3])

    def paired_interval(self, other: "ErrorRate") -> tuple[float, float]:
        """Of `self.rate - other.rate`, in points. Each resample takes the same utterances from both."""
        order, others = np.argsort(self.ids), np.argsort(other.ids)
        if sorted(self.ids) != sorted(other.ids) or (self.counts[order, 3] != other.counts[others, 3]).any():
            raise InputError("the results are of different references. Score both on the same utterances.")
        differences = self.utterance_errors[order] - other.utterance_errors[others]
        return ratio_interval(differences, self.counts[order, 3])

    def grouped(self, group_of: Callable[[str], str]) -> "ErrorRate":
        """Sums utterances that are not independent, such as one sentence in many noises, to be resampled together."""
        names, groups = np.unique([group_of(key) for key in self.ids], return_inverse=True)
        np.add.at(counts := np.zeros((len(names), 4), np.int64), groups, self.counts)
        return ErrorRate(tuple(names.tolist()), counts, self.confusions)


def tokens(words: Sequence[str], unit: str) -> list[str]:
    if unit not in UNITS:
        raise InputError(f"cannot count errors by {unit!r}. Choose one of {', '.join(UNITS)}.")
    if unit == "char":
        return [character for word in words for character in word if not character.isspace()]
    return list(words)


def _counts(key: str, reference: list[str], hypothesis: list[str], confusions: Confusions) -> tuple[int, ...]:
    if len(reference) * len(hypothesis) > limits.CELLS:
        problem = f"{key} has {len(reference):,} tokens against {len(hypothesis):,}, too many to align"
        raise InputError(f"{problem}. Score it in parts.")
    pairs = aligned_pairs(reference, hypothesis)
    deletions, insertions = len(pairs) - len(hypothesis), len(pairs) - len(reference)
    wrong = [(said, heard) for said, heard in pairs if said != heard]
    confusions.update(wrong)
    return len(wrong) - deletions - insertions, deletions, insertions, len(reference)


def _warn(ids: list[str], problem: str) -> None:
    if ids:
        warn(f"{len(ids)} utterance(s) {problem}: {listing(ids, 3)}")


def count_errors(
    references: Mapping[str, Sequence[str]], hypotheses: Mapping[str, Sequence[str]], unit: str = "word"
) -> ErrorRate:
    """Scores every reference, in order."""
    _warn([key for key in references if key not in hypotheses], "have no hypothesis, and count as deleted")
    _warn([key for key in hypotheses if key not in references], "have no reference, and are not scored")
    confusions = Confusions()
    heard = {key: tokens(hypotheses.get(key, ()), unit) for key in references}
    rows = [_counts(key, tokens(words, unit), heard[key], confusions) for key, words in references.items()]
    return ErrorRate(tuple(references), np.array(rows, np.int64).reshape(-1, 4), confusions)
