"""Shortening long digital silence, which holds nothing to search."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jasr.data.silence import silent_blocks

# The shortest excess that is left out, in multiples of the pause. Shorter excess stays, so that pauses vary in length.
_LEAST_EXCESS = 1.5
# The share of the pause that is left on each side of a cut between words, where speakers pause less than at the ends.
_INNER_SHARE = 1 / 3

Mask = Bool[np.ndarray, " frames"]


class Timeline(NamedTuple):
    """The original index of each frame kept after cutting silence, and the uncut recording's `duration` in seconds."""

    frames: Int[np.ndarray, " T"]
    duration: float

    def original(self, frame: int) -> int:
        """Returns a kept frame's index in the uncut recording, extrapolating past the last frame."""
        last = min(frame, len(self.frames) - 1)
        return int(self.frames[last]) + frame - last


def window_sums(values: np.ndarray, reach: int) -> Float[np.ndarray, "frames *rest"]:
    """Sums the rows within `reach` of each row."""
    totals = np.zeros((len(values) + 2 * reach + 1, *values.shape[1:]))
    totals[reach + 1 : reach + 1 + len(values)] = values
    np.cumsum(totals, 0, out=totals)
    return totals[2 * reach + 1 :] - totals[: len(values)]


def window_means(
    values: np.ndarray, reach: int, weights: Float[np.ndarray, " frames"] | None = None
) -> Float[np.ndarray, "frames *rest"]:
    weights = np.ones(len(values)) if weights is None else weights
    return (window_sums((values.T * weights).T, reach).T / window_sums(weights, reach)).T


def first_to_last(marked: Mask) -> Mask:
    """Marks all the frames from the first marked one to the last."""
    return np.maximum.accumulate(marked) & np.maximum.accumulate(marked[::-1])[::-1]


def with_pauses(sound: Mask, pause: float) -> Mask:
    """Widens the marked frames by a pause of `pause` frames, and by all of any pause that is not much longer."""
    if not sound.any():
        return ~sound
    far = window_sums(sound, round(pause)) == 0
    runs = np.cumsum(np.diff(far, prepend=False))
    excess = far & (np.bincount(runs)[runs] >= _LEAST_EXCESS * pause)
    inner = excess & first_to_last(sound)
    return ~excess & (window_sums(inner, round((1 - _INNER_SHARE) * pause)) == 0)


def without_long_silence(
    samples: Float[np.ndarray, " N"], rate: int, shift: int, pause: float
) -> tuple[Float[np.ndarray, " M"], Timeline]:
    """Removes long digital silence in blocks of `shift` samples, so that the remaining frames keep their positions."""
    blocks = samples[: len(samples) // shift * shift].reshape(-1, shift)
    kept = np.flatnonzero(with_pauses(~silent_blocks(blocks), pause * rate / shift))
    left = samples if len(kept) == len(blocks) else np.append(blocks[kept], samples[blocks.size :])
    return left, Timeline(kept, len(samples) / rate)
