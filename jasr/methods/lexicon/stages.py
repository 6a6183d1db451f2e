"""Baseforms and models, optimised in turn (Holter and Svendsen, section 3); or baseforms alone, for a trained model."""

import sys
from collections.abc import Sequence
from typing import Any

from jasr.alignment import Aligner, posteriors_of
from jasr.alignment.corpus import read_transcribed
from jasr.data import FeatureSet, Utterance
from jasr.decoding import Hypothesis
from jasr.errors import InputError
from jasr.methods.lexicon.acoustic_units import imagined_tokens, initial_units
from jasr.methods.lexicon.baseform_search import SEARCHES, Settings
from jasr.methods.lexicon.tokens import word_tokens
from jasr.methods.lexicon.update import Change, propose, total_score, update_lexicon
from jasr.models import Model
from jasr.models.model import phone_bigram
from jasr.runtime import hosts, listing, log, register, warn
from jasr.training import EmStage, Trainer, Training, TrainingData, one_of
from jasr.training.rules import FRACTION, check_fields
from jasr.training.stages import em_rules
from jasr.training.tuning import held_out_errors

_EM_FIELDS = ("method", "variance_floor", "variance_smoothing", "tuning_frames", "held_out_joins")


@register("lexicon")
class LearnedLexicon(EmStage):
    defaults = {name: EmStage.defaults[name] for name in _EM_FIELDS}
    defaults |= dict(Settings()._asdict(), iterations=3, rounds=3)
    rules, rank, untuned_joins = em_rules(defaults, "rounds", "nbest", "variants"), 10, None
    rules |= {"search": one_of(SEARCHES), "short_tokens": FRACTION}
    shares_hosts, _keeps_dictionary = True, False

    @property
    def search_settings(self) -> Settings:
        settings = Settings(*(self.settings[name] for name in Settings._fields))
        return settings._replace(min_tokens=sys.maxsize) if self._keeps_dictionary else settings

    def rounds(self, model: Model, cepstra: FeatureSet, trainer: Trainer, first: int, last: int) -> Training:
        """Round r re-estimates the HMMs (recorded as r - 0.5), and then the baseforms. Round 1 skips the HMMs."""
        settings, aligner = self.settings, self.aligner
        speech, paths = aligner.aligned(model, model.front_end.features(cepstra))
        steps = [(range(settings.iterations), trainer.realign)] if settings.method == "baum_welch" else []

        def reached(stop: float, model: Model, paths: list[Hypothesis]) -> Training:
            frames = sum(hosts.gather(int(speech.offsets[-1])))
            total = total_score(paths)
            trainer.record(round=stop, frames=frames, path_log_likelihood=total / frames)
            self.observe(stop, model)
            return Training(model, speech, list(map(posteriors_of, paths)))

        training = reached(max(0.5, first - 1), model, paths)
        for number in range(first, last + 1):
            if number > 1:
                model = trainer.iterate(training, settings.iterations, steps).model
                speech, paths = aligner.aligned(model, speech)
                reached(number - 0.5, model, paths)
            update, paths = update_lexicon(
                model, speech, paths, aligner, self.search_settings, corpus=cepstra
            )
            changed, searched = len(update.changes), update.searched
            trainer.record(round=number, changed=changed, searched=searched, fell_back=len(update.fell_back))
            if searched:
                log.info(f"round {number}: {changed} of {searched} entries changed")
            training = reached(number, update.applied_to(model), paths)
        phone_lm = phone_bigram(cepstra.utterances, training.model.lexicon, model.phones)
        return training._replace(model=training.model.replace(phone_lm=phone_lm))

    def train(self, model: Model, data: TrainingData) -> Training:
        """Learns entries, and keeps them unless as many rounds with the dictionary give fewer held-out errors."""
        learned = self.rounds(model, data.train, self.trainer, 1, self.settings.rounds)
        if learned.model.lexicon == model.lexicon or not (data.held_out and self.settings.tuning_frames):
            return learned
        control = type(self)(self.config, aligner=self.aligner)
        control._keeps_dictionary = True
        kept = control.rounds(model, data.train, control.trainer, 1, self.settings.rounds)
        after, before = (held_out_errors(training.model, data, self).errors for training in (learned, kept))
        self.record(held_out_errors=after, held_out_errors_with_dictionary=before)
        self._keeps_dictionary = after > before
        verdict = "the dictionary is kept" if self._keeps_dictionary else "they are kept"
        log.info(
            f"Held-out speech has {after} errors with the learned entries and {before} without, so {verdict}."
        )
        return kept if self._keeps_dictionary else learned

    def fold_in(self, training: Training, data: TrainingData, trainer: Trainer) -> Model:
        """One more round, so that the held-out tokens count towards the baseforms too."""
        if len(data.everything) == len(data.train):
            return super().fold_in(training, data, trainer)
        extra = self.settings.rounds + 1
        return self.rounds(training.model, data.everything, trainer, extra, extra).model


@register("subwords")
class AcousticUnits(LearnedLexicon):
    """Learns acoustic units and a lexicon in those units (Holter and Svendsen, section 2).

    The previous model supplies only word boundaries, and synthetic tokens of the words that nobody says.
    """

    defaults = LearnedLexicon.defaults | dict(rounds=6, min_tokens=1, search="emcm", size=128, rate=16.0)
    defaults |= dict(min_ms=20.0, lpc_order=14, components=8, gaussians=12_000, frames_per_gaussian=50.0)
    rules = em_rules(defaults, "size", "rate", "lpc_order") | LearnedLexicon.rules
    rank = 20

    def check(self) -> None:
        if self.is_used and ("lexicon" in self.config.stages or "phone" in self.config.units):
            raise InputError(
                "the stage subwords learns its own units and their lexicon. "
                "Take lexicon out of config.stages, and phone out of config.units."
            )

    def train(self, model: Model, data: TrainingData) -> Training:
        speech, paths = self.aligner.aligned(model, model.front_end.features(data.train))
        units = initial_units(model, speech, paths, self.trainer, data.train)
        tokens = word_tokens(model, speech, paths, data.train)
        unsaid = [word for word in model.lexicon if word not in tokens]
        tokens |= imagined_tokens(model, unsaid, data.train.utterances[0])
        model = propose(units, tokens, self.search_settings).applied_to(units)
        return self.rounds(model, data.train, self.trainer, 2, self.settings.rounds)


def learn_entries(
    model: Model, corpus: Sequence[Utterance], *, rounds: int = 3, **settings: Any
) -> dict[str, Change]:
    """Learns pronunciations from transcribed speech (Holter and Svendsen, 1997), without changing the HMMs.

    Args:
        model: A trained model.
        corpus: Transcribed utterances, which may contain words that the lexicon lacks.
        rounds: The largest number of rounds of updating the lexicon.
        **settings: The fields of `config.lexicon` that set the search, such as `min_tokens`, `variants` and `search`.

    Returns:
        A mapping from each word whose entry was changed or added to its `Change`. Gains are summed over the rounds.
    """
    if unknown := settings.keys() - set(Settings._fields):
        raise InputError(f"there is no setting {min(unknown)}. Choose from {', '.join(Settings._fields)}.")
    check_fields(settings | {"rounds": rounds}, LearnedLexicon.rules, "lexicon.")
    if model.tree.one_frame:
        problem = "learning gives each phone two or more of a network's rows of scores, so it may miss phones"
        warn(f"{problem}. Learn with the model of an earlier stage.")
    aligner = Aligner()
    changes = dict[str, Change]()
    original = model.lexicon
    chosen = Settings(**settings)
    cepstra = read_transcribed(model, corpus, "learn")
    speech, model = model.features(cepstra, aligner.align), model.plain()
    said = {word for utterance in speech.utterances for word in utterance.words or ()}
    speech, paths = aligner.aligned(model, speech)
    for _ in range(rounds):
        young = changes.keys() - original.keys()
        update, paths = update_lexicon(model, speech, paths, aligner, chosen, young, cepstra)
        if not update.changes:
            break
        for word, change in update.changes.items():
            gain = (change.gain or 0) + (changes[word].gain or 0 if word in changes else 0)
            changes[word] = change._replace(gain=gain if word in original else None)
        model = update.applied_to(model)
    if missing := sorted(said - model.lexicon.keys()):
        log.warning(f"no token of {listing(missing)} could be used. Record each alone, or in a short phrase.")
    return {word: change for word, change in changes.items() if change.entries != original.get(word)}
