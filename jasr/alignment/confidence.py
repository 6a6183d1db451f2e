"""How likely each frame's aligned phone is, when any phones may have been said."""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Bool, Float

from jasr.data import FeatureSet
from jasr.decoding import Hypothesis
from jasr.decoding.phone_loop import CALL_AXES, Loop, PhoneLoop, Windows, over_groups
from jasr.decoding.pieces import cut_rows
from jasr.discriminative.phone_loop import loop_occupancy
from jasr.models import Model
from jasr.models.lane_scores import StateBlocks, lane_scorer
from jasr.runtime import parallel_map, sharded
from jasr.tying.tree import GARBAGE_PHONE, SILENCE_PHONE

_STRETCH, _ACOUSTIC_SCALE = 4096, 0.1


@functools.partial(sharded, in_axes=CALL_AXES)
def _aligned_posteriors(loop: Loop, blocks: StateBlocks | None, groups: Windows) -> Array:
    def of_windows(scores: Array, windows: Windows) -> Float[Array, "window lanes"]:
        occupancy, _ = loop_occupancy(loop.graph, loop.backwards, _ACOUSTIC_SCALE * scores)
        return (occupancy * loop.accuracy(windows)).sum(1)

    return over_groups(of_windows, blocks, groups)


def spoken_rows(model: Model, path: Hypothesis) -> Bool[np.ndarray, " T"]:
    """Those of known words' phones."""
    return ~np.isin(model.tree.phones[path.tied_states], (SILENCE_PHONE, GARBAGE_PHONE))


def phone_posteriors(
    model: Model, speech: FeatureSet, paths: Sequence[Hypothesis | None]
) -> list[Float[np.ndarray, " T"]]:
    """In stretches, so that a long recording's scores are never all in memory. With no path, there are no rows."""
    states = [path.tied_states if path else np.zeros(0, np.int32) for path in paths]
    lengths = list(map(len, states))
    if not (
        starts := [(at, start) for at, length in enumerate(lengths) for start in range(0, length, _STRETCH)]
    ):
        return [np.zeros(0, np.float32) for _ in paths]
    stretches = cut_rows(model, speech, [(at, start, start + _STRETCH) for at, start in starts])
    aligned = [states[at][start : start + _STRETCH] for at, start in starts]
    scorer, loop = lane_scorer(model, stretches), PhoneLoop(model, _ACOUSTIC_SCALE)

    def of_part(part: range) -> np.ndarray:
        rows, states = np.concatenate(scorer.rows(part)), np.concatenate(aligned[part.start : part.stop])
        posteriors = np.zeros(len(rows), np.float32)
        for values, frames in loop.calls(_aligned_posteriors, scorer.blocks, rows, states):
            posteriors[frames[frames >= 0]] = values[frames >= 0]
        return posteriors

    posteriors = np.concatenate([*parallel_map(of_part, stretches.parts(4 * _STRETCH))])
    return np.split(posteriors, np.cumsum(lengths)[:-1])
