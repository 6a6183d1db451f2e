"""`jasr reproduce`: each paper's experiment. Its module has `RULES`, `check(config)` and `reproduce(experiment)`."""

import importlib
from pathlib import Path

from ml_collections import ConfigDict

from jasr import InputError
from jasr.runs import check_config, open_experiment
from jasr.training import check_fields, number_rules

_RECIPES = ("bpc", "cross_corpus", "mpe_adaptation", "splice", "subwords")


def refuse_stages(config: ConfigDict, *stages: str) -> None:
    if unfit := [stage for stage in stages if stage in config.stages]:
        raise InputError(f"this experiment cannot use the stage {unfit[0]}. Take it out of config.stages.")


def check_paper(config: ConfigDict) -> None:
    if config.get("recipe") not in _RECIPES:
        raise InputError(
            f"this config is not a paper's. Choose from {', '.join(_RECIPES)}, or use `jasr train`."
        )
    check_config(config)
    recipe = importlib.import_module(f"jasr.papers.{config.recipe}")
    check_fields(config.paper, number_rules(config.paper) | recipe.RULES, "paper.")
    refuse_stages(config, "splice")
    recipe.check(config)
    if not config.data.test:
        raise InputError("there is nothing to test on. Give --config.data.test=DATADIR.")


def run_reproduction(config: ConfigDict, path: Path) -> None:
    check_paper(config)
    with open_experiment(config, path, verbose=True) as experiment:
        importlib.import_module(f"jasr.papers.{config.recipe}").reproduce(experiment)
