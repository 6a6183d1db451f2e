"""Fitting a trained model to one speaker's speech. A method is a list of steps, with a realignment before each."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Float

from jasr import adaptation
from jasr.alignment.aligner import Aligner
from jasr.data.feature_set import FeatureSet
from jasr.discriminative import dominant_set
from jasr.errors import InputError
from jasr.gmm import Gmm, Stats
from jasr.methods.fmllr.estimation import FmllrEstimator, classes_of_phones, warn_of_simpler_transforms
from jasr.methods.mpe.trainer import DiscriminativeTrainer, Settings
from jasr.models.model import FmllrSettings, Model
from jasr.runtime.console import log
from jasr.runtime.kernels import kernel
from jasr.training.statistics import SparsePosteriors, accumulate, sort_into_blocks
from jasr.training.trainer import Training

# Deeper classes would seldom have data enough of their own.
_GAUSSIANS_PER_SPLIT = 1 / 8

_map_update = kernel(adaptation.map_update)


@kernel
def _mllr(
    gmm: Gmm, stats: Stats, classes: adaptation.RegressionClasses, min_frames: float, ridge: float
) -> tuple:
    transforms, info = adaptation.mllr_update(gmm, stats, classes, min_frames=min_frames, ridge=ridge)
    return adaptation.transform_means(gmm, transforms, classes), info


@dataclasses.dataclass
class Adapter:
    """Adapts copies of `model`, keeping what they have in common."""

    model: Model
    tau: float = 10.0
    min_frames: float = 1000.0
    ridge: float = 100.0
    discriminative: Settings = Settings(prior="model", tau=30.0, iterations=2)
    dominant_tau: float = 10.0
    # δ0, δ1 and δ2 of RTMPE.
    min_size: int = 80
    share_of_class: float = 1 / 3
    share_of_phone: float = 1 / 3
    aligner: Aligner = dataclasses.field(default_factory=Aligner)
    # The structure that each speaker's last MLLR transform had.
    _structures: dict[str, int] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.model.instances is not None:
            raise InputError(
                "a model with clustered states cannot be adapted. Use one with a mixture per state."
            )

    @functools.cached_property
    def classes(self) -> adaptation.RegressionClasses:
        gaussians = np.count_nonzero(self.model.gmm.weights)
        return adaptation.bic_classes(self.model.gmm, min_size=max(80, int(gaussians * _GAUSSIANS_PER_SPLIT)))

    def mllr(self, training: Training) -> Training:
        gmm, info = _mllr(training.model.gmm, statistics(training), self.classes, self.min_frames, self.ridge)
        self._structures[training.speech.utterances[0].speaker] = int(np.max(np.asarray(info.structure)))
        return with_gaussians(training, gmm)

    def map(self, training: Training) -> Training:
        return with_gaussians(
            training, _map_update(training.model.gmm, statistics(training), tau=self.tau)[0]
        )

    def cmllr(self, training: Training) -> Training:
        """One warp for all the speech, which the model then keeps."""
        model, name = training.model, training.speech.utterances[0].speaker
        estimate = FmllrEstimator(lambda _: name, classes_of_phones(model, 2), FmllrSettings())
        training = estimate(estimate(training))
        return dataclasses.replace(
            training, model=dataclasses.replace(model, warp=estimate.warps[name].after(model.warp))
        )

    @functools.cached_property
    def tau_by_gaussian(self) -> Float[np.ndarray, "J K"]:
        """RTMPE smooths the dominant set less, on the whole tree that BIC grows."""
        gmm, classes = self.model.gmm, adaptation.bic_classes(self.model.gmm, min_size=self.min_size)
        dominant = dominant_set(
            gmm,
            classes,
            self.model.tree.phones,
            share_of_class=self.share_of_class,
            share_of_phone=self.share_of_phone,
        )
        log.info(
            f"RTMPE's dominant set holds {int(dominant.sum())} of {np.count_nonzero(gmm.weights)} Gaussians"
        )
        return np.where(dominant, self.dominant_tau, self.discriminative.tau).astype(np.float32)

    def discriminative_trainer(self, training: Training) -> DiscriminativeTrainer:
        return DiscriminativeTrainer(training.model, training.speech, self.aligner, self.discriminative)

    def mpe(self, training: Training) -> Training:
        return with_gaussians(training, self.discriminative_trainer(training).train().gmm)

    def rtmpe(self, training: Training) -> Training:
        return with_gaussians(training, self.discriminative_trainer(training).train(self.tau_by_gaussian).gmm)

    def adapt(
        self,
        model: Model,
        speech: FeatureSet,
        steps: Sequence["AdaptationStep"],
        occupancies: Sequence[SparsePosteriors] = (),
    ) -> Training:
        """With `occupancies`, every step uses them and nothing is realigned."""
        training = Training(model, speech, occupancies)
        for step in steps:
            aligned = occupancies or self.aligner.occupancies(training.model, training.speech)
            training = step(self, dataclasses.replace(training, occupancies=aligned))
        return training

    def warn_of_thin_speakers(self) -> None:
        warn_of_simpler_transforms(self._structures, "full")
        self._structures.clear()


AdaptationStep = Callable[[Adapter, Training], Training]

METHODS: dict[str, list[AdaptationStep]] = {
    "mllr": [Adapter.mllr, Adapter.mllr],
    "cmllr": [Adapter.cmllr],
    "map": [Adapter.map],
    "mllr+map": [Adapter.mllr, Adapter.mllr, Adapter.map],
    "mllr+map+mpe": [Adapter.mllr, Adapter.mllr, Adapter.map, Adapter.mpe],
    "mllr+map+rtmpe": [Adapter.mllr, Adapter.mllr, Adapter.map, Adapter.rtmpe],
}


def statistics(training: Training) -> Stats:
    return accumulate(
        training.model.gmm, sort_into_blocks(training.model, training.speech, training.occupancies)
    )


def with_gaussians(training: Training, gmm: Gmm) -> Training:
    return dataclasses.replace(training, model=dataclasses.replace(training.model, gmm=jax.device_get(gmm)))
