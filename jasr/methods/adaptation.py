"""Fitting a trained model to one speaker's speech. A method is a list of steps, with a realignment before each."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jasr import adaptation
from jasr.alignment import Aligner, posteriors_of
from jasr.alignment.posteriors import counted_posteriors
from jasr.data import FeatureSet
from jasr.data.feature_set import counted_frames
from jasr.decoding.passes import Hypotheses
from jasr.discriminative import dominant_set
from jasr.errors import InputError
from jasr.frontend.transforms import Normalization, pooled_moments
from jasr.gmm import Gmm, Stats
from jasr.methods.fmllr import Fmllr, SpeakerFmllr, estimation
from jasr.methods.mpe import DiscriminativeTrainer, Settings
from jasr.models import Model
from jasr.runtime import chunks, kernel, log, progress
from jasr.training import Training
from jasr.training.blocks import Posteriors
from jasr.training.statistics import statistics

__all__ = ["Adapter"]

# The `min_size` of MLLR's regression classes, as a share of all Gaussians. Smaller ones would lack data.
_GAUSSIANS_PER_SPLIT = 1 / 8
# Frames in the normalisation's prior: enough that one file hardly moves it, few enough that a new session does.
_REMEMBERED_FRAMES = 1000
# Each adapted speaker holds a copy of the Gaussians, so this bounds memory.
_SPEAKERS_AT_ONCE = 32
_STEPS = ("mllr", "cmllr", "map", "mpe", "rtmpe")
_PAPERS_THRESHOLD, _BISECTIONS = 1 / 3, 10

_dominant_set = kernel(dominant_set)


@functools.partial(kernel, static=(2,))
def _map(gmm: Gmm, stats: Stats, variances: bool, tau: float) -> Gmm:
    floor = 0.1 * gmm.variances
    return adaptation.map_update(gmm, stats, tau=tau, variances=variances, variance_floor=floor)[0]


@kernel
def _mllr(gmm: Gmm, stats: Stats, classes: adaptation.RegressionClasses, **options: Any) -> tuple:
    transforms, info = adaptation.mllr_update(gmm, stats, classes, **options)
    return adaptation.transform_means(gmm, transforms, classes), info


def _with_fmllr(model: Model, speech: FeatureSet) -> Model:
    """Makes the first utterance's fMLLR transform a fixed part of the front end, applied to all speech."""
    assert speech.transforms[0]
    unadapted = model.front_end.without(Fmllr, SpeakerFmllr)
    return model.replace(front_end=unadapted.inserting(speech.transforms[0]))


def _normalizing_as(model: Model, cepstra: FeatureSet) -> Model:
    """Stores the speaker's moments as a prior, so that a single file is normalised as all their speech was."""
    if not (old := model.front_end.find(Normalization)) or old.per != "speaker":
        return model
    moments = pooled_moments(counted_frames(model.front_end.before(old).features(cepstra)))
    share = min(1, _REMEMBERED_FRAMES / moments.frames)
    prior = jax.tree.map(lambda field: np.asarray(field * share, np.float32), moments)
    return model.replace(front_end=model.front_end.replacing(old, dataclasses.replace(old, prior=prior)))


@dataclasses.dataclass
class Adapter:
    """Adapts copies of one model, and caches what the adaptations share, such as the regression classes.

    The methods are MLLR (Leggetter and Woodland, 1995), constrained MLLR (Gales, 1998), MAP (Gauvain and Lee, 1994),
    MPE, and regression-tree MPE or RTMPE (Chen, Lee and Jang, 2008). `METHODS` lists their combinations. RTMPE smooths
    a *dominant set* of Gaussians less than the others.

    Attributes:
        model: The model to adapt.
        tau: The weight of MAP's prior, in frames.
        min_frames: MLLR's `min_frames`, as in `jasr.adaptation.mllr_update`.
        ridge: MLLR's `ridge`, as in `jasr.adaptation.mllr_update`.
        discriminative: The settings of the MPE and RTMPE steps.
        dominant_tau: The smoothing weight that RTMPE gives the dominant set, in place of `discriminative.tau`.
        min_size: RTMPE's δ0, which is the `min_size` of `jasr.adaptation.bic_classes`.
        share_of_class: RTMPE's threshold δ1, as in `jasr.discriminative.dominant_set`.
        share_of_phone: RTMPE's threshold δ2, as in `jasr.discriminative.dominant_set`.
        dominant_share: The share of the Gaussians that should be dominant. The paper's δ1 and δ2 select nothing in most
            models, so both are lowered together until this share is reached. They are used unchanged if this share is
            0, or if either threshold differs from the paper's.
        map_variances: Whether MAP also updates the variances.
    """

    model: Model
    tau: float = 10.0
    min_frames: float = 1000.0
    ridge: float = 100.0
    discriminative: Settings = Settings(prior="model", tau=30.0, iterations=2)
    dominant_tau: float = 10.0
    min_size: int = 80
    share_of_class: float = _PAPERS_THRESHOLD
    share_of_phone: float = _PAPERS_THRESHOLD
    dominant_share: float = 0.15
    map_variances: bool = False

    def __post_init__(self) -> None:
        if len(self.model.gmm.weights) != self.model.tree.size:
            raise InputError("cannot adapt a model with clustered states. Use one with a mixture per state.")
        if not 0 <= self.dominant_share < 1:
            raise InputError(
                f"dominant_share cannot be {self.dominant_share}. Give 0 or more, and less than 1."
            )
        # The structure that each speaker's last MLLR transform had.
        self._structures: dict[str, int] = {}
        self.aligner = Aligner()

    @functools.cached_property
    def _classes(self) -> adaptation.RegressionClasses:
        gaussians = np.count_nonzero(self.model.gmm.weights)
        return adaptation.bic_classes(self.model.gmm, min_size=max(80, int(gaussians * _GAUSSIANS_PER_SPLIT)))

    @functools.cached_property
    def dominant(self) -> Bool[np.ndarray, "J K"]:
        """Which Gaussians are in RTMPE's dominant set, `[J, K]`, chosen on the whole regression tree that BIC grows."""
        gmm, classes = self.model.gmm, adaptation.bic_classes(self.model.gmm, min_size=self.min_size)
        total, thresholds = np.count_nonzero(gmm.weights), (self.share_of_class, self.share_of_phone)

        def selected(of_class: float, of_phone: float) -> Bool[np.ndarray, "J K"]:
            shares = dict(share_of_class=of_class, share_of_phone=of_phone)
            return np.asarray(_dominant_set(gmm, classes, self.model.tree.phones, **shares))

        if self.dominant_share and thresholds == (_PAPERS_THRESHOLD,) * 2:
            wanted, low, high = self.dominant_share * total, 0.0, _PAPERS_THRESHOLD
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                low, high = (middle, high) if selected(middle, middle).sum() > wanted else (low, middle)
            # A phone's Gaussians in a leaf join together, so the set grows in steps. Take the nearest non-empty size.
            sizes = {pair: selected(*pair).sum() for pair in ((high, high), (low, low))}
            thresholds = min(sizes, key=lambda pair: (not sizes[pair], abs(sizes[pair] - wanted)))
        dominant = selected(*thresholds)
        named = "the thresholds {:.3g} and {:.3g}".format(*thresholds)
        if dominant.any():
            log.info(f"RTMPE's dominant set has {dominant.sum()} of {total} Gaussians, at {named}")
        else:
            log.warning(
                f"RTMPE's dominant set is empty at {named}, so it is plain MPE. Give a dominant_share."
            )
        return dominant

    @functools.cached_property
    def tau_by_gaussian(self) -> Float[np.ndarray, "J K"]:
        """RTMPE's smoothing weights, `[J, K]`: `dominant_tau` if dominant, and otherwise `discriminative.tau`."""
        return np.where(self.dominant, self.dominant_tau, self.discriminative.tau).astype(np.float32)

    def _step(self, step: str, training: Training) -> Training:
        if step not in _STEPS:
            raise InputError(f"there is no adaptation step {step!r}. Choose from {', '.join(_STEPS)}.")
        model, speaker = training.model, training.speech.utterances[0].speaker
        if step == "cmllr":
            classes = estimation.classes_of_phones(model, 2)
            estimate = estimation.FmllrEstimator(lambda _: speaker, classes, estimation.FmllrSettings())
            training = estimate(estimate(training))
            return training._replace(model=_with_fmllr(model, training.speech))
        if step == "mllr":
            stats = statistics(*training)
            gmm, info = _mllr(model.gmm, stats, self._classes, min_frames=self.min_frames, ridge=self.ridge)
            self._structures[speaker] = int(np.max(np.asarray(info.structure)))
        elif step == "map":
            gmm = _map(model.gmm, statistics(*training), self.map_variances, self.tau)
        else:
            trainer = DiscriminativeTrainer(model, training.speech, self.aligner, self.discriminative)
            gmm = trainer.train(self.tau_by_gaussian if step == "rtmpe" else None).gmm
        return training._replace(model=model.with_gmm(gmm))

    def run(
        self, model: Model, speech: FeatureSet, steps: Sequence[str], posteriors: Posteriors = ()
    ) -> Model:
        """Runs a sequence of adaptation steps on features.

        Args:
            model: The model to start from.
            speech: The model's features of transcribed utterances.
            steps: The names of the steps, such as `METHODS["mllr+map"]`.
            posteriors: Posteriors for the steps to use. By default, the speech is realigned before each step.

        Returns:
            The adapted model.
        """
        for step in steps:
            aligned = posteriors or self.aligner.posteriors(model, speech)
            model, speech, _ = self._step(step, Training(model, speech, counted_posteriors(speech, aligned)))
        return model

    def adapt(self, cepstra: FeatureSet, method: str) -> Model:
        """Adapts `model` to transcribed speech.

        If the speech is of one speaker, that speaker's feature transforms become a fixed part of the adapted model.
        With several speakers, the adapted model still fits those transforms to each speaker.

        Args:
            cepstra: The raw cepstra of transcribed utterances.
            method: One of `METHODS`.

        Returns:
            The adapted model.
        """
        model, steps, is_one = self.model, METHODS[method], len(cepstra.by_speaker()) == 1
        adaptive = model.front_end.find(SpeakerFmllr)
        if adaptive and method == "cmllr" and not is_one:
            raise InputError("this model already fits cmllr to each speaker. Give one speaker, or use mllr.")
        model = _normalizing_as(model, cepstra) if is_one else model
        speech = model.features(cepstra, self.aligner.align)
        if adaptive and is_one:
            model = _with_fmllr(model, speech)
            steps = [step for step in steps if step != "cmllr"]
        model = self.run(model, speech, steps)
        if adaptive and adaptive.target and np.array_equal(adaptive.target.gmm.means, self.model.gmm.means):
            # Speaker transforms were fitted to the unadapted Gaussians, so point them at the adapted ones.
            following = dataclasses.replace(adaptive, target=model.gaussians)
            model = model.replace(front_end=model.front_end.replacing(adaptive, following))
        estimation.warn_of_simpler_transforms(self._structures, "full")
        return model


METHODS = {"mllr": ["mllr", "mllr"], "cmllr": ["cmllr"], "map": ["map"], "mllr+map": ["mllr", "mllr", "map"]}
METHODS |= {f"mllr+map+{last}": [*METHODS["mllr+map"], last] for last in ("mpe", "rtmpe")}


def mllr_pass(model: Model, speech: FeatureSet, hypotheses: Hypotheses) -> Iterator[tuple[Model, list[int]]]:
    """Adapts the Gaussian means to each speaker by unsupervised MLLR, for `Passes(adapt=mllr_pass)`.

    Args:
        model: The model to adapt.
        speech: The model's features.
        heard: Each utterance's first-pass hypothesis.

    Yields:
        For each group of speakers, a model with their adapted `speaker_scorers`, and the indices of their utterances.
    """
    adapter = Adapter(model)
    for speakers in chunks(list(speech.by_speaker().items()), _SPEAKERS_AT_ONCE):
        scorers = {}
        for speaker, rows in progress(speakers, "adapting", len(speakers)):
            posteriors = [posteriors_of(hypotheses[at]) for at in rows]
            scorers[speaker] = adapter.run(model, speech.take(rows), ["mllr"], posteriors).scorer
        yield model.replace(speaker_scorers=scorers), [index for _, rows in speakers for index in rows]
    estimation.warn_of_simpler_transforms(adapter._structures, "full")
