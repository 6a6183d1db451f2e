"""The times of a hypothesis's words and phones."""

import itertools

import numpy as np
from jaxtyping import Float

from jasr.graphs.hypothesis import Hypothesis
from jasr.models import Model
from jasr.scoring import Span
from jasr.tying.tree import SILENCE_PHONE


def timed_tiers(
    model: Model, hypothesis: Hypothesis, posteriors: Float[np.ndarray, " T"] | None = None
) -> dict[str, list[Span]]:
    """Words and phones, without the pauses, in seconds from the utterance's start.

    A span's confidence is the mean of its frames' `posteriors`.
    """

    def span(label: str, start: int, end: int) -> Span:
        confidence = None if posteriors is None else float(posteriors[start:end].mean())
        seconds = model.frame_seconds
        return Span(label, round(start * seconds, 6), round(end * seconds, 6), confidence)

    words = [span(unit.word, start, end) for unit, start, end in hypothesis.spans if unit.word is not None]
    visits = zip(hypothesis.phones, itertools.pairwise(hypothesis.phone_bounds.tolist()))
    phones = [span(model.phones[phone], *bounds) for phone, bounds in visits if phone != SILENCE_PHONE]
    return {"words": words, "phones": phones}
