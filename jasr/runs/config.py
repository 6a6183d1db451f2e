"""The config's fields, their defaults, and how a config is found and overridden."""

import difflib
import functools
import importlib.resources
import inspect
import json
import re
import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from jasr.errors import InputError
from jasr.files.reading import ALL_CHANNELS
from jasr.files.text import read_text
from jasr.methods.lexicon.baseform_search import SearchSettings
from jasr.methods.lexicon.update import Settings as LexiconSettings
from jasr.methods.mpe.trainer import Settings
from jasr.methods.splice.bank import BankSettings
from jasr.models.model import FmllrSettings

# Learned transforms favour directions in which the training speakers happen to agree, and new speakers may not.
_HIGH_FLOOR = 0.3


def _stage(**overrides: Any) -> dict[str, Any]:
    return {
        "corpora": (),
        "method": "viterbi",
        "iterations": 16,
        "realign": (3, 7, 12),
        "growth_iterations": 10,
        "components": 16,
        "gaussians": 12_000,
        "frames_per_gaussian": 50.0,
        "variance_floor": 0.01,
        "variance_smoothing": 20.0,
        "tuning_frames": 50_000,
        "held_out_joins": "last",
        **overrides,
    }


def _baseforms(**overrides: Any) -> dict[str, Any]:
    fields = ("corpora", "method", "variance_floor", "variance_smoothing", "tuning_frames", "held_out_joins")
    return {
        **{name: _stage()[name] for name in fields},
        "iterations": 3,
        **LexiconSettings()._asdict(),
        **SearchSettings()._asdict(),
        **overrides,
    }


def _tree() -> dict[str, Any]:
    return {"states": 1500, "min_frames": 100.0, "min_gain": 450.0, "word_boundary_questions": True}


def _transform(classes: int) -> dict[str, Any]:
    return {"classes": classes, **FmllrSettings()._asdict()}


def _corpus() -> dict[str, Any]:
    return {
        "corpus": "",
        "train": "",
        "select": "",
        "most_speakers": 0,
        "lexicon": "",
        "strip_stress": False,
        "encoding": "",
        "channel": ALL_CHANNELS,
    }


def default_config() -> ConfigDict:
    """Every field; docs/configs.md says what each means."""
    return ConfigDict(
        {
            "seed": 0,
            "data": {
                **_corpus(),
                "test": "",
                "unknown_words": "error",
                "lm": "",
                "grammar": "bigram",
                "lm_saw_training_text": False,
                "speeds": (1.0,),
                "others": {},
            },
            "features": {
                "kind": "mfcc",
                "sample_rate": 0,
                "shift_ms": 10.0,
                "mel_bins": 23,
                "low_hz": 20.0,
                "high_hz": 0.0,
                "cepstra": 13,
                "use_energy": False,
                "normalize": "speaker",
                "normalize_variance": True,
                "prior_frames": 50.0,
            },
            "hmm": {"states_per_phone": 3, "cross_word": True, "pause_probability": 0.5},
            "stages": ("mono", "tri", "lda_mllt", "sat"),
            "mono": _stage(
                iterations=14,
                realign=(1, 2, 3, 4, 5, 7, 9, 12),
                components=8,
                gaussians=1000,
                frames=200_000,
                tuning_frames=15_000,
            ),
            "lexicon": _baseforms(rounds=3),
            "subwords": _baseforms(
                rounds=6,
                min_tokens=1,
                search="emcm",
                size=128,
                rate=16.0,
                min_ms=20.0,
                lpc_order=14,
                components=8,
                gaussians=12_000,
                frames_per_gaussian=50.0,
            ),
            "tri": _stage(tree=_tree(), pronunciation_probabilities=True),
            "splice": _stage(
                noises="",
                snrs=(10.0, 20.0),
                copies=1,
                frames=100_000,
                bank=BankSettings()._asdict(),
                realign=(12,),
            ),
            "lda_mllt": _stage(
                tree=_tree(), variance_floor=_HIGH_FLOOR, context=3, dim=40, estimate=(2, 4, 6, 10)
            ),
            "normalized": _stage(tree=_tree(), transform=_transform(1), speaker_clusters=1, estimate=(3, 8)),
            "sat": _stage(
                tree=_tree(),
                variance_floor=_HIGH_FLOOR,
                transform=_transform(2),
                passes=2,
                estimate=(2, 5, 10),
            ),
            "bpc": {
                "corpora": (),
                "conditions": "phone",
                "classes": 4,
                "min_frames": 60.0,
                "shrinkage": 30.0,
                "iterations": 10,
                "tolerance": 0.01,
                "variance_floor": 0.01,
                "variance_smoothing": 20.0,
                "factors": 0,
                "prior_components": 1,
                "prior_smoothing": 100.0,
                "scope": "path",
                "shared": False,
                "soft": True,
                "nbest": 20,
            },
            "mpe": {"corpora": (), **Settings()._asdict()},
            "tuning": {"held_out": 0.15, "most_speakers": 30, "lm_weight": 12.0, "penalty": 0.5, "rounds": 3},
            "units": ("word",),
            "test_mllr": False,
            "sweep": {},
        }
    )


def keep_weights(config: ConfigDict) -> None:
    """For a config whose weights were already tuned on held-out speakers, so that training need not repeat that."""
    for stage in ("mono", "tri", "splice", "lda_mllt", "normalized", "sat"):
        config[stage].update(tuning_frames=0, held_out_joins="never" if stage == "mono" else "first")


def check_variant(name: str, variant: str, *variants: str) -> None:
    if variant not in ("", *variants):
        raise InputError(
            f"{name} has no variant {variant}. Use {' or '.join([name, *(f'{name}:{own}' for own in variants)])}."
        )


def other_corpus(settings: ConfigDict) -> ConfigDict:
    """An entry of `data.others`, with the fields that it leaves out filled in."""
    defaults = {**_corpus(), "in_domain": False}
    if unknown := set(settings) - set(defaults):
        raise InputError(
            f"a corpus of config.data.others has no field {min(unknown)}. Use {', '.join(defaults)}."
        )
    return ConfigDict({**defaults, **settings.to_dict()})


def flatten(section: Mapping[str, Any] | ConfigDict, prefix: str = "") -> dict[str, Any]:
    """{dotted name: value}."""
    flat = {}
    for name, value in section.items():
        if isinstance(value, Mapping | ConfigDict):
            flat.update(flatten(value, f"{prefix}{name}."))
        else:
            flat[prefix + name] = value
    return flat


def _bundled() -> dict[str, Path]:
    folder = Path(str(importlib.resources.files("jasr.configs")))
    return {path.stem: path for path in sorted(folder.glob("[!_]*.py"))}


def _run_config_file(path: Path, variant: str) -> ConfigDict:
    try:
        make = runpy.run_path(str(path))["get_config"]
        if variant and not inspect.signature(make).parameters:
            raise InputError(f"the config {path.stem} has no variants. Leave out :{variant}.")
        config = make(variant) if variant else make()
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"the config {path} failed with {error!r}. It must define a working get_config()."
        ) from error
    if not isinstance(config, ConfigDict):
        raise InputError(
            f"get_config() in {path} returned no ConfigDict. Start from jasr.get_config('custom')."
        )
    return config


def get_config(name: str) -> ConfigDict:
    """A bundled config such as "an4", a Python file with a `get_config()`, or a workdir's config.json.

    `name:variant` passes the variant to `get_config`. The result is locked, so a misspelt field is an error.
    """
    bundled = _bundled()
    base, _, variant = name.rpartition(":")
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


def _parse(text: str, like: Any) -> Any:
    if isinstance(like, bool):
        return {"true": True, "1": True, "false": False, "0": False}[text.lower()]
    if not isinstance(like, tuple):
        return type(like)(text)
    items = [item.strip(" '\"") for item in text.strip("()[] ").split(",") if item.strip()]
    return tuple(_parse(item, like[0]) if like else int(item) if item.isdecimal() else item for item in items)


def _parse_axis(text: str, like: Any) -> tuple:
    """Values for a sweep: `1,2`, or `(1,2),(3)` for a field that is itself a tuple."""
    if isinstance(like, tuple):
        return tuple(
            _parse(own, like) for own in re.findall(r"[(\[][^()\[\]]*[)\]]", text) or filter(None, [text])
        )
    return _parse(text, (like,))


def _set_axis(config: ConfigDict, field: str, values: tuple) -> None:
    """No values take the field out of the sweep."""
    axes, sweep = flatten(config.sweep) | {field: values}, dict[str, Any]()
    for name, own in axes.items():
        *sections, last = name.split(".")
        if own:
            functools.reduce(lambda parent, section: parent.setdefault(section, {}), sections, sweep)[
                last
            ] = own
    config.sweep = ConfigDict(sweep).lock()


def override(config: ConfigDict, field: str, text: str) -> None:
    """Sets a dotted field from its text on the command line. Tuples are written `a,b,c`."""
    if (other := re.match(r"data\.others\.([^.]+)\.", field)) and other[1] not in config.data.others:
        with config.unlocked():
            config.data.others[other[1]] = other_corpus(ConfigDict())
        config.data.others[other[1]].lock()
    fields, name = flatten(config), field.removeprefix("sweep.")
    if name not in fields:
        near = difflib.get_close_matches(name, list(fields), 1)
        hint = f"Did you mean {near[0]}?" if near else "docs/configs.md lists the fields."
        raise InputError(f"the config has no field {name}. {hint}")
    like = fields[name] or flatten(default_config()).get(name, fields[name])
    try:
        value = _parse(text, like) if name == field else _parse_axis(text, like)
    except (KeyError, ValueError) as error:
        example = fields[name] if name == field else (fields[name],) * 2
        raise InputError(f"config.{field} cannot be {text!r}. Give a value like {example!r}.") from error
    if name == field:
        config.update_from_flattened_dict({field: value})
    else:
        _set_axis(config, name, value)
