"""Figures 1, 3 and 4 of Chen, Lee and Jang: phone errors against the amount of supervised adaptation data."""

import collections
import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from jasr import InputError, error_rate
from jasr.data import FeatureSet
from jasr.decoding import decode
from jasr.decoding.passes import transcripts_of
from jasr.files import Reading, read_table
from jasr.methods.mpe import Mpe
from jasr.models import Weights
from jasr.papers import refuse_stages
from jasr.papers.mpe_systems import CONTROLS, HYBRID, MPE, RTMPE, Speakers
from jasr.papers.planting import with_merged_phones
from jasr.runs import Experiment, Trained, data_path
from jasr.runs.config_checks import check_config, refuse_unknown
from jasr.runs.reading import read_training_data
from jasr.runtime import Table, log
from jasr.scoring import ErrorRate
from jasr.training import FRACTION, POSITIVE, Rule

RULES = {"test_utterances": POSITIVE} | {f"mpe.{name}": rule for name, rule in Mpe.rules.items()}
RULES |= {"dominant.dominant_share": FRACTION, "merging": Rule(lambda share: 0 <= share <= 1, "from 0 to 1")}
_VERSUS = {HYBRID: "si", MPE: HYBRID, RTMPE: HYBRID}
_PHONES_SHOWN = 8

Transcripts = dict[str, tuple[str, ...]]
# A name, a speaker-independent model, and the cepstra of unseen speakers: a test set, and an optional tuning set.
_Fold = tuple[str, Trained, FeatureSet, FeatureSet | None]


class _Outcome(NamedTuple):
    """One set's references, and its hypotheses by (system, adaptation utterances)."""

    references: Transcripts
    hypotheses: dict[tuple[str, int], Transcripts]


def _left_out_folds(experiment: Experiment) -> Iterator[_Fold]:
    config = experiment.config.left_out
    whole = read_training_data(config)
    everyone = whole.train + whole.held_out
    if len(everyone.by_speaker()) < 2:
        raise InputError("leaving one out needs two speakers. Give config.left_out.data.train an utt2spk.")
    experiment.report.speakers |= {utterance.id: utterance.speaker for utterance in everyone.utterances}
    originals = everyone.where(lambda utterance: utterance.speed == 1)
    for number, (speaker, indices) in enumerate(originals.by_speaker().items()):
        # Copies at other speeds are named speaker@speed.
        speakers = (
            (utterance.speaker, utterance.speaker.rpartition("@")[0]) for utterance in everyone.utterances
        )
        others = everyone.take(at for at, names in enumerate(speakers) if speaker not in names)
        name = f"left_out_{number}"
        names = {stage: f"{name}.{stage}" for stage in config.stages}
        yield (
            name,
            experiment.train(config, whole.resplit(others, config), names),
            originals.take(indices),
            None,
        )


def _add_fold(outcome: _Outcome, fold: _Fold, counts: Sequence[int], experiment: Experiment) -> None:
    name, (_, model, inputs), cepstra, held_out = fold
    config, most = experiment.config, max(counts)
    # Leave-one-speaker-out folds have test speech enough without `swap`, and run none of the controls.
    controls, swap = (config.paper.controls, config.paper.swap) if held_out is not None else ((), False)
    held_out = held_out or cepstra.take(())
    if share := config.paper.merging:
        cepstra, held_out = (part and with_merged_phones(model, part, share) for part in (cepstra, held_out))
    speakers = Speakers(model, cepstra, most, swap, controls, config)
    if not speakers.test:
        raise InputError(f"no speaker of {name} has more than {most} utterances. Adapt on fewer.")
    outcome.references.update(speakers.references)
    for_tuning = functools.cache(lambda: Speakers(model, held_out, most, swap, controls, config))

    @functools.cache
    def weights_of(system: str) -> Weights:
        if not (held_out and for_tuning().test):
            return model.phone_weights
        trial = for_tuning().adapted(system, most), for_tuning().test
        return experiment.tune(system, [trial], for_tuning().references, "phone")

    def recognize(system: str, count: int) -> Transcripts:
        chosen = speakers.adapted(system, count).replace(phone_weights=weights_of(system))
        return transcripts_of(speakers.test, decode(chosen, speakers.test, "phone"))

    runs = [("si", 0), *itertools.product(_VERSUS, counts), *((system, most) for system in controls)]
    for system, count in sorted(runs, key=lambda run: run[1]):
        log.info(f"{name}: {system} on {count} utterances" if count else f"{name}: {system}")
        key, make = (f"{system}.{count}", name, "phone"), functools.partial(recognize, system, count)
        made_from = {**inputs, **experiment.inputs("paper")}
        outcome.hypotheses[system, count] |= experiment.hypotheses(key, made_from, cepstra, make)


def _outcome(folds: Iterable[_Fold], counts: Sequence[int], experiment: Experiment) -> _Outcome:
    outcome = _Outcome({}, collections.defaultdict(dict))
    for fold in folds:
        _add_fold(outcome, fold, counts, experiment)
    return outcome


def _by_gender(outcome: _Outcome, config: ConfigDict, speakers: Mapping[str, str]) -> dict[str, _Outcome]:
    """Returns the outcome for all speakers, and for each gender if the corpus has a `spk2gender`."""
    path, name = data_path(config.data, "test") / "spk2gender", config.data.corpus or "test"
    if not path.is_file():
        return {name: outcome}
    genders = read_table(path, Reading(config.data.encoding, option_prefix="--config.data."))
    outcomes = {name: outcome}
    for letter, group in (("m", "men"), ("f", "women")):
        if keys := [key for key in outcome.references if genders.get(speakers[key]) == letter]:
            references = {key: outcome.references[key] for key in keys}
            outcomes[f"{name}_{group}"] = outcome._replace(references=references)
    return outcomes


def _substitutions(errors: ErrorRate) -> collections.Counter[str]:
    return collections.Counter(
        reference for reference, hypothesis in errors.confusions.elements() if reference and hypothesis
    )


def _report(name: str, outcome: _Outcome, experiment: Experiment, rate_axes: Any, phone_axes: Any) -> dict:
    """Adds a set's results and plots, and returns Figure 1's counts.

    The set `name@n` adapts on n utterances, and plain `name` on the largest number.
    """
    results, counts = experiment.results, sorted({count for _, count in outcome.hypotheses if count})
    labels = {count: f"{name}@{count}" for count in counts} | {counts[-1]: name}
    controls = [system for system in CONTROLS if (system, counts[-1]) in outcome.hypotheses]
    for count, system in [
        *itertools.product(counts, ("si", *_VERSUS)),
        *itertools.product(counts[-1:], controls),
    ]:
        hypotheses = outcome.hypotheses[system, 0 if system == "si" else count]
        errors = error_rate(
            outcome.references, {key: hypotheses[key] for key in outcome.references}, unit="phone"
        )
        versus = (_VERSUS | CONTROLS).get(system)
        also = MPE if system == RTMPE else None
        results.add(system, labels[count], "phone", errors, versus, also, adaptation_utterances=count)
    for system, marker in zip(("si", *_VERSUS), " os^"):
        rates = [results.errors[system, label, "phone"].rate for label in labels.values()]
        rate_axes.plot(counts, rates, marker=marker, label=system)
    rate_axes.set(title=name, xlabel="adaptation utterances", ylabel="phone errors, %", xticks=counts)
    tallies = {0: _substitutions(results.errors["si", name, "phone"])}
    for count, label in labels.items():
        tallies[count] = _substitutions(results.errors[HYBRID, label, "phone"])
    worst = [phone for phone, _ in (tallies[0] + tallies[counts[-1]]).most_common(_PHONES_SHOWN)]
    for phone in worst:
        phone_axes.plot(list(tallies), [tally[phone] for tally in tallies.values()], marker=".", label=phone)
    phone_axes.set(title=f"{name}, {HYBRID}", xlabel="adaptation utterances", ylabel="substitutions")
    for axes in (rate_axes, phone_axes) if worst else (rate_axes,):
        axes.legend(fontsize="small", ncols=2)
    rows = [[str(count), *(str(tally[phone]) for phone in worst)] for count, tally in tallies.items()]
    experiment.show(Table(f"Figure 1, {name}: substitutions after {HYBRID}", ["utterances", *worst], rows))
    return {str(count): dict(tally) for count, tally in tallies.items()}


def check(config: ConfigDict) -> None:
    if min((*config.paper.utterances, *config.paper.left_out_utterances), default=0) < 1:
        raise InputError("config.paper.utterances and left_out_utterances must be counts above 0.")
    if config.paper.mpe.optimizer != "ebw":
        raise InputError("RTMPE sets extended Baum-Welch's I-smoothing. Keep config.paper.mpe.optimizer=ebw.")
    refuse_unknown("paper.controls", config.paper.controls, CONTROLS)
    check_config(config.left_out)
    refuse_stages(config, "sat")
    refuse_stages(config.left_out, "sat")


def reproduce(experiment: Experiment) -> None:
    config, report, settings = experiment.config, experiment.report, experiment.config.paper
    outcomes, held_out = {}, experiment.data.held_out
    if config[config.stages[-1]].get("held_out_joins") != "never":
        held_out = held_out.take(())
    if settings.utterances:
        fold = "test", experiment.train(), experiment.sets["test"].cepstra, held_out
        outcomes = _by_gender(_outcome([fold], settings.utterances, experiment), config, report.speakers)
    if settings.left_out_utterances:
        left_out = _outcome(_left_out_folds(experiment), settings.left_out_utterances, experiment)
        outcomes = {config.left_out.data.corpus or "left_out": left_out, **outcomes}
    sets = len(outcomes)
    with report.figure("error_rates.png", sets) as rates, report.figure("substitutions.png", sets) as phones:
        panels = zip(outcomes, rates, phones)
        by_set = {name: _report(name, outcomes[name], experiment, *axes) for name, *axes in panels}
    experiment.save(substitutions=by_set)
    experiment.show_results("Figures 3 and 4: phone errors. A set without @n adapts on the most utterances")
