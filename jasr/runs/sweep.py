"""Some configs, each trained and then scored on the same held-out speakers."""

import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import filelock
from ml_collections import ConfigDict

from jasr.data import FeatureSet
from jasr.data.digests import digest, speech_digests
from jasr.data.screening import TOO_SHORT, Skipped
from jasr.decoding import Passes
from jasr.decoding.nbest import best_entries
from jasr.decoding.passes import transcripts_of
from jasr.decoding.search import search_of
from jasr.decoding.segments import decoder_for
from jasr.errors import InputError
from jasr.files import read_manifest, write_manifest
from jasr.frontend.front_end import without_silence
from jasr.models import Model, Weights
from jasr.runs.config import with_former_values
from jasr.runs.config_checks import check_config
from jasr.runs.curves import write_trial
from jasr.runs.pipeline import stage_inputs, train_stages
from jasr.runs.reading import read_test_set, read_training_data
from jasr.runs.report.examples import Example, example_alignments
from jasr.runs.report.sweep import report
from jasr.runs.results import Result
from jasr.runs.trials import WEIGHTS, Fields, sweep_trials, weighing_stages, weight_settings, with_fields
from jasr.runs.workdir import (
    CUTS_QUIET,
    INHERITED,
    LOCK,
    MANIFEST,
    RESULTS,
    SWEEP_MANIFEST,
    Inputs,
    Workdir,
    kept_uncut,
    open_workdir,
    recorded_in,
    unrecorded_fields,
)
from jasr.runtime import log, showing_progress
from jasr.scoring.error_rate import count_errors
from jasr.training import TrainingData
from jasr.training.rules import flatten

_VERSION = 1


def _named(inputs: Inputs) -> str:
    """Returns a digest of the inputs. It omits defaults, so that fields added in a later release rename no folder."""
    defaults = unrecorded_fields()
    return digest(sorted((name, value) for name, value in inputs.items() if defaults.get(name) != value))


@dataclasses.dataclass
class _SharedStages:
    """Stands in for a workdir. A stage's folder is named after its inputs, so trials that agree on them share it."""

    path: Path
    folders: list[str] = dataclasses.field(default_factory=list)

    def record(self, system: str, **metrics: Any) -> None:
        self._workdir.record(system, **metrics)

    def journal_folder(self, name: str) -> Path:
        return self._workdir.journal_folder(name)

    def model(self, name: str, inputs: Inputs, train: Callable[[], Model]) -> Model:
        folder = f"stages/{name}-{_named(inputs)}"
        self.folders.append(folder)
        # Another job may be training the same stage, so wait for the lock and reuse that job's model.
        with open_workdir(self.path / folder, wait=True) as self._workdir:
            self._workdir.claim()
            return self._workdir.model(name, inputs, train)


def _starting_weights(config: ConfigDict) -> list[float]:
    section = config[["tuning", *weighing_stages(config)][-1]]
    return [section[name] for name in Weights._fields]


def _divided(config: ConfigDict, data: TrainingData) -> tuple[TrainingData, FeatureSet]:
    """What a trial trains on, and the speech that it is ranked on."""
    if config.trials.dev:
        return data, read_test_set(with_fields(config, {"data.test": config.trials.dev}), data).cepstra
    if not data.held_out:
        raise InputError("too few speakers to hold any out. Give more speech, or its utt2spk.")
    return dataclasses.replace(data, held_out=data.held_out.take(()), word_lm=data.tuning_lm), data.held_out


def _run_trial(
    config: ConfigDict,
    read: Callable[[ConfigDict], TrainingData],
    weights: list[Fields],
    path: Path,
    earlier: Fields,
) -> Fields:
    check_config(config)
    data, held_out = _divided(config, read(config))
    last, stages = config.stages[-1], _SharedStages(path)
    inputs = digest((_named(stage_inputs(config, data)[last]), speech_digests(held_out, "held-out")))
    if earlier.get("inputs") == inputs:
        return earlier
    *_, (_, model, _) = train_stages(config, data, stages)
    unswept = _starting_weights(config)
    settings = [Weights(*map(fields.get, WEIGHTS, unswept)) for fields in weights]
    passes = Passes(model, without_silence(model.front_end, held_out, {}))
    if model.word_lm.order > search_of(model).order:
        by_setting = best_entries(list(passes.lists(1)), settings)
    else:
        by_setting = decoder_for(model, passes.speech, "word")(settings)
    return {
        "inputs": inputs,
        "set": "dev" if config.trials.dev else "held_out",
        "model": f"{stages.folders[-1]}/{last}",
        "stages": stages.folders,
        "speakers": {utterance.id: utterance.speaker for utterance in held_out.utterances},
        "skipped": data.skipped,
        "references": {utterance.id: utterance.words for utterance in held_out.utterances},
        "decodings": [
            {"fields": fields, "weights": setting, "hypotheses": transcripts_of(held_out, hypotheses)}
            for fields, setting, hypotheses in zip(weights, settings, by_setting)
        ],
    }


def _show_in_tensorboard(path: Path, number: int, fields: Fields, trial: Fields, unit: str) -> None:
    for decoding in trial.get("decodings", ()):
        rate = count_errors(trial["references"], decoding["hypotheses"], unit).rate
        metrics = {"set": trial.get("set", "held_out"), "unit": unit, "rate": float(rate)}
        write_trial(path, number, fields | decoding["fields"], metrics)


def _claim(path: Path, config: ConfigDict) -> tuple[ConfigDict, Skipped | None]:
    """Marks the folder as a sweep's. Returns the config to use there, and what it inherits from an earlier release."""
    cuts_quiet, inherited = True, None
    if (path / SWEEP_MANIFEST).exists():
        manifest = read_manifest(path / SWEEP_MANIFEST, "sweep", _VERSION)
        cuts_quiet, inherited = manifest.get(CUTS_QUIET, False), manifest.get(INHERITED)
        if INHERITED not in manifest:
            first = next((path / "trials").glob("*.json"), None)
            skipped = read_manifest(first, "trial", _VERSION).get("skipped", {}) if first else {}
            inherited = {key: reason for key, reason in skipped.items() if reason.startswith(TOO_SHORT)}
    elif taken := [name for name in (MANIFEST, RESULTS, "best", "trials") if (path / name).exists()]:
        raise InputError(f"{path} is not a sweep's folder, and already holds {taken[0]}. Choose another.")
    write_manifest(path / SWEEP_MANIFEST, "sweep", _VERSION, {CUTS_QUIET: cuts_quiet, INHERITED: inherited})
    if inherited is not None:
        records = [inputs for folder in path.glob("stages/*") for inputs in Workdir(folder).records]
        config = with_former_values(config, recorded_in(records))
    return config if cuts_quiet else kept_uncut(config, path), inherited


def sweep(
    config: ConfigDict, workdir: str | os.PathLike[str], index: int | None = None, *, verbose: bool = False
) -> list[Result]:
    """Trains the trials of a sweep, and ranks them by their error rates on held-out speakers or a development set.

    Trials share every stage whose inputs are the same, and a second call resumes. If one trial fails, the others
    continue.

    Args:
        config: A config whose `sweep` section gives the values of each swept field.
        workdir: The sweep's folder. Afterwards, `jasr.load(workdir)` opens the best model.
        index: The number of a single trial to train, counted from 0. By default, all trials are trained.
        verbose: Whether to show progress and results.

    Returns:
        The rows of `results.json`, best first.
    """
    trials = sweep_trials(config)
    weights = weight_settings(config)
    path = Path(workdir).expanduser()
    if index is not None and not 0 <= index < len(trials):
        raise InputError(f"there is no trial {index}. Give an --index from 0 to {len(trials) - 1}.")
    config, inherited = _claim(path, config)
    read = functools.partial(read_training_data, seed=config.seed, inherited=inherited)
    names = (digest((_named(flatten(with_fields(config, fields), "config.")), weights)) for fields in trials)
    files = [path / "trials" / f"{name}.json" for name in names]

    def outcome(number: int) -> Fields:
        return read_manifest(files[number], "trial", _VERSION) if files[number].exists() else {}

    def examples(number: int, model: Model) -> list[Example]:
        held_out = _divided(trial := with_fields(config, trials[number]), read(trial))[1]
        return example_alignments(f"trial {number}", model, held_out)

    chosen = range(len(trials)) if index is None else [index]
    with showing_progress(verbose):
        for number in chosen:
            log.info(f"trial {number} of 0 to {len(trials) - 1}: {trials[number]}")
            try:
                trial = _run_trial(with_fields(config, trials[number]), read, weights, path, outcome(number))
            except Exception as error:  # Whatever ends one trial, the others go on.
                trial = {"failure": str(error) if isinstance(error, InputError) else repr(error)}
                log.warning(f"trial {number} failed: {trial['failure']}")
            write_manifest(files[number], "trial", _VERSION, {**trial, "fields": trials[number]})
            _show_in_tensorboard(path, number, trials[number], trial, config.units[0])
        with filelock.FileLock(path / LOCK):
            outcomes = [outcome(number) for number in range(len(trials))]
            rows = report(outcomes, config.units[0], path, examples, verbose)
    if all(failures := [outcomes[number].get("failure") for number in chosen]):
        raise InputError(f"{'every trial' if index is None else f'trial {index}'} failed: {failures[0]}")
    return rows
