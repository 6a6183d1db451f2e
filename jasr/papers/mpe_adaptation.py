"""Figures 1, 3 and 4 of Chen, Lee and Jang: phone errors against the amount of supervised adaptation data."""

import collections
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from ml_collections import ConfigDict

from jasr.alignment.aligner import Aligner
from jasr.data.feature_set import FeatureSet
from jasr.decoding.search import decode, transcripts_of
from jasr.errors import InputError
from jasr.files.text import read_table
from jasr.gmm import Gmm
from jasr.methods.adaptation import METHODS, Adapter
from jasr.methods.mpe.trainer import Settings
from jasr.models.model import Model
from jasr.runs.config_checks import check_config, refuse_stages
from jasr.runs.corpus_list import data_path, reading_for
from jasr.runs.digests import speech_digests
from jasr.runs.evaluation import hypotheses_name, phone_references, scored
from jasr.runs.experiment import Experiment
from jasr.runs.pipeline import config_inputs
from jasr.runs.reading import read_task
from jasr.runs.results import results_table
from jasr.runs.workdir import Inputs, Trained, Transcripts, Workdir
from jasr.runtime.console import Table, log, progress
from jasr.scoring.error_rate import ErrorCounts
from jasr.training.speaker_features import unadapted_features

_HYBRID, _MPE, _RTMPE = "mllr+map", "mllr+map+mpe", "mllr+map+rtmpe"
_VERSUS = {_HYBRID: "si", _MPE: _HYBRID, _RTMPE: _HYBRID}
_PHONES_SHOWN = 8


class _Fold(NamedTuple):
    """A speaker-independent model, and the features of speakers that it has not heard."""

    name: str
    model: Model
    inputs: Inputs
    adaptation: FeatureSet
    test: FeatureSet


class _Outcome(NamedTuple):
    """One set's references, and its hypotheses by (system, adaptation utterances)."""

    references: Transcripts
    hypotheses: dict[tuple[str, int], Transcripts]

    def only(self, keys: set[str]) -> "_Outcome":
        return self._replace(
            references={key: phones for key, phones in self.references.items() if key in keys}
        )


def _fold(name: str, trained: Trained, cepstra: FeatureSet, most: int, config: ConfigDict) -> _Fold:
    """Each speaker's utterances in a seeded order: the first `most` adapt, and the next `tested` test."""
    model, tested = trained.model, config.paper.test_utterances
    cepstra = cepstra.where(lambda own: all(word in model.lexicon for word in own.words or ()))
    orders = [
        np.random.default_rng(config.seed).permutation(own).tolist()
        for own in cepstra.by_speaker().values()
        if len(own) > most
    ]
    if not orders:
        raise InputError(f"no speaker of {name} has more than {most} utterances. Adapt on fewer.")
    # Normalised over all of a speaker's speech, which uses no transcript, and alike for every system.
    speech = unadapted_features(model, cepstra)
    adaptation = speech.take(index for order in orders for index in order[:most])
    test = speech.take(index for order in orders for index in order[most : most + tested])
    return _Fold(name, model, {**trained.inputs, **speech_digests(cepstra, "test")}, adaptation, test)


def _left_out_folds(experiment: Experiment) -> Iterator[_Fold]:
    config, own = experiment.config, experiment.config.left_out
    whole = read_task(own)
    everyone = whole.train + whole.held_out
    if len(everyone.by_speaker()) < 2:
        raise InputError(
            "leaving a speaker out needs at least two. Give config.left_out.data.train an utt2spk."
        )
    experiment.report.speakers |= {utterance.id: utterance.speaker for utterance in everyone.utterances}
    originals = everyone.where(lambda utterance: utterance.speed == 1)
    for number, (speaker, indices) in enumerate(originals.by_speaker().items()):
        # Copies at other speeds are named speaker@speed.
        others = everyone.take(
            index
            for index, utterance in enumerate(everyone.utterances)
            if speaker not in (utterance.speaker, utterance.speaker.rpartition("@")[0])
        )
        task, name = whole.resplit(others, own), f"left_out_{number}"
        trained = experiment.train(own, task, {stage: f"{name}.{stage}" for stage in own.stages})
        yield _fold(name, trained, originals.take(indices), max(config.paper.left_out_utterances), config)


def _adapted_gaussians(fold: _Fold, adapter: Adapter, count: int) -> dict[str, dict[str, Gmm]]:
    """By system and speaker. The discriminative systems share their start and their N-best lists."""
    found: dict[str, dict[str, Gmm]] = collections.defaultdict(dict)
    speakers = fold.adaptation.by_speaker()
    for speaker, indices in progress(speakers.items(), f"adapting on {count}", len(speakers)):
        hybrid = adapter.adapt(fold.model, fold.adaptation.take(indices[:count]), METHODS[_HYBRID])
        trainer = adapter.discriminative_trainer(hybrid)
        for system, model in {
            _HYBRID: hybrid.model,
            _MPE: trainer.train(),
            _RTMPE: trainer.train(adapter.tau_by_gaussian),
        }.items():
            found[system][speaker] = model.gmm
    return found


def _outcome(folds: Iterator[_Fold], counts: Sequence[int], config: ConfigDict, workdir: Workdir) -> _Outcome:
    settings, outcome = config.paper, _Outcome({}, collections.defaultdict(dict))
    for fold in folds:
        outcome.references.update(phone_references(fold.model, fold.test))
        adapter = Adapter(
            fold.model,
            settings.map_tau,
            discriminative=Settings(**settings.mpe.to_dict()),
            **settings.dominant.to_dict(),
            aligner=Aligner(),
        )
        adapted = functools.lru_cache(1)(functools.partial(_adapted_gaussians, fold, adapter))

        def recognize(
            system: str, count: int, fold: _Fold = fold, adapted: functools._lru_cache_wrapper = adapted
        ) -> Transcripts:
            by_speaker = adapted(count)[system] if count else None
            return transcripts_of(fold.test, decode(fold.model, fold.test, "phone", by_speaker))

        for system, count in [
            ("si", 0),
            *((system, count) for count in sorted(counts) for system in _VERSUS),
        ]:
            log.info(f"{fold.name}: {system}" + f" on {count} utterances" * bool(count))
            name = hypotheses_name(f"{system}.{count}", fold.name, "phone")
            inputs = {**fold.inputs, **config_inputs(config, "paper")}
            outcome.hypotheses[system, count] |= workdir.transcripts(
                name, inputs, functools.partial(recognize, system, count)
            )
    return outcome


def _by_gender(outcome: _Outcome, config: ConfigDict, speakers: Mapping[str, str]) -> dict[str, _Outcome]:
    path, name = data_path(config.data, "test") / "spk2gender", config.data.corpus or "test"
    if not path.is_file():
        return {name: outcome}
    genders = read_table(path, reading_for(config.data))
    return {
        f"{name}_{group}": outcome.only(keys)
        for letter, group in (("m", "men"), ("f", "women"))
        if (keys := {key for key in outcome.references if genders.get(speakers[key]) == letter})
    }


def _substitutions(counts: ErrorCounts) -> collections.Counter[str]:
    tally = collections.Counter[str]()
    for (said, heard), count in counts.confusions.items():
        if said and heard:
            tally[said] += count
    return tally


def _report(outcomes: Mapping[str, _Outcome], experiment: Experiment) -> None:
    """A set's plain name is its largest amount of adaptation; `name@n` is n utterances."""
    results, by_phone = experiment.results, {}
    with (
        experiment.report.figure("error_rates.png", len(outcomes)) as rates,
        experiment.report.figure("substitutions.png", len(outcomes)) as phones,
    ):
        for (name, outcome), rate_axes, phone_axes in zip(outcomes.items(), rates, phones):
            counts = sorted({count for _, count in outcome.hypotheses if count})
            labels = [*(f"{name}@{count}" for count in counts[:-1]), name]
            for count, label in zip(counts, labels):
                for system in ("si", *_VERSUS):
                    errors = scored(
                        outcome.references, outcome.hypotheses[system, count * (system != "si")], "phone"
                    )
                    results.add(
                        system, label, "phone", errors, _VERSUS.get(system), adaptation_utterances=count
                    )
            for system, marker in zip(("si", *_VERSUS), " os^"):
                rate_axes.plot(
                    counts,
                    [results.counts[system, label, "phone"].rate for label in labels],
                    marker=marker,
                    label=system,
                )
            rate_axes.set(title=name, xlabel="adaptation utterances", ylabel="phone errors, %", xticks=counts)
            tallies = {
                0: _substitutions(results.counts["si", name, "phone"]),
                **{
                    count: _substitutions(results.counts[_HYBRID, label, "phone"])
                    for count, label in zip(counts, labels)
                },
            }
            by_phone[name] = {str(count): dict(tally) for count, tally in tallies.items()}
            worst = [phone for phone, _ in (tallies[0] + tallies[counts[-1]]).most_common(_PHONES_SHOWN)]
            for phone in worst:
                phone_axes.plot(
                    list(tallies), [tally[phone] for tally in tallies.values()], marker=".", label=phone
                )
            phone_axes.set(title=f"{name}, {_HYBRID}", xlabel="adaptation utterances", ylabel="substitutions")
            for axes in (rate_axes, phone_axes) if worst else (rate_axes,):
                axes.legend(fontsize="small", ncols=2)
            rows = [[str(count), *(str(tally[phone]) for phone in worst)] for count, tally in tallies.items()]
            experiment.show(
                Table(f"Figure 1, {name}: substitutions after {_HYBRID}", ["utterances", *worst], rows)
            )
    experiment.save(substitutions=by_phone)
    experiment.show(
        results_table(
            "Figures 3 and 4: phone errors. A set without @n has the most adaptation utterances", results.rows
        )
    )


def check(config: ConfigDict) -> None:
    if min(config.paper.utterances, default=0) < 1 or min(config.paper.left_out_utterances, default=1) < 1:
        raise InputError("config.paper.utterances and left_out_utterances must be counts above 0.")
    if config.paper.mpe.optimizer != "ebw":
        raise InputError(
            "RTMPE sets the I-smoothing of extended Baum-Welch. Keep config.paper.mpe.optimizer=ebw."
        )
    check_config(config.left_out)
    for own in (config, config.left_out):
        refuse_stages(own, "sat")


def reproduce(experiment: Experiment) -> None:
    config, settings, workdir = experiment.config, experiment.config.paper, experiment.workdir
    fold = _fold("test", experiment.train(), experiment.test.cepstra, max(settings.utterances), config)
    outcome = _outcome(iter([fold]), settings.utterances, config, workdir)
    outcomes = _by_gender(outcome, config, experiment.report.speakers)
    if settings.left_out_utterances:
        left_out = _outcome(_left_out_folds(experiment), settings.left_out_utterances, config, workdir)
        outcomes = {config.left_out.data.corpus or "left_out": left_out, **outcomes}
    _report(outcomes, experiment)
