"""Data augmentation: speed perturbation, and SpecAugment (Park et al., 2019)."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from ml_collections import ConfigDict

from jasr.data import FeatureSet
from jasr.data.array_store import ArrayStore
from jasr.data.feature_set import placements_of
from jasr.data.shards import Batch, utterance_sums
from jasr.features.cepstra import dct_basis
from jasr.frontend import Analysis
from jasr.frontend.cache import cached_cepstra
from jasr.frontend.transform_tables import TransformTable
from jasr.methods.neural.features import Inputs
from jasr.numerics import einsum, take_rows
from jasr.runtime import kernel, log, spread

# Masks are drawn afresh for each segment of this length, and a mask in time is at most this long.
_SEGMENT_SECONDS, _LONGEST_MASK_SECONDS = 2.0, 0.2
# The bands of the spectrum that the cepstra are taken to describe.
_BANDS = 64


def with_speeds(speech: FeatureSet, speeds: Sequence[float], analysis: Analysis) -> FeatureSet:
    """Adds a copy of each utterance at each of the `speeds` that the speech lacks. Copies count as new speakers."""
    missing = sorted(set(speeds) - {utterance.speed for utterance in speech.utterances})
    if missing and analysis.stored_width:
        log.warning(
            "the corpus holds features and no audio, so the network gets no other speeds and no band masks."
        )
        return speech
    originals = [utterance for utterance in speech.utterances if utterance.speed == 1]
    for speed in missing:
        speech += cached_cepstra([utterance.at_speed(speed) for utterance in originals], analysis, {})
    return speech


class Masks(NamedTuple):
    """Some frames, as an utterance and a time for each, with what is to be masked in them."""

    owners: Int[np.ndarray, "*frames"]
    times: Int[np.ndarray, "*frames"]
    # The first masked band and the end of the mask, in each of the frames of cepstra that are spliced into this one.
    bands: Int[np.ndarray, "*frames spliced 2"]
    is_blanked: Bool[np.ndarray, "*frames"]


@kernel
def _without_bands(
    frames: Float[Array, "*frames D"],
    cepstra: Float[Array, "*frames spliced C"],
    means: Float[Array, "*frames C"],
    bands: Array,
    projection: Array,
    table: TransformTable,
    ids: Array,
) -> Array:
    """Sets bands of the spectrum to their means. The features are linear in the cepstra, so that is a subtraction."""
    cosines = dct_basis(_BANDS, cepstra.shape[-1]).astype(np.float32)
    numbers = jnp.arange(_BANDS)
    spectra = einsum("...c,bc->...b", cepstra - means[..., None, :], cosines)
    lost = einsum(
        "...b,bc->...c", spectra * ((bands[..., :1] <= numbers) & (numbers < bands[..., 1:])), cosines
    )
    projected = einsum("...s,es->...e", lost.reshape(*ids.shape, -1), projection)
    return frames - einsum("...e,...ed->...d", projected, take_rows(table.rows[:, :-1], ids))


_where = kernel(jnp.where)


def _means(speech: FeatureSet) -> Float[np.ndarray, "U D"]:
    counts, totals, _ = utterance_sums(placements_of(speech), [None] * len(speech)).swapaxes(0, 1)
    return (totals / np.maximum(counts, 1)).astype(np.float32)


class SpecAugment:
    """Masks frequency bands and spans of time. The settings `band_masks` and `time_masks` give the mean shares.

    The masks are drawn on the host, and applied on the devices.
    """

    def __init__(self, inputs: Inputs, settings: ConfigDict, frame_seconds: float) -> None:
        self.inputs, self._settings, self._frame_seconds = inputs, settings, frame_seconds
        self._features, self._means = ArrayStore(inputs.features.frames).items, _means(inputs.features)
        self._cepstra, self._spliced = [], 0
        if inputs.cepstra and settings.band_masks:
            self._cepstra, self._cepstral_means = (
                ArrayStore(inputs.cepstra.frames).items,
                _means(inputs.cepstra),
            )
            self._spliced = inputs.projection.shape[1] // self._cepstra[0].shape[1]
            self._tables = spread((inputs.projection, inputs.transforms))

    def masks(self, index: int, rng: np.random.Generator | None) -> Masks:
        """Draws the masks of all one utterance's frames. With no `rng`, nothing is masked."""
        length, settings = int(self.inputs.features.lengths[index]), self._settings
        bands, is_blanked = np.zeros((length, 2), np.int8), np.zeros(length, bool)
        if rng and self._cepstra:
            for segment in np.array_split(
                bands, max(1, round(length * self._frame_seconds / _SEGMENT_SECONDS))
            ):
                width = min(_BANDS, round(rng.uniform(0, 2 * settings.band_masks * _BANDS)))
                segment[:] = (first := rng.integers(_BANDS - width + 1)), first + width
        if rng:
            longest = _LONGEST_MASK_SECONDS / self._frame_seconds
            count = rng.poisson(2 * settings.time_masks * length / longest)
            for first, width in zip(rng.integers(length, size=count), rng.uniform(0, longest, count)):
                is_blanked[first : first + round(width)] = True
        times = np.arange(length)
        return Masks(
            np.full(length, index), times, bands.take(self._around(times), 0, mode="clip"), is_blanked
        )

    def _around(self, times: np.ndarray) -> np.ndarray:
        return times[..., None] + np.arange(self._spliced) - self._spliced // 2

    def __call__(self, masks: Masks) -> Float[Array, "*frames D"]:
        """Gathers the frames, and masks them."""
        indices, owners = np.unique(masks.owners, return_inverse=True)
        owners = owners.reshape(masks.owners.shape)
        frames = Batch([self._features[index] for index in indices]).rows(owners, masks.times)
        if self._cepstra:
            cepstra = Batch([self._cepstra[index] for index in indices]).rows(
                owners[..., None], self._around(masks.times)
            )
            means, ids = self._cepstral_means[masks.owners], self.inputs.transform_ids[masks.owners]
            frames = _without_bands(frames, cepstra, means, masks.bands, *self._tables, ids)
        return _where(masks.is_blanked[..., None], self._means[masks.owners], frames)
