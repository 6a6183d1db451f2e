"""A bank of SPLICE environments: training one from stereo cepstra, and cleaning speech with it."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jasr import gmm as mixtures
from jasr import splice
from jasr.data.batching import in_tiles, map_tiles, pad_rows, parallel_map, power_of_two, sum_calls, untiled
from jasr.data.feature_set import FeatureSet
from jasr.runtime.console import progress
from jasr.runtime.kernels import kernel

CLEAN = "clean"
_CODEBOOK_FRAMES, _FRAMES_AT_ONCE = 32_768, 4096

_quantize = kernel(mixtures.quantize, static=(1,))
_accumulate = kernel(splice.accumulate_splice)
_update = kernel(
    lambda mixture, stats, affine: splice.splice_update(mixture, stats, affine=affine)[0], static=(2,)
)


class BankSettings(NamedTuple):
    """`smoothing` is 0 to detect the noise once per utterance, or the frames over which to follow it."""

    components: int = 256
    em_iterations: int = 0
    affine: bool = False
    rule: str = "mmse"
    smoothing: float = 0.0


@kernel
def _refined(mixture: mixtures.Gmm, frames: Float[Array, "T D"], weights: Float[Array, " T"]) -> mixtures.Gmm:
    stats = mixtures.accumulate(mixture, frames, weights[:, None])
    return mixtures.em_update(mixture, stats, variance_floor=mixture.variances.min((0, 1)))[0]


@kernel
def _tile_distortions(
    bank: splice.Environment, tiles: Float[Array, "G T D"], _: Array
) -> Float[Array, "G T E"]:
    return splice.distortions(bank, tiles.reshape(-1, tiles.shape[-1])).reshape(*tiles.shape[:2], -1)


@functools.partial(kernel, static=(0,))
def _enhance_tiles(
    rule: str, bank: splice.Environment, tiles: Float[Array, "G T D"], _: Array, chosen: Int[Array, " G"]
) -> Array:
    return jax.lax.map(
        lambda tile: splice.enhance(jax.tree.map(lambda field: field[tile[1]], bank), tile[0], rule=rule),
        (tiles, chosen),
    )


@functools.partial(kernel, static=(0,))
def _enhance_following(
    rule: str, bank: splice.Environment, frames: Array, length: Array, smoothing: Array
) -> Array:
    return splice.enhance_frames(
        bank, frames, splice.detect_frames(bank, frames, length, smoothing=smoothing), rule=rule
    )


def gain_of(frames: Float[np.ndarray, "T D"]) -> Float[np.ndarray, " D"]:
    """An utterance's mean energy. Environments are learned without it, so they hold at any recording level."""
    return np.eye(frames.shape[1], dtype=np.float32)[0] * frames[:, 0].mean()


def levelled(cepstra: FeatureSet) -> list[Float[np.ndarray, "T D"]]:
    return [frames - gain_of(frames) for frames in cepstra.frames]


@dataclasses.dataclass(frozen=True, eq=False)
class Bank:
    """Named environments. The first is clean speech, and corrects nothing."""

    names: tuple[str, ...]
    environments: splice.Environment
    settings: BankSettings

    def only(self, names: list[str]) -> "Bank":
        rows = np.array([self.names.index(name) for name in (CLEAN, *names)])
        return Bank(
            (CLEAN, *names), jax.tree.map(lambda field: field[rows], self.environments), self.settings
        )

    def distortions(self, cepstra: FeatureSet) -> Float[np.ndarray, "U E"]:
        tiles = map_tiles(
            functools.partial(_tile_distortions, jax.device_put(self.environments)), levelled(cepstra)
        )
        return np.array([own.mean(0) for own in untiled(tiles, cepstra.lengths)])

    def enhanced(self, cepstra: FeatureSet, chosen: Int[np.ndarray, " U"] | None = None) -> FeatureSet:
        """In the environments that are `chosen`, or else detected."""
        bank, settings, frames = jax.device_put(self.environments), self.settings, levelled(cepstra)

        def following(own: np.ndarray) -> np.ndarray:
            padded = pad_rows(own, power_of_two(len(own), 256))
            return np.asarray(_enhance_following(settings.rule, bank, padded, len(own), settings.smoothing))[
                : len(own)
            ]

        if settings.smoothing and chosen is None:
            cleaned = list(parallel_map(following, frames))
        else:
            chosen = self.distortions(cepstra).argmin(1) if chosen is None else chosen
            cleaned = untiled(
                map_tiles(functools.partial(_enhance_tiles, settings.rule, bank), frames, chosen),
                cepstra.lengths,
            )
        return cepstra.with_frames([own + gain_of(noisy) for own, noisy in zip(cleaned, cepstra.frames)])


def stereo_frames(
    noisy: FeatureSet, clean: FeatureSet
) -> tuple[Float[np.ndarray, "N D"], Float[np.ndarray, "N D"]]:
    """Both sides less the noisy side's gain."""
    targets = [frames - gain_of(heard) for frames, heard in zip(clean.frames, noisy.frames, strict=True)]
    return np.concatenate(levelled(noisy)), np.concatenate(targets)


def codebook_rows(frames: int) -> tuple[Int[np.ndarray, " rows"], int]:
    """Evenly spread rows, padded to one shape, and how many are real."""
    count = min(frames, _CODEBOOK_FRAMES)
    return pad_rows(np.arange(count) * frames // count, _CODEBOOK_FRAMES), count


def train_mixture(frames: Float[np.ndarray, "N D"], settings: BankSettings) -> mixtures.Gmm:
    rows, count = codebook_rows(len(frames))
    mixture = _quantize(frames[rows], settings.components, count)
    for _ in range(settings.em_iterations):
        mixture = _refined(mixture, frames[rows], (np.arange(len(rows)) < count).astype(np.float32))
    return mixture


def train_bank(
    pairs: Mapping[str, tuple[FeatureSet, FeatureSet]], clean: FeatureSet, settings: BankSettings
) -> Bank:
    """`pairs` has each environment's (noisy, clean) cepstra, frame for frame."""

    def train(pair: tuple[FeatureSet, FeatureSet]) -> splice.Environment:
        noisy, target = stereo_frames(*pair)
        mixture, tiles = (
            train_mixture(noisy, settings),
            in_tiles(_FRAMES_AT_ONCE, noisy, target, np.ones(len(noisy), bool)),
        )
        stats = sum_calls(lambda heard, said, live: _accumulate(mixture, heard, said, int(live.sum())), tiles)
        return jax.device_get(_update(mixture, stats, settings.affine))

    found = list(
        progress(parallel_map(train, [(clean, clean), *pairs.values()]), "environments", len(pairs) + 1)
    )
    return Bank((CLEAN, *pairs), jax.tree.map(lambda *fields: np.stack(fields), *found), settings)
