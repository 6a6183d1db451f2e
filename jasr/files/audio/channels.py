"""Averaging a recording's channels without losing its speech."""

import itertools

import numpy as np
from jaxtyping import Bool, Float, Shaped

# Long enough that delays between microphones do not show, and shorter than a syllable.
_WINDOW_SECONDS = 0.06
# Levels are measured at about this rate, which is enough for them and keeps the reading of stereo fast.
_SAMPLED_HZ = 8000
# Two channels cancel if their sum has under this share of their difference's power: in a whole recording, or in a
# stretch of it. The second is stricter, since one vowel may reach two microphones in opposite phase.
_CANCELLED, _CANCELLED_IN_STRETCH = 0.25, 0.04
# The lengths of such a stretch, and of a syllable with its faint edges.
_STRETCH_WINDOWS, _SYLLABLE_WINDOWS = 17, 5
# The share of a recording that is taken for pauses, and a ratio of powers that is clearly above theirs.
_PAUSES, _ABOVE_PAUSES = 0.05, 4.0
# The share of the pauses' power that counts towards cancelling, so that a recording with no pauses is judged too.
_STEADY_SHARE = 0.02
# Ratios of amplitude: speech over its pauses, the loudest channel over a dead one, and a voice over its echo.
_SPEECH_OVER_PAUSES, _LIVE_OVER_DEAD, _APART = 4.0, 50.0, 3.5
# A channel has separate speech if it far exceeds another in at least this share and number of its loud windows.
_OWN_SHARE, _OWN_WINDOWS = 0.2, 2


class ChannelLevels:
    """Each channel's loudness over time, and how the channels vary together."""

    def __init__(self, rate: int) -> None:
        self._step = max(1, rate // _SAMPLED_HZ)
        self._window = max(1, round(_WINDOW_SECONDS * rate / self._step))
        self._covariances: list[Float[np.ndarray, "windows channels channels"]] = []
        self._centres: list[float] = []
        self._frames, self._rate = 0, rate

    def add(self, block: Float[np.ndarray, "frames channels"]) -> None:
        sampled = block[:: self._step]
        size = min(self._window, len(sampled))
        count = len(sampled) // size
        windows = np.ascontiguousarray(sampled[: count * size].T).reshape(-1, count, size)
        with np.errstate(invalid="ignore", over="ignore"):
            centred = (windows - windows.mean(2, keepdims=True)).swapaxes(0, 1)
            self._covariances.append(centred @ centred.swapaxes(1, 2) / size)
        self._centres.extend(self._frames + (np.arange(count) + 0.5) * size * self._step)
        self._frames += len(block)

    def kept(self) -> Bool[np.ndarray, "channels windows"]:
        """Where each channel belongs in the average: everywhere, except where it would cancel another that does."""
        covariances = np.concatenate(self._covariances, dtype=np.float64)
        powers = covariances.diagonal(0, 1, 2).T
        kept = np.ones(powers.shape, bool)
        if np.isfinite(covariances).all():
            # The earlier channel stays unless it is much noisier, so that the segments of a file choose alike.
            noise = np.quantile(powers, _PAUSES, axis=1) / powers.mean(1).clip(1e-30)
            order = np.argsort(noise > _ABOVE_PAUSES * noise.min(), kind="stable")
            for one, other in itertools.combinations(order, 2):
                kept[other] &= ~(kept[one] & _cancels(powers[one], powers[other], covariances[:, one, other]))
        return kept

    def average(
        self,
        block: Float[np.ndarray, "frames channels"],
        first: int,
        kept: Bool[np.ndarray, "channels windows"],
    ) -> Float[np.ndarray, " frames"]:
        """Averages the `kept` channels of the block that starts at frame `first`. Channels fade in and out."""
        frames = first + np.arange(len(block))
        weights = np.stack([np.interp(frames, self._centres, row) for row in kept], 1, dtype=np.float32)
        return np.average(block, 1, weights)

    def relative_powers(self) -> tuple[Float[np.ndarray, " windows"], Float[np.ndarray, "channels windows"]]:
        """Each window's time in seconds, and each channel's power there as a share of its own speech's."""
        levels = np.sqrt(np.concatenate(self._covariances).diagonal(0, 1, 2).T)
        typical = np.array([_typical_level(channel) for channel in levels])
        typical[typical * _LIVE_OVER_DEAD <= typical.max()] = np.inf
        return np.array(self._centres) / self._rate, (levels / typical[:, None]) ** 2

    def carry_different_speech(self) -> bool:
        """Compares levels and not samples, since two microphones that hear one voice may be quite uncorrelated."""
        if (
            not self._frames
            or not np.isfinite(powers := np.concatenate(self._covariances).diagonal(0, 1, 2).T).all()
        ):
            return False
        levels = np.sqrt(powers)
        typical = np.array([_typical_level(channel) for channel in levels])
        is_live = typical * _LIVE_OVER_DEAD > typical.max()
        speaks = is_live & (typical > _SPEECH_OVER_PAUSES * np.quantile(levels, _PAUSES, axis=1))
        # Gains differ, so each channel is measured against its own speech.
        voices = levels[speaks] / typical[speaks, None]
        for voice in voices:
            is_loud = voice > 0.5
            alone = (voice[is_loud] > _APART * voices[:, is_loud]).sum(1).max()
            if alone >= max(_OWN_WINDOWS, _OWN_SHARE * is_loud.sum()):
                return True
        return False


def _cancels(
    first: Float[np.ndarray, " windows"],
    second: Float[np.ndarray, " windows"],
    covariance: Float[np.ndarray, " windows"],
) -> Bool[np.ndarray, " windows"]:
    """Where the second of two channels cancels the first, from their powers and their covariance."""
    summed, opposed = first + second + 2 * covariance, first + second - 2 * covariance
    # Steady noise may cancel where the speech does not, or the reverse, so the pauses' power is discounted.
    summed_floor, opposed_floor, second_floor = np.quantile([summed, opposed, second], _PAUSES, axis=1)
    left = (summed - summed_floor).clip(0).mean() + _STEADY_SHARE * min(summed_floor, opposed_floor)
    throughout = left < _CANCELLED * (opposed - (1 - _STEADY_SHARE) * opposed_floor).clip(0).mean()
    stretches = _around(summed) < _CANCELLED_IN_STRETCH * _around(opposed - _ABOVE_PAUSES * opposed_floor)
    # What only the second channel holds, such as another talker, must stay, with its faint edges.
    is_own = (second > _APART**2 * first) & (second > _SPEECH_OVER_PAUSES**2 * second_floor)
    stays = (_around(is_own, _SYLLABLE_WINDOWS) > 0) & (summed > _CANCELLED * opposed)
    return (throughout | (_around(stretches) > 0)) & ~stays


def _around(
    values: Shaped[np.ndarray, " windows"], size: int = _STRETCH_WINDOWS
) -> Float[np.ndarray, " windows"]:
    """Sums the `size` windows around each window."""
    return np.convolve(np.pad(values, size // 2, "reflect"), np.ones(size), "valid")


def _typical_level(levels: Float[np.ndarray, " windows"]) -> float:
    """Returns the power-weighted median level, which pauses do not change however long they are."""
    ordered = np.sort(levels)
    total = np.cumsum(np.square(ordered, dtype=np.float64))
    return float(ordered[np.searchsorted(total, total[-1] / 2)])
