"""The times of a hypothesis's words and phones."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jasr.data import FeatureSet, Utterance
from jasr.data.quiet import Timeline
from jasr.data.screening import Skipped
from jasr.frontend import Analysis
from jasr.frontend.cepstra import Timelines, compute_cepstra
from jasr.frontend.front_end import without_silence
from jasr.graphs.hypothesis import Hypothesis
from jasr.graphs.trees.tree import SILENCE_PHONE
from jasr.models import Model
from jasr.models.detection import usual_pause
from jasr.scoring import Span


def inference_analysis(model: Model) -> Analysis:
    """The analysis for using a model, which cuts long digital silence even if training did not."""
    return model.front_end.analysis._replace(pause=usual_pause(model))


def cepstra_for(
    model: Model, utterances: Sequence[Utterance], skipped: Skipped, timelines: Timelines
) -> FeatureSet:
    """Computes the raw cepstra that a model decodes or aligns. `timelines` receives where silence was left out."""
    cepstra = compute_cepstra(utterances, inference_analysis(model), skipped, timelines)
    return without_silence(model.front_end, cepstra, timelines)


def seconds_of(model: Model, timeline: Timeline | None, start: int, end: int) -> tuple[float, float]:
    """The times of some rows of scores, in the recording as it was before any silence was cut."""
    first, last = start * model.subsampling, end * model.subsampling - 1
    if timeline:
        first, last = timeline.original(first), timeline.original(last)
    shift, duration = model.frame_seconds / model.subsampling, timeline.duration if timeline else np.inf
    return round(first * shift, 6), round(min((last + 1) * shift, duration), 6)


def _seconds_at(model: Model, timeline: Timeline | None, bounds: Float[np.ndarray, " N"]) -> list[float]:
    """The times of fractional frames, to 1 ms. A frame's window is longer than its shift, and centred later."""
    analysis, shift = model.front_end.analysis, model.frame_seconds / model.subsampling
    delay = (
        0 if analysis.stored_width else (analysis.options.frame_length / analysis.options.frame_shift - 1) / 2
    )
    places, duration = np.append(0, bounds[1:] + delay), bounds[-1] * shift
    if timeline:
        whole = np.minimum(places.astype(int), len(timeline.frames) - 1)
        places, duration = places + timeline.frames[whole] - whole, timeline.duration
    return np.minimum((places * shift).round(3), np.floor(1000 * duration + 1e-6) / 1000).tolist()


def timed_tiers(
    model: Model,
    hypothesis: Hypothesis,
    posteriors: Float[np.ndarray, " T"] | None = None,
    timeline: Timeline | None = None,
    exact_bounds: Float[np.ndarray, " phones+1"] | None = None,
) -> dict[str, list[Span]]:
    """Words and phones, without the pauses, in seconds from the utterance's start.

    A span's confidence is the mean of its frames' `posteriors`. Without `exact_bounds`, times fall between rows.
    """
    rows = hypothesis.phone_bounds.tolist()
    exact = None if exact_bounds is None else dict(zip(rows, _seconds_at(model, timeline, exact_bounds)))

    def span(label: str, start: int, end: int) -> Span:
        confidence = None if posteriors is None else float(posteriors[start:end].mean())
        times = (exact[start], exact[end]) if exact else seconds_of(model, timeline, start, end)
        return Span(label, *times, confidence)

    words = [span(unit.word, start, end) for unit, start, end in hypothesis.spans if unit.word is not None]
    visits = zip(hypothesis.phones, itertools.pairwise(rows))
    phones = [span(model.phones[phone], *bounds) for phone, bounds in visits if phone != SILENCE_PHONE]
    return {"words": words, "phones": phones}
