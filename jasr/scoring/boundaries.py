"""How far the boundaries of one alignment lie from those of another."""

import collections
import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jasr import limits
from jasr.errors import InputError
from jasr.files.timed.spans import Span
from jasr.scoring.edit_distance import aligned_pairs
from jasr.scoring.error_rate import bootstrap_interval
from jasr.scoring.labels import FLAPS, folded, is_timit, plain_phone, plain_word

# An utterance's spans of one kind, by speaker.
Tracks = Mapping[str, Sequence[Span]]

_SIDES = {"starts": [0], "ends": [1], "both": [0, 1]}
# An edit distance with more cells than this is split in two, at a phrase of `_ANCHOR` labels that occurs exactly
# once in each sequence.
_CELLS_AT_ONCE, _ANCHOR = 1 << 24, 8


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BoundaryErrors:
    """The timing errors of an alignment's words or phones, measured against a reference alignment.

    A token is a word or a phone. Only tokens that match in the two alignments have errors. All times are in
    milliseconds. The methods take a `side`, which selects the boundaries: "starts", "ends" or "both".

    Attributes:
        ids: The ids of the reference's utterances.
        utterances: For each token of the reference, the index of its utterance in `ids`, `[tokens]`.
        differences: For each token of the reference, the hypothesis's start and end minus the reference's,
            `[tokens, 2]`. The row of a token with no match is NaN.
        extra: The number of the hypothesis's tokens that have no match.
        missing: The ids of the utterances that the hypothesis lacks.
    """

    ids: tuple[str, ...]
    utterances: Int[np.ndarray, " tokens"]
    differences: Float[np.ndarray, "tokens 2"]
    extra: int
    missing: tuple[str, ...]

    def __repr__(self) -> str:
        return f"BoundaryErrors(mean={self.mean():.1f} ms, matched={self.matched}, tokens={self.tokens})"

    @property
    def _is_matched(self) -> Bool[np.ndarray, " tokens"]:
        return ~np.isnan(self.differences[:, 0])

    def _errors(self, side: str) -> Float[np.ndarray, "matched sides"]:
        if side not in _SIDES:
            raise InputError(f"there is no side {side!r}. Choose one of {', '.join(_SIDES)}.")
        return np.abs(self.differences[self._is_matched][:, _SIDES[side]])

    @property
    def tokens(self) -> int:
        """The number of tokens in the reference."""
        return len(self.differences)

    @property
    def matched(self) -> int:
        """The number of the reference's tokens that have a match in the hypothesis."""
        return int(self._is_matched.sum())

    def mean(self, side: str = "both") -> float:
        """Returns the mean absolute error in milliseconds, or NaN if no token matches."""
        return float(self._errors(side).mean()) if self.matched else np.nan

    def median(self, side: str = "both") -> float:
        """Returns the median absolute error in milliseconds, or NaN if no token matches."""
        return float(np.median(self._errors(side))) if self.matched else np.nan

    def within(self, milliseconds: float, side: str = "both") -> float:
        """Returns the percentage of matched boundaries whose error is at most `milliseconds`."""
        return 100 * float(np.mean(self._errors(side) <= milliseconds)) if self.matched else np.nan

    def paired_difference(self, other: "BoundaryErrors") -> tuple[float, float, float]:
        """Compares the mean errors of two alignments, on the tokens that both of them match.

        Args:
            other: The errors of another alignment against the same reference.

        Returns:
            This alignment's mean error minus that of `other`, and then the low and high ends of the difference's
            95% interval, from a bootstrap over the utterances.
        """
        if self.ids != other.ids or not np.array_equal(self.utterances, other.utterances):
            raise InputError("the results are of different references. Compare both with the same one.")
        if not (shared := self._is_matched & other._is_matched).any():
            raise InputError("the two alignments match no token in common. Align the same transcripts.")
        gaps = (np.abs(self.differences) - np.abs(other.differences))[shared].mean(1)
        _, groups = np.unique(self.utterances[shared], return_inverse=True)
        sums, counts = np.bincount(groups, gaps), np.bincount(groups)
        interval = bootstrap_interval(lambda rows: sums[rows].sum() / counts[rows].sum(), len(sums))
        return float(gaps.mean()), *interval


def _anchor(reference: Sequence[str], hypothesis: Sequence[str]) -> tuple[int, int] | None:
    def unique_phrases(labels: Sequence[str]) -> dict[tuple[str, ...], int]:
        phrases = [tuple(labels[at : at + _ANCHOR]) for at in range(len(labels) - _ANCHOR)]
        counts = collections.Counter(phrases)
        return {phrase: at for at, phrase in enumerate(phrases) if counts[phrase] == 1 and at}

    ours, theirs = unique_phrases(reference), unique_phrases(hypothesis)
    shared = [(at, theirs[phrase]) for phrase, at in ours.items() if phrase in theirs]
    # Takes a phrase near the median position in both sequences, where a chance match is unlikely to be.
    middle = sorted(shared, key=lambda pair: pair[1])[len(shared) // 2 :][:100]
    return next((pair for pair in shared[len(shared) // 2 :][:100] if pair in middle), None)


def _matches(key: str, reference: Sequence[str], hypothesis: Sequence[str]) -> Iterator[tuple[int, int]]:
    """Yields the index pairs of the labels that match in a minimum edit distance alignment."""
    cells = len(reference) * len(hypothesis) * (reference != hypothesis)
    if cells > _CELLS_AT_ONCE and (anchor := _anchor(reference, hypothesis)):
        left, right = anchor
        yield from _matches(key, reference[:left], hypothesis[:right])
        yield from ((left + i, right + j) for i, j in _matches(key, reference[left:], hypothesis[right:]))
        return
    if cells > limits.CELLS:
        raise InputError(
            f"{key} has {len(reference):,} tokens against {len(hypothesis):,}, too many. Score it in parts."
        )
    left = right = 0
    for one, other in aligned_pairs(reference, hypothesis):
        if one == other or {one, other} in FLAPS:
            yield left, right
        left, right = left + (one is not None), right + (other is not None)


def _plain(spans: Sequence[Span], tier: str, fold: bool) -> list[Span]:
    """Normalises the spans' labels, and drops pauses and words that were not said."""
    plain = plain_word if tier == "words" else plain_phone
    relabelled = (Span(plain(span[0]), span[1], span[2]) for span in spans if span[2] > span[1])
    kept = sorted((span for span in relabelled if span.label), key=lambda span: span.start)
    return folded(kept) if fold else kept


def _differences(key: str, reference: list[Span], hypothesis: list[Span]) -> Float[np.ndarray, "reference 2"]:
    differences = np.full((len(reference), 2), np.nan)
    for left, right in _matches(key, [span.label for span in reference], [span.label for span in hypothesis]):
        differences[left] = (
            hypothesis[right].start - reference[left].start,
            hypothesis[right].end - reference[left].end,
        )
    # Rounded, so that floating-point error cannot push a difference of exactly 10 ms outside a 10 ms tolerance.
    return np.round(1000 * differences, 4)


def _compare_utterance(
    key: str, reference: Tracks, hypothesis: Tracks, tier: str, fold: bool
) -> tuple[Float[np.ndarray, "reference 2"], int]:
    """Returns one utterance's differences, and the number of the hypothesis's tokens.

    Speakers may overlap, so each speaker is compared separately if both alignments name the speakers.
    """
    reference_spans = {speaker: _plain(spans, tier, fold) for speaker, spans in reference.items()}
    hypothesis_spans = {speaker: _plain(spans, tier, fold) for speaker, spans in hypothesis.items()}
    all_said, all_heard = (
        [span for spans in side.values() for span in spans] for side in (reference_spans, hypothesis_spans)
    )
    order = np.argsort([span.start for span in all_said], kind="stable")
    if reference_spans and hypothesis_spans.keys() <= reference_spans.keys():
        rows = [
            _differences(key, spans, hypothesis_spans.get(speaker, []))
            for speaker, spans in reference_spans.items()
        ]
        return np.concatenate(rows)[order], len(all_heard)
    all_heard.sort(key=lambda span: span.start)
    return _differences(key, [all_said[at] for at in order], all_heard), len(all_heard)


def boundary_errors(
    references: Mapping[str, Tracks], hypotheses: Mapping[str, Tracks], tier: str
) -> BoundaryErrors:
    """Measures the boundary errors in every reference utterance. `tier` is "words" or "phones"."""
    tracks = (
        spans for side in (references, hypotheses) for tiers in side.values() for spans in tiers.values()
    )
    ids = tuple(sorted(references))
    fold = tier == "phones" and any(map(is_timit, tracks))
    rows, counts = zip(
        *(_compare_utterance(key, references[key], hypotheses.get(key, {}), tier, fold) for key in ids)
    )
    differences = np.concatenate(rows)
    utterances = np.repeat(np.arange(len(ids)), [*map(len, rows)])
    extra = sum(counts) - int(np.isfinite(differences[:, 0]).sum())
    return BoundaryErrors(
        ids, utterances, differences, extra, tuple(key for key in ids if key not in hypotheses)
    )
