"""Word, phone and character errors by minimum edit distance."""

import dataclasses
import logging
from collections.abc import Callable, Mapping, Sequence

import kaldialign
import numpy as np
from jaxtyping import Int

from jasr.errors import InputError

UNITS = ("word", "phone", "char")

_log = logging.getLogger("jasr")


@dataclasses.dataclass(frozen=True, eq=False)
class ErrorCounts:
    """The fields are per utterance; `errors` and `rate` are of them all."""

    ids: tuple[str, ...]
    substitutions: Int[np.ndarray, " utterances"]
    deletions: Int[np.ndarray, " utterances"]
    insertions: Int[np.ndarray, " utterances"]
    tokens: Int[np.ndarray, " utterances"]  # In the reference.

    @property
    def utterance_errors(self) -> Int[np.ndarray, " utterances"]:
        return self.substitutions + self.deletions + self.insertions

    def grouped(self, group_of: Callable[[str], str]) -> "ErrorCounts":
        """Sums utterances that are not independent, such as one sentence in many noises, to be resampled together."""
        names, groups = np.unique([group_of(key) for key in self.ids], return_inverse=True)
        fields = (self.substitutions, self.deletions, self.insertions, self.tokens)
        return ErrorCounts(
            tuple(names.tolist()), *(np.bincount(groups, field).astype(np.int64) for field in fields)
        )

    @property
    def errors(self) -> int:
        return int(self.utterance_errors.sum())

    @property
    def total_tokens(self) -> int:
        return int(self.tokens.sum())

    @property
    def rate(self) -> float:
        """In percent. References without any token count as one, which keeps it finite."""
        return 100 * self.errors / max(1, self.total_tokens)


def pooled(systems: Sequence[ErrorCounts]) -> ErrorCounts:
    """Several systems' errors on the same utterances, summed so that they are resampled together."""
    fields = ("substitutions", "deletions", "insertions", "tokens")
    return ErrorCounts(
        systems[0].ids, *(np.sum([getattr(own, name) for own in systems], 0) for name in fields)
    )


def tokens(words: Sequence[str], unit: str) -> list[str]:
    if unit not in UNITS:
        raise InputError(f"cannot count errors by {unit!r}. Choose one of {', '.join(UNITS)}.")
    if unit == "char":
        return [character for word in words for character in word if not character.isspace()]
    return list(words)


def aligned_pairs(reference: Sequence[str], hypothesis: Sequence[str]) -> list[tuple[str | None, str | None]]:
    """A cheapest alignment, with None opposite each insertion and deletion."""
    # Aligning numbers leaves no word that could be taken for the gap.
    symbols = [None, *dict.fromkeys([*reference, *hypothesis])]
    numbers = {symbol: number for number, symbol in enumerate(symbols)}
    pairs = kaldialign.align([numbers[own] for own in reference], [numbers[own] for own in hypothesis], 0)
    return [(symbols[said], symbols[heard]) for said, heard in pairs]


def _counts(reference: list[str], hypothesis: list[str]) -> tuple[int, int, int, int]:
    if not reference:
        return 0, 0, len(hypothesis), 0
    edits = kaldialign.edit_distance(reference, hypothesis)
    return edits["sub"], edits["del"], edits["ins"], len(reference)


def _warn(ids: list[str], problem: str) -> None:
    if ids:
        more = ", ..." if len(ids) > 3 else ""
        _log.warning(f"{len(ids)} utterance(s) {problem}: {', '.join(ids[:3])}{more}")


def count_errors(
    references: Mapping[str, Sequence[str]], hypotheses: Mapping[str, Sequence[str]], unit: str = "word"
) -> ErrorCounts:
    """Scores every reference, in order."""
    _warn([key for key in references if key not in hypotheses], "have no hypothesis, and count as deleted")
    _warn([key for key in hypotheses if key not in references], "have no reference, and are not scored")
    rows = [
        _counts(tokens(words, unit), tokens(hypotheses.get(key, ()), unit))
        for key, words in references.items()
    ]
    return ErrorCounts(tuple(references), *np.array(rows, np.int64).reshape(-1, 4).T)
