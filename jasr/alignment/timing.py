"""The times of a hypothesis's words and phones."""

import itertools

import numpy as np
from jaxtyping import Float

from jasr.data.quiet import Timeline
from jasr.frontend import Analysis
from jasr.graphs.hypothesis import Hypothesis
from jasr.models import Model
from jasr.scoring import Span
from jasr.tying.tree import SILENCE_PHONE

# Less would cut into weak consonants.
_LEAST_PAUSE_SECONDS = 0.2


def analysis_at_work(model: Model) -> Analysis:
    """A model that was trained on uncut audio is left pauses as long as its own were on average."""
    if (analysis := model.front_end.analysis).pause:
        return analysis
    loops = model.loop_probabilities[model.tree.phones == SILENCE_PHONE]
    rows = np.mean(1 / (1 - loops)) * model.tree.roots.shape[1]
    return analysis._replace(pause=max(float(rows) * model.frame_seconds, _LEAST_PAUSE_SECONDS))


def seconds_of(model: Model, timeline: Timeline | None, start: int, end: int) -> tuple[float, float]:
    """The times of some rows of scores, in the recording as it was before any quiet was cut."""
    first, last = start * model.subsampling, end * model.subsampling - 1
    if timeline:
        first, last = timeline.original(first), timeline.original(last)
    shift, duration = model.frame_seconds / model.subsampling, timeline.duration if timeline else np.inf
    return round(first * shift, 6), round(min((last + 1) * shift, duration), 6)


def timed_tiers(
    model: Model,
    hypothesis: Hypothesis,
    posteriors: Float[np.ndarray, " T"] | None = None,
    timeline: Timeline | None = None,
) -> dict[str, list[Span]]:
    """Words and phones, without the pauses, in seconds from the utterance's start.

    A span's confidence is the mean of its frames' `posteriors`.
    """

    def span(label: str, start: int, end: int) -> Span:
        confidence = None if posteriors is None else float(posteriors[start:end].mean())
        return Span(label, *seconds_of(model, timeline, start, end), confidence)

    words = [span(unit.word, start, end) for unit, start, end in hypothesis.spans if unit.word is not None]
    visits = zip(hypothesis.phones, itertools.pairwise(hypothesis.phone_bounds.tolist()))
    phones = [span(model.phones[phone], *bounds) for phone, bounds in visits if phone != SILENCE_PHONE]
    return {"words": words, "phones": phones}
