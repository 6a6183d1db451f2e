"""From raw cepstra to a model's features, by a chain of transforms."""

import dataclasses
from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np
from ml_collections import ConfigDict

from jasr.data import FeatureSet
from jasr.data.array_store import ArrayStore
from jasr.data.batching import map_stacked, padded
from jasr.data.feature_set import Activity, counted_frames
from jasr.data.quiet import Mask, Timeline
from jasr.errors import InputError
from jasr.features import Moments, two_means
from jasr.features.context import delta_matrix
from jasr.frontend.cepstra import Analysis, Timelines
from jasr.frontend.detector import SpeechDetector
from jasr.frontend.levels import turn_gains
from jasr.frontend.transforms import FeatureTransform, Listener, Normalization, Projection, TwoMeans
from jasr.runtime import hosts, kernel

NORMALIZATIONS = ("speaker", "utterance", "two_means", "none")

Transform = TypeVar("Transform", bound=FeatureTransform)
_two_means = kernel(jax.vmap(lambda frames, length: two_means(frames, length)[0]))


@dataclasses.dataclass(frozen=True, eq=False)
class FrontEnd:
    """How audio becomes features: a cepstral analysis, followed by a chain of transforms.

    Attributes:
        analysis: How the raw cepstra are computed.
        transforms: The transforms that run on the cepstra, in order.
    """

    analysis: Analysis
    transforms: tuple[FeatureTransform, ...]

    def features(self, cepstra: FeatureSet, listener: Listener | None = None) -> FeatureSet:
        """Runs the transforms on raw cepstra.

        Args:
            cepstra: The raw cepstra of a corpus.
            listener: How to find out what was said, for transforms that are fitted to that.

        Returns:
            The features of this host's share of the utterances.
        """
        speech = cepstra.local
        for transform in self.transforms if speech else ():
            by_phone = any(speech.transforms)
            speech = transform.apply(speech, listener)
            if by_phone and not any(speech.transforms):
                problem = f"the transform {transform.part_name} follows one that differs between phones"
                raise InputError(f"{problem}. Put it earlier.")
        return speech.resident()

    def find(self, kind: type[Transform]) -> Transform | None:
        """Returns the first transform that is an instance of `kind`, or None."""
        return next((transform for transform in self.transforms if isinstance(transform, kind)), None)

    def before(self, transform: FeatureTransform | None) -> "FrontEnd":
        """Returns a front end with only the transforms before `transform`, or with all of them for None."""
        return FrontEnd(self.analysis, self.transforms[: [*self.transforms, None].index(transform)])

    def without(self, *kinds: type) -> "FrontEnd":
        """Returns a front end without the transforms that are instances of any of `kinds`."""
        return FrontEnd(self.analysis, tuple(link for link in self.transforms if not isinstance(link, kinds)))

    def inserting(self, transform: FeatureTransform, index: int | None = None) -> "FrontEnd":
        """Returns a front end with `transform` inserted at `index`, which by default is the end."""
        index = len(self.transforms) if index is None else index
        return FrontEnd(self.analysis, (*self.transforms[:index], transform, *self.transforms[index:]))

    def replacing(self, old: FeatureTransform | None, new: FeatureTransform) -> "FrontEnd":
        """Returns a front end with the transform `new` in place of `old`."""
        return FrontEnd(self.analysis, tuple(new if link is old else link for link in self.transforms))


def activity_of(front_end: FrontEnd, cepstra: FeatureSet) -> Sequence[Activity]:
    """Finds the speech in this host's share of some raw cepstra."""
    if not (detector := front_end.find(SpeechDetector)) or not (speech := cepstra.local):
        return cepstra.local.activity
    for transform in (*front_end.before(detector).transforms, detector):
        speech = transform.apply(speech)
    return speech.activity


def without_silence(front_end: FrontEnd, cepstra: FeatureSet, timelines: Timelines) -> FeatureSet:
    """Leaves out the long stretches that the model is sure are silence, and notes in `timelines` which frames are left.

    Over thousands of frames, any state that fits a pause slightly better than silence would be worth a wrong word.
    A detector that has no Gaussians leaves out the long stretches in which the spectrum does not change. Talkers of
    very different levels are also brought to one.
    """
    here = filter(ArrayStore(cepstra.frames).is_here, range(len(cepstra)))
    found = dict(zip(here, activity_of(front_end, cepstra)))
    cepstra = dataclasses.replace(cepstra, activity=[*map(found.get, range(len(cepstra)), cepstra.activity)])
    kept = {index: activity.searched for index, activity in found.items() if activity.searched is not None}
    return only_frames(_at_one_level(front_end, cepstra), kept, timelines, front_end.analysis.frame_seconds)


def _at_one_level(front_end: FrontEnd, cepstra: FeatureSet) -> FeatureSet:
    """A model with no normalisation needs the true levels, and so does a transform before the detector."""
    detector = front_end.find(SpeechDetector)
    normalization = front_end.find(Normalization)
    if (
        not (detector and normalization)
        or front_end.transforms[0] is not detector
        or detector.variance is None
    ):
        return cepstra
    items = list(ArrayStore(cepstra.frames).items)
    deviation = float(np.sqrt(detector.variance[0]))
    for index in filter(ArrayStore(items).is_here, range(len(items))):
        frames = cepstra.frames[index]
        if (
            gains := turn_gains(frames[:, 0], cepstra.activity[index], deviation, detector.frame_seconds)
        ) is not None:
            items[index] = np.column_stack([frames[:, 0] + gains, frames[:, 1:]])
    return dataclasses.replace(cepstra, frames=ArrayStore(items))


def only_frames(
    cepstra: FeatureSet, masks: dict[int, Mask], timelines: Timelines, frame_seconds: float
) -> FeatureSet:
    """Keeps the marked frames of some utterances, by index, and notes in `timelines` which those are."""
    items, activity = list(ArrayStore(cepstra.frames).items), list(cepstra.activity)
    for index, kept in masks.items():
        if not kept.all():
            key, whole = cepstra.utterances[index].id, np.arange(len(kept))
            frames, duration = timelines.get(key, (whole, len(kept) * frame_seconds))
            timelines[key] = Timeline(np.append(frames[whole[kept]], frames[len(kept) :]), duration)
            items[index] = cepstra.frames[index][kept]
            activity[index] = Activity(*(None if field is None else field[kept] for field in activity[index]))
    return dataclasses.replace(cepstra, frames=ArrayStore(items), activity=activity)


def new_front_end(settings: ConfigDict, analysis: Analysis, cepstra: FeatureSet) -> FrontEnd:
    """The first model's front end, fitted to the training `cepstra`: a speech detector, normalisation and deltas."""
    detectors: tuple[SpeechDetector, ...] = ()
    if not analysis.stored_width:
        rough = SpeechDetector(analysis.frame_seconds, analysis.pause, cepstra.variance)
        cepstra = rough.apply(cepstra.local)
        detectors = (dataclasses.replace(rough, variance=cepstra.variance),)
    deltas = Projection(
        delta_matrix(analysis.width) if settings.deltas else np.eye(analysis.width, dtype=np.float32)
    )
    return FrontEnd(analysis, (*detectors, *_normalizers(settings, cepstra), deltas))


def _normalizers(settings: ConfigDict, cepstra: FeatureSet) -> list[FeatureTransform]:
    if settings.normalize == "none":
        return []
    frames, mean, local = np.float32(settings.prior_frames), cepstra.mean, cepstra.local
    if settings.normalize == "two_means":
        jobs = ([*map(padded, counted_frames(local.take(part)))] for part in local.parts())
        by_utterance = (means for part in jobs for means in map_stacked(_two_means, part))
        total = sum(by_utterance, np.zeros((2, len(mean))))
        return [TwoMeans(np.float32(hosts.total(total) / sum(hosts.gather(len(local)))) - mean)]
    prior = Moments(np.asarray(frames), frames * mean, frames * cepstra.variance, frames * mean**2)
    return [Normalization(settings.normalize, settings.normalize_variance, prior)]
