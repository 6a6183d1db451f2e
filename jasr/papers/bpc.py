"""Table 1 of Jiang and Deng, with each scope of the bias beside the paper's own."""

import copy
import dataclasses
import functools
import time
from collections.abc import Callable

from ml_collections import ConfigDict

from jasr.data import FeatureSet
from jasr.decoding import ExactSearch, Passes, decode, transcripts_of
from jasr.methods.bpc import PredictiveSearch, RobustTraining
from jasr.models import GaussianScorer, Model
from jasr.papers import refuse_stages
from jasr.runs import Experiment, check_config, refuse_unknown
from jasr.runtime import log

RULES = {f"joint.{name}": rule for name, rule in RobustTraining.rules.items()}
_CONDITIONS = dict(robust_i="pronunciation", robust_ii="phone")
_CONDITIONS |= dict(robust_speaker="speaker", robust_factors="speaker")
_SEARCHES = ("compact", "frame", "visit", "path")
_TITLES = {1: "Table 1: robust training with predictive search", 2: "The same models under other searches"}


def _config_of(system: str, config: ConfigDict) -> ConfigDict:
    config = copy.deepcopy(config)
    config.stages = (*(stage for stage in config.stages if stage != "bpc"), "bpc")
    config.bpc.conditions = _CONDITIONS[system]
    if system == "robust_factors":
        config.bpc.update(config.paper.joint)
    return config


def _recognizer(model: Model, cepstra: FeatureSet) -> Callable[[str], dict]:
    """Recognises with one of `_SEARCHES`, or "" for the model's own. Second passes share their first."""
    assert isinstance(stored := model.search, PredictiveSearch)
    speech = functools.cache(lambda: Passes(model, cepstra).speech)
    first_pass = functools.cache(lambda: list(ExactSearch().lists(model, speech(), "word", stored.nbest)))

    def recognize(name: str) -> dict:
        search = dataclasses.replace(stored, scope=name or stored.scope)
        plain = GaussianScorer(model.gmm)
        chosen = model.replace(scorer=plain) if name == "compact" else model.replace(search=search)
        if not search.takes_two_passes(chosen, speech(), "word"):
            return transcripts_of(cepstra, decode(chosen, speech()))
        lists = search.second_pass(chosen, speech(), "word", first_pass())
        return transcripts_of(cepstra, [entries[0].hypothesis if entries else None for entries in lists])

    return recognize


def check(config: ConfigDict) -> None:
    refuse_unknown("paper.systems", config.paper.systems, _CONDITIONS)
    refuse_unknown("paper.searches", config.paper.searches, _SEARCHES)
    refuse_stages(config, "bpc", "mpe")
    for system in config.paper.systems:
        check_config(_config_of(system, config))


def reproduce(experiment: Experiment) -> None:
    config = experiment.config
    experiment.score("baseline", experiment.train(), table=1)
    for system in config.paper.systems:
        trained = experiment.train(_config_of(system, config), names={"bpc": system})
        recognize = _recognizer(trained.model, experiment.sets["test"].cepstra)
        for search in ("", *(search for search in config.paper.searches if search != config.bpc.scope)):
            name, started = f"{system}.{search}" if search else system, time.monotonic()
            heard, table = functools.partial(recognize, search), 2 if search else 1
            errors = experiment.score(name, trained, heard, versus="baseline", table=table)
            log.info(f"{name}: {errors.rate:.2f}% word errors, after {time.monotonic() - started:.0f} s")
    for number, title in _TITLES.items():
        experiment.show_results(title, table=number)
