"""Signs that a transcript does not match its recording, though the search found a path."""

import numpy as np
from jaxtyping import Bool, Float

from jasr.alignment.confidence import spoken_rows
from jasr.alignment.revision.revise import GAP
from jasr.alignment.timing import seconds_of
from jasr.data.quiet import Timeline
from jasr.graphs.hypothesis import Hypothesis
from jasr.graphs.trees.tree import SILENCE_PHONE
from jasr.models import Model

_LONGEST_PHONE_SECONDS = 2.0
_MOST_SPEECH_IN_A_PAUSE_SECONDS = 1.0
# Of `_RUN` phones in a row, at most this share may be as short as the model allows.
_RUN, _MOST_SQUEEZED = 12, 0.8
_LEAST_CONFIDENCE = 0.2


def confidence_of(model: Model, alignment: Hypothesis, posteriors: Float[np.ndarray, " T"]) -> float:
    """The mean posterior of the aligned phones, over the words' frames if there are any."""
    spoken = spoken_rows(model, alignment)
    return float(posteriors[spoken].mean() if spoken.any() else posteriors.mean())


def doubts(
    model: Model,
    alignment: Hypothesis,
    posteriors: Float[np.ndarray, " T"],
    timeline: Timeline | None = None,
    is_noise: Bool[np.ndarray, " T"] | bool = False,
    origin: float = 0.0,
) -> list[str]:
    """Lists reasons to doubt an alignment. `posteriors` are those of each frame's aligned phone in a phone loop."""
    seconds, reasons = model.frame_seconds, []
    phones, bounds = np.array(alignment.phones), alignment.phone_bounds
    is_pause, frames = phones == SILENCE_PHONE, np.diff(bounds)

    def when(first: int, last: int) -> str:
        start, end = seconds_of(model, timeline, bounds[first], bounds[last + 1])
        return f"from {origin + start:.1f} to {origin + end:.1f} s"

    missed = np.add.reduceat(np.where(is_noise, 0, 1 - posteriors), bounds[:-1]) * is_pause * seconds
    if missed[worst := int(missed.argmax())] > _MOST_SPEECH_IN_A_PAUSE_SECONDS:
        sound = f"about {missed[worst]:.0f} s of sound"
        reasons.append(f"the pause {when(worst, worst)} holds {sound} that the transcript lacks")
    in_gap = np.array([unit == GAP for unit in alignment.units for _ in unit.phones])
    durations = frames * ~(is_pause | in_gap) * seconds
    if durations[worst := int(durations.argmax())] > _LONGEST_PHONE_SECONDS:
        reasons.append(f"the one phone {model.phones[phones[worst]]} lasts {when(worst, worst)}")
    spoken = np.flatnonzero(~is_pause)
    if len(spoken) >= _RUN:
        shares = np.convolve(frames[spoken] == model.tree.least_frames, np.ones(_RUN) / _RUN, "valid")
        if shares[worst := int(shares.argmax())] > _MOST_SQUEEZED:
            stretch = when(spoken[worst], spoken[worst + _RUN - 1])
            reasons.append(f"words are squeezed {stretch}, as if they were not said")
    is_all_gaps = in_gap.any() and (in_gap | is_pause).all()
    if not is_all_gaps and (confidence := confidence_of(model, alignment, posteriors)) < _LEAST_CONFIDENCE:
        reasons.append(f"the sound fits the words poorly, with confidence {confidence:.2f}")
    return reasons
