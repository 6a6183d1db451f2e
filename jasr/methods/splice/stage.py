"""The stage `splice`: a bank of environments, and Gaussians for the speech that it has cleaned."""

import dataclasses
import math
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from jasr.data import FeatureSet, Noise
from jasr.data.catalog import locate
from jasr.data.digests import digest, noise_identity
from jasr.data.noise import noise_files
from jasr.data.utterance import without_noise_suffix
from jasr.errors import InputError
from jasr.frontend import Analysis
from jasr.methods.splice.bank import BankSettings, train_bank, with_bank
from jasr.methods.splice.noise_training import flat_again, with_noise
from jasr.models import Model
from jasr.runtime import register
from jasr.splice.corrections import RULES
from jasr.training import EmStage, Rule, TestSet, Training, TrainingData, one_of
from jasr.training.stages import em_rules


def noises_of(config: ConfigDict, folder: str = "") -> list[Noise]:
    """Lists the noises of a config: each file of a folder, at each of `config.splice.snrs`.

    Args:
        config: The config.
        folder: The folder of noise recordings. By default, `config.splice.noises`.
    """
    given = Path(name := folder or config.splice.noises).expanduser()
    files = noise_files(given if given.is_absolute() or given.is_dir() else locate(name))
    return [Noise(path, snr, seed=config.seed) for snr in config.splice.snrs for path in files]


def _in_turn(speech: FeatureSet, noises: list[Noise], analysis: Analysis, first: int) -> FeatureSet:
    """Mixes in one noise per speaker, by turns, so a speaker's normalisation and transform fit all their speech."""
    turns = {speaker: turn % len(noises) for turn, speaker in enumerate(speech.by_speaker(), first)}
    return with_noise(speech, [noises[turns[utterance.speaker]] for utterance in speech.utterances], analysis)


def _are_levels(levels: tuple[float, ...]) -> bool:
    return 0 < len({*levels}) == len(levels) and all(map(math.isfinite, levels))


@register("splice")
class Splice(EmStage):
    """The stage `splice`: noise-adaptive training with SPLICE (Deng et al., 2001).

    The stage trains a `Bank`, and then new Gaussians on the enhanced speech. A noisy copy of an utterance starts with
    the alignment of its clean original.
    """

    defaults = EmStage.defaults | dict(noises="", snrs=(10.0, 20.0), copies=1, frames=100_000, realign=(12,))
    defaults["bank"], rank, needs_audio = BankSettings()._asdict(), 40, True
    rules = em_rules(defaults, "copies", "bank.components")
    rules |= {"bank.rule": one_of(RULES), "snrs": Rule(_are_levels, "of distinct levels in dB")}
    shares_hosts = True

    def check(self) -> None:
        """Raises `InputError` if `noises` is missing, or is set without the stage, or the bank's settings conflict."""
        if self.is_used and not self.settings.noises:
            raise InputError("the stage splice needs noises to learn. Give --config.splice.noises=FOLDER.")
        if self.settings.bank.blend and self.settings.bank.smoothing:
            raise InputError(
                "config.splice.bank cannot both blend and follow noises. Set blend or smoothing to 0."
            )
        if self.settings.noises and not self.is_used and "recipe" not in self.config:
            raise InputError(
                "config.splice.noises is for the stage splice. Add that to config.stages, or give no noises."
            )

    def inputs(self, data: TrainingData) -> dict[str, Any]:
        """Returns a digest of the noises, so that the stage is retrained when they change."""
        return {"the noises": digest(list(map(noise_identity, noises_of(self.config))))}

    def prepare(self, data: TrainingData) -> TrainingData:
        """Adds noisy copies of the training and held-out speech, for this stage and all later ones."""
        noises, analysis = noises_of(self.config), data.front_end.analysis
        copies = min(self.settings.copies, len(noises))

        def with_copies(speech: FeatureSet) -> FeatureSet:
            firsts = (copy * len(noises) // copies for copy in range(copies))
            return sum((_in_turn(speech, noises, analysis, first) for first in firsts), speech)

        return dataclasses.replace(data, train=with_copies(data.train), held_out=with_copies(data.held_out))

    def test_sets(self, test: TestSet, data: TrainingData) -> dict[str, TestSet]:
        """Returns the set `"noisy"`: the test set, mixed with stretches of the noises that training never hears."""
        noises, speakers = noises_of(self.config), len(test.cepstra.by_speaker())
        # Pick evenly spaced noises, so that all SNRs are covered even with more noises than speakers.
        noises = [noises[at * len(noises) // speakers]._replace(for_test=True) for at in range(speakers)]
        noisy = _in_turn(test.cepstra, noises, data.front_end.analysis, 0)
        pairs = zip(test.cepstra.utterances, noisy.utterances)
        utterances = [dataclasses.replace(clean, noise=copy.noise) for clean, copy in pairs]
        return {"noisy": TestSet(FeatureSet(utterances, noisy.frames), test.references)}

    def train(self, model: Model, data: TrainingData) -> Training:
        """Trains the bank on stereo data, and then new Gaussians on the enhanced clean and noisy speech."""
        settings, clean = self.settings, data.train.where(lambda utterance: not utterance.noise)
        stereo, analysis = clean.sample(settings.frames, self.config.seed), model.front_end.analysis
        noises = noises_of(self.config)
        pairs = {noise.name: (with_noise(stereo, noise, analysis), stereo) for noise in noises}
        ids = [utterance.id for utterance in clean.local.utterances]
        aligned = dict(zip(ids, self.aligner.posteriors(model, model.front_end.features(clean))))
        model = with_bank(model, train_bank(pairs, stereo, BankSettings(**settings.bank)))
        speech = model.front_end.features(data.train)
        posteriors = [
            aligned[without_noise_suffix(utterance.id, utterance)] for utterance in speech.utterances
        ]
        return self.trainer.run(Training(flat_again(model, speech, settings.components), speech, posteriors))
