"""Long quiet in a recording, which would swamp the normalisation and invite words that nobody said."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jasr.data.silence import silent_blocks

# In dB, tuned on held-out speakers. Quiet is this near the floor, or this far below the loudest syllable.
_ABOVE_FLOOR, _BELOW_PEAK = 12.0, 32.0
# With less between the floor and that syllable, weak speech could not be told from the background.
_LEAST_RANGE = 18.0
# In seconds: a syllable, and the shortest sound that is not taken for a click.
_SYLLABLE, _CLICK = 0.2, 0.08
# In usual pauses. Less than this to spare is left alone, since the model was trained on such variety.
_LEAST_CUT = 1.5

Mask = Bool[np.ndarray, " blocks"]


def _runs(mask: Mask, least: float) -> Mask:
    """Only its runs of at least so many."""
    numbers = np.cumsum(np.diff(mask, prepend=False))
    return mask & (np.bincount(numbers)[numbers] >= least)


def _window_sums(values: Float[np.ndarray, " blocks"], reach: int) -> Float[np.ndarray, " blocks"]:
    return np.convolve(values, np.ones(2 * reach + 1))[reach:][: len(values)]


def _loud(blocks: Float[np.ndarray, "blocks size"], seconds: float) -> Mask:
    """Neither of the two levels that it is judged by depends on how much quiet there is."""
    sound = ~silent_blocks(blocks)
    # Of differences, so that rumble and hum count for little and fricatives for much.
    power, reach = np.diff(blocks, axis=1).var(1).astype(np.float64) + 1e-3, round(_SYLLABLE / seconds / 2)
    levels, peak = 10 * np.log10(power), 10 * np.log10(_window_sums(power, reach).max() / (2 * reach + 1))
    floor = np.quantile(levels[sound], 0.1) if sound.any() else peak
    if peak - floor < _LEAST_RANGE:
        return sound
    return _runs(levels >= max(floor + _ABOVE_FLOOR, peak - _BELOW_PEAK), _CLICK / seconds)


class Timeline(NamedTuple):
    """For each frame that is left of a recording of `duration` seconds, which of its frames that was."""

    frames: Int[np.ndarray, " T"]
    duration: float

    def original(self, frame: int) -> int:
        """Past the last, frames count on."""
        last = min(frame, len(self.frames) - 1)
        return int(self.frames[last]) + frame - last


@dataclasses.dataclass(frozen=True)
class QuietCutter:
    """Leaves a `pause`, in seconds, on each side of the speech. It keeps each utterance's timeline by id."""

    pause: float
    timelines: dict[str, Timeline] = dataclasses.field(default_factory=dict)

    def __call__(self, key: str, samples: Float[np.ndarray, " N"], rate: int, shift: int) -> np.ndarray:
        """Cuts are whole frames of `shift` samples, so the frames that are left fall where they did."""
        blocks, seconds = samples[: len(samples) // shift * shift].reshape(-1, shift), shift / rate
        loud = _loud(blocks, seconds) if len(blocks) else np.zeros(0, bool)
        far = _window_sums(1.0 * loud, round(self.pause / seconds)) == 0 if loud.any() else loud
        kept = np.flatnonzero(~_runs(far, _LEAST_CUT * self.pause / seconds))
        self.timelines[key] = Timeline(kept, len(samples) / rate)
        return samples if len(kept) == len(blocks) else np.append(blocks[kept], samples[blocks.size :])
