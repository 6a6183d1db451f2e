"""A network's input features. Speaker transforms among them are still fitted with the Gaussian model."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jasr.data import FeatureSet
from jasr.data.array_store import ArrayStore
from jasr.data.batching import pad_rows
from jasr.data.feature_set import mapped_on_device
from jasr.data.shards import Placement, tiles_of
from jasr.frontend import FeatureTransform, FrontEnd, Listener, PhoneTransform
from jasr.frontend.transform_tables import TransformTable
from jasr.frontend.transforms import Projection
from jasr.graphs.trees.tree import GARBAGE_PHONE, Tree
from jasr.models import Model, Scorer, Weights
from jasr.runtime import register
from jasr.sizes import power_of_two


def _speech_transforms(speech: FeatureSet) -> tuple[TransformTable, Int[np.ndarray, " U"]]:
    """Each utterance's transform, averaged over the speech phones, as a network's input cannot depend on a phone."""
    numbers = {transform: number for number, transform in enumerate(dict.fromkeys(speech.transforms))}
    dim = ArrayStore(speech.frames).items[0].shape[1] if speech else 0
    rows = [
        each.affine_rows(dim)[each.classes[GARBAGE_PHONE + 1 :]].mean(0) if each else np.eye(dim + 1, dim)
        for each in numbers
    ]
    table = pad_rows(np.array(rows, np.float32), power_of_two(len(rows), 32))
    ids = np.array([numbers[transform] for transform in speech.transforms], np.int32)
    return TransformTable(table, np.zeros(len(table), np.float32)), ids


def _transformed(frames: Array, rows: Array, table: TransformTable, ids: Array) -> Array:
    return table.apply(ids, tiles_of(frames, rows))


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
    ) -> tuple[FeatureSet, TransformTable, np.ndarray]:
        """Returns the transformed features, the table of their affine transforms, and each utterance's index in it."""
        if listener:
            listener = listener._replace(model=self.fitted_with(listener.model))
        for transform in self.transforms:
            speech = transform.apply(speech, listener)
        table, ids = _speech_transforms(speech)

        def of_shard(place: Placement) -> Array:
            return place.map_tiles(_transformed, table, place.by_tile(ids[place.indices]))

        return mapped_on_device(speech, of_shard) if any(speech.transforms) else speech, table, ids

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

    `cepstra` is None unless the features are those cepstra under `projection` and then `transforms`.
    """

    features: FeatureSet
    cepstra: FeatureSet | None
    projection: Float[np.ndarray, "E spliced"]
    transforms: TransformTable
    transform_ids: Int[np.ndarray, " U"]


def inputs_of(front_end: FrontEnd, raw: FeatureSet, listener: Listener) -> Inputs:
    """Computes a network's inputs. `front_end` must come from `network_front_end`."""
    projection, fitted = front_end.find(Projection), front_end.find(GaussianTransforms)
    cepstra = front_end.before(projection or fitted).features(raw, listener)
    features = projection.apply(cepstra) if projection else cepstra
    features, *transforms = (
        fitted.fitted(features, listener) if fitted else (features, *_speech_transforms(features))
    )
    rest = front_end.transforms[front_end.transforms.index(fitted) + 1 :] if fitted else ()
    features = FrontEnd(front_end.analysis, rest).features(features, listener) if rest else features
    matrix = np.asarray(projection.matrix if projection else np.zeros((0, 0)), np.float32)
    has_bands = (
        not front_end.analysis.stored_width and len(matrix) == ArrayStore(features.frames).items[0].shape[1]
    )
    return Inputs._make([features.resident(), cepstra if has_bands else None, matrix, *transforms])
