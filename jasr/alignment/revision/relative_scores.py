"""Scores relative to each frame's best state, with extra columns for sound that belongs to no known word."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jasr.alignment.revision.findings import Region
from jasr.data import FeatureSet
from jasr.data.shards import Batch
from jasr.decoding.noise import noise_rows
from jasr.graphs.trees.tree import GARBAGE_PHONE, SILENCE_PHONE
from jasr.hmm import Graph
from jasr.models import Model
from jasr.models.scoring import CHUNK, ModelScores, ScoreBatch, cut_rows
from jasr.numerics import einsum
from jasr.runtime import sharded

# Scores are scaled so that a frame's median state falls this far behind its best one in a second of speech, as it does
# under a usual model of Gaussians. So one set of costs, chosen on training speakers, suits any scorer.
SPREAD = 4000.0
# Margins are fractions of SPREAD. Right words fall about 0.1 behind, wrong ones 0.4, and silence over speech 0.6. Under
# a model that suits the speaker badly, right words fall 0.3 behind, so the margin widens as confidence falls.
MARGIN, WIDEST_MARGIN, _CONFIDENCES = 0.27, 0.48, (0.35, 0.65)
# A speaker's confidence is this quantile among stretches of so many seconds, so that mismatches hardly lower it.
_QUANTILE, _STRETCH_SECONDS = 0.75, 1.5
# Where the speech detector hears noise, a gap has only this margin.
_IN_NOISE = 0.1
# A word that the lexicon lacks also matches any sound, at this extra margin, so that long stretches go to a gap.
_UNKNOWN_WORD = 0.02


def margin_for(model: Model, posteriors: Float[np.ndarray, " T"]) -> float:
    """Chooses a speaker's margin from the posteriors of the aligned phones. Lower confidence widens the margin."""
    if not len(posteriors):
        return (MARGIN + WIDEST_MARGIN) / 2
    count = max(1, round(len(posteriors) * model.frame_seconds / _STRETCH_SECONDS))
    confidence = np.quantile([stretch.mean() for stretch in np.array_split(posteriors, count)], _QUANTILE)
    return float(np.interp(confidence, _CONFIDENCES, (WIDEST_MARGIN, MARGIN)))


def _medians(scores: Float[Array, "N T"]) -> Float[Array, " T"]:
    """Each column's median, to within 2⁻²⁰ of its range. Bisection is many times faster than sorting."""
    scores = jax.lax.optimization_barrier(scores)

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        is_low = einsum("n,nt->t", jnp.ones(len(scores)), 1.0 * (scores > middle)) > len(scores) / 2
        return jnp.where(is_low, middle, bounds[0]), jnp.where(is_low, bounds[1], middle)

    highest = scores.max(0)
    return jax.lax.fori_loop(0, 20, halve, (jnp.where(scores > -jnp.inf, scores, highest).min(0), highest))[1]


def _landmarks(scores: Float[Array, "*T J"], phones: Int[Array, " J"]) -> Float[Array, "*T 3"]:
    """Each frame's best score, how far above that silence scores, and how far below it the median state does."""
    best = scores.max(-1, where=phones != GARBAGE_PHONE, initial=-jnp.inf)
    silence = scores.max(-1, where=phones == SILENCE_PHONE, initial=-jnp.inf)
    sample = scores[..., :: 1 + len(phones) // 256].reshape(best.size, -1).T
    return jnp.stack([best, silence - best, best - _medians(sample).reshape(best.shape)], -1)


@functools.partial(sharded, in_axes=(0, 0, 0))
def _relative(
    scores: Float[Array, "B C J"], by_row: Float[Array, "B C 5"], columns: Int[Array, "B N"]
) -> Array:
    """`by_row` has each frame's best score, the scale, and the three extra columns."""
    relative = jnp.concatenate([(scores - by_row[..., :1]) * by_row[..., 1:2], by_row[..., 2:]], 2)
    return jnp.take_along_axis(jax.lax.optimization_barrier(relative), columns[:, None], 2, mode="clip")


@dataclasses.dataclass(frozen=True, kw_only=True)
class _RelativeBatch(ScoreBatch):
    by_row: Batch

    def read(self, owners: np.ndarray, starts: np.ndarray | int, rows: int = CHUNK) -> Array:
        places = owners[:, None], np.reshape(starts, (-1, 1)) + np.arange(rows)
        return _relative(
            self.frames.rows(*places), self.by_row.rows(*places), np.asarray(self.columns)[owners]
        )


class RelativeScores(ModelScores):
    """Scores regions relative to each frame's best state.

    The extra columns are J for a gap, J + 1 for an unknown word, and J + 2 for a gap that takes only silence and noise.
    """

    def __init__(
        self, model: Model, speech: FeatureSet, regions: Sequence[Region], margins: Sequence[float]
    ) -> None:
        super().__init__(model, cut_rows(model, speech, [region[:3] for region in regions]))
        self._margins, self.width = margins, self.width + 3
        self.is_noise = [noise_rows(model, speech, each.utterance)[each.start : each.end] for each in regions]
        # The rows that silence fits badly, in the regions that have been scored.
        self.is_sound: dict[int, Bool[np.ndarray, " T"]] = {}
        self._alone: _RelativeBatch | None = None

    def _by_row(self, index: int, landmarks: Float[np.ndarray, "T 3"]) -> Float[np.ndarray, "T 5"]:
        best, pause, spread = landmarks.T
        unit = SPREAD * self._model.frame_seconds
        margin = self._margins[index]
        scale = unit / max(np.mean(spread[pause < 0] if (pause < 0).any() else spread), 1e-3)
        no_speech = np.maximum(scale * pause, np.where(self.is_noise[index], -_IN_NOISE * unit, -np.inf))
        extras = np.maximum(no_speech, -margin * unit), -(margin + _UNKNOWN_WORD) * unit, no_speech
        self.is_sound[index] = scale * pause < -MARGIN * unit
        return np.column_stack(np.broadcast_arrays(best, scale, *extras))

    def batch(self, indices: Sequence[int], columns: Any = None) -> ScoreBatch:
        # A lone region is a probe, which is searched for in many texts.
        if not (batch := self._alone):
            whole, phones = self.scored(indices), self._model.tree.phones
            by_row = Batch([*map(self._by_row, indices, whole.summaries(_landmarks, phones))])
            batch = _RelativeBatch(**vars(whole), by_row=by_row)
            self._alone = batch if len(self.lengths) == 1 else None
        return dataclasses.replace(batch, columns=columns)


def with_unknown_words(model: Model, graph: Graph) -> Graph:
    """Points the graph's garbage states at the garbage column of `RelativeScores`."""
    is_garbage = model.tree.phones[graph.emissions] == GARBAGE_PHONE
    return graph._replace(emissions=np.where(is_garbage, model.tree.size + 1, graph.emissions))
