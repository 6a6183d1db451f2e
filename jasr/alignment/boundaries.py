"""Refining phone boundaries beyond what the best path gives.

The best path gives the frame at which the model's state changes. With deltas or splicing, a model sees neighbouring
frames, and may learn to change state early or late. So each boundary first moves to its posterior mean, and then to the
point where the recording's spectrum changes from one phone to the next.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jasr.data import FeatureSet
from jasr.data.batching import pad_rows, stack_padded
from jasr.decoding import Hypothesis
from jasr.discriminative.graph_sums import chain_occupancy
from jasr.features.cepstra import dct_basis, lifter_weights
from jasr.frontend import Analysis
from jasr.graphs.topologies import transition_weights
from jasr.graphs.trees.tree import SILENCE_PHONE
from jasr.models import Model
from jasr.models.scoring import ModelScores, cut_rows, padded_columns
from jasr.runtime import chunks, device_count, parallel_map, sharded
from jasr.sizes import sizes

# Neighbouring frames are far from independent, so their scores count for a tenth, as they do in confidences.
_ACOUSTIC_SCALE = 0.1
# The rows of scores in one segment of the forward-backward pass.
_SEGMENT = 256
# In seconds: how far a state may move from the best path; how much of a phone gives its spectrum near a boundary; and
# the prior's standard deviation for a boundary between two phones, and beside a pause, where sound fades slowly.
_LEEWAY, _REACH, _DEVIATION, _PAUSE_DEVIATION = 0.05, 0.15, 0.02, 0.04


@functools.partial(sharded, in_axes=(0, 0, 0, 0))
def _durations(
    scores: Float[Array, "B T S"],
    loops: Float[Array, "B S"],
    times: Int[Array, "B 2 S"],
    counts: Int[Array, "B 2"],
) -> Float[Array, "B S"]:
    """The expected rows in each state of a chain, within its `times`. `counts` are each chain's rows and states."""
    rows = jnp.arange(scores.shape[1])[:, None]
    emitted = jnp.where((times[:, :1] <= rows) & (rows < times[:, 1:]), _ACOUSTIC_SCALE * scores, -jnp.inf)
    return chain_occupancy(emitted.transpose(1, 2, 0), loops, *counts.T).sum(0).T


def posterior_bounds(
    model: Model, speech: FeatureSet, paths: Sequence[Hypothesis]
) -> list[Float[np.ndarray, " N"]]:
    """The posterior mean of each path's `phone_bounds`, over the timings of its states within `_LEEWAY` of the path."""
    leeway = max(1, round(_LEEWAY / model.frame_seconds))
    loops = _ACOUSTIC_SCALE * transition_weights(model.loop_probabilities)[0]
    spans = [(at, first) for at, path in enumerate(paths) for first in range(0, len(path.entered), _SEGMENT)]
    scores = ModelScores(
        model, cut_rows(model, speech, [(at, first, first + _SEGMENT) for at, first in spans])
    )
    size = sizes().boundary_segments * device_count()
    bounds = [np.arange(len(path.entered) + 1.0) for path in paths]

    def of_batch(numbers: Sequence[int]) -> None:
        starts, states = [], []
        for at, first in (spans[number] for number in numbers):
            starts.append(np.union1d(0, np.flatnonzero(paths[at].entered[first : first + _SEGMENT])))
            states.append(paths[at].tied_states[first + starts[-1]])
        batch = scores.batch(numbers, columns := padded_columns(states))
        lengths, width = batch.frames.lengths, columns.shape[1]
        times = [
            np.array([firsts - leeway, np.append(firsts[1:], end) + leeway], np.int32)
            for firsts, end in zip(starts, lengths)
        ]
        by_state = (
            stack_padded([loops[tied] for tied in states], (size, width)),
            stack_padded(times, (size, 2, width)),
        )
        counts = pad_rows(np.array([lengths, [*map(len, states)]], np.int32).T, size)
        durations = jax.device_get(_durations(batch.read(batch.owners(size), 0, _SEGMENT), *by_state, counts))
        for (at, first), firsts, rows in zip((spans[number] for number in numbers), starts, durations):
            # A segment with no path keeps its times.
            if rows.any():
                bounds[at][first + firsts[1:]] = first + np.cumsum(rows)[: len(firsts) - 1]

    list(parallel_map(of_batch, chunks(range(len(spans)), size)))
    return [rows[path.phone_bounds] for rows, path in zip(bounds, paths)]


def _spectra(analysis: Analysis, cepstra: Float[np.ndarray, "T C"]) -> Float[np.ndarray, "T C"]:
    """Undoes liftering, so that distances are those between log spectra. Stored features are scaled to variance 1."""
    if analysis.stored_width:
        return cepstra / (cepstra.std(0) + 1e-6)
    return cepstra / lifter_weights(analysis.options).astype(np.float64)


def changepoints(
    frames: Float[np.ndarray, "T C"],
    bounds: Float[np.ndarray, " N+1"],
    deviations: Float[np.ndarray, " N-1"],
    reach: int,
) -> Float[np.ndarray, " N+1"]:
    """Each inner bound's posterior mean, if the frames have one mean before it and another after it.

    The two means are those of up to `reach` frames on each side, and the prior is a Gaussian about the bound.
    """
    cuts = np.rint(bounds).astype(int).clip(0, len(frames))
    sums = np.cumsum(np.vstack([0 * frames[0], frames - frames.mean(0)]), 0, np.float64)
    lengths, totals = np.maximum(np.diff(cuts), 1), np.diff(sums[cuts], axis=0)
    spread = max(frames.var(0).sum() - (np.square(totals).sum(1) / lengths).sum() / len(frames), 1e-6)
    here = cuts[1:-1].clip(1, len(frames) - 1)
    firsts = np.minimum(np.maximum(cuts[:-2], here - reach), here - 1)
    ends = np.maximum(np.minimum(cuts[2:], here + reach), here + 1)
    before, after = ((sums[b] - sums[a]) / (b - a)[:, None] for a, b in ((firsts, here), (here, ends)))
    places = here[:, None] + np.arange(1 - reach, reach)
    # The log likelihood of a change at each place, up to a constant, from the cumulative sums of the frames.
    gains = np.stack(
        [(sums.take(column, 0, mode="clip") * (before - after)).sum(1) for column in places.T], 1
    )
    gains -= places * (np.square(before) - np.square(after)).sum(1, keepdims=True) / 2
    scores = gains / spread - np.square((places - bounds[1:-1, None]) / deviations[:, None]) / 2
    scores[(places <= firsts[:, None]) | (places >= ends[:, None])] = -np.inf
    shares = np.exp(scores - scores.max(1, keepdims=True))
    return np.r_[bounds[0], (shares * places).sum(1) / shares.sum(1), bounds[-1]]


def _by_loudness(
    analysis: Analysis,
    spectra: Float[np.ndarray, "T C"],
    bounds: Float[np.ndarray, " 3"],
    reach: int,
    deviation: float,
) -> float:
    """Refines the middle one of three bounds, which lies between a pause and a word.

    In log spectra, a word would seem to last as long as its echo exceeds the background, however faint that is. So
    bands are measured as the ear does, by the cube root of their power.
    """
    options, here = analysis.options, round(bounds[1])
    first = max(0, min(max(round(bounds[0]), here - reach), here - 1))
    cepstra = spectra[first : max(min(round(bounds[2]), here + reach), here + 1)].astype(np.float64)
    if len(cepstra) < 2:
        return bounds[1]
    if options.use_energy:
        cepstra[:, 0] *= np.sqrt(options.mel_bins)
    bands = cepstra @ dct_basis(options.mel_bins, options.cepstra).T
    local = np.array([0, bounds[1] - first, len(bands)])
    return first + changepoints(np.exp((bands - bands.mean()) / 3), local, np.array([deviation]), reach)[1]


def _in_order(bounds: Float[np.ndarray, " N+1"]) -> Float[np.ndarray, " N+1"]:
    """Pushes apart, symmetrically, bounds that cross or nearly cross, so that each phone lasts half a frame or more."""
    least = np.arange(len(bounds)) / 2
    slack = (bounds - least).clip(0, bounds[-1] - least[-1])
    return least + (np.maximum.accumulate(slack) + np.minimum.accumulate(slack[::-1])[::-1]) / 2


def exact_bounds(
    model: Model, speech: FeatureSet, cepstra: FeatureSet, paths: Sequence[Hypothesis]
) -> list[Float[np.ndarray, " phones+1"]]:
    """Each path's `phone_bounds`, in frames and fractions of one. `speech` was made from the raw `cepstra`."""
    analysis, seconds, refined = model.front_end.analysis, model.frame_seconds / model.subsampling, []
    reach, has_bands = max(2, round(_REACH / seconds)), analysis.kind == "mfcc" and not analysis.stored_width
    for path, rows, frames in zip(paths, posterior_bounds(model, speech, paths), cepstra.frames, strict=True):
        bounds = means = np.minimum(rows * model.subsampling, len(frames))
        if len(path.phones) > 1:
            is_pause = np.array(path.phones) == SILENCE_PHONE
            spectra = _spectra(analysis, frames)
            at_pause = is_pause[:-1] | is_pause[1:]
            deviations = np.where(at_pause, _PAUSE_DEVIATION, _DEVIATION) / seconds
            bounds = changepoints(spectra, means, deviations, reach)
            for at in np.flatnonzero(at_pause & has_bands):
                bounds[at + 1] = _by_loudness(analysis, spectra, means[at : at + 3], reach, deviations[at])
        refined.append(_in_order(bounds))
    return refined
