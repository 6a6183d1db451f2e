"""`FeatureTransform`, the base class of the front end's steps, and the transforms that every model starts with."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jasr.data import FeatureSet, Utterance
from jasr.data.batching import map_batches, map_stacked, padded
from jasr.data.feature_set import counted_frames, counted_sums, mapped_on_device
from jasr.data.shards import Placement, tiles_of
from jasr.errors import InputError
from jasr.features import Moments, moments, normalize, normalize_two_means, stack_frames
from jasr.graphs.hypothesis import Hypothesis
from jasr.numerics import Leaf, einsum, take_rows
from jasr.runtime import Part, kernel, register

# A `jasr.models.Model` holds its front end, so this package cannot import that class.
AnyModel = Any

Utterances = Sequence[Float[np.ndarray, "T D"]]
_transform = kernel(lambda transform, frames, lengths: jax.vmap(transform)(frames, lengths))
_two_means = kernel(jax.vmap(normalize_two_means))


class Listener(NamedTuple):
    """Tells a transform, such as fMLLR, how to find out what was said in the speech that it is fitted to.

    Attributes:
        model: The model whose front end is running.
        align: A function `align(model, speech)` that aligns the transcripts. With None, the transform must recognise
            the speech with `model`.
    """

    model: AnyModel
    align: Callable[[AnyModel, FeatureSet], list[Hypothesis | None]] | None = None


class FeatureTransform(Part):
    """The base class of one step of a model's front end, which maps features to features.

    A subclass needs only `__call__`, and is registered with `jasr.register`.
    """

    seam: ClassVar[str] = "transform"

    def __call__(self, features: Float[Array, "T D"], length: Any = None) -> Float[Array, "T E"]:
        """Transforms one utterance. This must be a pure function, since jasr batches and compiles it.

        Args:
            features: The utterance's features, `[T, D]`.
            length: The number of real frames. Later frames are padding.

        Returns:
            The new features, `[T, E]`, with one row for each frame.
        """
        raise NotImplementedError(f"{type(self).__name__} must define __call__(features, length).")

    def for_speaker(self, frames: Utterances) -> "FeatureTransform":
        """Fits the transform to one speaker, in training and in recognition alike.

        Args:
            frames: The features of each of the speaker's utterances, `[T, D]`, after the earlier transforms. Long
                silence and noise are left out.

        Returns:
            The transform to call on that speaker's utterances. By default, this is the transform itself.
        """
        return self

    def unadapted_scorer(self) -> Any:
        """Returns the scorer for features that this transform has not adapted, or by default None.

        A transform whose `apply` needs a listener passes features on unchanged when it has no listener. This scorer
        scores those features.
        """
        return None

    def fitted_with(self, model: AnyModel) -> AnyModel:
        """Returns the model that this transform is fitted with. By default, that is its own `model`."""
        return model

    def apply(self, speech: FeatureSet, listener: Listener | None = None) -> FeatureSet:
        """Transforms a whole corpus, speaker by speaker and in compiled batches.

        Override this method for a transform that needs alignments or a first decoding pass.

        Args:
            speech: The features after the earlier transforms.
            listener: How to find out what was said, for a transform that is fitted to that.

        Returns:
            The transformed features.
        """
        speakers = speech.by_speaker()
        fitted = {
            name: self.for_speaker(counted_frames(speech.take(rows))) for name, rows in speakers.items()
        }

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
    """The base class of an affine transform that differs between classes of phones.

    The states of each class score the frames under that class's transform, so a call returns the features of all
    classes, `[T, classes, D]`, and a `FeatureSet` carries the transform without applying it. In a front end, only other
    phone transforms may follow a phone transform.

    Attributes:
        classes: The class of each phone, `[phones]`.
    """

    classes: Int[np.ndarray, " phones"]

    @property
    def log_determinant(self) -> Float[np.ndarray, " classes"]:
        """The log determinant of each class's matrix, `[classes]`, which is added to that class's scores.

        Other transforms need none, because a term that all states share changes no path.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_determinant.")

    def of_class(self, index: int, frames: Float[np.ndarray, "T D"]) -> Float[np.ndarray, "T D"]:
        """Returns `frames`, `[T, D]`, under the transform of the class `index`, as a NumPy array."""
        return np.asarray(self(jnp.asarray(frames))[:, index])

    def affine_rows(self, dim: int) -> Float[np.ndarray, "classes D+1 D"]:
        """Returns the transform as matrices, which is the form that compiled kernels apply.

        Args:
            dim: The size of a frame, `D`.

        Returns:
            `R`, of shape `[classes, D + 1, D]`, such that in class `c` a frame `x` becomes `[x, 1] @ R[c]`.

        Raises:
            InputError: If the transform is not a square, affine map of each frame.
        """
        trial = np.random.default_rng(0).normal(size=(2, dim))
        probes = np.vstack([np.eye(dim + 1, dim), trial]).astype(np.float32)
        rows, seen = np.split(np.array(self(jnp.asarray(probes))).swapaxes(0, 1), [dim + 1], 1)
        rows[:, :-1] -= rows[:, -1:]
        if rows.shape[2] != dim or not np.allclose(trial @ rows[:, :-1] + rows[:, -1:], seen, 1e-3, 1e-3):
            problem = (
                f"the transform {self.part_name} differs between phones, and is not a square, affine map"
            )
            raise InputError(f"{problem} of each frame. Move the rest into a FeatureTransform before it.")
        return rows

    def by_phone(self, frames: Float[np.ndarray, "T D"], phones: Int[np.ndarray, " T"]) -> np.ndarray:
        """Transforms each of `frames`, `[T, D]`, by the class of its phone in `phones`, `[T]`."""
        seen, classes = np.empty_like(frames), self.classes[phones]
        for index in range(len(self.log_determinant)):
            seen[classes == index] = self.of_class(index, frames[classes == index])
        return seen


def _normalize(variance: bool, frames: Float[Array, "N D"], rows: Array, _: None, pooled: Moments) -> Array:
    return jax.vmap(functools.partial(normalize, variance=variance))(tiles_of(frames, rows), pooled)


_NORMALIZERS = {variance: functools.partial(_normalize, variance) for variance in (False, True)}


def _sums(speech: FeatureSet) -> Float[np.ndarray, "U 4 D"]:
    """The four fields of each utterance's `Moments`, stacked on axis 1."""
    counts, totals, _ = (sums := counted_sums(speech)).swapaxes(0, 1)
    return np.concatenate([sums, (totals**2 / np.maximum(counts, 1))[:, None]], 1)


def pooled_moments(frames: Utterances) -> Moments:
    count, *sums = _sums(FeatureSet([Utterance("", "")] * len(frames), frames)).sum(0).astype(np.float32)
    return Moments(np.asarray(count[0]), *sums)


@register("normalization")
class Normalization(FeatureTransform):
    """Cepstral mean normalisation, and optionally variance normalisation.

    Attributes:
        per: Whether the moments are those of each `"speaker"` or each `"utterance"`. With `"prior"`, only `prior` is
            used.
        variance: Whether to divide by the standard deviation after subtracting the mean.
        prior: Moments that are added to those of the speaker or utterance, so that a single short file is still
            normalised soundly. Dimension 0 is taken for a log level, and keeps its own mean, so that a recording's
            gain does not matter.
    """

    per: str
    variance: bool
    prior: Moments

    def _with_prior(self, own: Moments) -> Moments:
        prior = self.prior
        if self.per != "prior":
            is_level = np.arange(len(prior.total)) == 0
            level = is_level * own.total / own.frames.clip(1)[..., None]
            total, between = ~is_level * prior.total, ~is_level * prior.between
            prior = prior._replace(
                total=total + prior.frames * level, between=between + prior.frames * level**2
            )
        return jax.tree.map(operator.add, own, prior)

    def __call__(self, features: Float[Array, "T D"], length: Any = None) -> Float[Array, "T D"]:
        pooled = self.prior if self.per == "prior" else self._with_prior(moments(features, length))
        return normalize(features, pooled, variance=self.variance)

    def for_speaker(self, frames: Utterances) -> "Normalization":
        """Returns a transform whose `prior` includes the speaker's moments, if `per` is `"speaker"`."""
        if self.per != "speaker":
            return self
        return dataclasses.replace(self, per="prior", prior=self._with_prior(pooled_moments(frames)))

    def apply(self, speech: FeatureSet, listener: Listener | None = None) -> FeatureSet:
        """Normalises a whole corpus, which stays on the devices. See `FeatureTransform.apply`."""
        sums = _sums(speech := speech.resident())
        if self.per == "prior":
            sums *= 0
        for rows in speech.by_speaker().values() if self.per == "speaker" else ():
            sums[rows] = sums[rows].sum(0)
        pooled = self._with_prior(Moments(sums[:, 0, 0], *sums.swapaxes(0, 1)[1:]))

        def of_shard(place: Placement) -> Array:
            by_tile = Moments(*(place.by_tile(field[place.indices].astype(np.float32)) for field in pooled))
            return place.map_tiles(_NORMALIZERS[self.variance], None, by_tile)

        return mapped_on_device(speech, of_shard)


@register("two_means")
class TwoMeans(FeatureTransform):
    """Moves each utterance's means of quiet and of speech to `targets`."""

    targets: Float[Leaf, "2 D"]

    def __call__(self, features: Float[Array, "T D"], length: Any = None) -> Float[Array, "T D"]:
        return normalize_two_means(features, self.targets, length)

    def apply(self, speech: FeatureSet, listener: Listener | None = None) -> FeatureSet:
        """Normalises each utterance by the means of its counted frames. See `FeatureTransform.apply`."""

        def of_part(_: range, part: FeatureSet) -> Utterances:
            jobs = []
            for frames, (counted, *_others) in zip(part.frames, part.activity):
                counted = np.ones(len(frames), bool) if counted is None else counted
                jobs.append((padded(frames)[0], self.targets, np.int32(len(frames)), padded(counted)[0]))
            return [frames[:length] for frames, length in zip(map_stacked(_two_means, jobs), part.lengths)]

        return speech.mapped(of_part)


def spliced(
    frames: Float[Array, "N D"], rows: Int[Array, "G L"], bounds: Int[Array, "G 2"], context: int
) -> Array:
    """Stacks `rows` of a shard with their neighbours, as `stack_frames` does, within each utterance's `bounds`."""
    around = jnp.clip(rows[..., None] + jnp.arange(-context, context + 1), *bounds.T[..., None, None])
    return take_rows(frames, around).reshape(*rows.shape, -1)


def _project(
    frames: Float[Array, "N D"], rows: Array, matrix: Float[Array, "E spliced"], bounds: Array
) -> Array:
    return einsum(
        "gts,es->gte", spliced(frames, rows, bounds, matrix.shape[1] // frames.shape[1] // 2), matrix
    )


@register("projection")
class Projection(FeatureTransform):
    """A linear map of each frame stacked with its neighbours: deltas at first, and later a learned map.

    Attributes:
        matrix: The map, `[E, (2 * context + 1) * D]`. Its width determines how many neighbours are stacked.
    """

    matrix: Float[Leaf, "E spliced"]

    def __call__(self, features: Float[Array, "T D"], length: Any = None) -> Float[Array, "T E"]:
        context = self.matrix.shape[1] // features.shape[1] // 2
        return einsum("ts,es->te", stack_frames(features, context, length), self.matrix)

    def apply(self, speech: FeatureSet, listener: Listener | None = None) -> FeatureSet:
        """Projects a whole corpus, which stays on the devices. See `FeatureTransform.apply`."""

        def of_shard(place: Placement) -> Array:
            if (self.matrix.shape[1] - place.shard.width) % (2 * place.shard.width):
                shape = int(place.lengths[0]), place.shard.width
                shapes = f"of shape {self.matrix.shape} cannot take features of shape {shape}"
                raise InputError(
                    f"a projection {shapes}. A transform that changes their size must follow it."
                )
            return place.map_tiles(_project, np.float32(self.matrix), place.bounds)

        return mapped_on_device(speech, of_shard)
