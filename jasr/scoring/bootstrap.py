"""95% intervals of error rates, by resampling utterances (Bisani and Ney, 2004)."""

import numpy as np
from jaxtyping import Int

_RESAMPLES = 2000


def ratio_interval(errors: Int[np.ndarray, " U"], tokens: Int[np.ndarray, " U"]) -> tuple[float, float]:
    """In percent, and always with the same seed."""
    if not len(errors):
        return 0.0, 0.0
    random = np.random.default_rng(0)
    # One resample at a time, so that memory is that of the counts.
    samples = (random.integers(len(errors), size=len(errors)) for _ in range(_RESAMPLES))
    low, high = np.percentile(
        [100 * errors[rows].sum() / max(1, tokens[rows].sum()) for rows in samples], [2.5, 97.5]
    )
    return float(low), float(high)
