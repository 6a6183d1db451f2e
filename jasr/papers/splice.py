"""Tables 1 to 3 of Deng, Acero, Jiang, Droppo and Huang."""

import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from jasr import InputError, error_rate
from jasr.data import Noise
from jasr.decoding import Passes
from jasr.methods.mpe import Mpe
from jasr.methods.splice import Bank, Splice, noises_of
from jasr.papers import refuse_stages
from jasr.papers.splice_systems import Systems
from jasr.runs import Experiment, refuse_unknown
from jasr.runtime import Table, log
from jasr.training import POSITIVE

RULES = dict.fromkeys(("instances", "joint_copies", "table_noises"), POSITIVE)
RULES |= {f"joint.{name}": rule for name, rule in Mpe.rules.items()}
# Each system, and the one that it is compared with.
_VERSUS = dict(mismatched=None, matched="mismatched", splice_test_only="mismatched")
_VERSUS |= dict(splice_splice="matched", nat_splice="splice_splice", multi_style="nat_splice")
_VERSUS |= dict(subtraction_test_only="splice_test_only", subtraction_subtraction="splice_splice")
_VERSUS |= dict(fcdcn_test_only="splice_test_only", fcdcn_fcdcn="splice_splice")
_VERSUS |= dict(splice_affine_test_only="splice_test_only", nat_splice_affine="nat_splice", joint="matched")
_VERSUS |= dict(cross_task_nat="nat_splice", cross_task_cluster="cross_task_nat")
_TABLE_2 = list(_VERSUS)[:5]
_CROSS_TASK = ("cross_task_nat", "cross_task_cluster")
_TABLE_3 = ("nat_splice", *_CROSS_TASK)


def _detection(systems: Systems, experiment: Experiment) -> dict[str, Any]:
    """How often the whole bank finds each noise; and Table 1, over a few noises at several levels."""
    paper, bank = experiment.config.paper, systems.stored("splice_test_only").front_end.find(Bank)
    assert bank
    right = {}
    for noise in systems.noises:
        detected = bank.distortions(systems.test(noise)).argmin(1)
        right[noise.path.stem] = float(np.mean(detected == bank.names.index(noise.name)))
    few = systems.noises[: paper.table_noises]
    shown = [noise._replace(snr=snr) for noise in few for snr in paper.table_snrs]
    small, names = systems.bank_of(shown, systems.bank_settings), [noise.name for noise in shown]
    distortions = np.array([small.distortions(systems.test(noise))[:, 1:] for noise in shown])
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
    features = (config.features.kind, config.features.use_energy, config.features.normalize)
    if features != ("mfcc", False, "two_means") or "phone" in config.units:
        raise InputError("this experiment scores words or characters, on MFCCs with c0 and two_means.")


def reproduce(experiment: Experiment) -> None:
    config, test, results = experiment.config, experiment.sets["test"], experiment.results
    noises, unit, (_, model, inputs) = noises_of(config), config.units[0], experiment.train()
    fields = experiment.inputs("paper", "splice.bank")
    of_joint = {name: value for name, value in fields.items() if ".joint" in name}
    common = {name: fields[name] for name in fields if not re.search(r"\.(joint|systems|table_)", name)}
    shared = {**inputs, **common, **Splice(config).inputs(experiment.data)}

    def inputs_of(system: str) -> dict[str, Any]:
        return {**shared, **(of_joint if system == "joint" else {}), "the system": system}

    systems, heard = Systems(model, experiment, noises, inputs_of), dict[tuple[str, str], dict]()
    wanted = [system for system in _VERSUS if system in (config.paper.systems or _VERSUS)]

    def recognize(system: str, noise: Noise | None) -> dict:
        clean = model if system == "mismatched" or noise else systems.stored(system), test.cepstra
        transcripts = Passes(*(systems.prepared(system, noise) if noise else clean)).transcripts()
        return dict(zip((utterance.id for utterance in test.cepstra.utterances), transcripts.values()))

    def score(system: str, name: str, members: Sequence[str]) -> None:
        """One sentence in several noises is resampled as one."""
        keys = {f"{member}/{key}": (member, key) for member in members for key in test.references}
        said = {pooled: test.references[key] for pooled, (_, key) in keys.items()}
        hypotheses = {pooled: heard[system, member].get(key, ()) for pooled, (member, key) in keys.items()}
        errors = error_rate(said, hypotheses, unit=unit, match_case=True)
        results.add(system, name, unit, errors.grouped(lambda key: key.partition("/")[2]), _VERSUS[system])

    names = ["_".join(noise.path.stem.split()) for noise in noises]
    for noise, name in zip((None, *noises), ("clean", *names)):
        log.info(f"testing on {name}")
        for system in wanted if noise else ("mismatched", "splice_test_only"):
            if system not in _CROSS_TASK or noise not in systems.seen:
                key, made_from = (system, name, "word"), inputs_of(system) | {"the set": name}
                make = functools.partial(recognize, system, noise)
                heard[system, name] = experiment.hypotheses(key, made_from, test.cepstra, make)
                score(system, name, [name])
    unseen = names[len(systems.seen) :]
    for pool, members in (("all", names), ("unseen", unseen)):
        for system in wanted:
            if (system, members[0]) in heard and (pool == "all" or system in _TABLE_3):
                score(system, pool, members)
    experiment.save(detection=_detection(systems, experiment))
    _show_rates("Table 2: error rates in each noise", experiment, _TABLE_2, [*names, "all"])
    _show_rates("Table 3: noises that training never heard", experiment, _TABLE_3, [*unseen, "unseen"])
    summary = [row for row in results.rows if row["set"] in ("clean", "all", "unseen")]
    experiment.show_results("Every system", summary)
