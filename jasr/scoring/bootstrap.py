"""95% intervals of error rates, by resampling utterances (Bisani and Ney, 2004)."""

import numpy as np
from jaxtyping import Int

from jasr.errors import InputError
from jasr.scoring.error_rate import ErrorCounts

_RESAMPLES = 2000


def _ratio_interval(
    errors: Int[np.ndarray, " utterances"], tokens: Int[np.ndarray, " utterances"], seed: int
) -> tuple[float, float]:
    if not len(errors):
        return 0.0, 0.0
    random = np.random.default_rng(seed)
    rates = []
    # One resample at a time, so that memory is that of the counts.
    for _ in range(_RESAMPLES):
        chosen = random.integers(len(errors), size=len(errors))
        rates.append(100 * errors[chosen].sum() / max(1, tokens[chosen].sum()))
    low, high = np.percentile(rates, [2.5, 97.5])
    return float(low), float(high)


def interval(counts: ErrorCounts, seed: int = 0) -> tuple[float, float]:
    """Of `counts.rate`, in percent. The order of the utterances makes no difference."""
    order = np.argsort(counts.ids)
    return _ratio_interval(counts.utterance_errors[order], counts.tokens[order], seed)


def paired_interval(a: ErrorCounts, b: ErrorCounts, seed: int = 0) -> tuple[float, float]:
    """Of `a.rate - b.rate`, in points. Each resample takes the same utterances from both."""
    in_a, in_b = np.argsort(a.ids), np.argsort(b.ids)
    if sorted(a.ids) != sorted(b.ids) or not np.array_equal(a.tokens[in_a], b.tokens[in_b]):
        raise InputError("the two results are of different references. Score both on the same utterances.")
    return _ratio_interval(a.utterance_errors[in_a] - b.utterance_errors[in_b], a.tokens[in_a], seed)
