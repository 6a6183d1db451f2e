"""A config's stages in order, each trained and stored."""

import contextlib
import copy
import functools
import inspect
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from jasr.alignment import Aligner
from jasr.data.digests import digest
from jasr.data.feature_set import gathered
from jasr.errors import InputError
from jasr.files.outputs import checksum
from jasr.models import Model
from jasr.runs.config import stage_classes
from jasr.runs.workdir import Inputs, Trained
from jasr.runtime import device_count, hosts, is_built_in, log
from jasr.runtime.journal import journaling, unremembered
from jasr.training import Stage, TrainingData
from jasr.training.data import digests_of, restricted
from jasr.training.long_recordings import cut_for_training
from jasr.training.rules import flatten
from jasr.training.stage import ignore

Names = Mapping[str, str] | None
Observe = Callable[[float, Trained], Any]

# Model sizes grow as these powers of the hours. From 5 to 960 hours, 2,000 states become 7,400, and Gaussians ×10.
_STATES_GROWTH, _GAUSSIANS_GROWTH = 0.25, 0.44


class NoWorkdir:
    """A stand-in for a `Workdir` that stores nothing, for training without a folder."""

    def model(self, name: str, inputs: Inputs, train: Callable[[], Model]) -> Model:
        return train()

    def record(self, system: str, **metrics: Any) -> None:
        pass

    def journal_folder(self, name: str) -> Path | None:
        return None


def config_inputs(config: ConfigDict, *sections: str) -> Inputs:
    return flatten({section: config[section] for section in sections}, "config.")


def stage_inputs(config: ConfigDict, data: TrainingData) -> dict[str, Inputs]:
    """What each stage depends on: the data, the common settings, and every stage up to itself."""
    inputs = {**digests_of(data), **config_inputs(config, "seed", "features", "hmm", "tuning", "units")}
    by_stage: dict[str, Inputs] = {}
    for name in config.stages:
        stage, fields = stage_classes()[name](config), config_inputs(config, name)
        # A field missing from a stored record counts as its default, which is safe only for built-in stages.
        # A plug-in may also stand anywhere in the order, so it gets a digest of its fields and of the earlier stages.
        mark = is_built_in(type(stage)) or digest([sorted(fields.items()), list(by_stage)])
        inputs = by_stage[name] = {**inputs, f"the stage {name}": mark, **fields, **stage.inputs(data)}
    return by_stage


def sized(config: ConfigDict, data: TrainingData) -> ConfigDict:
    """Returns the config with larger models, if there is much more speech than `hmm.sized_for_hours`."""
    options, frames = data.front_end.analysis.options, data.train.offsets[-1] + data.held_out.offsets[-1]
    suited = config.hmm.sized_for_hours or np.inf
    if (times := frames * options.frame_shift / options.sample_rate / 3600 / suited) < 1.5:
        return config
    config = copy.deepcopy(config)
    for settings in (
        config[name] for name in config.stages if {"tree", "gaussians", "components"} <= set(config[name])
    ):
        settings.tree.states = round(settings.tree.states * times**_STATES_GROWTH)
        settings.gaussians = round(settings.gaussians * times**_GAUSSIANS_GROWTH)
        settings.components = round(settings.components * times ** (_GAUSSIANS_GROWTH - _STATES_GROWTH))
    return config


def _journal_key(stage: Stage, previous: Model | None, inputs: Inputs) -> str:
    """Returns the key that a checkpoint journal must match to be resumed.

    It covers the code and the device count too, since checkpoints have no stable format and may be padded per device.
    """
    source = ""
    with contextlib.suppress(OSError, TypeError):  # A notebook's class has no file.
        source = checksum(Path(inspect.getfile(type(stage))).read_bytes())
    # The self-loops identify the previous model: if it was retrained, rounding may have renumbered its states.
    start = previous and checksum(np.asarray(previous.loop_probabilities).tobytes())
    release = sys.modules["jasr"].__version__
    return digest([sorted(inputs.items()), source, start, release, device_count()])


def _run(
    stage: Stage, name: str, previous: Any, data: TrainingData, inputs: Inputs, journal: Path | None
) -> Model:
    log.info(f"{name}: training")
    started = time.monotonic()
    with journaling(journal, _journal_key(stage, previous, inputs)):
        model = stage(previous, data)
    if not isinstance(model, Model):
        raise InputError(f"the stage {stage.part_name} returned {type(model).__name__}. Return a Model.")
    stage.record(seconds=round(time.monotonic() - started, 1))
    return model


def train_stages(
    config: ConfigDict, data: TrainingData, store: Any, names: Names = None, observe: Observe = ignore
) -> Iterator[Trained]:
    """Each stage's model in turn, trained only if the workdir has no current one.

    `names` stores stages under other names, so that several systems can share a workdir and their first stages.
    """
    aligner = Aligner()
    unprepared = list[Stage]()
    inputs = stage_inputs(config, data)
    model = None
    # Empty until a stage needs training, so a finished workdir cuts nothing. Models depend only on the uncut speech.
    cuts: dict[str, str] = {}
    uncut, is_cut = data, False

    def train(stage: Stage, name: str, previous: Model | None) -> Model:
        nonlocal data, is_cut
        if not is_cut:
            # The first stage can only guess where the speech is. Its model then decides for all the others.
            front_end, is_cut = (previous or uncut).front_end, bool(previous)
            data = cut_for_training(uncut, front_end, config.hmm.states_per_phone)
            # A journal must also match where recordings were cut, which rounding may change on another machine.
            cuts["pieces"] = digest((data.train + data.held_out).lengths.tolist())
        while unprepared:
            data = unprepared.pop(0).prepare(data)
        chosen = restricted(data, stage.settings.corpora)
        sources = {**inputs[stage.part_name], **cuts}
        run = functools.partial(_run, inputs=sources, journal=store.journal_folder(name))
        if stage.shares_hosts:
            return run(stage, name, previous, chosen)
        speech, held_out = gathered(chosen.train), gathered(chosen.held_out)
        return hosts.on_first(run)(stage, name, previous, replace(chosen, train=speech, held_out=held_out))

    def show(name: str, made_from: Inputs, moment: float, model: Model) -> None:
        with unremembered():  # No checkpoints: a resumed run's observer skips work that it has stored.
            observe(moment, Trained(name, model, made_from))

    config = sized(config, data)
    for kind in config.stages:
        name = (names or {}).get(kind, kind)
        record = functools.partial(store.record, name)
        watch = functools.partial(show, name, inputs[kind])
        stage = stage_classes()[kind](config, record, aligner, watch)
        unprepared.append(stage)
        model = store.model(name, inputs[kind], functools.partial(train, stage, name, model))
        yield Trained(name, model, inputs[kind])
