"""The config's fields, their defaults, and how a config is found and overridden."""

import contextlib
import copy
import difflib
import functools
import importlib.resources
import inspect
import json
import math
import re
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from jasr.errors import InputError
from jasr.files import ALL_CHANNELS, read_text
from jasr.files.reading import CHANNEL_CHOICES, parse_channel
from jasr.runtime import PLUGIN_ADVICE, is_built_in, log, parts_of
from jasr.training import Stage
from jasr.training.rules import flatten

_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?(e[-+]\d+)?")
_CHANNEL_FIELD = re.compile(r"data\.(others\.[^.]+\.)?channel")


class _AnySection(type):
    """Makes any ConfigDict count as a `_CorpusSection`, since ConfigDict checks types in assignment and `==`."""

    def __instancecheck__(cls, value: object) -> bool:
        return isinstance(value, ConfigDict)


class _CorpusSection(ConfigDict, metaclass=_AnySection):
    """A section whose `channel` may be a number or a word. A plain ConfigDict would fix the field's type."""

    def __setitem__(self, key: str, value: Any) -> None:
        with self.ignore_type() if key == "channel" else contextlib.nullcontext():
            super().__setitem__(key, value)


def _corpus() -> dict[str, Any]:
    texts = dict.fromkeys(("corpus", "train", "select", "lexicon", "encoding"), "")
    return texts | dict(most_speakers=0, strip_stress=False, channel=ALL_CHANNELS)


def shared_fields() -> dict[str, Any]:
    """Returns the defaults of the fields that belong to no stage."""
    language = dict(unknown_words="error", lm="", grammar="bigram", lm_saw_training_text=False)
    bands = dict(mel_bins=23, low_hz=20.0, high_hz=0.0)
    analysis = dict(kind="mfcc", sample_rate=0, shift_ms=10.0, **bands, cepstra=13, use_energy=False)
    return {
        "seed": 0,
        "data": dict(_corpus(), test="", **language, speeds=(1.0,), others={}),
        "features": dict(
            analysis, pause=0.3, normalize="speaker", normalize_variance=True, prior_frames=50.0, deltas=True
        ),
        "hmm": dict(states_per_phone=3, cross_word=True, pause_probability=0.5, sized_for_hours=0.0),
        "stages": (),
        "tuning": dict(held_out=0.15, most_speakers=30, lm_weight=12.0, penalty=0.5, rounds=3),
        "units": ("word",),
        "test_mllr": False,
        "sweep": {},
        "trials": dict(choose="grid", count=20, seed=0, dev=""),
    }


def stage_classes() -> dict[str, type[Stage]]:
    """Returns the registered stages in order of rank, with the unranked ones last."""
    stages = parts_of("stage").items()
    return dict(sorted(stages, key=lambda item: math.inf if item[1].rank is None else item[1].rank))


def idle_plugins(config: ConfigDict) -> set[str]:
    """The stages from plug-ins that the config does not run."""
    plugged_in = {name for name, kind in stage_classes().items() if not is_built_in(kind)}
    return plugged_in - set(config.get("stages", ()))


def default_config() -> ConfigDict:
    """Returns a config with every field at its default, and a section for each registered stage.

    `docs/configs.md` says what each field means.
    """
    fields, stages = shared_fields(), stage_classes()
    fields["stages"] = tuple(name for name, kind in stages.items() if kind.is_default)
    fields["data"] = _CorpusSection(fields["data"])
    for name, kind in stages.items():
        # Build each section separately, since a ConfigDict shares one section between two uses of the same dict.
        fields[name] = ConfigDict({"corpora": (), **copy.deepcopy(dict(kind.defaults))})
    return ConfigDict(fields)


def keep_weights(config: ConfigDict) -> None:
    """Turns off the stages' tuning of decoding weights, by changing `config` in place.

    Use this function for a config whose weights were already tuned on held-out speakers.
    """
    for name, kind in stage_classes().items():
        if name in config and (joins := getattr(kind, "untuned_joins", None)):
            config[name].update(tuning_frames=0, held_out_joins=joins)


def check_variant(name: str, variant: str, *variants: str) -> None:
    """Checks the variant that a config file's `get_config` was given.

    Args:
        name: The config's name, for the message.
        variant: The variant that was asked for. An empty string is always allowed.
        *variants: The variants that the config has.

    Raises:
        InputError: If the config has no such variant.
    """
    if variant not in ("", *variants):
        choices = " or ".join([name, *(f"{name}:{known}" for known in variants)])
        raise InputError(f"{name} has no variant {variant}. Use {choices}.")


def other_corpus(settings: ConfigDict) -> ConfigDict:
    """An entry of `data.others`, with the fields that it leaves out filled in."""
    defaults = {**_corpus(), "in_domain": False}
    if unknown := set(settings) - set(defaults):
        raise InputError(f"config.data.others.NAME has no field {min(unknown)}. Use {', '.join(defaults)}.")
    return _CorpusSection({**defaults, **settings.to_dict()})


def _run_config_file(path: Path, variant: str) -> ConfigDict:
    try:
        make = runpy.run_path(str(path))["get_config"]
        if variant and not inspect.signature(make).parameters:
            raise InputError(f"the config {path.stem} has no variants. Leave out :{variant}.")
        config = make(variant) if variant else make()
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the config {path} failed with {error!r}. Give it a working get_config.") from error
    if not isinstance(config, ConfigDict):
        raise InputError(f"get_config() in {path} gave no ConfigDict. Start from jasr.get_config('custom').")
    return config


def _bundled() -> dict[str, Path]:
    return {
        path.stem: path
        for path in sorted(Path(str(importlib.resources.files("jasr.configs"))).glob("[!_]*.py"))
    }


def get_config(name: str) -> ConfigDict:
    """Loads a training config.

    Args:
        name: The name of a bundled config, such as `"an4"` or `"custom"`; the path of a Python file that defines
            `get_config()`; or the path of a workdir's `config.json`. `"name:variant"` passes the variant to the file's
            `get_config`.

    Returns:
        An `ml_collections.ConfigDict`. It is locked, so setting a misspelt field is an error.
    """
    bundled, (base, _, variant) = _bundled(), name.rpartition(":")
    if not base or Path(name).is_file():
        base, variant = name, ""
    path = bundled.get(base, Path(base))
    if not path.is_file():
        raise InputError(f"there is no config {base}. Give a file, or one of: {', '.join(bundled)}.")
    if path.suffix != ".json":
        config = _run_config_file(path, variant).unlock()
        for name, settings in config.get("data", {}).get("others", {}).items():
            config.data.others[name] = other_corpus(settings)
        return config.lock()
    try:
        fields = flatten(json.loads(read_text(path)))
    except (ValueError, AttributeError) as error:
        raise InputError(f"{path} is not a JSON object ({error}). Mend it.") from error
    recipe = str(fields.get("recipe"))
    config = get_config(recipe) if recipe in bundled else default_config().lock()
    config.data.others, config.sweep = ConfigDict(), ConfigDict()
    for field, value in fields.items():
        override(config, field, value if isinstance(value, str) else repr(value))
    return config


def with_former_values(config: ConfigDict, was_used: Callable[[str, Any], bool]) -> ConfigDict:
    """Undoes the changes to a bundled config since 0.2.0, in the fields that the user has left as they are.

    `was_used(field, value)` says whether a folder of that version was trained with a value.
    """
    if not (path := _bundled().get(config.data.corpus)):
        return config
    former = runpy.run_path(str(path)).get("FORMER_VALUES", {})
    present = flatten(get_config(path.stem))
    given = flatten(config)
    if kept := {
        name: value
        for name, value in former.items()
        if given[name] == present[name] and was_used(name, value)
    }:
        log.info(
            f"This folder was trained with {kept}, and goes on so. Use a new folder for the config's present values."
        )
        (config := copy.deepcopy(config)).update_from_flattened_dict(kept)
    return config


def _parse(text: str, like: Any) -> Any:
    """Parses `text` to the type of the example value `like`, or by calling `like` if it is a function.

    The flags of ml_collections take a tuple only as a Python literal, and cannot add a corpus or an axis of a sweep.
    """
    if callable(like):
        return like(text)
    if isinstance(like, bool):
        return {"true": True, "1": True, "false": False, "0": False}[text.lower()]
    if not isinstance(like, tuple):
        return type(like)(text)
    items = [item.strip(" '\"") for item in text.strip("()[] ").split(",") if item.strip()]
    if like:
        return tuple(_parse(item, 0.0 if float in map(type, like) else like[0]) for item in items)
    return tuple(json.loads(item) if _NUMBER.fullmatch(item) else item for item in items)


def _parse_axis(text: str, like: Any) -> tuple:
    """Values for a sweep: `1,2`, or `(1,2),(3)` for a field that is itself a tuple."""
    if isinstance(like, tuple):
        items = re.findall(r"[(\[][^()\[\]]*[)\]]", text) or filter(None, [text])
        return tuple(_parse(item, like) for item in items)
    return _parse(text, (like,))


def _set_axis(config: ConfigDict, field: str, values: tuple) -> None:
    """Sets the values to sweep for a field. An empty tuple takes the field out of the sweep."""
    axes, sweep = flatten(config.sweep) | {field: values}, dict[str, Any]()
    for name in filter(axes.get, axes):
        *sections, last = name.split(".")
        section = functools.reduce(lambda parent, key: parent.setdefault(key, {}), sections, sweep)
        section[last] = axes[name]
    config.sweep = ConfigDict(sweep).lock()


def override(config: ConfigDict, field: str, text: str) -> None:
    """Sets one field of a config in place, from its text on the command line.

    Args:
        config: The config to change.
        field: The field's dotted name, such as `"tri.gaussians"`. A name that starts with `sweep.` sets the values to
            sweep.
        text: The value, which is parsed to the field's type. A tuple is written `a,b,c`.

    Raises:
        InputError: If there is no such field, or the text cannot be parsed.
    """
    if (other := re.match(r"data\.others\.([^.]+)\.", field)) and other[1] not in config.data.others:
        with config.unlocked():
            config.data.others[other[1]] = other_corpus(ConfigDict())
        config.data.others[other[1]].lock()
    fields, name = flatten(config), field.removeprefix("sweep.")
    if name not in fields:
        near = difflib.get_close_matches(name, list(fields), 1)
        hint = f"Did you mean {near[0]}?" if near else "docs/configs.md lists the fields."
        if "." in name and name.partition(".")[0] not in config:
            hint += f" Is it a plug-in's? {PLUGIN_ADVICE}"
        raise InputError(f"the config has no field {name}. {hint}")
    like = fields[name] or flatten(default_config()).get(name, fields[name])
    like = parse_channel if _CHANNEL_FIELD.fullmatch(name) else like
    try:
        value = _parse(text, like) if name == field else _parse_axis(text, like)
    except (KeyError, ValueError) as error:
        example = fields[name] if name == field else (fields[name],) * 2
        wanted = CHANNEL_CHOICES if like is parse_channel else f"like {example!r}"
        raise InputError(f"config.{field} cannot be {text!r}. Give a value {wanted}.") from error
    if name == field:
        config.update_from_flattened_dict({field: value})
    else:
        _set_axis(config, name, value)
