"""How likely each frame's aligned phone is, when any phones may have been said."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Bool, Float

from jasr.data import FeatureSet
from jasr.decoding import Hypothesis
from jasr.decoding.phone_loop import CALL_AXES, WINDOW, Loop, PhoneLoop, Windows, over_groups
from jasr.discriminative.leaky import loop_occupancy
from jasr.graphs.trees.tree import GARBAGE_PHONE, SILENCE_PHONE
from jasr.models import Model
from jasr.models.acoustics import Acoustics
from jasr.models.scoring import ModelScores, cut_rows
from jasr.runtime import parallel_map, sharded
from jasr.sizes import sizes

_SEGMENT, _ACOUSTIC_SCALE = 16 * WINDOW, 0.1


@functools.partial(sharded, in_axes=CALL_AXES)
def _aligned_posteriors(loop: Loop, acoustics: Acoustics, groups: Windows) -> Array:
    def of_windows(scores: Array, windows: Windows) -> Float[Array, "window B"]:
        occupancy, _ = loop_occupancy(loop.graph, loop.backwards, _ACOUSTIC_SCALE * scores, windows.restarts)
        return (occupancy * loop.accuracy(windows)).sum(1)

    return over_groups(of_windows, acoustics, groups)


def spoken_rows(model: Model, path: Hypothesis) -> Bool[np.ndarray, " T"]:
    """Marks the rows that are aligned to a phone other than silence or garbage."""
    return ~np.isin(model.tree.phones[path.tied_states], (SILENCE_PHONE, GARBAGE_PHONE))


def phone_posteriors(
    model: Model,
    speech: FeatureSet,
    paths: Sequence[Hypothesis | None],
    earlier: Sequence[tuple[Hypothesis | None, Float[np.ndarray, " T"]] | None] = (),
) -> list[Float[np.ndarray, " T"]]:
    """Each row's posterior of its aligned phone; empty with no path. Scoring goes in segments, to bound memory.

    `earlier` has previous (path, posteriors) for the same features, which are reused where the phones are unchanged.
    """
    states = [path.tied_states if path else np.zeros(0, np.int32) for path in paths]
    posteriors, phones = [np.zeros(len(each), np.float32) for each in states], model.tree.phones
    pending = []
    for index, (aligned, known) in enumerate(itertools.zip_longest(states, earlier)):
        for rows in (slice(start, start + _SEGMENT) for start in range(0, len(aligned), _SEGMENT)):
            if (
                known
                and known[0]
                and np.array_equal(phones[known[0].tied_states[rows]], phones[aligned[rows]])
            ):
                posteriors[index][rows] = known[1][rows]
            else:
                pending.append((index, rows))
    if not pending:
        return posteriors
    segments = cut_rows(model, speech, [(index, rows.start, rows.stop) for index, rows in pending])
    scores, loop = ModelScores(model, segments), PhoneLoop(model, _ACOUSTIC_SCALE)

    def of_part(part: range) -> list[np.ndarray]:
        aligned = [states[index][rows] for index, rows in pending[part.start : part.stop]]
        ends = np.cumsum([*map(len, aligned)])
        joined = np.zeros(ends[-1], np.float32)
        for values, places in loop.calls(_aligned_posteriors, scores.batch(part), aligned, keeps_apart=True):
            joined[places[places >= 0]] = values[places >= 0]
        return np.split(joined, ends[:-1])

    parts = parallel_map(of_part, segments.parts(8 * sizes().loop_windows * WINDOW))
    for values, (index, rows) in zip(itertools.chain.from_iterable(parts), pending):
        posteriors[index][rows] = values
    return posteriors
