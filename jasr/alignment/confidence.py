"""How likely each frame's aligned phone is, when any phones may have been said."""

import functools
import itertools
from collections.abc import Sequence
from operator import getitem

import numpy as np
from jaxtyping import Array, Bool, Float

from jasr.data import FeatureSet
from jasr.data.batching import round_up
from jasr.decoding import Hypothesis
from jasr.decoding.phone_loop import CALL_AXES, WINDOW, Loop, PhoneLoop, Windows, over_groups
from jasr.decoding.pieces import cut_rows
from jasr.discriminative.phone_loop import loop_occupancy
from jasr.models import Model
from jasr.models.lane_scores import StateBlocks, lane_scorer
from jasr.runtime import parallel_map, sharded
from jasr.tying.tree import GARBAGE_PHONE, SILENCE_PHONE

_STRETCH, _ACOUSTIC_SCALE = 16 * WINDOW, 0.1


@functools.partial(sharded, in_axes=CALL_AXES)
def _aligned_posteriors(loop: Loop, blocks: StateBlocks | None, groups: Windows) -> Array:
    def of_windows(scores: Array, windows: Windows) -> Float[Array, "window lanes"]:
        occupancy, _ = loop_occupancy(loop.graph, loop.backwards, _ACOUSTIC_SCALE * scores)
        return (occupancy * loop.accuracy(windows)).sum(1)

    return over_groups(of_windows, blocks, groups)


def spoken_rows(model: Model, path: Hypothesis) -> Bool[np.ndarray, " T"]:
    """Marks the rows that are aligned to a phone other than silence or garbage."""
    return ~np.isin(model.tree.phones[path.tied_states], (SILENCE_PHONE, GARBAGE_PHONE))


def phone_posteriors(
    model: Model,
    speech: FeatureSet,
    paths: Sequence[Hypothesis | None],
    earlier: Sequence[tuple[Hypothesis | None, Float[np.ndarray, " T"]] | None] = (),
) -> list[Float[np.ndarray, " T"]]:
    """Each row's posterior of its aligned phone; empty with no path. Scoring goes in stretches, to bound memory.

    `earlier` has previous (path, posteriors) for the same features, which are reused where the phones are unchanged.
    """
    states = [path.tied_states if path else np.zeros(0, np.int32) for path in paths]
    posteriors, phones = [np.zeros(len(each), np.float32) for each in states], model.tree.phones
    pending = []
    for index, (aligned, known) in enumerate(itertools.zip_longest(states, earlier)):
        for rows in (slice(start, start + _STRETCH) for start in range(0, len(aligned), _STRETCH)):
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
    stretches = cut_rows(model, speech, [(index, rows.start, rows.stop) for index, rows in pending])
    scorer, loop = lane_scorer(model, stretches), PhoneLoop(model, _ACOUSTIC_SCALE)

    def of_part(part: range) -> list[np.ndarray]:
        aligned = [states[index][rows] for index, rows in pending[part.start : part.stop]]
        lengths = list(map(len, aligned))
        # Each stretch repeats its last row to fill whole windows, so that no window holds another utterance's rows.
        filled = [np.arange(round_up(length, WINDOW)).clip(max=length - 1) for length in lengths]
        frames, tied = (
            np.concatenate([*map(getitem, each, filled)]) for each in (scorer.rows(part), aligned)
        )
        joined = np.zeros(len(tied), np.float32)
        for values, places in loop.calls(_aligned_posteriors, scorer.blocks, frames, tied):
            joined[places[places >= 0]] = values[places >= 0]
        return [each[:end] for each, end in zip(np.split(joined, np.cumsum([*map(len, filled)])), lengths)]

    parts = parallel_map(of_part, stretches.parts(4 * _STRETCH))
    for values, (index, rows) in zip(itertools.chain.from_iterable(parts), pending):
        posteriors[index][rows] = values
    return posteriors
