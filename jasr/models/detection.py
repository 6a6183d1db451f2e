"""Giving a model's speech detector a small copy of the model's Gaussians."""

import dataclasses
from typing import Any

import numpy as np

from jasr.frontend import Normalization, PhoneTransform, Projection
from jasr.frontend.detector import SpeechDetector
from jasr.frontend.transforms import TwoMeans
from jasr.gmm import Gmm
from jasr.graphs.trees.tree import GARBAGE_PHONE, SILENCE_PHONE
from jasr.models.gaussians import GaussianScorer
from jasr.models.model import Model

# A shorter pause would leave out weak consonants.
_LEAST_PAUSE_SECONDS = 0.2


def usual_pause(model: Model) -> float:
    """The seconds of silence that the model expects beside speech: `features.pause`, or else its mean pause."""
    if pause := model.front_end.analysis.pause:
        return pause
    loops = model.loop_probabilities[model.tree.phones == SILENCE_PHONE]
    rows = np.mean(1 / (1 - loops)) * model.tree.roots.shape[1]
    return max(float(rows) * model.frame_seconds, _LEAST_PAUSE_SECONDS)


def _merged(gmm: Gmm, groups: np.ndarray) -> Gmm:
    """One mixture with a Gaussian for each group, which has the moments of the group's rows of `gmm`."""
    members = np.unique(groups)[:, None] == groups
    shares = members / members.sum(1, keepdims=True)
    weights, means, variances = (np.asarray(field, np.float64) for field in gmm)
    first, second = (shares @ np.einsum("jk,jkd->jd", weights, x) for x in (means, means**2 + variances))
    return Gmm(np.full((1, len(first)), 1 / len(first)), first[None], (second - first**2)[None])


def _with_gaussians(detector: SpeechDetector, model: Model) -> SpeechDetector:
    """Copies the Gaussians, if they model a linear map of the normalised cepstra."""
    front_end = model.front_end
    for link in front_end.transforms:
        model = link.fitted_with(model)
    scorer, projection = model.unadapted().scorer, front_end.find(Projection)
    if not isinstance(scorer, GaussianScorer) or not projection:
        return detector
    probe: Any = np.random.default_rng(0).normal(size=(2, len(projection.matrix))).astype(np.float32)
    later = front_end.transforms[front_end.transforms.index(projection) + 1 :]
    if not all(isinstance(link, PhoneTransform) or np.array_equal(link(probe), probe) for link in later):
        return detector
    gmm, tree = Gmm(*map(np.asarray, scorer.plain().gmm)), model.tree
    phones, phone_states = (field[scorer.row_states()] for field in (tree.phones, tree.phone_states))
    matrix = np.asarray(projection.matrix, np.float32)
    normalization = front_end.find(Normalization)
    if not (normalization or front_end.find(TwoMeans)):
        gmm = gmm._replace(means=gmm.means - _merged(gmm, 0 * phones).means)
    spoken, live = phones > GARBAGE_PHONE, (phones == SILENCE_PHONE)[:, None] & (gmm.weights > 0)
    groups = phones * tree.roots.shape[1] + phone_states
    speech = _merged(Gmm(*(field[spoken] for field in gmm)), groups[spoken])
    silence = Gmm((gmm.weights / gmm.weights[live].sum())[live][None], *(x[live][None] for x in gmm[1:]))
    speech, silence = (Gmm(*(field.astype(np.float32) for field in each)) for each in (speech, silence))
    unit_variance = bool(normalization and normalization.variance)
    return dataclasses.replace(
        detector, projection=matrix, unit_variance=unit_variance, speech=speech, silence=silence
    )


def with_trained_detector(model: Model) -> Model:
    """Trains the detector of a first model. Later stages keep it, so that the normalisation stays the same."""
    if not (detector := model.front_end.find(SpeechDetector)):
        return model
    trained = _with_gaussians(dataclasses.replace(detector, pause=usual_pause(model)), model)
    return model.replace(front_end=model.front_end.replacing(detector, trained))


def with_detector(model: Model) -> Model:
    """Adds a detector to a model that was stored without one, just before the normalisation."""
    front_end, normalization = model.front_end, model.front_end.find(Normalization)
    if front_end.analysis.stored_width:
        return model
    prior = normalization.prior if normalization else None
    variance = np.asarray(prior.within / prior.frames, np.float32) if prior and prior.frames > 0 else None
    first = normalization or front_end.find(TwoMeans) or front_end.find(Projection)
    detector = SpeechDetector(model.frame_seconds / model.subsampling, 0.0, variance)
    index = len(front_end.before(first).transforms)
    return with_trained_detector(model.replace(front_end=front_end.inserting(detector, index)))
