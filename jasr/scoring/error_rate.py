"""Word, phone and character errors as NIST's sclite counts them."""

import collections
import dataclasses
from collections.abc import Callable, Mapping, Sequence, Sized
from typing import Any

import numpy as np
from jaxtyping import Int

from jasr import limits
from jasr.errors import InputError
from jasr.runtime import counted, listing, warn
from jasr.scoring.alternations import ReferenceGraph, aligned_networks
from jasr.scoring.edit_distance import Pair, aligned_pairs

UNITS = ("word", "phone", "char")
_RESAMPLES = 2000

Confusions = collections.Counter[Pair]
Transcript = Sequence[str] | ReferenceGraph


def _rate(errors: Int[np.ndarray, " U"], tokens: Int[np.ndarray, " U"]) -> float:
    return 100 * errors.sum() / max(1, tokens.sum())


def bootstrap_interval(
    statistic: Callable[[Int[np.ndarray, " U"]], float], utterances: int
) -> tuple[float, float]:
    """The 95% interval of `statistic`, by resampling utterances with a fixed seed (Bisani and Ney, 2004).

    It is NaN for one utterance, whose resamples are all alike.
    """
    if utterances < 2:
        return (np.nan, np.nan) if utterances else (0.0, 0.0)
    random = np.random.default_rng(0)
    # Resamples are drawn one at a time, so that memory does not grow with their number.
    samples = (random.integers(utterances, size=utterances) for _ in range(_RESAMPLES))
    low, high = np.percentile([statistic(rows) for rows in samples], [2.5, 97.5])
    return float(low), float(high)


def ratio_interval(errors: Int[np.ndarray, " U"], tokens: Int[np.ndarray, " U"]) -> tuple[float, float]:
    """The 95% bootstrap interval of Σ errors / Σ tokens, in percent."""
    return bootstrap_interval(lambda rows: _rate(errors[rows], tokens[rows]), len(errors))


def _total(column: int) -> Any:
    return property(lambda self: int(self.counts[:, column].sum()))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ErrorRate:
    """The errors of a set of hypotheses against their references, as `jasr.error_rate` returns them.

        rate = 100 × (substitutions + deletions + insertions) / tokens

    A token is a word, a phone or a character.

    Attributes:
        ids: The utterances' ids.
        counts: Each utterance's substitutions, deletions, insertions and reference tokens, `[utterances, 4]`.
        confusions: How often each pair of (reference token, hypothesis token) was an error. None stands for the
            missing token of an insertion or a deletion.
        substitutions: The total number of substitutions.
        deletions: The total number of deletions.
        insertions: The total number of insertions.
        tokens: The total number of tokens in the references.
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
        return type(self)(self.ids, self.counts + other.counts, self.confusions + other.confusions)

    @property
    def utterance_errors(self) -> Int[np.ndarray, " utterances"]:
        """The number of errors in each utterance, in the order of `ids`."""
        return self.counts[:, :3].sum(1)

    @property
    def errors(self) -> int:
        """The total of substitutions, deletions and insertions."""
        return int(self.utterance_errors.sum())

    @property
    def rate(self) -> float:
        """The error rate in percent. If the references have no tokens at all, the errors are divided by one."""
        return 100 * self.errors / max(1, self.tokens)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% confidence interval of `rate`, by a bootstrap over the utterances (Bisani and Ney, 2004).

        The seed is fixed, and the order of the utterances makes no difference.
        """
        order = np.argsort(self.ids)
        return ratio_interval(self.utterance_errors[order], self.counts[order, 3])

    def paired_interval(self, other: "ErrorRate") -> tuple[float, float]:
        """Computes the 95% confidence interval of `self.rate - other.rate`, by a paired bootstrap.

        Each resample takes the same utterances from both results.

        Args:
            other: Another system's errors against the same references.

        Returns:
            The low and high ends of the interval, in percentage points.
        """
        order, others = np.argsort(self.ids), np.argsort(other.ids)
        errors, tokens = self.utterance_errors[order], self.counts[order, 3]
        other_errors, other_tokens = other.utterance_errors[others], other.counts[others, 3]
        same_tokens = np.array_equal(tokens, other_tokens)
        may_differ = isinstance(self, _WithAlternations) and isinstance(other, _WithAlternations)
        if sorted(self.ids) != sorted(other.ids) or not (same_tokens or may_differ):
            raise InputError("the results are of different references. Score both on the same utterances.")
        if same_tokens:
            return ratio_interval(errors - other_errors, tokens)
        return bootstrap_interval(
            lambda rows: _rate(errors[rows], tokens[rows]) - _rate(other_errors[rows], other_tokens[rows]),
            len(errors),
        )

    def grouped(self, group_of: Callable[[str], str]) -> "ErrorRate":
        """Merges utterances into groups, so that the bootstrap resamples each group as a whole.

        Use groups for utterances that are not independent, such as one sentence in many noises.

        Args:
            group_of: A function from an utterance's id to the name of its group.

        Returns:
            An `ErrorRate` with unchanged totals, whose `ids` are the groups' names.
        """
        names, groups = np.unique([group_of(key) for key in self.ids], return_inverse=True)
        np.add.at(counts := np.zeros((len(names), 4), np.int64), groups, self.counts)
        return type(self)(tuple(names.tolist()), counts, self.confusions)


class _WithAlternations(ErrorRate):
    """Errors against references with alternative wordings, whose number of tokens depends on the hypotheses."""


def tokens(words: Sequence[str], unit: str) -> list[str]:
    if unit not in UNITS:
        raise InputError(f"cannot count errors by {unit!r}. Choose one of {', '.join(UNITS)}.")
    if unit == "char":
        return [character for word in words for character in word if not character.isspace()]
    return list(words)


def _aligned(key: str, reference: Transcript, hypothesis: Transcript, unit: str) -> list[Pair]:
    def refuse_over(cells: int, reference: Sized, hypothesis: Sized) -> None:
        if len(reference) * len(hypothesis) > cells:
            problem = f"{key} has {len(reference):,} tokens against {len(hypothesis):,}, too many to align"
            raise InputError(f"{problem}. Score it in parts.")

    if not isinstance(reference, ReferenceGraph) and not isinstance(hypothesis, ReferenceGraph):
        plain = tokens(reference, unit), tokens(hypothesis, unit)
        refuse_over(limits.CELLS, *plain)
        return aligned_pairs(*plain)
    networks = [
        (text if isinstance(text, ReferenceGraph) else ReferenceGraph.of(text)).respelled(
            lambda words: tokens(words, unit)
        )
        for text in (reference, hypothesis)
    ]
    # Aligning networks takes four bytes for each cell instead of one.
    refuse_over(limits.CELLS // 4, *networks)
    return aligned_networks(*networks)


def _counts(pairs: list[Pair], confusions: Confusions) -> tuple[int, ...]:
    wrong = [(reference, hypothesis) for reference, hypothesis in pairs if reference != hypothesis]
    confusions.update(wrong)
    deletions = sum(hypothesis is None for _, hypothesis in wrong)
    insertions = sum(reference is None for reference, _ in wrong)
    return len(wrong) - deletions - insertions, deletions, insertions, len(pairs) - insertions


def _warn(ids: list[str], problem: str) -> None:
    if ids:
        warn(f"{problem.format(counted(ids, 'utterance'))}: {listing(ids, 3)}")


def count_errors(
    references: Mapping[str, Transcript], hypotheses: Mapping[str, Transcript], unit: str = "word"
) -> ErrorRate:
    """Scores every reference, in order."""
    _warn(
        [key for key in references if key not in hypotheses],
        "the words of {} with no hypothesis count as deleted",
    )
    _warn([key for key in hypotheses if key not in references], "the score leaves out {} with no reference")
    confusions = Confusions()
    alignments = (
        _aligned(key, reference, hypotheses.get(key, ()), unit) for key, reference in references.items()
    )
    rows = [_counts(pairs, confusions) for pairs in alignments]
    kind = (
        _WithAlternations
        if any(isinstance(reference, ReferenceGraph) for reference in references.values())
        else ErrorRate
    )
    return kind(tuple(references), np.array(rows, np.int64).reshape(-1, 4), confusions)
