"""`jasr splice`: giving a stored model a bank of environments."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jasr.alignment.aligner import Aligner
from jasr.commands.align import read_transcribed
from jasr.data.corpora.layouts import read_corpus
from jasr.data.feature_set import FeatureSet
from jasr.data.noise import Noise, noise_files
from jasr.errors import InputError
from jasr.files.reading import PLAIN, Reading
from jasr.frontend.cepstra import read_cepstra
from jasr.methods.splice.bank import CLEAN, BankSettings, train_bank
from jasr.methods.splice.noise_training import retrained, with_bank, with_noise
from jasr.models.model import Model, save_model
from jasr.runs.config import default_config
from jasr.runs.stored_models import open_model, refuse_overwriting
from jasr.runtime.console import listing, log
from jasr.training.trainer import Trainer


def _paired(model: Model, clean: FeatureSet, source: Path, reading: Reading) -> tuple[FeatureSet, FeatureSet]:
    """The recordings of `source`, and the clean ones of the same ids."""
    noisy = read_cepstra(read_corpus(source, reading), model.front_end.analysis, source)
    places = {utterance.id: index for index, utterance in enumerate(clean.utterances)}
    unpaired = [utterance.id for utterance in noisy.utterances if utterance.id not in places]
    if len(unpaired) == len(noisy):
        raise InputError(
            f"{source} has none of the clean recordings' ids. Give both sides of a pair the same id."
        )
    if unpaired:
        log.warning(f"skipped {listing(unpaired)} of {source}: there is no clean recording with that id.")
    noisy = noisy.where(lambda utterance: utterance.id in places)
    partners = clean.take(places[utterance.id] for utterance in noisy.utterances)
    for one, other, frames, wanted in zip(
        noisy.utterances, partners.utterances, noisy.lengths, partners.lengths
    ):
        if frames != wanted:
            raise InputError(
                f"the pair {one.id} differs in length: {one.audio} has {frames} frames, "
                f"and {other.audio} has {wanted}. Trim both to the same stretch of time."
            )
    # As other speakers, so that copies are never normalised together.
    renamed = [
        dataclasses.replace(own, id=f"{own.id}@{source.name}", speaker=f"{own.speaker}@{source.name}")
        for own in noisy.utterances
    ]
    return FeatureSet(renamed, noisy.frames), partners


def _noise_adapted(model: Model, clean: FeatureSet, pairs: Sequence[tuple[FeatureSet, FeatureSet]]) -> Model:
    """Noise-adaptive training: Gaussians for the enhanced speech of every environment, and for the clean."""
    aligner, bank, plain = Aligner(), model.front_end.bank, dataclasses.replace(model.front_end, bank=None)
    assert bank
    aligned = dict(
        zip((own.id for own in clean.utterances), aligner.occupancies(model, plain.features(clean)))
    )
    pairs = [(clean, clean), *pairs]
    copies = [
        plain.features(bank.enhanced(noisy, np.full(len(noisy), index)))
        for index, (noisy, _) in enumerate(pairs)
    ]
    settings = default_config().tri
    settings.update(components=model.gmm.weights.shape[1], gaussians=int(np.count_nonzero(model.gmm.weights)))
    occupancies = [[aligned[own.id] for own in partners.utterances] for _, partners in pairs]
    return retrained(model, copies, occupancies, Trainer(settings, aligner, lambda **_: None))


def run_splice(
    model_path: Path,
    data: Path,
    noise: Path | None,
    snrs: Sequence[float],
    noisy: Sequence[Path],
    output: Path,
    settings: BankSettings,
    retrain: bool,
    reading: Reading = PLAIN,
) -> None:
    if not noise and not noisy:
        raise InputError(
            "give --noise=FOLDER to mix in, or --noisy=DATADIR with recordings that pair with --data."
        )
    refuse_overwriting(model_path, output)
    model, utterances = open_model(model_path), read_corpus(data, reading)
    if retrain and (
        model.speaker_adaptation or model.warp or model.prediction or model.instances is not None
    ):
        raise InputError(
            "--retrain needs a plain, speaker-independent model. Give a stage such as tri or lda_mllt."
        )
    noises = [Noise(path, snr) for path in (noise_files(noise) if noise else ()) for snr in snrs]
    names = [*(own.name for own in noises), *(source.resolve().name for source in noisy)]
    if len({CLEAN, *names}) <= len(names):
        raise InputError(
            f"environments need distinct names other than {CLEAN}, not {listing(names)}. Rename a folder."
        )
    analysis = model.front_end.analysis
    clean = (
        read_transcribed(model, utterances, data, "garbage")
        if retrain
        else read_cepstra(utterances, analysis, data)
    )
    recorded = [_paired(model, clean, source.resolve(), reading) for source in noisy]
    pairs = [*((with_noise(clean, own, analysis), clean) for own in noises), *recorded]
    bank = train_bank(dict(zip(names, pairs)), clean, settings)
    model = with_bank(model, bank)
    save_model(_noise_adapted(model, clean, pairs) if retrain else model, output)
    log.info(f"Learned the environments {listing(bank.names, 30)}: see {output}")
