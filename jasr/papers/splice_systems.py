"""The systems of the SPLICE experiment. Each is trained when it is first asked for, and at most once."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from jasr import InputError
from jasr.alignment import Aligner, posteriors_of
from jasr.data import FeatureSet, Noise
from jasr.decoding import Hypothesis
from jasr.frontend import Analysis
from jasr.methods import splice
from jasr.methods.mpe import Settings
from jasr.methods.splice import Bank, BankSettings, with_bank
from jasr.models import Model
from jasr.runs import Experiment
from jasr.training import Trainer


class Systems:
    def __init__(self, model: Model, experiment: Experiment, noises: list[Noise], inputs: Callable) -> None:
        self.model, self.noises, self._inputs = model, noises, inputs
        self._config, self._workdir = experiment.config, experiment.workdir
        self._train = experiment.data.train + experiment.data.held_out
        self._test = experiment.sets["test"].cepstra
        self._options, self._pause = model.front_end.analysis.options, model.front_end.analysis.pause
        self.seen = noises[: self._config.paper.seen_noises]
        self.bank_settings = BankSettings(**self._config.splice.bank)
        # Every cepstrum is kept, for spectral subtraction; the model's own are the first of them.
        self._whole_options = dataclasses.replace(self._options, cepstra=self._options.mel_bins)
        self._whole, self.stored = functools.cache(self._compute_whole), functools.cache(self._store)
        self.bank, self._fcdcn = functools.cache(self._train_bank), functools.lru_cache(1)(self._train_fcdcn)

    def _compute_whole(self, noise: Noise) -> FeatureSet:
        clean = self._test if noise.for_test else self._train
        return splice.with_noise(clean, noise, Analysis("mfcc", self._whole_options, pause=self._pause))

    def _truncated(self, whole: FeatureSet) -> FeatureSet:
        return whole.with_frames([frames[:, : self._options.cepstra] for frames in whole.frames])

    def train(self, noise: Noise) -> FeatureSet:
        return self._truncated(self._whole(noise))

    def test(self, noise: Noise) -> FeatureSet:
        return self.train(noise._replace(for_test=True))

    def bank_of(self, noises: Sequence[Noise], settings: BankSettings) -> Bank:
        pairs = {noise.name: (self.train(noise), self._train) for noise in noises}
        return splice.train_bank(pairs, self._train, settings)

    def _train_bank(self, affine: bool) -> Bank:
        settings = self.bank_settings
        return self.bank_of(self.noises, settings._replace(affine=affine or settings.affine))

    def _enhanced(self, noise: Noise, affine: bool = False) -> FeatureSet:
        """In its own environment, which is taken as known."""
        environment = 1 + self.noises.index(noise._replace(for_test=False))
        return self.bank(affine).enhanced(self.train(noise), environment)

    @functools.cached_property
    def _alignments(self) -> list[Hypothesis]:
        paths = Aligner().align(self.model, self.model.front_end.features(self._train))
        if lost := [utterance.id for utterance, path in zip(self._train.utterances, paths) if not path]:
            raise InputError(f"{lost[0]} cannot be aligned. Cut it into segments, or leave it out.")
        return [path for path in paths if path]

    def _trainer(self, name: str) -> Trainer:
        record = functools.partial(self._workdir.record, name)
        return Trainer(self._config.tri, record=record, seed=self._config.seed)

    def _retrained(self, name: str, copies: Sequence[FeatureSet]) -> Model:
        features = list(map(self.model.front_end.features, copies))
        posteriors = list(map(posteriors_of, self._alignments))
        return splice.retrained(self.model, features, [posteriors] * len(copies), self._trainer(name))

    def _noise_adapted(self, name: str, noises: Sequence[Noise], affine: bool = False) -> Model:
        model = self._retrained(name, [self._enhanced(noise, affine) for noise in noises])
        return with_bank(model, self.bank(affine).only([noise.name for noise in noises]))

    def _clustered(self, name: str) -> Model:
        copies = [self.model.front_end.features(self._enhanced(noise)) for noise in self.seen]
        posteriors, instances = [*map(posteriors_of, self._alignments)], self._config.paper.instances
        model = splice.clustered(self.model, copies, posteriors, self._trainer(name), instances)
        return with_bank(model, self.bank(False).only([noise.name for noise in self.seen]))

    def _joint(self, name: str) -> Model:
        """On `joint_copies` of each utterance, in noises that take turns."""
        count, copies = len(self._train), min(self._config.paper.joint_copies, len(self.noises))
        chosen = np.concatenate([np.arange(count) * copies + at for at in range(copies)]) % len(self.noises)
        in_every_noise = sum(map(self.train, self.noises), FeatureSet([], []))
        noisy = in_every_noise.take(chosen * count + np.tile(np.arange(count), copies))
        start, settings = self.stored("nat_splice_affine"), Settings(**self._config.paper.joint)
        alignments, record = self._alignments * copies, self._trainer(name).record
        return splice.train_jointly(start, noisy, chosen + 1, alignments, settings, record)

    def _store(self, name: str) -> Model:
        """The systems that serve every noise with one model are kept in the workdir, ready for `jasr decode`."""
        trainers: dict[str, Callable[[], Model]] = {
            "splice_test_only": lambda: with_bank(self.model, self.bank(False)),
            "splice_affine_test_only": lambda: with_bank(self.model, self.bank(True)),
            "multi_style": lambda: self._retrained(name, list(map(self.train, self.noises))),
            "nat_splice": lambda: self._noise_adapted(name, self.noises),
            "nat_splice_affine": lambda: self._noise_adapted(name, self.noises, affine=True),
            "cross_task_nat": lambda: self._noise_adapted(name, self.seen),
            "cross_task_cluster": lambda: self._clustered(name),
            "joint": lambda: self._joint(name),
        }
        return self._workdir.model(name, self._inputs(name), trainers[name])

    def _train_fcdcn(self, noise: Noise) -> Callable[[FeatureSet], FeatureSet]:
        return splice.train_fcdcn(self.train(noise), self._train, self._options.mel_bins, self.bank_settings)

    def _subtracted(self, noise: Noise) -> FeatureSet:
        return self._truncated(splice.SpectralSubtraction(self._whole_options).apply(self._whole(noise)))

    def prepared(self, system: str, noise: Noise) -> tuple[Model, FeatureSet]:
        """A model, and the test set's raw cepstra as that model should get them."""

        def fcdcn(side: Noise) -> FeatureSet:
            return self._fcdcn(noise)(self.train(side))

        heard = noise._replace(for_test=True)
        test_only = dict(mismatched=self.train, subtraction_test_only=self._subtracted, fcdcn_test_only=fcdcn)
        if system in test_only:
            return self.model, test_only[system](heard)
        both: dict[str, Callable] = dict(matched=self.train, splice_splice=self._enhanced)
        both |= dict(subtraction_subtraction=self._subtracted, fcdcn_fcdcn=fcdcn)
        if system in both:
            return self._retrained(f"{system}.{noise.name}", [both[system](noise)]), both[system](heard)
        return self.stored(system), self.test(noise)
