"""The features that a model scores. A speaker-adaptive model first fits a warp to each speaker."""

import dataclasses
import operator

from jasr.alignment.aligner import Aligner, occupancy_of
from jasr.data.feature_set import FeatureSet
from jasr.decoding.search import decode
from jasr.methods.fmllr.estimation import FmllrEstimator
from jasr.models.model import Model
from jasr.training.trainer import Training

speaker_of = operator.attrgetter("speaker")


def unadapted_features(model: Model, cepstra: FeatureSet) -> FeatureSet:
    """Under the warps that the model has stored: its own, or those of its training corpora."""
    speech = model.front_end.features(cepstra)
    indices = [
        model.corpus_warp_of_speaker.get(own.speaker) if own.corpus else None for own in speech.utterances
    ]
    return speech.with_warps(
        [model.warp if index is None else model.corpus_warps[index] for index in indices]
    )


def keeping_warp_target(model: Model, before: Model) -> Model:
    """For a stage whose Gaussians no longer maximise likelihood: warps are still fitted to the last that did."""
    adaptation = before.speaker_adaptation
    return dataclasses.replace(
        model, speaker_adaptation=adaptation and adaptation._replace(target=adaptation.target or before.gmm)
    )


def _adapted(model: Model, cepstra: FeatureSet, aligner: Aligner | None) -> FeatureSet:
    speech, adaptation = unadapted_features(model, cepstra), model.speaker_adaptation
    if adaptation is None or not speech:
        return speech
    estimate = FmllrEstimator(speaker_of, adaptation.classes, adaptation.settings)
    model = dataclasses.replace(model, gmm=adaptation.target or model.gmm, prediction=None)
    listener = dataclasses.replace(model, gmm=adaptation.first_pass)
    for _ in range(2 if aligner else adaptation.passes - 1):
        paths = aligner.align(listener, speech) if aligner else decode(listener, speech)
        training = estimate(Training(model, speech, [occupancy_of(path) for path in paths]))
        # The components' shares were taken before the warp; they are better now.
        listener, speech = model, (estimate(training) if listener is not model else training).speech
    return speech


def supervised_features(model: Model, cepstra: FeatureSet, aligner: Aligner) -> FeatureSet:
    """Adapted to the transcripts."""
    return _adapted(model, cepstra, aligner)


def unsupervised_features(model: Model, cepstra: FeatureSet) -> FeatureSet:
    """Adapted to the words that the earlier passes recognise."""
    return _adapted(model, cepstra, None)
