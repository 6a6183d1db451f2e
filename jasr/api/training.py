"""`train`, which trains a config's stages and, given a workdir, stores and scores each of them."""

import copy
import functools
import itertools
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from jasr.api.inputs import Corpus, PathLike, as_language_model, is_path, read_corpus
from jasr.api.recognizer import Recognizer
from jasr.decoding import Passes
from jasr.errors import InputError
from jasr.files import protecting_inputs
from jasr.files.kernel_cache import keep_compiled_kernels
from jasr.frontend.front_end import without_silence
from jasr.language import NgramModel
from jasr.language.lexicon import Lexicon, as_lexicon
from jasr.models import GaussianScorer, Model
from jasr.runs import Experiment, Trained
from jasr.runs.config import get_config, stage_classes
from jasr.runs.config_checks import check_config
from jasr.runs.pipeline import NoWorkdir, stage_inputs, train_stages
from jasr.runs.reading import read_test_set, read_training_data
from jasr.runs.workdir import Workdir, open_workdir
from jasr.runtime import Table, counted, hosts, listing, log, showing_progress
from jasr.training import TrainingData


def _models_table(stages: Sequence[Trained], path: Path) -> Table:
    rows = []
    for name, model, _ in stages:
        gaussians = np.count_nonzero(model.gmm.weights) if isinstance(model.scorer, GaussianScorer) else ""
        rows.append([name, str(model.tree.size), str(gaussians), *map("{:g}".format, model.word_weights)])
    return Table(f"Models in {path}", ["stage", "states", "Gaussians", "LM weight", "penalty"], rows)


def _score_stage(
    experiment: Experiment, trained: Trained, before: str | None, passes: dict, recognize: bool
) -> None:
    """Scores one stage on every test set. Without `recognize`, only stored hypotheses are scored.

    `passes` maps each set's name to the `Passes` of the stage `before`, and is updated to those of this stage.
    """
    for name, test in experiment.sets.items():
        cepstra = without_silence(trained.model.front_end, test.cepstra, {})
        passes[name] = Passes(trained.model, cepstra, passes.get(name))
        systems = [(trained.name, before, passes[name])]
        if experiment.config.test_mllr and isinstance(trained.model.scorer, GaussianScorer):
            from jasr.methods.adaptation import mllr_pass  # Here, so that nothing else needs the method.

            adapted = Passes(trained.model, cepstra, passes[name], mllr_pass)
            systems.append((f"{trained.name}+mllr", trained.name, adapted))
        for (system, versus, hypotheses), unit in itertools.product(systems, experiment.config.units):
            if experiment.is_stored(system, trained, unit, name) or recognize:
                transcripts = functools.partial(hypotheses.transcripts, unit)
                experiment.score(system, trained, transcripts, unit, name, versus=versus)


def train_in(
    workdir: Workdir, config: ConfigDict, data: TrainingData, until: str, evaluate: bool, verbose: bool
) -> Model:
    inputs, sets = stage_inputs(config, data), {}
    # Read the test set first, so that a bad one fails before any training, and before any output is retired.
    if config.data.test and (evaluate or hosts.on_first((workdir.path / "hypotheses").exists)()):
        sets["test"] = read_test_set(config, data)
        for name in config.stages:
            sets |= stage_classes()[name](config).test_sets(sets["test"], data)
    for name in workdir.models:
        if name not in inputs and name in workdir.models:
            workdir.retire(name, f"changed since the last run: config.stages no longer has {name}.")
    finished = [name for name in inputs if workdir.has(name, inputs[name])]
    wanted = config.stages[: config.stages.index(until) + 1]
    experiment = Experiment(config, workdir, data, verbose)
    for name, test in sets.items():
        experiment.add_set(name, test)
    stages, passes = list[Trained](), dict[str, Passes]()
    for trained, following in zip(experiment.stages(), [*config.stages[1:], None]):
        before = stages[-1].name if stages else None
        _score_stage(experiment, trained, before, passes, evaluate and trained.name in wanted)
        stages.append(trained)
        experiment.save()
        # Stages past `until` that an earlier run finished keep their results.
        if following not in wanted and following not in finished:
            break
    experiment.show(_models_table(stages, workdir.path))
    for name in sets:
        experiment.show_results(f"Errors on the {'' if name == 'test' else f'{name} '}test set", set=name)
    experiment.write_report()
    return stages[len(wanted) - 1].model


def announce(config: ConfigDict, data: TrainingData, verbose: bool) -> TrainingData:
    """Says how much speech there is, and warns of what is skipped."""
    speech, options = data.train + data.held_out, data.front_end.analysis.options
    minutes = speech.offsets[-1] * options.frame_shift / options.sample_rate / 60
    is_tuned = any(config[name].get("tuning_frames") for name in config.stages)
    tuning = f"; {len(data.held_out)} are held out for tuning" if is_tuned else ""
    log.info(f"{counted(speech, 'utterance')}, {minutes:.1f} minutes{tuning}")
    if data.skipped and not verbose:
        reasons = [f"{key} ({reason.rstrip('.')})" for key, reason in data.skipped.items()]
        warnings.warn(f"training skips {listing(reasons, 3)}.", stacklevel=3)
    return data


def train(
    config: ConfigDict | str,
    corpus: Corpus | None = None,
    *,
    lexicon: PathLike | Lexicon | None = None,
    lm: PathLike | NgramModel | None = None,
    workdir: PathLike | None = None,
    until: str | None = None,
    evaluate: bool = True,
    verbose: bool = False,
    keep_compiled: bool = False,
) -> Recognizer:
    """Trains a recogniser by running the stages of a config.

    An utterance that cannot be used for training is skipped with a warning.

    Args:
        config: A config, or a name or path that `jasr.get_config` takes, such as `"custom"`.
        corpus: The training corpus, as anything that `jasr.read_corpus` takes. It replaces `config.data.train`.
        lexicon: A lexicon file, or a mapping from words to pronunciations. It replaces `config.data.lexicon`.
        lm: An ARPA file or an `NgramModel`. It replaces `config.data.lm`.
        workdir: A folder in which each stage's model is stored, so that a second call resumes. Without a workdir, only
            features are cached.
        until: The name of the last stage to train. By default, all of `config.stages` are trained.
        evaluate: Whether to score each stage on `config.data.test`. Scoring needs a `workdir`.
        verbose: Whether to show progress and results.
        keep_compiled: As in `jasr.load`.

    Returns:
        A recogniser with the model of the stage `until`.
    """
    if keep_compiled:
        keep_compiled_kernels()
    config = get_config(os.fspath(config)) if is_path(config) else copy.deepcopy(config)
    if not isinstance(config, ConfigDict):
        raise InputError(f"{config!r:.60} is not a config. Give a name, or use jasr.get_config.")
    for field, given in {"train": corpus, "lexicon": lexicon, "lm": lm}.items():
        if is_path(given):
            config.data[field] = os.path.abspath(os.path.expanduser(given))
    utterances = None if corpus is None or is_path(corpus) else read_corpus(corpus)
    utterances = utterances and sorted(utterances, key=lambda utterance: utterance.id)
    entries = None if lexicon is None or is_path(lexicon) else as_lexicon(lexicon)
    ngrams = None if lm is None or is_path(lm) else as_language_model(lm)
    check_config(config, has_corpus=bool(utterances))
    if "recipe" in config:
        raise InputError("this config is a paper's experiment. Run it with `jasr reproduce`.")
    if (until := until or config.stages[-1]) not in config.stages:
        raise InputError(f"there is no stage {until} in this config. Choose from {', '.join(config.stages)}.")

    with showing_progress(verbose), protecting_inputs():
        if workdir is None:
            data = announce(config, read_training_data(config, utterances, entries, ngrams), verbose)
            stages = train_stages(config, data, NoWorkdir())
            return Recognizer(next(model for name, model, _ in stages if name == until))
        with open_workdir(Path(workdir).expanduser()) as folder:
            config = folder.continuing(config)
            data = read_training_data(config, utterances, entries, ngrams, inherited=folder.inherited)
            return Recognizer(
                train_in(folder, config, announce(config, data, verbose), until, evaluate, verbose)
            )
