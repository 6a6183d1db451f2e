"""`jasr reproduce`: each paper's experiment.

A paper's module has `check(config)`, `reproduce(experiment)`, and `RULES` for `config.paper`.
"""

import copy
import functools
import importlib
import operator
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from jasr import InputError
from jasr.runs.config_checks import check_config
from jasr.runs.experiment import open_experiment
from jasr.training import number_rules
from jasr.training.rules import check_fields

_RECIPES = ("bpc", "cross_corpus", "mpe_adaptation", "splice", "subwords")


def refuse_stages(config: ConfigDict, *stages: str) -> None:
    if unfit := [stage for stage in stages if stage in config.stages]:
        raise InputError(f"this experiment cannot use the stage {unfit[0]}. Take it out of config.stages.")


def run_reproduction(config: ConfigDict, path: Path) -> None:
    if config.get("recipe") not in _RECIPES:
        raise InputError(f"this config is not a paper's. Use `jasr train`, or one of {', '.join(_RECIPES)}.")
    check_config(config)
    recipe = importlib.import_module(f"jasr.papers.{config.recipe}")
    check_fields(config.paper, number_rules(config.paper) | recipe.RULES, "paper.")
    refuse_stages(config, "splice")
    recipe.check(config)
    if not config.data.test:
        raise InputError("there is nothing to test on. Give --config.data.test=DATADIR.")
    with open_experiment(config, path, verbose=True) as experiment:
        recipe.reproduce(experiment)
