"""The seam between cepstra and a scorer, and the transforms that every model starts with."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jasr.data import FeatureSet
from jasr.data.batching import map_batches, map_stacked, map_tiles, padded
from jasr.errors import InputError
from jasr.features import Moments, moments, normalize, normalize_two_means, stack_frames
from jasr.graphs.hypothesis import Hypothesis
from jasr.numerics import Leaf, einsum
from jasr.runtime import Part, kernel, register

if TYPE_CHECKING:
    from jasr.models import Model, Scorer

Utterances = Sequence[Float[np.ndarray, "T D"]]
_transform = kernel(lambda transform, frames, lengths: jax.vmap(transform)(frames, lengths))


class Listener(NamedTuple):
    """For a transform that is fitted to what was said. Without `align`, it must recognise that with `model`."""

    model: "Model"
    align: Callable[["Model", FeatureSet], list[Hypothesis | None]] | None = None


class FeatureTransform(Part):
    """One link of a model's front end. A subclass needs only `__call__`."""

    seam: ClassVar[str] = "transform"

    def __call__(self, features: Float[Array, "T D"], length: Any = None) -> Float[Array, "T E"]:
        """A pure function of one utterance. Frames from `length` on are padding."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__(features, length).")

    def for_speaker(self, frames: Utterances) -> "FeatureTransform":
        """The transform to call on one speaker, given all their utterances as they reach this link."""
        return self

    def unadapted_scorer(self) -> "Scorer | None":
        """If `apply` needs a listener: what scores the features that it passes on unchanged without one."""
        return None

    def apply(self, speech: FeatureSet, listener: Listener | None = None) -> FeatureSet:
        """To a whole corpus, speaker by speaker and in compiled batches."""
        speakers = speech.by_speaker()
        fitted = {name: self.for_speaker(speech.take(rows).frames) for name, rows in speakers.items()}

        def of_part(_: range, part: FeatureSet) -> Utterances:
            def run(_: int, indices: Sequence[int]) -> list[np.ndarray]:
                jobs = [padded(part.frames[index]) for index in indices]
                outputs = map_stacked(functools.partial(_transform, transforms[indices[0]]), jobs)
                if outputs[0].ndim != 2 or len(outputs[0]) != len(jobs[0][0]):
                    change = f"turns features of shape {jobs[0][0].shape} into {outputs[0].shape}"
                    raise InputError(f"the transform {self.part_name} {change}. Give one row per frame.")
                frames = [output[:length] for output, (_, length) in zip(outputs, jobs)]
                if not all(np.isfinite(rows).all() for rows in frames):
                    raise InputError(f"the transform {self.part_name} gives NaN or inf. Keep it finite.")
                return frames

            transforms = [fitted[utterance.speaker] for utterance in part.utterances]
            return map_batches(run, list(map(id, transforms)))

        return speech.mapped(of_part)


class PhoneTransform(FeatureTransform):
    """A transform that differs between `classes` of phones, each of which has a `log_determinant`.

    Each class scores its own view of the frames, so a corpus carries such a transform unapplied, and a call gives
    all the views, [T, classes, D]. Only others of its kind may follow it in a front end.
    """

    classes: Int[np.ndarray, " phones"]

    @property
    def log_determinant(self) -> Float[np.ndarray, " classes"]:
        """What each class adds to a frame's score. One for all states would change no path, so others have none."""
        raise NotImplementedError(f"{type(self).__name__} must define log_determinant.")

    def of_class(self, index: int, frames: Float[np.ndarray, "T D"]) -> Float[np.ndarray, "T D"]:
        """One view, on the host."""
        return np.asarray(self(jnp.asarray(frames))[:, index])

    def by_phone(self, frames: Float[np.ndarray, "T D"], phones: Int[np.ndarray, " T"]) -> np.ndarray:
        """Each frame as its own phone sees it."""
        seen, classes = np.empty_like(frames), self.classes[phones]
        for index in range(len(self.log_determinant)):
            seen[classes == index] = self.of_class(index, frames[classes == index])
        return seen


@kernel
def _tile_moments(tiles: Float[Array, "G T D"], lengths: Array) -> Float[Array, "G 1 4 D"]:
    frames, *sums = jax.vmap(moments)(tiles, lengths)
    return jnp.stack([jnp.broadcast_to(frames[:, None], sums[0].shape), *sums], 1)[:, None]


@functools.partial(kernel, static=(0,))
def _normalize(variance: bool, tiles: Float[Array, "G T D"], _: Array, pooled: Moments) -> Array:
    return jax.vmap(functools.partial(normalize, variance=variance))(tiles, pooled)


def _sums(frames: Utterances) -> Float[np.ndarray, "U 4 D"]:
    """Each utterance's `Moments`, side by side."""
    return np.array([tiles.sum(0) for tiles in map_tiles(_tile_moments, frames)])


def pooled_moments(frames: Utterances) -> Moments:
    count, *sums = _sums(frames).sum(0, np.float64).astype(np.float32)
    return Moments(np.asarray(count[0]), *sums)


@register("normalization")
class Normalization(FeatureTransform):
    """Subtracts the mean, and with `variance` divides by the deviation, `per` "speaker" or "utterance".

    `prior` is added to their moments, so that one short file is still normalised soundly. Once it holds a whole
    speaker's moments too, `per` is "prior".
    """

    per: str
    variance: bool
    prior: Moments

    def __call__(self, features: Float[Array, "T D"], length: Any = None) -> Float[Array, "T D"]:
        pooled = jax.tree.map(jnp.add, moments(features, length), self.prior)
        return normalize(features, self.prior if self.per == "prior" else pooled, variance=self.variance)

    def for_speaker(self, frames: Utterances) -> "Normalization":
        if self.per != "speaker":
            return self
        pooled = jax.tree.map(np.add, pooled_moments(frames), self.prior)
        return dataclasses.replace(self, per="prior", prior=pooled)

    def apply(self, speech: FeatureSet, listener: Listener | None = None) -> FeatureSet:
        """In tiles, since each frame is mapped by itself: one shape to compile, and little padding."""
        sums = np.concatenate([_sums(speech.take(part).frames) for part in speech.parts()])
        if self.per == "prior":
            sums *= 0
        for rows in speech.by_speaker().values() if self.per == "speaker" else ():
            sums[rows] = sums[rows].sum(0, dtype=np.float64)
        pooled = jax.tree.map(np.add, Moments(sums[:, 0, 0], *sums.swapaxes(0, 1)[1:]), self.prior)
        tiled = functools.partial(map_tiles, functools.partial(_normalize, self.variance))
        return speech.mapped(lambda rows, part: tiled(part.frames, Moments(*(each[rows] for each in pooled))))


@register("two_means")
class TwoMeans(FeatureTransform):
    """Moves each utterance's means of quiet and of speech to `targets`."""

    targets: Float[Leaf, "2 D"]

    def __call__(self, features: Float[Array, "T D"], length: Any = None) -> Float[Array, "T D"]:
        return normalize_two_means(features, self.targets, length)


@functools.partial(kernel, static=(0,))
def _project(context: int, matrix: Float[Array, "E spliced"], tiles: Float[Array, "G T D"], _: Any) -> Array:
    spliced = jax.vmap(lambda tile: stack_frames(tile, context)[context : len(tile) - context])(tiles)
    return einsum("gts,es->gte", spliced, matrix)


@register("projection")
class Projection(FeatureTransform):
    """A linear map of each frame with its neighbours: deltas at first, and later a learned one."""

    matrix: Float[Leaf, "E spliced"]

    def __call__(self, features: Float[Array, "T D"], length: Any = None) -> Float[Array, "T E"]:
        context = self.matrix.shape[1] // features.shape[1] // 2
        return einsum("ts,es->te", stack_frames(features, context, length), self.matrix)

    def of_utterances(self, frames: Utterances) -> list[Float[np.ndarray, "T E"]]:
        """In tiles, as `Normalization.apply` works."""
        context, rest = divmod(self.matrix.shape[1] - frames[0].shape[1], 2 * frames[0].shape[1])
        if rest:
            shapes = f"of shape {self.matrix.shape} cannot take features of shape {frames[0].shape}"
            raise InputError(f"a projection {shapes}. A transform that changes their size must follow it.")
        edged = (rows.take(np.arange(-context, len(rows) + context), 0, mode="clip") for rows in frames)
        project = functools.partial(_project, context, self.matrix)
        return map_tiles(project, edged, size=64, window=2 * context + 1)

    def apply(self, speech: FeatureSet, listener: Listener | None = None) -> FeatureSet:
        return speech.mapped(lambda _, part: self.of_utterances(part.frames))
