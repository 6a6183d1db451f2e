"""The systems of the SPLICE experiment. Each is trained when it is first asked for, and at most once."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np

from jasr import InputError, gmm
from jasr.alignment import Aligner, posteriors_of
from jasr.data import FeatureSet, Noise
from jasr.decoding import Hypothesis
from jasr.frontend import Analysis
from jasr.methods import splice
from jasr.methods.mpe import Settings
from jasr.methods.splice.bank import Bank, BankSettings, train_bank, with_bank
from jasr.methods.splice.baselines import SpectralSubtraction
from jasr.methods.splice.noise_training import with_noise
from jasr.models import Model
from jasr.papers.planting import with_region_biases
from jasr.runs import Experiment
from jasr.training import Trainer

# For tuning, each noise is mixed into every n-th held-out utterance.
_TUNING_STRIDE = 6
_PLANTED_REGIONS, _PLANTED_SAMPLE = 8, 20_000


class Systems:
    """Speech comes in three parts: "train", "test", and "held_out", which is empty if `model` has trained on it."""

    def __init__(self, model: Model, experiment: Experiment, noises: list[Noise], inputs: Callable) -> None:
        self.model, self.noises, self._inputs, self._experiment = model, noises, inputs, experiment
        self._config, data = experiment.config, experiment.data
        self._train, self.held_out = data.train, data.held_out
        if self._config[self._config.stages[-1]].get("held_out_joins") != "never":
            self._train, self.held_out = data.train + data.held_out, data.held_out.take(())
        self._options, self._pause = model.front_end.analysis.options, model.front_end.analysis.pause
        self.seen = noises[: self._config.paper.seen_noises]
        self.bank_settings = BankSettings(**self._config.splice.bank)
        # Spectral subtraction needs all the cepstral coefficients. The model uses only the first few.
        self._whole_options = dataclasses.replace(self._options, cepstra=self._options.mel_bins)
        self._whole, self.stored = functools.cache(self._compute_whole), functools.cache(self._store)
        self.bank, self._fcdcn = functools.cache(self._train_bank), functools.cache(self._train_fcdcn)
        self.model_for, self._paper_nat = (
            functools.cache(self._model_for),
            functools.cache(self._train_paper_nat),
        )

    def _clean(self, noise: Noise, part: str) -> FeatureSet:
        if part != "held_out":
            return self._train if part == "train" else self._experiment.sets["test"].cepstra
        stride = min(_TUNING_STRIDE, len(self.noises), len(self.held_out))
        return self.held_out.take(range(self.noises.index(noise) % stride, len(self.held_out), stride))

    def _compute_whole(self, noise: Noise, part: str) -> FeatureSet:
        analysis = Analysis("mfcc", self._whole_options, pause=self._pause)
        return with_noise(self._clean(noise, part), noise._replace(for_test=part == "test"), analysis)

    def _truncated(self, whole: FeatureSet) -> FeatureSet:
        return whole.with_frames([frames[:, : self._options.cepstra] for frames in whole.frames])

    def noisy(self, noise: Noise, part: str = "train") -> FeatureSet:
        return self._truncated(self._whole(noise, part))

    def bank_of(self, noises: Sequence[Noise], settings: BankSettings) -> Bank:
        pairs = {noise.name: (self.noisy(noise), self._train) for noise in noises}
        return train_bank(pairs, self._train, settings)

    def _train_bank(self, affine: bool) -> Bank:
        settings = self.bank_settings
        return self.bank_of(self.noises, settings._replace(affine=affine or settings.affine))

    def _seen_bank(self, blend: float = 0.0) -> Bank:
        bank = self.bank(False).only([noise.name for noise in self.seen])
        return dataclasses.replace(bank, settings=bank.settings._replace(blend=blend)) if blend else bank

    def _enhanced(self, noise: Noise, part: str = "train", affine: bool = False) -> FeatureSet:
        """Enhances the noisy speech with the corrections of its true environment, without detection."""
        return self.bank(affine).enhanced(self.noisy(noise, part), 1 + self.noises.index(noise))

    @functools.cached_property
    def _alignments(self) -> list[Hypothesis]:
        paths = Aligner().align(self.model, self.model.front_end.features(self._train))
        if lost := [utterance.id for utterance, path in zip(self._train.utterances, paths) if not path]:
            raise InputError(f"{lost[0]} cannot be aligned. Cut it into segments, or leave it out.")
        return [path for path in paths if path]

    def _trainer(self, name: str) -> Trainer:
        record = functools.partial(self._experiment.workdir.record, name)
        return Trainer(self._config.tri, record=record, seed=self._config.seed)

    def _retrained(self, name: str, copies: Sequence[FeatureSet]) -> Model:
        features = list(map(self.model.front_end.features, copies))
        posteriors = list(map(posteriors_of, self._alignments))
        return splice.retrained(self.model, features, [posteriors] * len(copies), self._trainer(name))

    def _from_flat_start(self, name: str, noisy: FeatureSet) -> Model:
        """Trains every stage on the noisy speech, with no alignments or models from the clean speech."""
        config, data = copy.deepcopy(self._config), self._experiment.data
        data = dataclasses.replace(data, train=noisy, held_out=data.held_out.take(()))
        trained = self._experiment.train(config, data, {stage: f"{name}.{stage}" for stage in config.stages})
        return trained.model.replace(word_weights=self.model.word_weights)

    def _noise_adapted(self, name: str, affine: bool = False) -> Model:
        copies = [self._enhanced(noise, affine=affine) for noise in self.noises]
        return with_bank(self._retrained(name, copies), self.bank(affine))

    def _train_paper_nat(self) -> Model:
        """Trains Gaussians as the paper does, on each seen noise enhanced with that noise's corrections."""
        return self._retrained("cross_task_detected", list(map(self._enhanced, self.seen)))

    def _cross_task(self, name: str) -> Model:
        if not (blend := self._config.paper.blend):
            return with_bank(self._paper_nat(), self._seen_bank())
        bank = self._seen_bank(blend)
        return with_bank(
            self._retrained(name, [bank.as_unseen(self.noisy(noise), noise.name) for noise in self.seen]),
            bank,
        )

    def _clustered(self, name: str) -> Model:
        copies = [self.model.front_end.features(self._enhanced(noise)) for noise in self.seen]
        posteriors, instances = [*map(posteriors_of, self._alignments)], self._config.paper.instances
        model = splice.clustered(self.model, copies, posteriors, self._trainer(name), instances)
        return with_bank(model, self._seen_bank())

    def _joint(self, name: str) -> Model:
        """Trains corrections and Gaussians jointly, on `joint_copies` of each utterance, taking the noises in turn."""
        count = len(self._train)
        copies = min(self._config.paper.joint_copies, len(self.noises))
        chosen = np.concatenate([np.arange(count) * copies + at for at in range(copies)]) % len(self.noises)
        in_every_noise = sum(map(self.noisy, self.noises), FeatureSet([], []))
        noisy = in_every_noise.take(chosen * count + np.tile(np.arange(count), copies))
        start = self.stored("nat_splice_affine")
        settings = Settings(**self._config.paper.joint)
        alignments, record = self._alignments * copies, self._trainer(name).record
        return splice.train_jointly(start, noisy, chosen + 1, alignments, settings, record)

    def _store(self, name: str) -> Model:
        """The systems that serve every noise with one model are kept in the workdir, ready for `jasr decode`."""
        trainers: dict[str, Callable[[], Model]] = {
            "splice_test_only": lambda: with_bank(self.model, self.bank(False)),
            "splice_affine_test_only": lambda: with_bank(self.model, self.bank(True)),
            "multi_style": lambda: self._retrained(name, list(map(self.noisy, self.noises))),
            "nat_splice": lambda: self._noise_adapted(name),
            "nat_splice_affine": lambda: self._noise_adapted(name, affine=True),
            "joint": lambda: self._joint(name),
            "cross_task_multi_style": lambda: self._retrained(name, list(map(self.noisy, self.seen))),
            "cross_task_detected": lambda: with_bank(self._paper_nat(), self._seen_bank()),
            "cross_task_whole_bank": lambda: with_bank(self._paper_nat(), self.bank(False)),
            "cross_task_blended": lambda: with_bank(
                self._paper_nat(), self._seen_bank(self._config.paper.blend)
            ),
            "cross_task_cluster": lambda: self._clustered(name),
            "cross_task_nat": lambda: self._cross_task(name),
        }
        return self._experiment.workdir.model(name, self._inputs(name), trainers[name])

    def _train_fcdcn(self, noise: Noise) -> Callable[[FeatureSet], FeatureSet]:
        return splice.train_fcdcn(self.noisy(noise), self._train, self._options.mel_bins, self.bank_settings)

    def cepstra_for(self, system: str, noise: Noise, part: str) -> FeatureSet:
        """Returns the cepstra that a system's model takes as input, after any enhancement outside its front end."""
        if system.startswith("subtraction"):
            return self._truncated(SpectralSubtraction(self._whole_options).apply(self._whole(noise, part)))
        if system.startswith("fcdcn"):
            return self._fcdcn(noise)(self.noisy(noise, part))
        return self._enhanced(noise, part) if system == "splice_splice" else self.noisy(noise, part)

    def _model_for(self, system: str, noise: Noise) -> Model:
        if system in ("mismatched", "subtraction_test_only", "fcdcn_test_only"):
            return self.model
        if system == "matched_flat":
            return self._from_flat_start(f"{system}.{noise.name}", self.noisy(noise))
        if system in ("matched", "splice_splice", "subtraction_subtraction", "fcdcn_fcdcn"):
            return self._retrained(f"{system}.{noise.name}", [self.cepstra_for(system, noise, "train")])
        return self.stored(system)


class PlantedSystems(Systems):
    """The control. Its one "noise" is a bias for each region of the cepstra, which leaves their energy alone."""

    @functools.cached_property
    def _regions(self) -> tuple[np.ndarray, np.ndarray]:
        frames = np.concatenate(self._train.sample(_PLANTED_SAMPLE, self._config.seed).frames)
        centres = np.asarray(gmm.quantize(jnp.asarray(frames), _PLANTED_REGIONS).means[0])
        deviations = self._config.paper.planted * frames.std(0) * (np.arange(frames.shape[1]) > 0)
        return centres, deviations * np.random.default_rng(self._config.seed).normal(size=centres.shape)

    def noisy(self, noise: Noise, part: str = "train") -> FeatureSet:
        return with_region_biases(self._clean(noise, part), *self._regions)
