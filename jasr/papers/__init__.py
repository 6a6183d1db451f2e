"""`jasr reproduce`: each paper's experiment. Its module has `check(config)` and `reproduce(experiment)`."""

from pathlib import Path

from ml_collections import ConfigDict

from jasr.errors import InputError
from jasr.papers import bpc, cross_corpus, mpe_adaptation, splice, subwords
from jasr.runs.config_checks import check_config, refuse_stages
from jasr.runs.experiment import Experiment
from jasr.runs.reading import read_task, read_test_set
from jasr.runs.workdir import open_workdir

_RECIPES = {
    "bpc": bpc,
    "cross_corpus": cross_corpus,
    "mpe_adaptation": mpe_adaptation,
    "splice": splice,
    "subwords": subwords,
}


def run_reproduction(config: ConfigDict, path: Path) -> None:
    if config.get("recipe") not in _RECIPES:
        raise InputError(
            f"this config is not a paper's. Choose from {', '.join(_RECIPES)}, or use `jasr train`."
        )
    recipe = _RECIPES[config.recipe]
    check_config(config)
    refuse_stages(config, "splice")
    recipe.check(config)
    if not config.data.test:
        raise InputError("there is nothing to test on. Give --config.data.test=DATADIR.")
    with open_workdir(path) as workdir:
        task = read_task(config)
        with Experiment(config, workdir, task, read_test_set(config.data, task)).reporting() as experiment:
            recipe.reproduce(experiment)
