"""Adaptive training, in which transforms and Gaussians are re-estimated in turn: per corpus, and per speaker."""

import dataclasses
import operator
from collections.abc import Callable, Container
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from jasr.adaptation.backoff import STRUCTURES
from jasr.alignment import posteriors_of
from jasr.alignment.aligner import only_aligned
from jasr.data import FeatureSet
from jasr.decoding.first_pass import decode_roughly
from jasr.errors import InputError
from jasr.frontend import FeatureTransform, Listener
from jasr.methods.fmllr.estimation import (
    ANCHOR,
    FmllrEstimator,
    FmllrSettings,
    classes_of_phones,
    cluster_speakers,
    transform_gain,
)
from jasr.methods.fmllr.transforms import CorpusFmllr
from jasr.models import GaussianScorer, Model
from jasr.runtime import register
from jasr.training import EmStage, Rule, Training, TrainingData, one_of, tie_states
from jasr.training.stages import HIGH_FLOOR, em_rules
from jasr.training.trainer import flat_gaussians
from jasr.training.tying import TREE

_FIRST_PASS_ITERATIONS = 2
_speaker_of = operator.attrgetter("speaker")


@register("speaker_fmllr")
class SpeakerFmllr(FeatureTransform):
    """Fits an `Fmllr` transform to each speaker, for speaker-adaptive training and decoding (Gales, 1998).

    Fitting needs to know what the speaker said, so it happens only in `apply` with a listener. Otherwise the features
    pass unchanged.

    Attributes:
        first_pass: The scorer for features that are not yet adapted.
        classes: The transform class of each phone, `[phones]`.
        passes: The number of decoding passes, including the final one.
        settings: How the transforms are estimated.
        target: The Gaussians that the transforms are fitted to, which are the last ones trained by maximum likelihood.
            With None, the model's Gaussians are used.
    """

    first_pass: GaussianScorer
    classes: Int[np.ndarray, " phones"]
    passes: int
    settings: FmllrSettings = dataclasses.field(metadata={"static": True})
    target: GaussianScorer | None = None

    def __call__(self, features: Float[Array, "T D"], length: Any = None) -> Float[Array, "T D"]:
        return features

    def unadapted_scorer(self) -> GaussianScorer:
        """Returns `first_pass`."""
        return self.first_pass

    def apply(self, speech: FeatureSet, listener: Listener | None = None) -> FeatureSet:
        """Aligns or recognises the speech through `listener`, and attaches each speaker's fitted transform.

        Without a listener, `speech` is returned unchanged.
        """
        if listener is None:
            return speech
        if len(self.first_pass.gmm.weights) != listener.model.tree.size:
            raise InputError("the tree changed after the stage sat. Put sat after the stage that grew it.")
        model = listener.model.replace(scorer=self.target or listener.model.scorer)
        estimate = FmllrEstimator(_speaker_of, self.classes, self.settings)
        for number in range(2 if listener.align else self.passes - 1):
            listening = model if number else model.replace(scorer=self.first_pass)
            paths = (listener.align or decode_roughly)(listening, speech)
            training = estimate(Training(model, speech, list(map(posteriors_of, paths))))
            # The first estimate used component posteriors from untransformed features, so estimate again.
            speech = (training if number else estimate(training)).speech
        return speech


def _defaults(classes: int, **fields: Any) -> dict[str, Any]:
    transform = {"classes": classes, **FmllrSettings()._asdict()}
    return EmStage.defaults | dict(tree=TREE, keep_tree=False, transform=transform, **fields)


def _rules(defaults: dict[str, Any], **rules: Rule) -> dict[str, Rule]:
    return em_rules(defaults, "transform.classes") | {"transform.structure": one_of(STRUCTURES)} | rules


class _AdaptiveStage(EmStage):
    shares_hosts = True

    @property
    def fmllr_settings(self) -> FmllrSettings:
        return FmllrSettings(*(self.settings.transform[name] for name in FmllrSettings._fields))

    def _adapt(self, model: Model, speech: FeatureSet, grouping: Callable) -> tuple[Training, FmllrEstimator]:
        """Grows a new tree on the transformed features (with `keep_tree`, only new Gaussians), and then trains.

        `grouping` takes the first alignment, and returns the `group_of` and `shared` of an `FmllrEstimator`.
        """
        alignments = self.aligner.align(model, speech)
        seeded = Training(model, speech, list(map(posteriors_of, alignments)))
        classes = classes_of_phones(model, self.settings.transform.classes)
        group_of, shared = grouping(seeded)
        estimate = FmllrEstimator(group_of, classes, self.fmllr_settings, shared)
        if self.settings.keep_tree:
            speech, paths = only_aligned(estimate(seeded).speech, alignments)
            flat = GaussianScorer(flat_gaussians(speech, model.tree.size, self.settings.components))
            tied = Training(model.replace(scorer=flat), speech, list(map(posteriors_of, paths)))
        else:
            tied = tie_states(model, estimate(seeded).speech, alignments, self.settings)
        return self.trainer.run(tied, [(self.settings.estimate, estimate)]), estimate


@register("normalized")
class CorpusNormalization(_AdaptiveStage):
    """Tsakalidis and Byrne, section 2. In-domain speech has no transform, so neither does the test speech.

    A transform also gains by decorrelating its corpus's features, so a large corpus would pull the Gaussians away from
    the in-domain speech. With `anchor`, the part that would help in-domain speech too is left out of the transforms.
    """

    defaults, rank = _defaults(1, speaker_clusters=1, anchor=False, estimate=(3, 8)), 60
    rules = _rules(defaults, speaker_clusters=Rule(lambda count: 1 <= count <= 16, "from 1 to 16"))

    def check(self) -> None:
        if self.is_used and all(other.in_domain for other in self.config.data.others.values()):
            raise InputError(
                "the stage normalized transforms out-of-domain corpora, and there is none. "
                "Give --config.data.others.NAME.train=DATADIR, or take it out of config.stages."
            )

    def inputs(self, data: TrainingData) -> dict[str, Any]:
        return {"the out-of-domain corpora": data.out_of_domain}

    def _drift(self, training: Training, groups: Container[str]) -> float:
        """The log likelihood that a transform would gain per in-domain frame. It grows as the Gaussians drift."""
        rows = [
            at for at, utterance in enumerate(training.speech.utterances) if utterance.speaker not in groups
        ]
        return transform_gain(training, rows, self.fmllr_settings)

    def train(self, model: Model, data: TrainingData) -> Training:
        groups: dict[str, str] = {}
        utterances, count = data.train.utterances, self.settings.speaker_clusters

        def grouping(seeded: Training) -> tuple[Callable, list[str]]:
            for corpus in data.out_of_domain:
                speakers = [
                    *dict.fromkeys(
                        utterance.speaker for utterance in utterances if utterance.corpus == corpus
                    )
                ]
                clusters = cluster_speakers(seeded, speakers, count, self.fmllr_settings) if speakers else {}
                groups.update({speaker: f"{corpus}, cluster {at}" for speaker, at in clusters.items()})
            names = dict.fromkeys(
                groups[utterance.speaker] for utterance in utterances if utterance.speaker in groups
            )
            if self.settings.anchor and groups:
                return lambda utterance: groups.get(utterance.speaker, ANCHOR), [*names, ANCHOR]
            return lambda utterance: groups.get(utterance.speaker), list(names)

        training, estimate = self._adapt(model, model.front_end.features(data.train), grouping)
        self.record(drift=self._drift(training, groups))
        rows = {speaker: list(estimate.transforms).index(name) for speaker, name in groups.items()}
        front_end = model.front_end.inserting(CorpusFmllr(tuple(estimate.transforms.values()), rows))
        return training._replace(model=training.model.replace(front_end=front_end)) if groups else training


@register("sat")
class SpeakerAdaptiveTraining(_AdaptiveStage):
    """Trains with an fMLLR transform per speaker, on top of any corpus transform, which stays fixed."""

    defaults = _defaults(2, variance_floor=HIGH_FLOOR, passes=2, estimate=(2, 5, 10))
    rules = _rules(defaults, passes=Rule(lambda count: count >= 2, "of 2 or more"))
    rank, is_default = 70, True

    def train(self, model: Model, data: TrainingData) -> Training:
        speech = model.front_end.features(data.train)
        training, estimate = self._adapt(model, speech, lambda _: (_speaker_of, ()))
        # The first pass has no transform yet, so it needs Gaussians for unadapted features, on the same tree.
        unadapted = training._replace(speech=speech.among(training.speech))
        first = self.trainer.marking(first_pass=True).iterate(unadapted, _FIRST_PASS_ITERATIONS).model
        adaptive = SpeakerFmllr(first.gaussians, estimate.classes, self.settings.passes, estimate.settings)
        return training._replace(model=training.model.replace(front_end=model.front_end.inserting(adaptive)))

    def __call__(self, model: Model, data: TrainingData) -> Model:
        """Trains, and stores the Gaussians as the `target` of speaker transforms, whatever scorer comes later."""
        model = super().__call__(model, data)
        adaptive: Any = model.front_end.find(SpeakerFmllr)
        pinned = dataclasses.replace(adaptive, target=model.scorer)
        return model.replace(front_end=model.front_end.replacing(adaptive, pinned))
