"""A bank of SPLICE environments: training one from stereo cepstra, and cleaning speech with it."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jasr import gmm, splice
from jasr.data import FeatureSet
from jasr.data.array_store import ArrayStore
from jasr.data.batching import map_tiles, pad_rows, row_blocks, sum_batches
from jasr.errors import InputError
from jasr.frontend import FeatureTransform, Listener
from jasr.models import Model
from jasr.numerics import frame_mask
from jasr.runtime import device_count, hosts, kernel, progress, register, sharded, spread
from jasr.runtime.devices import Device, map_devices
from jasr.splice.corrections import SpliceStats

CLEAN = "clean"
_CODEBOOK_FRAMES, _FRAMES_AT_ONCE = 32_768, 4096
# Tiles of frames per kernel call, on each device.
_TILES = 128

# Noisy and clean cepstra, frame for frame.
Pair = tuple[FeatureSet, FeatureSet]

_quantize, _accumulate = kernel(gmm.quantize, static=(1,)), kernel(splice.accumulate_splice)
_update = kernel(lambda affine, *given: splice.splice_update(*given, affine=affine)[0], static=(0,))


class BankSettings(NamedTuple):
    """How a SPLICE `Bank` is trained and applied.

    Attributes:
        components: The number of Gaussians in each environment's mixture.
        em_iterations: The number of EM iterations that refine each mixture after vector quantisation.
        affine: Whether each Gaussian's correction is an affine map instead of a bias.
        rule: How the Gaussians' corrections are combined, as in `jasr.splice.enhance`.
        smoothing: With 0, the environment is detected once for each utterance. Otherwise it is detected at each frame,
            with the evidence smoothed over this many frames.
        blend: If above 0, the environments are blended by their posteriors, and an utterance counts as this many frames
            of evidence. `smoothing` must then be 0.
    """

    components: int = 256
    em_iterations: int = 0
    affine: bool = False
    rule: str = "mmse"
    smoothing: float = 0.0
    blend: float = 0.0


@kernel
def _refined(mixture: gmm.Gmm, frames: Float[Array, "T D"], weights: Float[Array, " T"]) -> gmm.Gmm:
    stats = gmm.accumulate(mixture, frames, weights[:, None])
    return gmm.em_update(mixture, stats, variance_floor=mixture.variances.min((0, 1)))[0]


@functools.partial(sharded, in_axes=(None, 0, 0))
def _distortions(bank: splice.Environment, tiles: Float[Array, "G T D"], _: Array) -> Float[Array, "G T E"]:
    return splice.distortions(bank, tiles.reshape(-1, tiles.shape[-1])).reshape(*tiles.shape[:2], -1)


@functools.partial(sharded, in_axes=(None, 0, 0, 0))
def _enhance_tiles(bank: "Bank", tiles: Float[Array, "G T D"], _: Array, chosen: Int[Array, " G"]) -> Array:
    return jax.lax.map(lambda tile: bank._enhance(*tile), (tiles, chosen))


def gain_of(frames: Float[np.ndarray, "T D"]) -> Float[np.ndarray, " D"]:
    """Returns an utterance's mean c0 as a vector. It is subtracted so that environments hold at any recording level."""
    return np.eye(frames.shape[1], dtype=np.float32)[0] * frames[:, 0].mean()


def levelled(cepstra: FeatureSet) -> list[Float[np.ndarray, "T D"]]:
    return [frames - gain_of(frames) for frames in cepstra.frames]


def with_gains(cleaned: list[Float[np.ndarray, "T D"]], noisy: FeatureSet) -> FeatureSet:
    return noisy.with_frames([frames + gain_of(observed) for frames, observed in zip(cleaned, noisy.frames)])


@register("splice")
class Bank(FeatureTransform):
    """A feature transform that detects the noise environment and removes the noise by SPLICE (Deng et al., 2001).

    Attributes:
        names: The names of the `E` environments. The first is clean speech.
        environments: The environments' mixtures and corrections, stacked along the first axis.
        settings: How the bank was trained, and how it is applied.
    """

    names: tuple[str, ...]
    environments: splice.Environment
    settings: BankSettings = dataclasses.field(metadata={"static": True})

    def _enhance(self, frames: Float[Array, "T D"], chosen: Int[Array, ""]) -> Float[Array, "T D"]:
        environment = jax.tree.map(lambda field: jnp.asarray(field)[chosen], self.environments)
        return splice.enhance(environment, frames, rule=self.settings.rule)

    def __call__(self, features: Float[Array, "T D"], length: Any = None) -> Float[Array, "T D"]:
        energy = jnp.mean(features[:, 0], where=frame_mask(len(features), length))
        gain = jnp.eye(features.shape[1])[0] * energy
        bank, frames = self.environments, features - gain
        if self.settings.blend:
            shares = splice.environment_posteriors(bank, frames, length, frames=self.settings.blend)
            return splice.enhance_blended(bank, frames, shares, rule=self.settings.rule) + gain
        if not self.settings.smoothing:
            return self._enhance(frames, splice.detect(bank, frames, length)[0]) + gain
        chosen = splice.detect_frames(bank, frames, length, smoothing=self.settings.smoothing)
        return splice.enhance_frames(bank, frames, chosen, rule=self.settings.rule) + gain

    def apply(self, speech: FeatureSet, listener: Listener | None = None) -> FeatureSet:
        """Enhances the raw cepstra of a whole corpus, detecting each utterance's environment."""
        if self.settings.smoothing or self.settings.blend:
            return super().apply(speech)
        return speech.mapped(lambda _, part: self.enhanced(part, self.distortions(part).argmin(1)).frames)

    def only(self, names: list[str]) -> "Bank":
        """Returns a bank with only the clean environment and the environments in `names`."""
        kept = (CLEAN, *names)
        rows = np.array([self.names.index(name) for name in kept])
        return Bank(kept, jax.tree.map(lambda field: field[rows], self.environments), self.settings)

    def as_unseen(self, cepstra: FeatureSet, name: str) -> FeatureSet:
        """Enhances cepstra as if the bank lacked their environment, `name`.

        Gaussians that are trained on the result learn what remains after a wrong correction.
        """
        return self.only([other for other in self.names[1:] if other != name]).apply(cepstra)

    def distortions(self, cepstra: FeatureSet) -> Float[np.ndarray, "U E"]:
        """Returns each utterance's mean distortion in each environment, `[U, E]`. Detection picks the lowest."""
        measure = functools.partial(_distortions, spread(self.environments))
        by_utterance = map_tiles(measure, levelled(cepstra), size=_TILES * device_count())
        return np.array([by_frame.mean(0) for by_frame in by_utterance])

    def enhanced(self, cepstra: FeatureSet, chosen: Int[np.ndarray, " U"] | int) -> FeatureSet:
        """Enhances cepstra whose environments are known.

        Args:
            cepstra: Raw cepstra.
            chosen: An index into `names` for all the utterances, or one for each utterance, `[U]`.

        Returns:
            The enhanced cepstra.
        """
        enhance = functools.partial(_enhance_tiles, spread(self))
        size = _TILES * device_count()
        cleaned = map_tiles(enhance, levelled(cepstra), np.broadcast_to(chosen, len(cepstra)), size=size)
        return with_gains(cleaned, cepstra)


def with_bank(model: Model, bank: Bank) -> Model:
    """Returns the model with `bank` as the first transform of its front end, in place of any other bank."""
    return model.replace(front_end=model.front_end.without(Bank).inserting(bank, 0))


def stereo_frames(noisy: FeatureSet, clean: FeatureSet) -> tuple[Float[np.ndarray, "N D"], ...]:
    """Returns the noisy and the clean frames, both minus the noisy utterance's gain."""
    targets = [
        frames - gain_of(observed) for frames, observed in zip(clean.frames, noisy.frames, strict=True)
    ]
    return np.concatenate(levelled(noisy)), np.concatenate(targets)


def codebook_rows(frames: int) -> tuple[Int[np.ndarray, " rows"], int]:
    """Returns evenly spaced frame indices, padded to a fixed length, and how many of them are real."""
    count = min(frames, _CODEBOOK_FRAMES)
    return pad_rows(np.arange(count) * frames // count, _CODEBOOK_FRAMES), count


def train_mixture(frames: Float[np.ndarray, "N D"], settings: BankSettings, device: Device = None) -> gmm.Gmm:
    rows, count = codebook_rows(len(frames))
    sample = jax.device_put(frames[rows], device)
    mixture = _quantize(sample, settings.components, count)
    for _ in range(settings.em_iterations):
        mixture = _refined(mixture, sample, (np.arange(len(rows)) < count).astype(np.float32))
    return jax.device_get(mixture)


def _codebook_frames(noisy: FeatureSet) -> Float[np.ndarray, "N D"]:
    """Gathers the frames at `codebook_rows` from all hosts, each minus its utterance's gain."""
    rows, count = codebook_rows(int(noisy.offsets[-1]))
    by_utterance = np.split(rows[:count], np.searchsorted(rows[:count], noisy.offsets[1:-1]))

    def picked(index: int) -> Float[np.ndarray, "n D"]:
        frames = noisy.frames[index]
        return frames[by_utterance[index] - noisy.offsets[index]] - gain_of(frames)

    here = filter(ArrayStore(noisy.frames).is_here, range(len(noisy)))
    shares = hosts.merged({index: picked(index) for index in here})
    return np.concatenate([shares[index] for index in range(len(noisy))])


def _mixtures(environments: Sequence[FeatureSet], settings: BankSettings) -> list[gmm.Gmm]:
    """Trains each environment's mixture, sharing out the environments among hosts and then among devices."""
    samples = enumerate(map(_codebook_frames, environments))
    mine = {number: frames for number, frames in samples if hosts.is_mine(number)}
    trained = map_devices(lambda frames, device: train_mixture(frames, settings, device), mine.values())
    mixtures = hosts.merged(dict(zip(mine, progress(trained, "codebooks", len(mine)), strict=True)))
    return [mixtures[number] for number in range(len(environments))]


def train_bank(pairs: Mapping[str, Pair], clean: FeatureSet, settings: BankSettings) -> Bank:
    """Trains a SPLICE bank from stereo data, which is the same speech with and without noise.

    Args:
        pairs: A mapping from each environment's name to its `(noisy, clean)` raw cepstra, which match frame for frame.
        clean: The raw cepstra for the clean environment.
        settings: How to train and apply the bank.

    Returns:
        A bank with the clean environment, followed by those of `pairs`.
    """
    if settings.blend and settings.smoothing:
        raise InputError(
            "a bank either blends its environments or follows them. Set blend or smoothing to 0."
        )
    sides = [(clean, clean), *pairs.values()]
    mixtures = _mixtures([noisy for noisy, _ in sides], settings)

    def statistics(number: int, device: Device) -> SpliceStats:
        mixture = jax.device_put(mixtures[number], device)
        pair = [side.local for side in sides[number]]
        # A host with none of this speech must still add zero statistics to the total.
        noisy, target = (
            stereo_frames(*pair) if pair[0] else np.zeros((2, 0, mixture.means.shape[-1]), np.float32)
        )
        blocks = row_blocks(_FRAMES_AT_ONCE, noisy, target, np.ones(len(noisy), bool))
        return sum_batches(
            _accumulate, ((mixture, observed, target, int(live.sum())) for observed, target, live in blocks)
        )

    local = progress(map_devices(statistics, range(len(sides))), "environments", len(sides))
    totals = zip(map(hosts.total, local), mixtures)
    environments = [jax.device_get(_update(settings.affine, mixture, stats)) for stats, mixture in totals]
    return Bank((CLEAN, *pairs), jax.tree.map(lambda *fields: np.stack(fields), *environments), settings)
