"""Tables 1 to 3 of Tsakalidis and Byrne, and the two extensions that they propose."""

import copy
import dataclasses
import functools
from typing import NamedTuple

from ml_collections import ConfigDict

from jasr.errors import InputError
from jasr.recipes.config_checks import refuse_stages
from jasr.recipes.corpus_list import MAIN
from jasr.recipes.evaluation import Evaluation
from jasr.recipes.model import Model
from jasr.recipes.pipeline import stage_inputs, train_stages
from jasr.recipes.recognition import Passes
from jasr.recipes.results import Results, print_results
from jasr.recipes.task import Task, read_task, read_test_set
from jasr.recipes.workdir import RESULTS, Inputs, Workdir

_NEAR, _FAR = "near", "far"
_ALL, _BOTH = (MAIN, _NEAR, _FAR), (_NEAR, _FAR)
_TITLES = {
    1: "Table 1: corpora pooled as they are",
    2: "Table 2: out-of-domain corpora normalised",
    3: "Table 3: speaker-adaptive training",
    4: "Beyond the paper: several transforms per corpus",
}


class _System(NamedTuple):
    table: int
    versus: str | None
    corpora: tuple[str, ...]
    transformed: tuple[str, ...] = ()
    by_class: bool = False
    by_cluster: bool = False
    sat_on: str | None = None


_SYSTEMS = {
    "in_domain": _System(1, None, (MAIN,)),
    "near": _System(1, "in_domain", (_NEAR,)),
    "far": _System(1, "in_domain", (_FAR,)),
    "pooled_near": _System(1, "in_domain", (MAIN, _NEAR)),
    "pooled_far": _System(1, "in_domain", (MAIN, _FAR)),
    "pooled": _System(1, "in_domain", _ALL),
    "normalized_near": _System(2, "pooled_near", (MAIN, _NEAR), (_NEAR,)),
    "normalized_far": _System(2, "pooled", _ALL, (_FAR,)),
    "normalized": _System(2, "pooled", _ALL, _BOTH),
    "sat": _System(3, "pooled", _ALL, sat_on="pooled"),
    "normalized_sat": _System(3, "sat", _ALL, _BOTH, sat_on="normalized"),
    "normalized_by_class": _System(4, "normalized", _ALL, _BOTH, by_class=True),
    "normalized_by_cluster": _System(4, "normalized", _ALL, _BOTH, by_cluster=True),
}


def _train(name: str, config: ConfigDict, task: Task, workdir: Workdir) -> tuple[Model, Inputs]:
    """Every system ends with the `normalized` stage, transforms or none, so that all have as much training."""
    system, config = _SYSTEMS[name], copy.deepcopy(config)
    seed = (
        tuple(corpus for corpus in config.cross_corpus.seed_corpora if corpus in system.corpora)
        or system.corpora
    )
    early = [stage for stage in config.stages if stage not in ("normalized", "sat")]
    config.stages = (*early, "normalized", *(["sat"] if system.sat_on else []))
    for stage in config.stages:
        config[stage].corpora = seed if stage in early else system.corpora
        if stage in early:
            config[stage].tuning_frames = 0
    if system.by_class:
        config.normalized.transform.classes = config.cross_corpus.classes
    if system.by_cluster:
        config.normalized.speaker_clusters = config.cross_corpus.speaker_clusters

    names = {stage: f"{'+'.join(seed)}.{stage}" for stage in early} | {
        "normalized": system.sat_on or name,
        "sat": name,
    }
    task = dataclasses.replace(task, out_of_domain=system.transformed)
    *_, (stage, model) = train_stages(config, task, workdir, names)
    return model, stage_inputs(config, task)[stage]


def reproduce(config: ConfigDict, workdir: Workdir) -> None:
    if set(config.data.others) != set(_BOTH):
        raise InputError(f"this experiment needs config.data.others to hold {_NEAR} and {_FAR}, and no more.")
    unknown = {*config.cross_corpus.systems} - {*_SYSTEMS} | {*config.cross_corpus.seed_corpora} - {*_ALL}
    if unknown:
        raise InputError(
            f"config.cross_corpus names {min(unknown)}. Choose systems from {', '.join(_SYSTEMS)}, "
            f"and corpora from {', '.join(_ALL)}."
        )
    refuse_stages(config, "mpe")
    task = read_task(config)
    test = read_test_set(config.data, task)
    workdir.start(config, task.skipped)
    evaluation, results = (
        Evaluation(workdir, "test", test, _train("in_domain", config, task, workdir)[0]),
        Results(),
    )
    for name, system in _SYSTEMS.items():
        if config.cross_corpus.systems and name not in config.cross_corpus.systems:
            continue
        model, inputs = _train(name, config, task, workdir)
        passes = Passes(model, test.cepstra)
        for unit in config.units:
            for suffix in ("", "+mllr"):
                recognize = functools.partial(passes.transcripts, unit, bool(suffix))
                counts = evaluation.errors(name + suffix, unit, inputs, recognize)
                results.add(
                    name + suffix,
                    "test",
                    unit,
                    counts,
                    system.versus and system.versus + suffix,
                    table=system.table,
                )
        results.write(workdir.path / RESULTS)
    for table, title in _TITLES.items():
        if rows := [row for row in results.rows if row["table"] == table]:
            print_results(title, rows)
