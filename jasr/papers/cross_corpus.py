"""Tables 1 to 3 of Tsakalidis and Byrne, and the two extensions that they propose."""

import copy
import dataclasses
import functools
import itertools
from typing import NamedTuple

from ml_collections import ConfigDict

from jasr import InputError
from jasr.decoding import Passes
from jasr.methods.adaptation import mllr_pass
from jasr.papers import refuse_stages
from jasr.runs import Experiment, Trained, refuse_unknown
from jasr.training import MAIN, POSITIVE, Rule

RULES = {"classes": POSITIVE, "speaker_clusters": Rule(lambda count: 1 <= count <= 16, "from 1 to 16")}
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


def _train(name: str, experiment: Experiment) -> Trained:
    """Every system ends with the `normalized` stage, transforms or none, so that all have as much training."""
    system, config = _SYSTEMS[name], copy.deepcopy(experiment.config)
    seed = tuple(corpus for corpus in config.paper.seed_corpora if corpus in system.corpora) or system.corpora
    early = [stage for stage in config.stages if stage not in ("normalized", "sat")]
    config.stages = (*early, "normalized", *(["sat"] if system.sat_on else []))
    for stage in config.stages:
        config[stage].corpora = seed if stage in early else system.corpora
        if stage in early:
            config[stage].tuning_frames = 0
    if system.by_class:
        config.normalized.transform.classes = config.paper.classes
    if system.by_cluster:
        config.normalized.speaker_clusters = config.paper.speaker_clusters
    names = {stage: f"{'+'.join(seed)}.{stage}" for stage in early}
    names |= {"normalized": system.sat_on or name, "sat": name}
    data = dataclasses.replace(experiment.data, out_of_domain=system.transformed)
    return experiment.train(config, data, names)


def check(config: ConfigDict) -> None:
    if set(config.data.others) != set(_BOTH):
        raise InputError(f"this experiment needs config.data.others to hold {_NEAR} and {_FAR}, and no more.")
    refuse_unknown("paper.systems", config.paper.systems, _SYSTEMS)
    refuse_unknown("paper.seed_corpora", config.paper.seed_corpora, _ALL)
    refuse_stages(config, "bpc", "mpe")


def reproduce(experiment: Experiment) -> None:
    config = experiment.config
    for name, system in _SYSTEMS.items():
        if name in (config.paper.systems or _SYSTEMS):
            trained, cepstra = _train(name, experiment), experiment.sets["test"].cepstra
            first = Passes(trained.model, cepstra)
            passes = {"": first, "+mllr": Passes(trained.model, cepstra, first, mllr_pass)}
            for unit, suffix in itertools.product(config.units, passes):
                recognize = functools.partial(passes[suffix].transcripts, unit)
                versus = system.versus and system.versus + suffix
                experiment.score(name + suffix, trained, recognize, unit, versus=versus, table=system.table)
    for number, title in _TITLES.items():
        experiment.show_results(title, table=number)
