"""`jasr sweep`: a grid of configs, each trained and then scored on the same held-out speakers."""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import filelock
from ml_collections import ConfigDict

from jasr.decoding.passes import Passes
from jasr.decoding.search import best_entries, decoder_for, transcripts_of
from jasr.errors import InputError
from jasr.files.bundle import read_manifest, write_manifest
from jasr.models.model import Model, Weights
from jasr.runs.config import default_config, flatten
from jasr.runs.config_checks import check_config
from jasr.runs.digests import digest, speech_digests
from jasr.runs.pipeline import stage_inputs, train_stages
from jasr.runs.reading import read_task
from jasr.runs.report.examples import Example, example_alignments
from jasr.runs.report.sweep import report
from jasr.runs.workdir import LOCK, MANIFEST, RESULTS, SWEEP_MANIFEST, Inputs, open_workdir
from jasr.runtime.console import log

_VERSION = 1
# These need no training of their own, so they are swept within each trial.
_WEIGHTS = ("tuning.lm_weight", "tuning.penalty")
# These would change the speech that trials are compared on, or the measure.
_FIXED = (
    "data.corpus",
    "data.train",
    "data.test",
    "data.select",
    "data.most_speakers",
    "tuning.held_out",
    "tuning.most_speakers",
    "units",
)

Fields = dict[str, Any]


def _grid(axes: dict[str, tuple]) -> list[Fields]:
    return [dict(zip(axes, values)) for values in itertools.product(*axes.values())]


def _with(config: ConfigDict, fields: Fields) -> ConfigDict:
    config = copy.deepcopy(config)
    config.update_from_flattened_dict(fields)
    config.sweep = ConfigDict()
    return config


def _named(inputs: Inputs) -> str:
    """Without the config's defaults, so that a later release's new fields rename nothing."""
    defaults = flatten(default_config(), "config.")
    return digest(sorted((name, value) for name, value in inputs.items() if defaults.get(name) != value))


@dataclasses.dataclass
class _SharedStages:
    """Stands in for a workdir. A stage's folder is named after its inputs, so trials that agree on them share it."""

    path: Path
    folders: list[str] = dataclasses.field(default_factory=list)

    def record(self, system: str, **metrics: Any) -> None:
        self._workdir.record(system, **metrics)

    def model(self, name: str, inputs: Inputs, train: Callable[[], Model]) -> Model:
        folder = f"stages/{name}-{_named(inputs)}"
        self.folders.append(folder)
        # Another job may be training this very stage; its model will serve.
        with open_workdir(self.path / folder, wait=True) as self._workdir:
            self._workdir.claim()
            return self._workdir.model(name, inputs, train)


def _run_trial(
    config: ConfigDict, base: ConfigDict, weights: list[Fields], path: Path, earlier: Fields
) -> Fields:
    check_config(config)
    task = read_task(config, base.seed)
    held_out, task = (
        task.held_out,
        dataclasses.replace(task, held_out=task.held_out.take(()), word_lm=task.tuning_lm),
    )
    if not held_out:
        raise InputError("too few speakers to hold any out. Give more speech, or its utt2spk.")
    inputs = digest(
        (_named(stage_inputs(config, task)[config.stages[-1]]), speech_digests(held_out, "held-out"))
    )
    if earlier.get("inputs") == inputs:
        return earlier
    stages = _SharedStages(path)
    *_, (_, model, _) = train_stages(config, task, stages)
    settings = [Weights(*(own.get(name, config[name]) for name in _WEIGHTS)) for own in weights]
    passes = Passes(model, held_out)
    if model.word_lm.order > 2:
        found = best_entries(list(passes.lists(1)), settings)
    else:
        found = decoder_for(model, passes.speech, "word")(settings)
    return {
        "inputs": inputs,
        "model": f"{stages.folders[-1]}/{config.stages[-1]}",
        "stages": stages.folders,
        "speakers": {own.id: own.speaker for own in held_out.utterances},
        "skipped": task.skipped,
        "references": {own.id: own.words for own in held_out.utterances},
        "decodings": [
            {"fields": own, "weights": setting, "hypotheses": transcripts_of(held_out, hypotheses)}
            for own, setting, hypotheses in zip(weights, settings, found)
        ],
    }


def _examples(config: ConfigDict, trials: list[Fields], number: int, model: Model) -> list[Example]:
    return example_alignments(
        f"trial {number}", model, read_task(_with(config, trials[number]), config.seed).held_out
    )


def _claim(path: Path) -> None:
    if (path / SWEEP_MANIFEST).exists():
        read_manifest(path / SWEEP_MANIFEST, "sweep", _VERSION)
    elif taken := [name for name in (MANIFEST, RESULTS, "best", "trials") if (path / name).exists()]:
        raise InputError(f"{path} is not a sweep's folder, and already holds {taken[0]}. Choose another.")
    write_manifest(path / SWEEP_MANIFEST, "sweep", _VERSION, {})


def run_sweep(config: ConfigDict, path: Path, index: int | None = None, count_only: bool = False) -> None:
    axes = flatten(config.sweep)
    check_config(config)
    if not axes or "recipe" in config:
        raise InputError(
            "this config declares no sweep. Give one such as --config.sweep.tri.gaussians=2000,4000."
        )
    if fixed := [name for name in axes if name in _FIXED]:
        raise InputError(
            f"config.sweep cannot vary {fixed[0]}, since all trials must be scored alike. Take it out."
        )
    if not config.tuning.held_out or config.units[0] == "phone":
        raise InputError(
            "a sweep scores words or characters of held-out speakers. "
            "Set config.tuning.held_out above 0, and config.units."
        )
    weights = _grid({name: own for name, own in axes.items() if name in _WEIGHTS})
    for own in weights:
        check_config(_with(config, own))
    trials = _grid({name: own for name, own in axes.items() if name not in _WEIGHTS})
    if count_only:
        print(len(trials))
        return
    if index is not None and index >= len(trials):
        raise InputError(f"there is no trial {index}. Give an --index from 0 to {len(trials) - 1}.")
    _claim(path)
    files = [
        path / "trials" / f"{digest((_named(flatten(_with(config, own), 'config.')), weights))}.json"
        for own in trials
    ]

    def outcome(number: int) -> Fields:
        return read_manifest(files[number], "trial", _VERSION) if files[number].exists() else {}

    for number in range(len(trials)) if index is None else [index]:
        log.info(f"trial {number} of 0 to {len(trials) - 1}: {trials[number]}")
        try:
            found = _run_trial(_with(config, trials[number]), config, weights, path, outcome(number))
        except Exception as error:  # Whatever ends one trial, the others go on.
            found = {"failure": str(error) if isinstance(error, InputError) else repr(error)}
            log.warning(f"trial {number} failed: {found['failure']}")
        write_manifest(files[number], "trial", _VERSION, {**found, "fields": trials[number]})
    with filelock.FileLock(path / LOCK):
        outcomes = [outcome(number) for number in range(len(trials))]
        report(outcomes, config.units[0], path, functools.partial(_examples, config, trials))
    if all("failure" in own for own in (outcomes if index is None else [outcomes[index]])):
        raise InputError(
            f"{'every trial' if index is None else f'trial {index}'} failed. Mend the cause above, and run again."
        )
