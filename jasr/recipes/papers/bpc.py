"""Table 1 of Jiang and Deng, with each scope of the bias beside the paper's own."""

import copy
import dataclasses
import functools
import time
from collections.abc import Callable

from ml_collections import ConfigDict

from jasr.errors import InputError
from jasr.recipes.config_checks import check_config, refuse_stages
from jasr.recipes.console import log
from jasr.recipes.decoder import decode, takes_two_passes, transcripts_of
from jasr.recipes.evaluation import Evaluation
from jasr.recipes.model import Model
from jasr.recipes.nbest import Lister
from jasr.recipes.pipeline import stage_inputs, train_stages
from jasr.recipes.recognition import Passes
from jasr.recipes.results import Results, print_results
from jasr.recipes.speech import Speech
from jasr.recipes.task import read_task, read_test_set
from jasr.recipes.workdir import RESULTS, Transcripts, Workdir

_CONDITIONS = {
    "robust_i": "pronunciation",
    "robust_ii": "phone",
    "robust_speaker": "speaker",
    "robust_factors": "speaker",
}
_SEARCHES = ("compact", "frame", "visit", "path")


def _config_of(system: str, config: ConfigDict) -> ConfigDict:
    config = copy.deepcopy(config)
    config.stages = (*(stage for stage in config.stages if stage != "bpc"), "bpc")
    config.bpc.conditions = _CONDITIONS[system]
    if system == "robust_factors":
        config.bpc.update(config.robust.joint)
    check_config(config)
    return config


def _recognizer(model: Model, cepstra: Speech) -> Callable[[str], Transcripts]:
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


def reproduce(config: ConfigDict, workdir: Workdir) -> None:
    if unknown := {*config.robust.systems} - {*_CONDITIONS} | {*config.robust.searches} - {*_SEARCHES}:
        raise InputError(
            f"config.robust names {min(map(str, unknown))}. Choose systems from {', '.join(_CONDITIONS)}, "
            f"and searches from {', '.join(_SEARCHES)}."
        )
    refuse_stages(config, "bpc", "mpe")
    configs = {system: _config_of(system, config) for system in config.robust.systems}
    task = read_task(config)
    test = read_test_set(config.data, task)
    workdir.start(config, task.skipped)
    *_, (stage, baseline) = train_stages(config, task, workdir)
    evaluation, results = Evaluation(workdir, "test", test, baseline), Results()
    counts = evaluation.errors(
        "baseline", "word", stage_inputs(config, task)[stage], Passes(baseline, test.cepstra).transcripts
    )
    results.add("baseline", "test", "word", counts, table=1)
    for system, own in configs.items():
        *_, (_, model) = train_stages(own, task, workdir, {"bpc": system})
        recognize, inputs = _recognizer(model, test.cepstra), stage_inputs(own, task)["bpc"]
        for search in ("", *(search for search in config.robust.searches if search != own.bpc.scope)):
            name, started = f"{system}.{search}" if search else system, time.monotonic()
            counts = evaluation.errors(name, "word", inputs, functools.partial(recognize, search))
            log.info(f"{name}: {counts.rate:.2f}% word errors, after {time.monotonic() - started:.0f} s")
            results.add(name, "test", "word", counts, "baseline", table=2 if search else 1)
            results.write(workdir.path / RESULTS)
    for table, title in (
        (1, "Table 1: robust training with predictive search"),
        (2, "The same models under other searches"),
    ):
        if rows := [row for row in results.rows if row["table"] == table]:
            print_results(title, rows)
