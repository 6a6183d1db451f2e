"""The times of a hypothesis's words and phones."""

from collections.abc import Sequence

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

    def spans(labels: Sequence[str | None], bounds: Sequence[int]) -> list[Span]:
        times = [round(frame * model.frame_seconds, 6) for frame in bounds]
        return [
            Span(
                label,
                times[at],
                times[at + 1],
                None if posteriors is None else float(posteriors[start:end].mean()),
            )
            for at, (label, start, end) in enumerate(zip(labels, bounds, bounds[1:]))
            if label is not None
        ]

    phones = [None if phone == SILENCE_PHONE else model.phones[phone] for phone in hypothesis.phones]
    return {
        "words": spans([unit.word for unit in hypothesis.units], hypothesis.unit_bounds.tolist()),
        "phones": spans(phones, hypothesis.phone_bounds.tolist()),
    }
