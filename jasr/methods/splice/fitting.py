"""Giving a trained model a bank of environments."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from jasr.alignment import Aligner
from jasr.alignment.corpus import read_transcribed
from jasr.data import FeatureSet, Noise, Utterance
from jasr.data.noise import noise_files
from jasr.errors import InputError
from jasr.frontend import PhoneTransform, read_cepstra
from jasr.methods.splice.bank import CLEAN, Bank, BankSettings, Pair, train_bank, with_bank
from jasr.methods.splice.noise_training import renamed, retrained, with_noise
from jasr.models import GaussianScorer, Model
from jasr.runtime import listing, log
from jasr.training import EmStage, Trainer


def _paired(noisy: FeatureSet, clean: FeatureSet, name: str) -> Pair:
    """Pairs one environment's recordings with the clean recordings that have the same ids."""
    places = {utterance.id: index for index, utterance in enumerate(clean.utterances)}
    unpaired = [utterance.id for utterance in noisy.utterances if utterance.id not in places]
    if len(unpaired) == len(noisy):
        raise InputError(f"{name} has none of the clean recordings' ids. Give both of a pair the same id.")
    if unpaired:
        log.warning(f"skipped {listing(unpaired)} of {name}: there is no clean recording with that id.")
    noisy = noisy.among(clean)
    partners = clean.take(places[utterance.id] for utterance in noisy.utterances)
    sides = zip(noisy.utterances, partners.utterances, noisy.lengths, partners.lengths)
    for one, other, frames, wanted in sides:
        if frames != wanted:
            raise InputError(
                f"the pair {one.id} differs in length: {one.audio} has {frames} frames, "
                f"and {other.audio} has {wanted}. Trim both to the same stretch of time."
            )
    return renamed(noisy, [name] * len(noisy)), partners


def _noise_adapted(model: Model, bank: Bank, pairs: Sequence[Pair]) -> Model:
    """Retrains the Gaussians on the enhanced speech of every environment. The first pair is the clean speech.

    A bank that blends is meant for unseen noises, so each training noise is enhanced as if the bank lacked it.
    """
    plain, clean = model.front_end.without(Bank), pairs[0][0]
    ids = [utterance.id for utterance in clean.utterances]
    aligned = dict(zip(ids, Aligner().posteriors(model, plain.features(clean))))

    def enhanced(index: int, noisy: FeatureSet) -> FeatureSet:
        return (
            bank.as_unseen(noisy, bank.names[index]) if bank.settings.blend else bank.enhanced(noisy, index)
        )

    copies = [plain.features(enhanced(index, noisy)) for index, (noisy, _) in enumerate(pairs)]
    sizes = {"components": model.gmm.weights.shape[1], "gaussians": int(np.count_nonzero(model.gmm.weights))}
    posteriors = [[aligned[utterance.id] for utterance in partners.utterances] for _, partners in pairs]
    return retrained(model, copies, posteriors, Trainer(ConfigDict(EmStage.defaults | sizes)))


def add_bank(
    model: Model,
    corpus: Sequence[Utterance],
    *,
    noises: str | os.PathLike[str] | None = None,
    snrs: Sequence[float] = (10.0,),
    recorded: Sequence[tuple[str, Sequence[Utterance]]] = (),
    settings: BankSettings = BankSettings(),  # noqa: B008
    retrain: bool = False,
) -> Model:
    """Gives a trained model a SPLICE bank, so that the model detects noise and removes it.

    At least one of `noises` and `recorded` is needed.

    Args:
        model: A trained model.
        corpus: Clean speech to learn the bank from.
        noises: A folder of noise recordings. Each recording, mixed into the corpus at each of `snrs`, is an
            environment.
        snrs: The signal-to-noise ratios to mix at, in dB.
        recorded: Further environments, as pairs `(name, utterances)`. Each utterance was recorded at the same time as
            the clean utterance with the same id.
        settings: How to train and apply the bank.
        retrain: Whether to retrain the Gaussians on the enhanced speech. This needs transcripts, and a
            speaker-independent model with a plain `GaussianScorer`.

    Returns:
        The model, with the bank first in its front end.
    """
    if not noises and not recorded:
        raise InputError("give --noise=FOLDER to mix in, or --noisy=DATADIR that pairs with --data.")
    analysis, links = model.front_end.analysis, model.front_end.transforms
    # Cut no pauses from recorded pairs: the two sides would lose different frames.
    analysis = analysis.uncut if recorded else analysis
    is_adapted = any(isinstance(link, PhoneTransform) or link.unadapted_scorer() for link in links)
    if retrain and (is_adapted or type(model.scorer) is not GaussianScorer):
        raise InputError("--retrain needs a plain, speaker-independent model. Give tri or lda_mllt, say.")
    mixed = [Noise(path, snr) for path in (noise_files(Path(noises)) if noises else ()) for snr in snrs]
    names = [noise.name for noise in mixed] + [name for name, _ in recorded]
    if len({CLEAN, *names}) <= len(names):
        raise InputError(f"environments need distinct names, and not {CLEAN}: {listing(names)}. Rename one.")
    clean = (
        read_transcribed(model, corpus, "garbage", analysis) if retrain else read_cepstra(corpus, analysis)
    )
    pairs = [_paired(read_cepstra(utterances, analysis), clean, name) for name, utterances in recorded]
    pairs = [(with_noise(clean, noise, analysis), clean) for noise in mixed] + pairs
    bank = train_bank(dict(zip(names, pairs)), clean, settings)
    model = with_bank(model, bank)
    log.info(f"Learned the environments {listing(bank.names, 30)}")
    return _noise_adapted(model, bank, [(clean, clean), *pairs]) if retrain else model
