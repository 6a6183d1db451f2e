"""Refusing a config that makes no sense, before any work starts."""

import math
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from jasr.adaptation.backoff import STRUCTURES
from jasr.alignment.aligner import METHODS
from jasr.bpc.predictive import SCOPES
from jasr.data.screening import UNKNOWN_WORD_POLICIES
from jasr.errors import InputError
from jasr.frontend.cepstra import KINDS
from jasr.frontend.front_end import NORMALIZATIONS
from jasr.language.fitting import GRAMMARS
from jasr.methods.bpc.conditions import KINDS as CONDITIONS
from jasr.methods.bpc.conditions import PAPER_KINDS
from jasr.methods.lexicon.baseform_search import SEARCHES
from jasr.methods.mpe.denominators import CRITERIA, DENOMINATORS
from jasr.methods.mpe.trainer import OPTIMIZERS, PRIORS
from jasr.runs.config import default_config, flatten
from jasr.runs.corpus_list import MAIN, corpus_sections, reading_for
from jasr.scoring.error_rate import UNITS
from jasr.splice.corrections import RULES
from jasr.training.stages import STAGES

Rule = tuple[Callable[[Any], bool], str]


def _one_of(choices: Collection[str]) -> Rule:
    def allowed(value: Any) -> bool:
        return bool(value) and all(
            item in choices for item in (value if isinstance(value, tuple) else [value])
        )

    return allowed, f"from {', '.join(choices)}"


_POSITIVE: Rule = (
    lambda value: np.size(value) > 0 and all(0 < own < math.inf for own in np.ravel(value)),
    "above 0",
)
_FRACTION: Rule = (lambda value: 0 <= value < 1, "from 0 up to, but not, 1")
_FINITE: Rule = (math.isfinite, "that is finite")
_NOT_NEGATIVE: Rule = (
    lambda value: not isinstance(value, int | float) or 0 <= value < math.inf,
    "of 0 or more",
)

# By a field's last name, in whichever section it stands. Any other number must not be negative.
_RULES: dict[str, Rule] = {
    "kind": _one_of(KINDS),
    "structure": _one_of(STRUCTURES),
    "passes": (lambda value: value >= 2, "of 2 or more"),
    **dict.fromkeys(("classes", "dim"), _POSITIVE),
    "speaker_clusters": (lambda value: 1 <= value <= 16, "from 1 to 16"),
    "criterion": _one_of(CRITERIA),
    "denominator": _one_of(DENOMINATORS),
    "prior": _one_of(PRIORS),
    "optimizer": _one_of(OPTIMIZERS),
    "speeds": (
        lambda speeds: len({*speeds}) == len(speeds) and all(0.5 <= own <= 2 for own in speeds),
        "of distinct speeds from 0.5 to 2",
    ),
    **dict.fromkeys(("acoustic_scale", "e", "nbest", "test_utterances"), _POSITIVE),
    "search": _one_of(SEARCHES),
    "grammar": _one_of(GRAMMARS),
    **dict.fromkeys(("size", "rate", "lpc_order", "variants"), _POSITIVE),
    "held_out_joins": _one_of(("first", "last", "never")),
    "scope": _one_of(SCOPES),
    "prior_components": _POSITIVE,
    "rule": _one_of(RULES),
    "snrs": (
        lambda levels: 0 < len({*levels}) == len(levels) and all(map(math.isfinite, levels)),
        "of distinct levels in dB",
    ),
    "channel": (lambda value: value >= -1, "from 0, or -1 to average the channels"),
    **dict.fromkeys(("copies", "instances", "joint_copies", "table_noises"), _POSITIVE),
    "method": _one_of(METHODS),
    "normalize": _one_of(NORMALIZATIONS),
    "stages": _one_of(STAGES),
    "units": _one_of(UNITS),
    "unknown_words": _one_of(UNKNOWN_WORD_POLICIES),
    **dict.fromkeys(("held_out", "short_tokens", "pause_probability"), _FRACTION),
    **dict.fromkeys(("penalty", "high_hz"), _FINITE),
    **dict.fromkeys(("components", "frames_per_gaussian", "gaussians", "iterations"), _POSITIVE),
    **dict.fromkeys(("lm_weight", "rounds", "states", "states_per_phone", "variance_floor"), _POSITIVE),
}


def check_values(config: ConfigDict) -> None:
    """Each field by itself."""
    fields = {name: value for name, value in flatten(config).items() if not name.startswith("sweep.")}
    for name, values in flatten(config.get("sweep", {})).items():
        if name not in fields or not isinstance(values, tuple) or not values:
            raise InputError(
                f"config.sweep.{name} must name a field of the config, and give a tuple of its values."
            )
    missing = flatten(default_config()).keys() - fields.keys()
    if missing:
        raise InputError(f"the config lacks {min(missing)}. Start it from jasr.get_config('custom').")
    for field, value in fields.items():
        allowed, wanted = _RULES.get(field.rpartition(".")[2], _NOT_NEGATIVE)
        if not allowed(value):
            raise InputError(f"config.{field} cannot be {value!r}. Give a value {wanted}.")
    for name, section in corpus_sections(config.data).items():
        reading_for(section, name)


def _check_combination(config: ConfigDict) -> None:
    """What a method needs of the others."""
    stages, data, is_paper = config.stages, config.data, "recipe" in config
    if config.stages[0] != "mono" or list(config.stages) != [
        name for name in STAGES if name in config.stages
    ]:
        raise InputError(f"config.stages must start with mono, and keep to the order {', '.join(STAGES)}.")
    if "subwords" in config.stages and ("lexicon" in config.stages or "phone" in config.units):
        raise InputError(
            "the stage subwords learns its own units and their lexicon. "
            "Take lexicon out of config.stages, and phone out of config.units."
        )
    if "splice" in stages and not config.splice.noises:
        raise InputError("the stage splice needs noises to learn. Give --config.splice.noises=FOLDER.")
    if config.splice.noises and "splice" not in stages and not is_paper:
        raise InputError(
            "config.splice.noises is for the stage splice. Add that to config.stages, or give no noises."
        )
    if "normalized" in stages and all(other.in_domain for other in data.others.values()):
        raise InputError(
            "the stage normalized transforms out-of-domain corpora, and there is none. "
            "Give --config.data.others.NAME.train=DATADIR, or take it out of config.stages."
        )
    if "bpc" in stages and config.bpc.conditions == "corpus" and not data.others:
        raise InputError(
            "config.bpc.conditions=corpus needs several corpora. Add config.data.others, or use speaker."
        )
    if data.lm and data.grammar != "bigram" and not data.lm_saw_training_text:
        raise InputError(
            "config.data.grammar stands in for a language model, and config.data.lm gives one. Keep one."
        )
    if config.mpe.boost and config.mpe.criterion != "mmi":
        raise InputError("config.mpe.boost is for MMI. Set it to 0, or config.mpe.criterion to mmi.")
    if config.bpc.factors and (config.bpc.conditions in PAPER_KINDS or config.bpc.prior_components > 1):
        raise InputError(
            "config.bpc.factors needs conditions that last a whole utterance, such as speaker, and prior_components=1."
        )


def check_config(config: ConfigDict) -> None:
    check_values(config)
    _check_combination(config)
    if not config.data.train:
        raise InputError("there is nothing to train on. Give --config.data.train=DATADIR.")
    if config.bpc.conditions not in CONDITIONS and not Path(config.bpc.conditions).expanduser().is_file():
        raise InputError(
            f"config.bpc.conditions cannot be {config.bpc.conditions!r}. "
            f"Give {', '.join(CONDITIONS)}, or a file of `id label`."
        )
    corpora = [MAIN, *config.data.others]
    for name, other in config.data.others.items():
        if name == MAIN or not other.train:
            raise InputError(f"config.data.others.{name} needs a `train`, and a name other than {MAIN}.")
    for stage in config.stages:
        refuse_unknown(f"{stage}.corpora", [*map(str, config[stage].corpora)], corpora)


def refuse_unknown(field: str, given: Collection[str], known: Collection[str]) -> None:
    if unknown := [own for own in given if own not in known]:
        raise InputError(f"config.{field} names {unknown[0]}. Choose from {', '.join(known)}.")


def refuse_stages(config: ConfigDict, *stages: str) -> None:
    if unfit := [stage for stage in stages if stage in config.stages]:
        raise InputError(f"this experiment cannot use the stage {unfit[0]}. Take it out of config.stages.")
