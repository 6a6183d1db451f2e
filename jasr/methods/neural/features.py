"""A network's input features. Speaker transforms among them are still fitted with the Gaussian model."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jasr.data import FeatureSet
from jasr.frontend import FeatureTransform, FrontEnd, Listener, PhoneTransform
from jasr.frontend.transforms import Projection
from jasr.models import Model, Scorer, Weights
from jasr.runtime import register
from jasr.tying.tree import GARBAGE_PHONE, Tree

# R, such that a frame x becomes [x, 1] @ R.
AffineRows = Float[np.ndarray, "D+1 D"]


def _speech_rows(transform: PhoneTransform, dim: int) -> AffineRows:
    """Averages the transform over the speech phones, since a network's input cannot depend on the phone."""
    return transform.affine_rows(dim)[transform.classes[GARBAGE_PHONE + 1 :]].mean(0).astype(np.float32)


@register("by_gaussians")
class GaussianTransforms(FeatureTransform):
    """The last `transforms` of a Gaussian model, with the parts of that model needed to fit them to a speaker."""

    transforms: tuple[FeatureTransform, ...]
    tree: Tree
    scorer: Scorer
    loop_probabilities: Float[np.ndarray, " J"]
    word_weights: Weights

    def __call__(self, features: Float[Array, "T D"], length: Any = None) -> Float[Array, "T E"]:
        for transform in self.transforms:
            features = transform(features, length)
            if isinstance(transform, PhoneTransform):
                features = features[:, transform.classes[GARBAGE_PHONE + 1 :]].mean(1)
        return features

    def fitted_with(self, model: Model) -> Model:
        fields = dict(tree=self.tree, scorer=self.scorer, loop_probabilities=self.loop_probabilities)
        links = (self.transforms if link is self else [link] for link in model.front_end.transforms)
        front_end = FrontEnd(model.front_end.analysis, tuple(itertools.chain(*links)))
        return model.replace(
            **fields, front_end=front_end, word_weights=self.word_weights, speaker_scorers={}
        )

    def fitted(
        self, speech: FeatureSet, listener: Listener | None
    ) -> tuple[FeatureSet, list[AffineRows | None]]:
        """Returns the transformed features, and each utterance's affine transform or None."""
        if listener:
            listener = listener._replace(model=self.fitted_with(listener.model))
        for transform in self.transforms:
            speech = transform.apply(speech, listener)
        if not any(speech.transforms):
            return speech, [None] * len(speech)
        rows_of = functools.cache(functools.partial(_speech_rows, dim=speech.frames[0].shape[1]))
        maps = [rows_of(transform) if transform else None for transform in speech.transforms]

        def of_part(indices: range, part: FeatureSet) -> list[np.ndarray]:
            pairs = zip(part.frames, maps[indices.start : indices.stop])
            return [frames if rows is None else frames @ rows[:-1] + rows[-1] for frames, rows in pairs]

        return speech.mapped(of_part), maps

    def apply(self, speech: FeatureSet, listener: Listener | None = None) -> FeatureSet:
        return self.fitted(speech, listener)[0]


def network_front_end(model: Model) -> FrontEnd:
    """Returns the model's front end in a form that still works once the tree and the Gaussians are replaced."""
    links, projection = model.front_end.transforms, model.front_end.find(Projection)
    first = links.index(projection) + 1 if projection else 0
    if not links[first:] or model.front_end.find(GaussianTransforms):
        return model.front_end
    earlier = model.tree, model.plain().scorer, model.loop_probabilities, model.word_weights
    return FrontEnd(model.front_end.analysis, (*links[:first], GaussianTransforms(links[first:], *earlier)))


class Inputs(NamedTuple):
    """A network's `features`, and how they came from normalised `cepstra`, so that mel bands can be masked in them.

    `cepstra` is None unless the features are those cepstra under `projection` and then `maps`.
    """

    features: FeatureSet
    cepstra: FeatureSet | None
    projection: Float[np.ndarray, "E spliced"]
    maps: Sequence[AffineRows | None]


def inputs_of(front_end: FrontEnd, raw: FeatureSet, listener: Listener) -> Inputs:
    """Computes a network's inputs. `front_end` must come from `network_front_end`."""
    projection, fitted = front_end.find(Projection), front_end.find(GaussianTransforms)
    cepstra = front_end.before(projection or fitted).features(raw, listener)
    features = projection.apply(cepstra) if projection else cepstra
    maps: Sequence[AffineRows | None] = [None] * len(cepstra)
    if fitted:
        features, maps = fitted.fitted(features, listener)
    rest = front_end.transforms[front_end.transforms.index(fitted) + 1 :] if fitted else ()
    features = FrontEnd(front_end.analysis, rest).features(features, listener) if rest else features
    matrix = np.asarray(projection.matrix if projection else np.zeros((0, 0)), np.float32)
    has_bands = not front_end.analysis.stored_width and len(matrix) == features.frames[0].shape[1]
    return Inputs(features, cepstra if has_bands else None, matrix, maps)
