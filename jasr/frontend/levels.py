"""Bringing the talkers of one utterance to one level, since they share its normalisation."""

import numpy as np
from jaxtyping import Float, Int

from jasr.data.feature_set import Activity
from jasr.data.quiet import window_means

Levels = Float[np.ndarray, " T"]

# Only the peaks of syllables count, which stand out by this many standard deviations of the training speech's level.
_PEAK = 0.2
# A turn holds at least this many seconds of such peaks.
_LEAST_TURN = 0.3
# Turns are told apart if they differ by this many deviations, which one talker's emphasis seldom reaches.
_APART = 1.3
# The share of a turn's frames that lie under its level.
_LOUD = 0.9


def _turns(
    speech: Levels, least: int, apart: float
) -> tuple[Int[np.ndarray, " turns"], Float[np.ndarray, " turns"]]:
    """The first frame and the level of each turn, in frames of nothing but peaks."""
    totals = np.append(0, np.cumsum(speech, dtype=np.float64))
    jumps = abs(totals[2 * least :] - 2 * totals[least:-least] + totals[: -2 * least]) / least
    firsts = [0]
    while jumps[at := int(jumps.argmax())] > apart * 2 / 3:
        firsts.append(at + least)
        jumps[max(0, at - least) : at + least] = 0
    turns = np.split(speech, sorted(firsts)[1:])
    levels = [np.quantile(turn, _LOUD) for turn in turns]
    while len(turns) > 1 and (gaps := abs(np.diff(levels)))[at := int(gaps.argmin())] < apart:
        turns[at : at + 2] = [np.concatenate(turns[at : at + 2])]
        levels[at : at + 2] = [np.quantile(turns[at], _LOUD)]
    return np.cumsum([0, *map(len, turns[:-1])]), np.array(levels)


def turn_gains(levels: Levels, activity: Activity, deviation: float, frame_seconds: float) -> Levels | None:
    """What to add to each frame's log level, or None if all the speech has one level."""
    if activity.counted is None or activity.margins is None:
        return None
    is_peak = levels > window_means(levels, round(_LEAST_TURN / frame_seconds)) + _PEAK * deviation
    spoken = np.flatnonzero(is_peak & activity.counted & (activity.margins > 0))
    least = round(_LEAST_TURN / frame_seconds)
    if len(spoken) <= 2 * least:
        return None
    firsts, loud = _turns(levels[spoken], least, _APART * deviation)
    if len(firsts) == 1:
        return None
    usual = np.sort(np.repeat(loud, np.diff(firsts, append=len(spoken))))[len(spoken) // 2]
    gains = np.full(len(levels), usual - loud[0], np.float32)
    smooth = window_means(levels, 2)
    for first, before, after in zip(firsts[1:], loud, loud[1:]):
        # The gain changes where both sides are quiet, and where they meet best afterwards.
        near = np.arange(spoken[first - least], spoken[first + least - 1]).clip(3, len(levels) - 3)
        left, right = smooth[near - 3] - before, smooth[near + 2] - after
        gains[near[np.argmin(np.maximum(left, right) + abs(left - right) / 2)] :] = usual - after
    return gains
