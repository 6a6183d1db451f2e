"""Tables 1 to 3 of Deng, Acero, Jiang, Droppo and Huang."""

import functools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from jasr import InputError, error_rate
from jasr.data import Noise
from jasr.decoding import Passes
from jasr.methods.mpe import Mpe
from jasr.methods.splice import Splice
from jasr.methods.splice.bank import Bank
from jasr.methods.splice.stage import noises_of
from jasr.models import Weights
from jasr.papers import refuse_stages
from jasr.papers.splice_systems import PlantedSystems, Systems
from jasr.runs import Experiment
from jasr.runs.config_checks import refuse_unknown
from jasr.runtime import Table, log
from jasr.training import POSITIVE

RULES = dict.fromkeys(("instances", "joint_copies", "table_noises"), POSITIVE)
RULES |= {f"joint.{name}": rule for name, rule in Mpe.rules.items()}
# Each system, and the one that it is compared with.
_VERSUS = dict(mismatched=None, matched="mismatched", matched_flat="matched", splice_test_only="mismatched")
_VERSUS |= dict(splice_splice="matched", nat_splice="splice_splice", multi_style="nat_splice")
_VERSUS |= dict(subtraction_test_only="splice_test_only", subtraction_subtraction="splice_splice")
_VERSUS |= dict(fcdcn_test_only="splice_test_only", fcdcn_fcdcn="splice_splice")
_VERSUS |= dict(splice_affine_test_only="splice_test_only", nat_splice_affine="nat_splice", joint="matched")
_CROSS_TASK = dict(cross_task_multi_style="nat_splice", cross_task_detected="nat_splice")
_CROSS_TASK |= dict.fromkeys(
    ("cross_task_whole_bank", "cross_task_blended", "cross_task_cluster"), "cross_task_detected"
)
_CROSS_TASK |= dict(cross_task_nat="nat_splice")
_VERSUS |= _CROSS_TASK
_ALSO_VERSUS = dict(splice_splice="matched_flat", cross_task_nat="cross_task_multi_style")
_TABLE_2, _TABLE_3 = list(_VERSUS)[:6], ("mismatched", "nat_splice", *_CROSS_TASK)


def _detection(systems: Systems, experiment: Experiment) -> dict[str, Any]:
    """Reports how often the whole bank detects each noise, and Table 1 for a few noises at several SNRs."""
    paper, bank = experiment.config.paper, systems.stored("splice_test_only").front_end.find(Bank)
    assert bank
    right = {}
    for noise in systems.noises:
        detected = bank.distortions(systems.noisy(noise, "test")).argmin(1)
        right[noise.path.stem] = float(np.mean(detected == bank.names.index(noise.name)))
    few = systems.noises[: paper.table_noises]
    shown = [noise._replace(snr=snr) for noise in few for snr in paper.table_snrs]
    small = systems.bank_of(shown, systems.bank_settings)
    names = [noise.name for noise in shown]
    distortions = np.array([small.distortions(systems.noisy(noise, "test"))[:, 1:] for noise in shown])
    means, deviations = distortions.mean(1), distortions.std(1)
    rows = [[name, *map("{:.2f} ({:.2f})".format, *row)] for name, *row in zip(names, means, deviations)]
    title = "Table 1: VQ distortion (standard deviation) of each test set against each codebook"
    experiment.show(Table(title, ["test", *names], rows))
    with experiment.report.figure("distortions.png", 1, (6.5, 5.5)) as (axes,):
        axes.figure.colorbar(axes.imshow(means, norm="log"), label="VQ distortion")
        axes.set_xticks(range(len(names)), names, rotation=45, ha="right")
        axes.set_yticks(range(len(names)), names)
        axes.set(xlabel="codebook", ylabel="test speech")
    accuracy = float(np.mean(list(right.values())))
    shares = [f"{100 * share:.1f}" for share in (*right.values(), accuracy)]
    experiment.show(Table("Noise types detected, % of test utterances", ["", *right, "all"], [["", *shares]]))
    return dict(accuracy=accuracy, by_noise=right, codebooks=names, distortions=means.round(4).tolist())


def _show_rates(title: str, experiment: Experiment, systems: Sequence[str], sets: Sequence[str]) -> None:
    errors, unit = experiment.results.errors, experiment.config.units[0]
    if shown := [system for system in systems if (system, sets[0], unit) in errors]:
        rows = [[name, *(f"{errors[system, name, unit].rate:.2f}" for system in shown)] for name in sets]
        experiment.show(Table(title, ["noise", *shown], rows))


def check(config: ConfigDict) -> None:
    refuse_unknown("paper.systems", config.paper.systems, _VERSUS)
    refuse_stages(config, "sat", "mpe")
    if len(config.splice.snrs) != 1 or not config.paper.table_snrs or not config.splice.noises:
        raise InputError("give config.splice.noises, one of config.splice.snrs, and config.paper.table_snrs.")
    if not 0 < config.paper.seen_noises < (count := len(noises_of(config))):
        raise InputError(f"config.paper.seen_noises must leave some of the {count} noises on each side.")
    if config.paper.impulsive_noises:
        names = [noise.name for noise in noises_of(config) + noises_of(config, config.paper.impulsive_noises)]
        if len(set(names)) < len(names):
            raise InputError(
                "config.paper.impulsive_noises shares a name with config.splice.noises. Rename that file."
            )
    features = (config.features.kind, config.features.use_energy, config.features.normalize)
    if features != ("mfcc", False, "two_means") or "phone" in config.units:
        raise InputError("this experiment scores words or characters, on MFCCs with c0 and two_means.")


def _noises_and_pools(config: ConfigDict) -> tuple[list[Noise], dict[str, list[Noise]]]:
    """Returns every noise, and the test sets that pool several. The pool "all" has those of `config.splice.noises`."""
    if config.paper.planted:
        return [Noise(Path("planted"), 0.0)], {}
    noises, folder = noises_of(config), config.paper.impulsive_noises
    pools = {"all": noises, "unseen": noises[config.paper.seen_noises :]}
    impulsive = noises_of(config, folder) if folder else []
    return noises + impulsive, pools | ({"impulsive": impulsive} if impulsive else {})


def _set_of(noise: Noise | None) -> str:
    return "_".join(noise.path.stem.split()) if noise else "clean"


def _weights(system: str, systems: Systems, experiment: Experiment) -> Weights:
    """Tunes one pair of weights for all noises, on held-out speakers in the noises that the system trained on."""
    if not systems.held_out:
        return systems.model.word_weights
    trials, references = [], dict[str, tuple[str, ...]]()
    for noise in systems.seen if system in _CROSS_TASK else systems.noises:
        model = systems.model_for(system, noise)
        cepstra = systems.cepstra_for(system, noise, "held_out")
        trials.append((model.replace(word_lm=experiment.data.tuning_lm), model.front_end.features(cepstra)))
        references |= {utterance.id: utterance.words or () for utterance in cepstra.utterances}
    if len({id(model.scorer) for model, _ in trials}) == 1:
        trials = [(trials[0][0], sum((speech for _, speech in trials[1:]), trials[0][1]))]
    return experiment.tune(system, trials, references)


def reproduce(experiment: Experiment) -> None:
    config, test, results = experiment.config, experiment.sets["test"], experiment.results
    noises, pools = _noises_and_pools(config)
    unit = config.units[0]
    _, model, inputs = experiment.train()
    fields = experiment.inputs("paper", "splice.bank")
    of_joint = {name: value for name, value in fields.items() if ".joint" in name}
    common = {name: fields[name] for name in fields if not re.search(r"\.(joint|systems|table_)", name)}
    shared = {**inputs, **common, **Splice(config).inputs(experiment.data)}

    def inputs_of(system: str) -> dict[str, Any]:
        return {**shared, **(of_joint if system == "joint" else {}), "the system": system}

    systems = (PlantedSystems if config.paper.planted else Systems)(model, experiment, noises, inputs_of)
    weights_of = functools.cache(lambda system: _weights(system, systems, experiment))
    heard: dict[tuple[str, str], dict] = {}

    def recognize(system: str, noise: Noise | None) -> dict:
        if noise:
            chosen = systems.model_for(system, noise).replace(word_weights=weights_of(system))
            passes = Passes(chosen, systems.cepstra_for(system, noise, "test"))
        else:
            passes = Passes(model if system == "mismatched" else systems.stored(system), test.cepstra)
        return dict(
            zip((utterance.id for utterance in test.cepstra.utterances), passes.transcripts().values())
        )

    def score(system: str, name: str, members: Sequence[str]) -> None:
        """Scores the pooled sets `members`. The bootstrap resamples a sentence's copies in all noises together."""
        keys = {f"{member}/{key}": (member, key) for member in members for key in test.references}
        references = {pooled: test.references[key] for pooled, (_, key) in keys.items()}
        hypotheses = {pooled: heard[system, member].get(key, ()) for pooled, (member, key) in keys.items()}
        errors = error_rate(references, hypotheses, unit=unit, match_case=True).grouped(
            lambda key: key.partition("/")[2]
        )
        results.add(system, name, unit, errors, _VERSUS[system], _ALSO_VERSUS.get(system))

    for system in (system for system in _VERSUS if system in (config.paper.systems or _VERSUS)):
        log.info(f"testing {system}")
        clean = [None] if system in ("mismatched", "splice_test_only") else []
        for noise in pools.get("unseen", ()) if system in _CROSS_TASK else (*clean, *noises):
            name, make = _set_of(noise), functools.partial(recognize, system, noise)
            made_from = inputs_of(system) | {"the set": name}
            heard[system, name] = experiment.hypotheses((system, name, "word"), made_from, test.cepstra, make)
            score(system, name, [name])
        for pool, members in pools.items():
            if system in _TABLE_3 if pool == "unseen" else system not in _CROSS_TASK:
                score(system, pool, list(map(_set_of, members)))
        experiment.save()
    if config.paper.planted:
        return experiment.show_results("Control: a planted bias for each region of the cepstra")
    experiment.save(detection=_detection(systems, experiment))
    names, unseen = ([*map(_set_of, some)] for some in (noises, pools["unseen"]))
    _show_rates(
        "Table 2: error rates in each noise", experiment, _TABLE_2, [*names, *sorted({*pools} - {"unseen"})]
    )
    _show_rates("Table 3: noises that training never heard", experiment, _TABLE_3, [*unseen, "unseen"])
    experiment.show_results(
        "Every system", [row for name in ("clean", *pools) for row in results.rows if row["set"] == name]
    )
