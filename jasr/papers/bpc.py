"""Table 1 of Jiang and Deng, with each scope of the bias beside the paper's own."""

import copy
import dataclasses
import functools
import itertools
import time
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from jasr.data import FeatureSet
from jasr.decoding import BeamSearch, Passes
from jasr.frontend import FrontEnd
from jasr.methods.bpc import PredictiveSearch, RobustTraining
from jasr.models import GaussianScorer, Model
from jasr.papers import refuse_stages
from jasr.papers.planting import with_state_biases
from jasr.runs import Experiment, Trained
from jasr.runs.config_checks import check_config, refuse_unknown
from jasr.runtime import log
from jasr.training import TestSet, TrainingData

RULES = {f"joint.{name}": rule for name, rule in RobustTraining.rules.items()}
# The paper's Eqs. 3 to 8 exactly, with none of jasr's smoothing.
_AS_PUBLISHED = dict(prior_smoothing=0.0, min_frames=0.0, shrinkage=0.0)
_SYSTEMS: dict[str, dict[str, Any]] = {
    "robust_i": dict(conditions="pronunciation"),
    "robust_ii": dict(conditions="phone"),
    "robust_speaker": dict(conditions="speaker"),
    "robust_factors": dict(conditions="speaker"),
    "published_i": dict(_AS_PUBLISHED, conditions="pronunciation"),
    "published_ii": dict(_AS_PUBLISHED, conditions="phone"),
}
# The control's training speech has as many conditions as the paper allows a word. Every other speaker is a new one.
_PLANTED_CONDITIONS = 4
_SEARCHES = ("compact", "frame", "visit", "path")
_TITLES = {1: "Table 1: robust training with predictive search", 2: "The same models under other searches"}
_TITLES[3] = "Method II on held-out speakers, by the prior's smoothing and the merging of conditions"


def _config_with(config: ConfigDict, fields: Any) -> ConfigDict:
    config = copy.deepcopy(config)
    config.stages = (*(stage for stage in config.stages if stage != "bpc"), "bpc")
    config.bpc.update(fields)
    return config


def _config_of(system: str, config: ConfigDict) -> ConfigDict:
    return _config_with(
        config, _SYSTEMS[system] | (config.paper.joint.to_dict() if system == "robust_factors" else {})
    )


def _searching(model: Model, name: str, max_active: int) -> Model:
    """Returns the model with the search `name`: one of `_SEARCHES`, or "" for the scope that the model has.

    Only a scorer with factors, which span an utterance, needs a second pass.
    """
    pruned = BeamSearch(max_active=max_active) if max_active else None
    if not isinstance(model.search, PredictiveSearch) or name == "compact":
        return model.replace(scorer=GaussianScorer(model.gmm), search=pruned)
    search = dataclasses.replace(model.search, scope=name or model.search.scope)
    if not pruned or getattr(model.scorer, "loadings", None) is not None:
        return model.replace(search=search)
    return model.replace(search=dataclasses.replace(search.pruned(), max_active=max_active))


def _score(
    system: str, trained: Trained, search: str, experiment: Experiment, held_out: FeatureSet, table: int
) -> None:
    """Scores a system with weights tuned for it. Table 3 scores the held-out speech, so it keeps the config's."""
    config, started, test_set = experiment.config, time.monotonic(), "held_out" if table == 3 else "test"
    model = _searching(trained.model, search, config.paper.max_active)
    unbiased = model.replace(word_lm=experiment.data.tuning_lm)

    def recognize() -> dict:
        if table == 3:
            return Passes(unbiased, held_out).transcripts()
        weights, sample = model.word_weights, held_out.sample(config.tri.tuning_frames, config.seed)
        if sample and config.tri.tuning_frames:
            references = {utterance.id: utterance.words or () for utterance in sample.utterances}
            weights = experiment.tune(
                system, [(unbiased, unbiased.features(held_out).among(sample))], references
            )
        return Passes(model.replace(word_weights=weights), experiment.sets["test"].cepstra).transcripts()

    searched = trained._replace(inputs={**trained.inputs, "the search": config.paper.max_active})
    errors = experiment.score(system, searched, recognize, test_set=test_set, versus="baseline", table=table)
    log.info(f"{system}: {errors.rate:.2f}% word errors, after {time.monotonic() - started:.0f} s")


def _with_planted_biases(experiment: Experiment) -> TrainingData:
    """Returns the control's data, with a bias planted for each state. A model of the original speech aligns it.

    The biases are added to that model's features, so later models have no front end, and cannot decode audio.
    """
    data, test, config = experiment.data, experiment.sets["test"], experiment.config
    model = experiment.train(names={stage: f"unplanted.{stage}" for stage in config.stages}).model
    deviations = config.paper.planted * np.sqrt(model.front_end.features(data.train).variance)
    plant = functools.partial(with_state_biases, model, deviations=deviations)
    experiment.add_set("test", dataclasses.replace(test, cepstra=plant(test.cepstra)))
    front_end = FrontEnd(data.front_end.analysis, ())
    return dataclasses.replace(
        data,
        front_end=front_end,
        train=plant(data.train, conditions=_PLANTED_CONDITIONS),
        held_out=plant(data.held_out),
    )


def _sweep(baseline: Trained, data: TrainingData, experiment: Experiment, held_out: FeatureSet) -> None:
    """Runs Table 3. A merging of n pools a state's conditions of under n frames, and sets `shrinkage` to n / 2."""
    settings = experiment.config.paper
    if not (points := list(itertools.product(settings.mergings, settings.smoothings))) or not held_out:
        return
    experiment.add_set(
        "held_out",
        TestSet(held_out, {utterance.id: utterance.words or () for utterance in held_out.utterances}),
    )
    _score("baseline", baseline, "", experiment, held_out, 3)
    for merging, smoothing in points:
        name = f"merging_{merging:g}.smoothing_{smoothing:g}"
        fields = dict(
            _SYSTEMS["robust_ii"], prior_smoothing=smoothing, min_frames=merging, shrinkage=merging / 2
        )
        trained = experiment.train(_config_with(experiment.config, fields), data, {"bpc": name})
        _score(name, trained, "", experiment, held_out, 3)


def check(config: ConfigDict) -> None:
    refuse_unknown("paper.systems", config.paper.systems, _SYSTEMS)
    refuse_unknown("paper.searches", config.paper.searches, _SEARCHES)
    refuse_stages(config, "bpc", "mpe")
    if config.paper.max_active:
        BeamSearch(max_active=config.paper.max_active)
    for system in config.paper.systems:
        check_config(_config_of(system, config))


def reproduce(experiment: Experiment) -> None:
    config = experiment.config
    data = _with_planted_biases(experiment) if config.paper.planted else experiment.data
    # The stage `bpc` would train on the held-out speakers, on whom every row is to be tuned.
    held_out, data = data.held_out, dataclasses.replace(data, held_out=data.held_out.take(()))
    baseline = experiment.train(data=data)
    _sweep(baseline, data, experiment, held_out)
    _score("baseline", baseline, "", experiment, held_out, 1)
    for system in config.paper.systems:
        trained = experiment.train(_config_of(system, config), data, {"bpc": system})
        _score(system, trained, "", experiment, held_out, 1)
        for search in config.paper.searches if system.startswith("robust") else ():
            if search != config.bpc.scope:
                _score(f"{system}.{search}", trained, search, experiment, held_out, 2)
    for number, title in _TITLES.items():
        experiment.show_results(title, table=number)
