"""From raw cepstra to a model's features: enhancement, normalisation, then a projection of neighbouring frames."""

import contextlib
import dataclasses
import functools
import statistics
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from jasr.data.batching import (
    batches,
    map_tiles,
    map_windows,
    pad_rows,
    parallel_map,
    power_of_two,
    stack_padded,
    untiled,
)
from jasr.data.feature_set import FeatureSet
from jasr.data.utterance import Utterance
from jasr.errors import InputError
from jasr.features import (
    CepstralOptions,
    Moments,
    moments,
    normalize,
    normalize_two_means,
    stack_frames,
    two_means,
)
from jasr.features.context import delta_matrix
from jasr.files.audio import sample_rate_of
from jasr.files.matrices import read_matrix
from jasr.frontend.cepstra import Analysis
from jasr.methods.splice.bank import Bank
from jasr.numerics import einsum
from jasr.runtime import hosts
from jasr.runtime.kernels import kernel

NORMALIZATIONS = ("speaker", "utterance", "two_means", "none")

# Speech has little that matters above 8 kHz, so wider recordings are resampled.
_HIGHEST_RATE = 16_000

_moments = kernel(jax.vmap(moments))


@functools.partial(kernel, static=(0,))
def _normalize(
    variance: bool, tiles: Float[Array, "G T D"], _: Array, pooled: Moments
) -> Float[Array, "G T D"]:
    return jax.vmap(functools.partial(normalize, variance=variance))(tiles, pooled)


@functools.partial(kernel, static=(2,))
def _project(frames: Float[Array, "T C"], matrix: Float[Array, "D spliced"], context: int) -> Array:
    return einsum("ts,ds->td", stack_frames(frames, context)[context : len(frames) - context], matrix)


_two_means = kernel(jax.vmap(lambda frames, length: two_means(frames, length)[0]))
_normalize_two_means = kernel(
    jax.vmap(lambda frames, length, targets: normalize_two_means(frames, targets, length), (0, 0, None))
)


def _map_whole(function: Callable[..., Any], cepstra: FeatureSet, *arguments: Any) -> list[np.ndarray]:
    """For a kernel that must see each utterance whole: batches of 16, padded to a power of two."""
    groups = batches(np.argsort(cepstra.lengths, kind="stable").tolist(), 16)

    def run(indices: Sequence[int]) -> np.ndarray:
        frames = [cepstra.frames[index] for index in indices]
        padded = stack_padded(frames, (16, power_of_two(len(frames[-1]), 512), frames[0].shape[1]))
        return np.asarray(function(padded, pad_rows(cepstra.lengths[indices], 16), *arguments))

    found = {
        index: row
        for indices, rows in zip(groups, parallel_map(run, groups))
        for index, row in zip(indices, rows)
    }
    return [found[index] for index in range(len(cepstra))]


def pooled_moments(cepstra: FeatureSet, groups: Sequence[Sequence[int]]) -> Moments:
    """A row for each utterance, holding the moments of its whole group."""
    tiles = (own for part in cepstra.parts() for own in map_tiles(_moments, cepstra.take(part).frames))
    by_utterance = Moments(*map(np.array, zip(*([field.sum(0) for field in own] for own in tiles))))
    for group in groups:
        for field in by_utterance:
            field[group] = field[group].sum(0, dtype=np.float64)
    return by_utterance


@dataclasses.dataclass(frozen=True, eq=False)
class FrontEnd:
    """`prior` is added to each speaker's moments, so that one short file is still normalised soundly."""

    analysis: Analysis
    normalize: str
    normalize_variance: bool
    prior: Moments
    projection: Float[np.ndarray, "D spliced"]
    two_means: Float[np.ndarray, "2 cepstra"] | None = None
    bank: Bank | None = None

    @property
    def frame_seconds(self) -> float:
        return self.analysis.options.frame_shift / self.analysis.options.sample_rate

    @property
    def context(self) -> int:
        """The frames on each side that the projection takes in."""
        return self.projection.shape[1] // self.analysis.width // 2

    def enhanced(self, cepstra: FeatureSet) -> FeatureSet:
        bank = self.bank
        return cepstra.mapped(lambda _, part: bank.enhanced(part).frames) if bank else cepstra

    def _then(
        self, cepstra: FeatureSet, finish: Callable[[Sequence[np.ndarray]], Sequence[np.ndarray]]
    ) -> FeatureSet:
        cepstra = self.enhanced(cepstra.own)
        if self.normalize in ("speaker", "utterance") and cepstra:
            groups = list(cepstra.by_speaker().values()) if self.normalize == "speaker" else []
            pooled = jax.tree.map(np.add, pooled_moments(cepstra, groups), self.prior)

        def normalized(indices: range, part: FeatureSet) -> Sequence[np.ndarray]:
            if self.normalize == "none":
                return part.frames
            if self.normalize == "two_means":
                padded = _map_whole(_normalize_two_means, part, self.two_means)
                return [frames[:length] for frames, length in zip(padded, part.lengths)]
            own = Moments(*(field[indices] for field in pooled))
            return untiled(
                map_tiles(functools.partial(_normalize, self.normalize_variance), part.frames, own),
                part.lengths,
            )

        return cepstra.mapped(lambda indices, part: finish(normalized(indices, part)))

    def normalized(self, cepstra: FeatureSet) -> FeatureSet:
        return self._then(cepstra, list)

    def projected(
        self, normalized: Sequence[Float[np.ndarray, "T cepstra"]]
    ) -> list[Float[np.ndarray, "T D"]]:
        context = self.context
        edged = [own.take(np.arange(-context, len(own) + context), 0, mode="clip") for own in normalized]
        return map_windows(
            lambda frames: _project(frames, self.projection, context), edged, 2 * context + 1, 1, 4096
        )

    def features(self, cepstra: FeatureSet) -> FeatureSet:
        """Of this host's share."""
        return self._then(cepstra, self.projected)


def analysis_for(settings: ConfigDict, utterances: Sequence[Utterance]) -> Analysis:
    """With no sample rate set, the lowest among `utterances`. If they are features, their commonest size."""
    rates, widths = [_HIGHEST_RATE], []
    for own in utterances:
        # One that cannot be read is skipped by name when its features are computed.
        with contextlib.suppress(InputError):
            if own.is_features:
                widths.append(read_matrix(own.audio, own.offset).shape[1])
            elif not settings.sample_rate:
                rates.append(sample_rate_of(own.source))
    shared = {
        field.name: settings[field.name]
        for field in dataclasses.fields(CepstralOptions)
        if field.name in settings
    }
    try:
        options = CepstralOptions(**{**shared, "sample_rate": settings.sample_rate or min(rates)})
    except ValueError as error:
        raise InputError(f"config.features.{error}") from error
    return Analysis(settings.kind, options, statistics.mode(widths or [0]))


def new_front_end(settings: ConfigDict, analysis: Analysis, cepstra: FeatureSet) -> FrontEnd:
    """Deltas and accelerations, with a prior that looks like the training speech."""
    frames = np.float32(settings.prior_frames)
    prior = Moments(
        np.asarray(frames), frames * cepstra.mean, frames * cepstra.variance, frames * cepstra.mean**2
    )
    targets = (
        np.float32(
            hosts.total(sum(_map_whole(_two_means, cepstra.own), np.zeros((2, len(cepstra.mean)))))
            / len(cepstra)
        )
        - cepstra.mean
        if settings.normalize == "two_means"
        else None
    )
    return FrontEnd(
        analysis,
        settings.normalize,
        settings.normalize_variance,
        prior,
        delta_matrix(analysis.width),
        targets,
    )
