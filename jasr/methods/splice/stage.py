"""The `splice` stage: a bank of environments, and Gaussians for the speech that it has cleaned."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from ml_collections import ConfigDict

from jasr.data.catalog import locate
from jasr.data.feature_set import FeatureSet
from jasr.data.noise import Noise, noise_files
from jasr.frontend.cepstra import Analysis
from jasr.methods.splice.bank import BankSettings, train_bank
from jasr.methods.splice.noise_training import flat_again, mixed, with_bank, with_noise
from jasr.models.model import Model
from jasr.runs.reading import Task, TestSet
from jasr.training.trainer import Trainer, Training


def noises_of(settings: ConfigDict, seed: int) -> list[Noise]:
    """Each file of the config's folder, at each level."""
    given = Path(settings.noises).expanduser()
    files = noise_files(given if given.is_absolute() or given.is_dir() else locate(settings.noises))
    return [Noise(path, snr, seed=seed) for snr in settings.snrs for path in files]


def _in_turn(speech: FeatureSet, noises: Sequence[Noise], analysis: Analysis, first: int) -> FeatureSet:
    """Each speaker stays in one noise, so that their normalisation and their transform suit all their speech."""
    numbers = {speaker: number for number, speaker in enumerate(speech.by_speaker(), first)}
    return mixed(speech, [noises[numbers[own.speaker] % len(noises)] for own in speech.utterances], analysis)


def with_noisy_copies(task: Task, config: ConfigDict) -> Task:
    """What the stages from `splice` on are trained and tuned on."""
    noises, analysis = noises_of(config.splice, config.seed), task.front_end.analysis
    copies = min(config.splice.copies, len(noises))

    def with_copies(speech: FeatureSet) -> FeatureSet:
        firsts = (copy * len(noises) // copies for copy in range(copies))
        return sum((_in_turn(speech, noises, analysis, first) for first in firsts), speech)

    return dataclasses.replace(task, train=with_copies(task.train), held_out=with_copies(task.held_out))


def noisy_test_set(test: TestSet, analysis: Analysis, config: ConfigDict) -> TestSet:
    """In stretches of the noises that training never hears."""
    noises = [noise._replace(for_test=True) for noise in noises_of(config.splice, config.seed)]
    speakers = len(test.cepstra.by_speaker())
    # Spread over all the levels, where there are more noises than speakers.
    noises = [noises[number * len(noises) // speakers] for number in range(speakers)]
    noisy = _in_turn(test.cepstra, noises, analysis, 0)
    utterances = [
        dataclasses.replace(own, noise=copy.noise)
        for own, copy in zip(test.cepstra.utterances, noisy.utterances)
    ]
    return TestSet(FeatureSet(utterances, noisy.frames), test.references)


def noise_adaptive(model: Model, task: Task, trainer: Trainer) -> Training:
    """Deng et al.'s noise-adaptive training. A noisy copy starts with the alignment of its clean original."""
    settings, clean = trainer.settings, task.train.where(lambda own: not own.noise)
    stereo = clean.sample(settings.frames, trainer.seed)
    pairs = {
        noise.name: (with_noise(stereo, noise, model.front_end.analysis), stereo)
        for noise in noises_of(settings, trainer.seed)
    }
    occupancies = trainer.aligner.occupancies(model, model.front_end.features(clean))
    aligned = dict(zip((own.id for own in clean.utterances), occupancies))
    model = with_bank(model, train_bank(pairs, stereo, BankSettings(**settings.bank)))
    speech = model.front_end.features(task.train)
    occupancies = [
        aligned[own.id.removesuffix(f"@{own.noise and own.noise.name}")] for own in speech.utterances
    ]
    return trainer.run(Training(flat_again(model, speech, settings.components), speech, occupancies))
