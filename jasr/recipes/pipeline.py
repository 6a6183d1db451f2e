"""`jasr train`: the configured stages in order, each tuned, stored and evaluated."""

import dataclasses
import functools
import itertools
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from ml_collections import ConfigDict

from jasr.errors import InputError
from jasr.recipes import hosts
from jasr.recipes.alignment import Aligner
from jasr.recipes.config import flatten
from jasr.recipes.config_checks import check_config
from jasr.recipes.console import log, print_table
from jasr.recipes.evaluation import Evaluation, phone_references
from jasr.recipes.model import Model, Weights
from jasr.recipes.recognition import Passes
from jasr.recipes.results import Results, print_results, summary
from jasr.recipes.speaker_features import supervised_features, unsupervised_features
from jasr.recipes.stages import PHONE_WEIGHTS, SHARED_OUT, STAGES, flat_model, other_inputs
from jasr.recipes.task import Task, read_task, read_test_set
from jasr.recipes.trainer import Trainer, Training
from jasr.recipes.tuning import tune
from jasr.recipes.workdir import RESULTS, Inputs, open_workdir

_FOLD_IN_ITERATIONS = 3


class ModelStore(Protocol):
    """What training needs of a `Workdir`."""

    def model(self, name: str, inputs: Inputs, train: Callable[[], Model]) -> Model: ...

    def record(self, system: str, **metrics: Any) -> None: ...


def config_inputs(config: ConfigDict, *sections: str) -> Inputs:
    return flatten({section: config[section] for section in sections}, "config.")


def stage_inputs(config: ConfigDict, task: Task) -> dict[str, Inputs]:
    """What each stage depends on: the data, the common settings, and every stage up to itself."""
    inputs = {**task.digests(), **config_inputs(config, "seed", "features", "hmm", "tuning", "units")}
    by_stage: dict[str, Inputs] = {}
    for stage in config.stages:
        inputs = {**inputs, **config_inputs(config, stage), **other_inputs(stage, config, task)}
        by_stage[stage] = inputs
    return by_stage


def _tuned(model: Model, task: Task, config: ConfigDict, trainer: Trainer, name: str) -> Model:
    speech = unsupervised_features(dataclasses.replace(model, word_lm=task.tuning_lm), task.held_out)
    cepstra = task.held_out.sample(trainer.settings.tuning_frames, config.seed)
    speech = speech.among(cepstra)
    of_words = [unit for unit in config.units if unit != "phone"][:1]
    for unit in [*of_words, *(["phone"] if "phone" in config.units else [])]:
        if unit == "phone":
            references = phone_references(model, speech)
        else:
            references = {utterance.id: utterance.words or () for utterance in cepstra.utterances}
        heard = cepstra.where(lambda utterance, known=references: utterance.id in known)  # type: ignore[misc]
        if not heard:
            continue
        unbiased = dataclasses.replace(model, word_lm=task.tuning_lm)
        start = PHONE_WEIGHTS if unit == "phone" else Weights(config.tuning.lm_weight, config.tuning.penalty)
        weights, counts = tune(
            unbiased, heard, speech.among(heard), references, unit, start, config.tuning.rounds
        )
        field = "phone_weights" if unit == "phone" else "word_weights"
        model = dataclasses.replace(model, **{field: weights})  # type: ignore[arg-type]
        found = summary(counts)
        trainer.record(set="held_out", unit=unit, **found, **weights._asdict())
        log.info(
            f"{name}: {found['rate']:.1f}% {unit} errors on held-out speech ({found['errors']} in {found['tokens']}), "
            f"at weight {weights.lm_weight:g} and penalty {weights.penalty:g}"
        )
    return model


def _folded_in(training: Training, task: Task, trainer: Trainer) -> Model:
    """Once the weights are tuned, the speech that training has not yet seen joins it."""
    trainer = dataclasses.replace(trainer, record=functools.partial(trainer.record, held_out_included=True))
    if training.fold_in and task.held_out_to_train_on:
        return training.fold_in(training.model, trainer)
    model, seen = training.model, {utterance.id for utterance in training.speech.utterances}
    everything = task.train + task.held_out_to_train_on
    rest = supervised_features(model, everything.own.where(lambda own: own.id not in seen), trainer.aligner)
    if not any(hosts.gather(bool(rest))):
        return model
    occupancies = [*training.occupancies, *trainer.realign(Training(model, rest, ())).occupancies]
    return trainer.iterate(Training(model, training.speech + rest, occupancies), _FOLD_IN_ITERATIONS).model


def train_stages(
    config: ConfigDict,
    task: Task,
    workdir: ModelStore,
    names: Mapping[str, str] | None = None,
    observe: Callable[[float, Model], Any] = Trainer.observe,
) -> Iterator[tuple[str, Model]]:
    """Each stage's model in turn, trained only if the workdir has no current one.

    `names` stores stages under other names, so that several systems can share a workdir and their first stages.
    """
    aligner = Aligner()

    def train_on(own: Task, stage: str, name: str, previous: Model | None) -> Model:
        started, held_out = time.monotonic(), config[stage].get("held_out_joins")
        log.info(f"{name}: training")
        trainer = Trainer(
            config[stage], aligner, functools.partial(workdir.record, name), config.seed, observe
        )
        if held_out == "first":
            own = dataclasses.replace(
                own, train=own.train + own.held_out_to_train_on, held_out=own.held_out.take(())
            )
        training = STAGES[stage](previous or flat_model(own, config), own, trainer)
        if own.held_out and config[stage].get("tuning_frames"):
            training = dataclasses.replace(training, model=_tuned(training.model, own, config, trainer, name))
        model = training.model if held_out in ("never", None) else _folded_in(training, own, trainer)
        trainer.record(seconds=round(time.monotonic() - started, 1))
        return model

    def train(stage: str, name: str, previous: Model | None) -> Model:
        own = task.restricted(config[stage].corpora)
        if stage in SHARED_OUT:
            return train_on(own, stage, name, previous)
        return hosts.on_first(train_on)(own.gathered(), stage, name, previous)

    model = None
    for stage, inputs in stage_inputs(config, task).items():
        name = (names or {}).get(stage, stage)
        model = workdir.model(name, inputs, functools.partial(train, stage, name, model))
        yield stage, model


def _print_models(models: dict[str, Model], path: Path) -> None:
    rows = [
        [
            stage,
            str(model.tree.size),
            str(np.count_nonzero(model.gmm.weights)),
            *map("{:g}".format, model.word_weights),
        ]
        for stage, model in models.items()
    ]
    print_table(f"Models in {path}", ["stage", "states", "Gaussians", "LM weight", "penalty"], rows)


def run_training(config: ConfigDict, path: Path, until: str | None = None, evaluate: bool = True) -> None:
    check_config(config)
    if "recipe" in config:
        raise InputError("this config is a paper's experiment. Run it with `jasr reproduce`.")
    if until and until not in config.stages:
        raise InputError(f"there is no stage {until} in this config. Choose from {', '.join(config.stages)}.")
    with open_workdir(path) as workdir:
        task = read_task(config)
        speech = task.train + task.held_out
        minutes = speech.offsets[-1] * task.front_end.frame_seconds / 60
        is_tuned = any(config[stage].get("tuning_frames") for stage in config.stages)
        log.info(
            f"{len(speech)} utterances, {minutes:.1f} minutes"
            + f"; {len(task.held_out)} are held out for tuning" * is_tuned
        )
        inputs = stage_inputs(config, task)
        # Read before training, so that a bad test set costs no time, and before anything is retired.
        has_test = config.data.test and (evaluate or hosts.on_first((path / "hypotheses").exists)())
        test = read_test_set(config.data, task) if has_test else None
        for stage in workdir.models:
            if stage not in inputs and stage in workdir.models:
                workdir.retire(stage, f"changed since the last run: config.stages no longer has {stage}.")
        finished = [stage for stage in inputs if workdir.has(stage, inputs[stage])]
        workdir.start(config, task.skipped)

        wanted = config.stages[: config.stages.index(until or config.stages[-1]) + 1]
        models: dict[str, Model] = {}
        results, evaluation, passes = Results(), None, None
        for (stage, model), following in zip(train_stages(config, task, workdir), [*config.stages[1:], None]):
            if test:
                evaluation = evaluation or Evaluation(workdir, "test", test, model)
                passes = Passes(model, test.cepstra, passes)
                for mllr, unit in itertools.product([False, True][: 1 + config.test_mllr], config.units):
                    system, versus = (
                        (f"{stage}+mllr", stage) if mllr else (stage, next(reversed(models), None))
                    )
                    if evaluation.is_stored(system, unit, inputs[stage]) or (evaluate and stage in wanted):
                        counts = evaluation.errors(
                            system, unit, inputs[stage], functools.partial(passes.transcripts, unit, mllr)
                        )
                        results.add(system, "test", unit, counts, versus)
            models[stage] = model
            results.write(path / RESULTS)
            # Stages past `until` that an earlier run finished keep their results.
            if following not in wanted and following not in finished:
                break
    _print_models(models, path)
    if results.rows:
        print_results("Errors on the test set", results.rows)
