"""`jasr train`: the configured stages in order, each stored and evaluated."""

import functools
import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from jasr.decoding.passes import Passes
from jasr.errors import InputError
from jasr.methods.splice.stage import noisy_test_set
from jasr.runs.config_checks import check_config
from jasr.runs.experiment import Experiment
from jasr.runs.pipeline import stage_inputs
from jasr.runs.reading import Task, read_task, read_test_set
from jasr.runs.results import results_table
from jasr.runs.workdir import Trained, open_workdir
from jasr.runtime import hosts
from jasr.runtime.console import Table, log


def _describe(task: Task, config: ConfigDict) -> None:
    speech = task.train + task.held_out
    minutes = speech.offsets[-1] * task.front_end.frame_seconds / 60
    is_tuned = any(config[stage].get("tuning_frames") for stage in config.stages)
    log.info(
        f"{len(speech)} utterances, {minutes:.1f} minutes"
        + f"; {len(task.held_out)} are held out for tuning" * is_tuned
    )


def _models_table(stages: Sequence[Trained], path: Path) -> Table:
    rows = [
        [
            name,
            str(model.tree.size),
            str(np.count_nonzero(model.gmm.weights)),
            *map("{:g}".format, model.word_weights),
        ]
        for name, model, _ in stages
    ]
    return Table(f"Models in {path}", ["stage", "states", "Gaussians", "LM weight", "penalty"], rows)


def _score_stage(
    experiment: Experiment, trained: Trained, before: str | None, passes: dict[str, Passes], recognize: bool
) -> None:
    """Without `recognize`, only hypotheses that are stored. `passes` holds those of the stage `before`, by set."""
    config = experiment.config
    for name, evaluation in experiment.sets.items():
        passes[name] = Passes(trained.model, evaluation.test.cepstra, passes.get(name))
        for mllr, unit in itertools.product([False, True][: 1 + config.test_mllr], config.units):
            system, versus = (f"{trained.name}+mllr", trained.name) if mllr else (trained.name, before)
            if evaluation.is_stored(system, unit, trained.inputs) or recognize:
                transcripts = functools.partial(passes[name].transcripts, unit, mllr)
                experiment.score(system, trained, transcripts, unit, name, versus=versus)


def run_training(config: ConfigDict, path: Path, until: str | None = None, evaluate: bool = True) -> None:
    check_config(config)
    if "recipe" in config:
        raise InputError("this config is a paper's experiment. Run it with `jasr reproduce`.")
    if until and until not in config.stages:
        raise InputError(f"there is no stage {until} in this config. Choose from {', '.join(config.stages)}.")
    with open_workdir(path) as workdir:
        _describe(task := read_task(config), config)
        inputs = stage_inputs(config, task)
        # Read before training, so that a bad test set costs no time, and before anything is retired.
        has_test = config.data.test and (evaluate or hosts.on_first((path / "hypotheses").exists)())
        test = read_test_set(config.data, task) if has_test else None
        noisy = noisy_test_set(test, task.front_end.analysis, config) if test and "splice" in inputs else None
        for stage in workdir.models:
            if stage not in inputs and stage in workdir.models:
                workdir.retire(stage, f"changed since the last run: config.stages no longer has {stage}.")
        finished = [stage for stage in inputs if workdir.has(stage, inputs[stage])]
        wanted = config.stages[: config.stages.index(until or config.stages[-1]) + 1]
        with Experiment(config, workdir, task, test).reporting() as experiment:
            if noisy:
                experiment.add_set("noisy", noisy)
            stages, passes = list[Trained](), dict[str, Passes]()
            for trained, following in zip(experiment.stages(), [*config.stages[1:], None]):
                before = stages[-1].name if stages else None
                _score_stage(experiment, trained, before, passes, evaluate and trained.name in wanted)
                stages.append(trained)
                experiment.save()
                # Stages past `until` that an earlier run finished keep their results.
                if following not in wanted and following not in finished:
                    break
            experiment.show(_models_table(stages, path))
            for name in experiment.sets:
                if rows := [row for row in experiment.results.rows if row["set"] == name]:
                    experiment.show(
                        results_table(f"Errors on the {'noisy ' * (name == 'noisy')}test set", rows)
                    )
