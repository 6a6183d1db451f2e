"""Tables 1 to 3 of Deng, Acero, Jiang, Droppo and Huang."""

import functools
import hashlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from jasr.corpora.catalog import locate
from jasr.corpora.noise import Noise, noise_files
from jasr.errors import InputError
from jasr.files.text import read_bytes
from jasr.recipes.config_checks import refuse_stages
from jasr.recipes.console import log, print_table
from jasr.recipes.evaluation import hypotheses_name, scored
from jasr.recipes.papers.splice_systems import Systems
from jasr.recipes.pipeline import config_inputs, stage_inputs, train_stages
from jasr.recipes.plots import figure
from jasr.recipes.recognition import Passes
from jasr.recipes.results import Results, print_results
from jasr.recipes.task import read_task, read_test_set, speech_digests
from jasr.recipes.workdir import RESULTS, Inputs, Transcripts, Workdir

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


def _detection(systems: Systems, config: ConfigDict, workdir: Workdir) -> dict[str, Any]:
    """How often the whole bank finds each noise; and Table 1, over a few noises at several levels."""
    bank = systems.stored("splice_test_only").front_end.bank
    assert bank
    right = {
        noise.path.stem: float(
            np.mean(bank.distortions(systems.test(noise)).argmin(1) == bank.names.index(noise.name))
        )
        for noise in systems.noises
    }
    shown = [
        noise._replace(snr=snr)
        for noise in systems.noises[: config.splice.table_noises]
        for snr in config.splice.table_snrs
    ]
    small, names = systems.bank_of(shown, systems.bank_settings), [noise.name for noise in shown]
    found = np.array([small.distortions(systems.test(noise))[:, 1:] for noise in shown])
    means, deviations = found.mean(1), found.std(1)
    rows = [[name, *map("{:.2f} ({:.2f})".format, *own)] for name, *own in zip(names, means, deviations)]
    print_table(
        "Table 1: VQ distortion (standard deviation) of each test set against each codebook",
        ["test", *names],
        rows,
    )
    with figure(workdir.path / "distortions.png", 1, (6.5, 5.5)) as (axes,):
        axes.figure.colorbar(axes.imshow(means, norm="log"), label="VQ distortion")
        axes.set_xticks(range(len(names)), names, rotation=45, ha="right")
        axes.set_yticks(range(len(names)), names)
        axes.set(xlabel="codebook", ylabel="test speech")
    accuracy = float(np.mean(list(right.values())))
    print_table(
        "Noise types detected, % of test utterances",
        ["", *right, "all"],
        [["", *(f"{100 * own:.1f}" for own in (*right.values(), accuracy))]],
    )
    return {
        "accuracy": accuracy,
        "by_noise": right,
        "codebooks": names,
        "distortions": means.round(4).tolist(),
    }


def _print_rates(
    title: str, results: Results, systems: Sequence[str], sets: Sequence[str], unit: str
) -> None:
    if shown := [system for system in systems if (system, sets[0], unit) in results.counts]:
        rows = [
            [name, *(f"{results.counts[system, name, unit].rate:.2f}" for system in shown)] for name in sets
        ]
        print_table(title, ["noise", *shown], rows)


def _noises(config: ConfigDict) -> list[Noise]:
    settings, given = config.splice, Path(config.splice.noises).expanduser()
    files = noise_files(given if given.is_absolute() or given.is_dir() else locate(settings.noises))
    if unknown := set(settings.systems) - set(_VERSUS):
        raise InputError(f"config.splice.systems names {min(unknown)}. Choose from {', '.join(_VERSUS)}.")
    if not 0 < settings.seen_noises < len(files) or not settings.table_snrs:
        raise InputError(
            f"config.splice.seen_noises must leave some of the {len(files)} noises on each side, "
            f"and table_snrs must hold a level."
        )
    refuse_stages(config, "sat", "mpe")
    features = (config.features.kind, config.features.use_energy, config.features.normalize)
    if features != ("mfcc", False, "two_means") or "phone" in config.units:
        raise InputError(
            "this experiment scores words or characters, on MFCCs with c0 normalised by two_means."
        )
    return [Noise(path, settings.snr, seed=config.seed) for path in files]


def reproduce(config: ConfigDict, workdir: Workdir) -> None:
    noises, task, unit = _noises(config), read_task(config), config.units[0]
    test = read_test_set(config.data, task)
    workdir.start(config, task.skipped)
    *_, (stage, model) = train_stages(config, task, workdir)
    digest = hashlib.sha256(
        b"".join(noise.name.encode() + read_bytes(noise.path) for noise in noises)
    ).hexdigest()[:16]
    fields = config_inputs(config, "splice")
    of_joint = {name: value for name, value in fields.items() if ".joint" in name}
    common = {
        name: value for name, value in fields.items() if not re.search(r"\.(joint|systems|table_)", name)
    }
    shared = {**stage_inputs(config, task)[stage], **common, "the noises": digest}

    def inputs_of(system: str) -> Inputs:
        return {**shared, **(of_joint if system == "joint" else {}), "the system": system}

    systems = Systems(model, task.train + task.held_out, test.cepstra, noises, config, workdir, inputs_of)
    digests = speech_digests(test.cepstra, "test")
    wanted = [system for system in _VERSUS if system in (config.splice.systems or _VERSUS)]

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

    results, heard = Results(), dict[tuple[str, str], Transcripts]()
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
    results.write(workdir.path / RESULTS, {"detection": _detection(systems, config, workdir)})
    _print_rates("Table 2: error rates in each noise", results, _TABLE_2, [*names, "all"], unit)
    _print_rates(
        "Table 3: noises that training never heard",
        results,
        ("nat_splice", *_CROSS_TASK),
        [*names[len(systems.seen) :], "unseen"],
        unit,
    )
    print_results("Every system", [row for row in results.rows if row["set"] in ("clean", "all", "unseen")])
