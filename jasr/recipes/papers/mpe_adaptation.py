"""Figures 1, 3 and 4 of Chen, Lee and Jang: phone errors against the amount of supervised adaptation data."""

import collections
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from ml_collections import ConfigDict

from jasr.errors import InputError
from jasr.files.text import read_table
from jasr.gmm import Gmm
from jasr.recipes.alignment import Aligner
from jasr.recipes.config_checks import check_config, refuse_stages
from jasr.recipes.console import log, print_table, progress
from jasr.recipes.corpus_list import data_path
from jasr.recipes.decoder import decode, transcripts_of
from jasr.recipes.discriminative_training import Settings
from jasr.recipes.evaluation import hypotheses_name, phone_references, scored
from jasr.recipes.model import Model
from jasr.recipes.model_adaptation import METHODS, Adapter
from jasr.recipes.pipeline import config_inputs, stage_inputs, train_stages
from jasr.recipes.plots import figure
from jasr.recipes.results import Results, print_results
from jasr.recipes.speaker_features import unadapted_features
from jasr.recipes.speech import Speech
from jasr.recipes.task import read_task, read_test_set, speech_digests
from jasr.recipes.workdir import RESULTS, Inputs, Transcripts, Workdir
from jasr.scoring.error_rate import aligned_pairs

_HYBRID, _MPE, _RTMPE = "mllr+map", "mllr+map+mpe", "mllr+map+rtmpe"
_VERSUS = {_HYBRID: "si", _MPE: _HYBRID, _RTMPE: _HYBRID}
_PHONES_SHOWN = 8


class _Fold(NamedTuple):
    """A speaker-independent model, and the features of speakers that it has not heard."""

    name: str
    model: Model
    inputs: Inputs
    adaptation: Speech
    test: Speech


class _Outcome(NamedTuple):
    """One set's references, and its hypotheses by (system, adaptation utterances)."""

    references: Transcripts
    hypotheses: dict[tuple[str, int], Transcripts]

    def only(self, keys: set[str]) -> "_Outcome":
        return self._replace(
            references={key: phones for key, phones in self.references.items() if key in keys}
        )


def _fold(
    name: str, model: Model, inputs: Inputs, cepstra: Speech, most: int, tested: int, seed: int
) -> _Fold:
    """Each speaker's utterances in a seeded order: the first `most` adapt, and the next `tested` test."""
    cepstra = cepstra.where(lambda own: all(word in model.lexicon for word in own.words or ()))
    orders = [
        np.random.default_rng(seed).permutation(own).tolist()
        for own in cepstra.by_speaker().values()
        if len(own) > most
    ]
    if not orders:
        raise InputError(f"no speaker of {name} has more than {most} utterances. Adapt on fewer.")
    # Normalised over all of a speaker's speech, which uses no transcript, and alike for every system.
    speech = unadapted_features(model, cepstra)
    adaptation = speech.take(index for order in orders for index in order[:most])
    test = speech.take(index for order in orders for index in order[most : most + tested])
    return _Fold(name, model, {**inputs, **speech_digests(cepstra, "test")}, adaptation, test)


def _test_speaker_folds(config: ConfigDict, workdir: Workdir) -> Iterator[_Fold]:
    task, settings = read_task(config), config.mpe_adaptation
    cepstra = read_test_set(config.data, task).cepstra
    workdir.start(config, task.skipped)
    *_, (stage, model) = train_stages(config, task, workdir)
    yield _fold(
        "test",
        model,
        stage_inputs(config, task)[stage],
        cepstra,
        max(settings.utterances),
        settings.test_utterances,
        config.seed,
    )


def _left_out_folds(config: ConfigDict, workdir: Workdir) -> Iterator[_Fold]:
    own, settings = config.left_out, config.mpe_adaptation
    whole = read_task(own)
    everyone = whole.train + whole.held_out
    if len(everyone.by_speaker()) < 2:
        raise InputError(
            "leaving a speaker out needs at least two. Give config.left_out.data.train an utt2spk."
        )
    originals = everyone.where(lambda utterance: utterance.speed == 1)
    for number, (speaker, indices) in enumerate(originals.by_speaker().items()):
        # Copies at other speeds are named speaker@speed.
        others = everyone.take(
            index
            for index, utterance in enumerate(everyone.utterances)
            if speaker not in (utterance.speaker, utterance.speaker.rpartition("@")[0])
        )
        task, name = whole.resplit(others, own), f"left_out_{number}"
        *_, (stage, model) = train_stages(
            own, task, workdir, {stage: f"{name}.{stage}" for stage in own.stages}
        )
        yield _fold(
            name,
            model,
            stage_inputs(own, task)[stage],
            originals.take(indices),
            max(settings.left_out_utterances),
            settings.test_utterances,
            config.seed,
        )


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
    settings, outcome = config.mpe_adaptation, _Outcome({}, collections.defaultdict(dict))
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
            inputs = {**fold.inputs, **config_inputs(config, "mpe_adaptation")}
            outcome.hypotheses[system, count] |= workdir.transcripts(
                name, inputs, functools.partial(recognize, system, count)
            )
    return outcome


def _by_gender(outcome: _Outcome, config: ConfigDict, speakers: Mapping[str, str]) -> dict[str, _Outcome]:
    path, name = data_path(config.data, "test") / "spk2gender", config.data.corpus or "test"
    if not path.is_file():
        return {name: outcome}
    genders = read_table(path)
    return {
        f"{name}_{group}": outcome.only(keys)
        for letter, group in (("m", "men"), ("f", "women"))
        if (keys := {key for key in outcome.references if genders.get(speakers[key]) == letter})
    }


def _substitutions(outcome: _Outcome, system: str, count: int) -> collections.Counter[str]:
    heard = outcome.hypotheses[system, count]
    pairs = (pair for key, said in outcome.references.items() for pair in aligned_pairs(said, heard[key]))
    return collections.Counter(said for said, other in pairs if said and other and said != other)


def _report(outcomes: Mapping[str, _Outcome], workdir: Workdir) -> None:
    """A set's plain name is its largest amount of adaptation; `name@n` is n utterances."""
    results, by_phone = Results(), {}
    with (
        figure(workdir.path / "error_rates.png", len(outcomes)) as rates,
        figure(workdir.path / "substitutions.png", len(outcomes)) as phones,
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
                0: _substitutions(outcome, "si", 0),
                **{count: _substitutions(outcome, _HYBRID, count) for count in counts},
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
            print_table(f"Figure 1, {name}: substitutions after {_HYBRID}", ["utterances", *worst], rows)
    results.write(workdir.path / RESULTS, {"substitutions": by_phone})
    print_results(
        "Figures 3 and 4: phone errors. A set without @n has the most adaptation utterances", results.rows
    )


def reproduce(config: ConfigDict, workdir: Workdir) -> None:
    settings = config.mpe_adaptation
    if min(settings.utterances, default=0) < 1 or min(settings.left_out_utterances, default=1) < 1:
        raise InputError("config.mpe_adaptation.utterances and left_out_utterances must be counts above 0.")
    check_config(config.left_out)
    for own in (config, config.left_out):
        refuse_stages(own, "sat")
    (fold,) = _test_speaker_folds(config, workdir)
    speakers = {utterance.id: utterance.speaker for utterance in fold.test.utterances}
    outcomes = _by_gender(_outcome(iter([fold]), settings.utterances, config, workdir), config, speakers)
    if settings.left_out_utterances:
        left_out = _outcome(_left_out_folds(config, workdir), settings.left_out_utterances, config, workdir)
        outcomes = {config.left_out.data.corpus or "left_out": left_out, **outcomes}
    _report(outcomes, workdir)
