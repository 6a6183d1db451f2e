"""Tables 1 to 3 of Deng, Acero, Jiang, Droppo and Huang."""

import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from jasr.data.noise import Noise
from jasr.decoding.passes import Passes
from jasr.errors import InputError
from jasr.methods.splice.stage import noises_of
from jasr.papers.splice_systems import Systems
from jasr.runs.config_checks import refuse_stages, refuse_unknown
from jasr.runs.digests import digest, noise_identity, speech_digests
from jasr.runs.evaluation import hypotheses_name, scored
from jasr.runs.experiment import Experiment
from jasr.runs.pipeline import config_inputs
from jasr.runs.results import results_table
from jasr.runs.workdir import Inputs, Transcripts
from jasr.runtime.console import Table, log

# Each system, and the one that it is compared with.
_VERSUS = {
    "mismatched": None,
    "matched": "mismatched",
    "splice_test_only": "mismatched",
    "splice_splice": "matched",
    "nat_splice": "splice_splice",
    "multi_style": "nat_splice",
    "subtraction_test_only": "splice_test_only",
    "subtraction_subtraction": "splice_splice",
    "fcdcn_test_only": "splice_test_only",
    "fcdcn_fcdcn": "splice_splice",
    "splice_affine_test_only": "splice_test_only",
    "nat_splice_affine": "nat_splice",
    "joint": "matched",
    "cross_task_nat": "nat_splice",
    "cross_task_cluster": "cross_task_nat",
}
_TABLE_2 = list(_VERSUS)[:5]
_CROSS_TASK = ("cross_task_nat", "cross_task_cluster")


def _detection(systems: Systems, experiment: Experiment) -> dict[str, Any]:
    """How often the whole bank finds each noise; and Table 1, over a few noises at several levels."""
    config, bank = experiment.config, systems.stored("splice_test_only").front_end.bank
    assert bank
    right = {
        noise.path.stem: float(
            np.mean(bank.distortions(systems.test(noise)).argmin(1) == bank.names.index(noise.name))
        )
        for noise in systems.noises
    }
    shown = [
        noise._replace(snr=snr)
        for noise in systems.noises[: config.paper.table_noises]
        for snr in config.paper.table_snrs
    ]
    small, names = systems.bank_of(shown, systems.bank_settings), [noise.name for noise in shown]
    found = np.array([small.distortions(systems.test(noise))[:, 1:] for noise in shown])
    means, deviations = found.mean(1), found.std(1)
    rows = [[name, *map("{:.2f} ({:.2f})".format, *own)] for name, *own in zip(names, means, deviations)]
    experiment.show(
        Table(
            "Table 1: VQ distortion (standard deviation) of each test set against each codebook",
            ["test", *names],
            rows,
        )
    )
    with experiment.report.figure("distortions.png", 1, (6.5, 5.5)) as (axes,):
        axes.figure.colorbar(axes.imshow(means, norm="log"), label="VQ distortion")
        axes.set_xticks(range(len(names)), names, rotation=45, ha="right")
        axes.set_yticks(range(len(names)), names)
        axes.set(xlabel="codebook", ylabel="test speech")
    accuracy = float(np.mean(list(right.values())))
    experiment.show(
        Table(
            "Noise types detected, % of test utterances",
            ["", *right, "all"],
            [["", *(f"{100 * own:.1f}" for own in (*right.values(), accuracy))]],
        )
    )
    return {
        "accuracy": accuracy,
        "by_noise": right,
        "codebooks": names,
        "distortions": means.round(4).tolist(),
    }


def _show_rates(title: str, experiment: Experiment, systems: Sequence[str], sets: Sequence[str]) -> None:
    counts, unit = experiment.results.counts, experiment.config.units[0]
    if shown := [system for system in systems if (system, sets[0], unit) in counts]:
        rows = [[name, *(f"{counts[system, name, unit].rate:.2f}" for system in shown)] for name in sets]
        experiment.show(Table(title, ["noise", *shown], rows))


def check(config: ConfigDict) -> None:
    refuse_unknown("paper.systems", config.paper.systems, _VERSUS)
    refuse_stages(config, "sat", "mpe")
    if len(config.splice.snrs) != 1 or not config.paper.table_snrs or not config.splice.noises:
        raise InputError(
            "this experiment needs config.splice.noises, one of config.splice.snrs, and config.paper.table_snrs."
        )
    if not 0 < config.paper.seen_noises < (count := len(noises_of(config.splice, config.seed))):
        raise InputError(f"config.paper.seen_noises must leave some of the {count} noises on each side.")
    features = (config.features.kind, config.features.use_energy, config.features.normalize)
    if features != ("mfcc", False, "two_means") or "phone" in config.units:
        raise InputError(
            "this experiment scores words or characters, on MFCCs with c0 normalised by two_means."
        )


def reproduce(experiment: Experiment) -> None:
    config, workdir, test, results = (
        experiment.config,
        experiment.workdir,
        experiment.test,
        experiment.results,
    )
    noises, unit = noises_of(config.splice, config.seed), config.units[0]
    _, model, inputs = experiment.train()
    fields = config_inputs(config, "paper", "splice.bank")
    of_joint = {name: value for name, value in fields.items() if ".joint" in name}
    common = {
        name: value for name, value in fields.items() if not re.search(r"\.(joint|systems|table_)", name)
    }
    shared = {**inputs, **common, "the noises": digest([*map(noise_identity, noises)])}

    def inputs_of(system: str) -> Inputs:
        return {**shared, **(of_joint if system == "joint" else {}), "the system": system}

    systems, digests = Systems(model, experiment, noises, inputs_of), speech_digests(test.cepstra, "test")
    wanted = [system for system in _VERSUS if system in (config.paper.systems or _VERSUS)]

    def recognize(system: str, noise: Noise | None) -> Transcripts:
        own, cepstra = (
            systems.prepared(system, noise)
            if noise
            else (model if system == "mismatched" else systems.stored(system), test.cepstra)
        )
        return dict(
            zip(
                (utterance.id for utterance in test.cepstra.utterances),
                Passes(own, cepstra).transcripts().values(),
            )
        )

    heard = dict[tuple[str, str], Transcripts]()
    names = ["_".join(noise.path.stem.split()) for noise in noises]
    for noise, name in zip((None, *noises), ("clean", *names)):
        log.info(f"testing on {name}")
        for system in wanted if noise else ("mismatched", "splice_test_only"):
            if system not in _CROSS_TASK or noise not in systems.seen:
                make = functools.partial(recognize, system, noise)
                heard[system, name] = workdir.transcripts(
                    hypotheses_name(system, name, "word"),
                    {**inputs_of(system), **digests, "the set": name},
                    make,
                )
                results.add(
                    system, name, unit, scored(test.references, heard[system, name], unit), _VERSUS[system]
                )
    for pool, members in (("all", names), ("unseen", names[len(systems.seen) :])):
        references = {f"{name}/{key}": words for name in members for key, words in test.references.items()}
        for system in wanted:
            if (system, members[0]) in heard and (pool == "all" or system in ("nat_splice", *_CROSS_TASK)):
                pooled = {
                    f"{name}/{key}": words for name in members for key, words in heard[system, name].items()
                }
                results.add(
                    system,
                    pool,
                    unit,
                    scored(references, pooled, unit).grouped(lambda key: key.partition("/")[2]),
                    _VERSUS[system],
                )
    experiment.save(detection=_detection(systems, experiment))
    _show_rates("Table 2: error rates in each noise", experiment, _TABLE_2, [*names, "all"])
    unseen = [*names[len(systems.seen) :], "unseen"]
    _show_rates("Table 3: noises that training never heard", experiment, ("nat_splice", *_CROSS_TASK), unseen)
    experiment.show(
        results_table(
            "Every system", [row for row in results.rows if row["set"] in ("clean", "all", "unseen")]
        )
    )
