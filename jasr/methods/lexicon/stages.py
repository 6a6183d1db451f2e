"""The stages `lexicon` and `subwords`: baseforms and models, optimised in turn (Holter and Svendsen, section 3)."""

import dataclasses

from ml_collections import ConfigDict

from jasr.alignment.aligner import occupancy_of
from jasr.data.feature_set import FeatureSet
from jasr.files.records import record_of
from jasr.graphs.hypothesis import Hypothesis
from jasr.methods.lexicon.acoustic_units import imagined_tokens, initial_units
from jasr.methods.lexicon.baseform_search import SearchSettings
from jasr.methods.lexicon.update import Settings, Update, propose, update_lexicon, word_tokens
from jasr.models.model import Model, phone_bigram
from jasr.runs.reading import Task
from jasr.runtime.console import listing, log
from jasr.training.trainer import Trainer, Training


def _settings(section: ConfigDict) -> tuple[Settings, SearchSettings]:
    return record_of(Settings, section), record_of(SearchSettings, section)


def report_fallback(update: Update) -> None:
    if update.fell_back:
        log.info(
            f"The exact search outgrew its memory for {len(update.fell_back)} of {update.searched} words, "
            f"which fell back to EMCM: {listing(update.fell_back, 5)}"
        )


def _rounds(model: Model, speech: FeatureSet, trainer: Trainer, numbers: range) -> Training:
    """Round r re-estimates the HMMs, to reach r - 0.5, and then the baseforms. The first has its HMMs already."""
    settings, aligner = trainer.settings, trainer.aligner
    speech, alignments = aligner.aligned(model, speech)
    realignment = [(range(settings.iterations), trainer.realign)] if settings.method == "baum_welch" else []

    def reached(stop: float, model: Model, alignments: list[Hypothesis]) -> Training:
        frames = int(speech.offsets[-1])
        trainer.record(
            round=stop, frames=frames, path_log_likelihood=sum(own.score for own in alignments) / frames
        )
        trainer.observe(stop, model)
        return Training(model, speech, [occupancy_of(own) for own in alignments])

    training = reached(max(0.5, numbers.start - 1), model, alignments)
    for number in numbers:
        if number > 1:
            model = trainer.iterate(training, settings.iterations, realignment).model
            speech, alignments = aligner.aligned(model, speech)
            reached(number - 0.5, model, alignments)
        update, alignments = update_lexicon(model, speech, alignments, aligner, *_settings(settings))
        trainer.record(
            round=number,
            changed=len(update.changes),
            searched=update.searched,
            fell_back=len(update.fell_back),
        )
        log.info(f"round {number}: {len(update.changes)} of {update.searched} entries changed")
        report_fallback(update)
        training = reached(number, update.applied_to(model), alignments)
    return training


def _optimized(model: Model, task: Task, trainer: Trainer, first_round: int) -> Training:
    rounds = trainer.settings.rounds

    def finished(model: Model, cepstra: FeatureSet, numbers: range, trainer: Trainer) -> Training:
        training = _rounds(model, model.front_end.features(cepstra), trainer, numbers)
        model = dataclasses.replace(
            training.model, phone_lm=phone_bigram(cepstra.utterances, training.model.lexicon, model.phones)
        )
        return dataclasses.replace(training, model=model)

    def fold_in(tuned: Model, trainer: Trainer) -> Model:
        """One more round, so that the held-out tokens count towards the baseforms too."""
        return finished(
            tuned, task.train + task.held_out_to_train_on, range(rounds + 1, rounds + 2), trainer
        ).model

    return dataclasses.replace(
        finished(model, task.train, range(first_round, rounds + 1), trainer), fold_in=fold_in
    )


def learned_lexicon(model: Model, task: Task, trainer: Trainer) -> Training:
    return _optimized(model, task, trainer, 1)


def acoustic_units(model: Model, task: Task, trainer: Trainer) -> Training:
    """Section 2. Of the model before, only its word boundaries are kept, and its idea of the words that nobody says."""
    speech, alignments = trainer.aligner.aligned(model, model.front_end.features(task.train))
    units = initial_units(model, speech, alignments, trainer)
    tokens = word_tokens(model, speech, alignments)
    tokens |= imagined_tokens(
        model, [word for word in model.lexicon if word not in tokens], speech.utterances[0]
    )
    update = propose(units, tokens, *_settings(trainer.settings))
    report_fallback(update)
    return _optimized(update.applied_to(units), task, trainer, 2)
