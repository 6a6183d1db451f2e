"""A sweep's trials: a grid of the fields' values, a list of them, or a random draw."""

import copy
import itertools
import math
import random
from typing import Any

from ml_collections import ConfigDict

from jasr.errors import InputError
from jasr.models import Weights
from jasr.runs.config import shared_fields
from jasr.runs.config_checks import check_config
from jasr.training.rules import flatten

Fields = dict[str, Any]

# Decoding weights need no retraining, so they are swept within each trial.
WEIGHTS = ("tuning.lm_weight", "tuning.penalty")
# These fields cannot be swept: they would change the speech that trials are compared on, or the measure.
_FIXED = [f"data.{name}" for name in ("corpus", "train", "test", "select", "most_speakers")]
_FIXED += ["tuning.held_out", "tuning.most_speakers", "units", *flatten(shared_fields()["trials"], "trials.")]


def _grid(axes: dict[str, tuple]) -> list[Fields]:
    return [dict(zip(axes, values)) for values in itertools.product(*axes.values())]


def weight_settings(config: ConfigDict) -> list[Fields]:
    return _grid({name: axis for name, axis in flatten(config.sweep).items() if name in WEIGHTS})


def _listed(axes: dict[str, tuple]) -> list[Fields]:
    if len(counts := {len(axis) for axis in axes.values()}) > 1:
        problem = f"config.sweep has from {min(counts)} to {max(counts)} values for a field"
        raise InputError(f"{problem}. To list trials, give every field one value for each trial.")
    return [dict(zip(axes, values)) for values in zip(*axes.values())] or [{}]


def _drawn(axes: dict[str, tuple], count: int, seed: int) -> list[Fields]:
    """Distinct points of the grid. Raising `count` keeps the earlier ones, so a sweep can be extended."""
    axes = {name: tuple(dict.fromkeys(axis)) for name, axis in axes.items()}
    generator, points = random.Random(seed), dict[tuple[int, ...], None]()
    while len(points) < min(count, math.prod(map(len, axes.values()))):
        # Only `random()` is promised to give the same numbers in every version of Python.
        points[tuple(int(generator.random() * len(axis)) for axis in axes.values())] = None
    return [{name: axis[place] for (name, axis), place in zip(axes.items(), point)} for point in points]


def with_fields(config: ConfigDict, fields: Fields) -> ConfigDict:
    config = copy.deepcopy(config)
    config.update_from_flattened_dict(fields)
    config.sweep = ConfigDict()
    # How a trial was chosen is no part of it.
    config.trials.update(shared_fields()["trials"] | {"dev": config.trials.dev})
    return config


def weighing_stages(config: ConfigDict) -> list[str]:
    """Returns the stages that have an `lm_weight` and a `penalty`, because their scores are on another scale."""
    return [name for name in config.stages if set(Weights._fields) <= set(config[name])]


def sweep_trials(config: ConfigDict) -> list[Fields]:
    """Checks a config's sweep, and lists its trials.

    Args:
        config: A config whose `sweep` section gives the values of each swept field, and whose `trials` section says
            how they are combined.

    Returns:
        For each trial, a mapping from dotted field names to values. The decoding weights make no trials, because they
        are swept within every trial. If `seed` is swept, every combination is a trial under each seed.
    """
    check_config(config)
    if not (axes := flatten(config.sweep)) or "recipe" in config:
        raise InputError("this config declares no sweep. Try --config.sweep.tri.gaussians=2000,4000.")
    if fixed := [name for name in axes if name in _FIXED]:
        raise InputError(f"config.sweep cannot vary {fixed[0]}: trials must be scored alike. Take it out.")
    weights = {f"{stage}.{name}": name for stage in weighing_stages(config) for name in Weights._fields}
    if swept := [name for name in axes if name in weights]:
        remedy = f"Sweep tuning.{weights[swept[0]]} in its place, which trains nothing again"
        raise InputError(f"config.sweep cannot vary {swept[0]}. {remedy}.")
    if not (config.tuning.held_out or config.trials.dev) or config.units[0] == "phone":
        advice = "Set config.tuning.held_out above 0 or give config.trials.dev, and set config.units."
        raise InputError(f"a sweep scores words or characters of held-out speakers. {advice}")
    for fields in weight_settings(config):
        check_config(with_fields(config, fields))
    axes, settings = {name: axis for name, axis in axes.items() if name not in WEIGHTS}, config.trials
    if settings.choose == "grid":
        return _grid(axes)
    seeds = _grid({"seed": axes.pop("seed")} if "seed" in axes else {})
    chosen = _listed(axes) if settings.choose == "list" else _drawn(axes, settings.count, settings.seed)
    return [fields | seed for fields in chosen for seed in seeds]
