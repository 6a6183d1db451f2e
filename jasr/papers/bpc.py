"""Table 1 of Jiang and Deng, with each scope of the bias beside the paper's own."""

import copy
import dataclasses
import functools
import time
from collections.abc import Callable

from ml_collections import ConfigDict

from jasr.data.feature_set import FeatureSet
from jasr.decoding.nbest import Lister
from jasr.decoding.passes import Passes
from jasr.decoding.search import decode, takes_two_passes, transcripts_of
from jasr.models.model import Model
from jasr.runs.config_checks import check_config, refuse_stages, refuse_unknown
from jasr.runs.experiment import Experiment
from jasr.runs.workdir import Transcripts
from jasr.runtime.console import log

_CONDITIONS = {
    "robust_i": "pronunciation",
    "robust_ii": "phone",
    "robust_speaker": "speaker",
    "robust_factors": "speaker",
}
_SEARCHES = ("compact", "frame", "visit", "path")
_TITLES = {1: "Table 1: robust training with predictive search", 2: "The same models under other searches"}


def _config_of(system: str, config: ConfigDict) -> ConfigDict:
    config = copy.deepcopy(config)
    config.stages = (*(stage for stage in config.stages if stage != "bpc"), "bpc")
    config.bpc.conditions = _CONDITIONS[system]
    if system == "robust_factors":
        config.bpc.update(config.paper.joint)
    return config


def _recognizer(model: Model, cepstra: FeatureSet) -> Callable[[str], Transcripts]:
    """Recognises with one of `_SEARCHES`, or "" for the model's own. Second passes share their first."""
    assert model.prediction
    prediction, passes = model.prediction, Passes(model, cepstra)
    first_pass = functools.cache(
        lambda: list(Lister(model, "word").first_pass(passes.speech, prediction.nbest))
    )

    def recognize(search: str) -> Transcripts:
        own = dataclasses.replace(
            model,
            prediction=None if search == "compact" else prediction._replace(scope=search or prediction.scope),
        )
        if not takes_two_passes(own, passes.speech, "word"):
            return transcripts_of(cepstra, decode(own, passes.speech))
        lists = Lister(own, "word").second_pass(passes.speech, first_pass())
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
        recognize = _recognizer(trained.model, experiment.test.cepstra)
        for search in ("", *(search for search in config.paper.searches if search != config.bpc.scope)):
            name, started = f"{system}.{search}" if search else system, time.monotonic()
            counts = experiment.score(
                name,
                trained,
                functools.partial(recognize, search),
                versus="baseline",
                table=2 if search else 1,
            )
            log.info(f"{name}: {counts.rate:.2f}% word errors, after {time.monotonic() - started:.0f} s")
    experiment.show_numbered(_TITLES)
