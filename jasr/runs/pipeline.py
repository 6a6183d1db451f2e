"""A config's stages in order, each trained, tuned and stored."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol

from ml_collections import ConfigDict

from jasr.alignment.aligner import Aligner
from jasr.methods.splice.stage import with_noisy_copies
from jasr.models.model import Model, Weights
from jasr.runs.config import flatten
from jasr.runs.evaluation import phone_references
from jasr.runs.reading import Task
from jasr.runs.results import breakdown, summary
from jasr.runs.workdir import Inputs, Trained
from jasr.runtime import hosts
from jasr.runtime.console import log
from jasr.training.speaker_features import supervised_features, unsupervised_features
from jasr.training.stages import PHONE_WEIGHTS, SHARED_OUT, STAGES, flat_model, other_inputs
from jasr.training.trainer import Trainer, Training
from jasr.training.tuning import tune

_FOLD_IN_ITERATIONS = 3


class ModelStore(Protocol):
    """What training needs of a `Workdir`."""

    def model(self, name: str, inputs: Inputs, train: Callable[[], Model]) -> Model: ...

    def record(self, system: str, **metrics: Any) -> None: ...


def config_inputs(config: ConfigDict, *sections: str) -> Inputs:
    return flatten({section: config[section] for section in sections}, "config.")


def stage_inputs(config: ConfigDict, task: Task) -> dict[str, Inputs]:
    """What each stage depends on: the data, the common settings, and every stage up to itself."""
    inputs = {**task.digests, **config_inputs(config, "seed", "features", "hmm", "tuning", "units")}
    by_stage: dict[str, Inputs] = {}
    for stage in config.stages:
        inputs = {
            **inputs,
            f"the stage {stage}": True,
            **config_inputs(config, stage),
            **other_inputs(stage, config, task),
        }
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
        speakers = {own.id: own.speaker for own in heard.utterances}
        trainer.record(set="held_out", unit=unit, **found, **weights._asdict(), **breakdown(counts, speakers))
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
) -> Iterator[Trained]:
    """Each stage's model in turn, trained only if the workdir has no current one.

    `names` stores stages under other names, so that several systems can share a workdir and their first stages.
    """
    aligner, noisy_task = Aligner(), functools.cache(lambda: with_noisy_copies(task, config))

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
        hears_noise = "splice" in config.stages[: config.stages.index(stage) + 1]
        own = (noisy_task() if hears_noise else task).restricted(config[stage].corpora)
        if stage in SHARED_OUT:
            return train_on(own, stage, name, previous)
        return hosts.on_first(train_on)(own.gathered(), stage, name, previous)

    model = None
    for stage, inputs in stage_inputs(config, task).items():
        name = (names or {}).get(stage, stage)
        model = workdir.model(name, inputs, functools.partial(train, stage, name, model))
        yield Trained(name, model, inputs)
