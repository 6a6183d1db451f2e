"""Refusing a config that makes no sense, before any work starts."""

from collections.abc import Collection

from ml_collections import ConfigDict

from jasr.data.screening import UNKNOWN_WORD_POLICIES
from jasr.errors import InputError
from jasr.files.reading import CHANNEL_CHOICES, EACH_CHANNEL
from jasr.frontend.cepstra import KINDS
from jasr.frontend.front_end import NORMALIZATIONS
from jasr.language.ngrams.fitting import GRAMMARS
from jasr.runs.config import default_config, idle_plugins, shared_fields, stage_classes
from jasr.runs.corpus_list import corpus_sections, reading_for
from jasr.runtime import PLUGIN_ADVICE
from jasr.scoring.error_rate import UNITS
from jasr.training.data import MAIN
from jasr.training.rules import FINITE, FRACTION, SPEEDS, Rule, check_fields, flatten, number_rules, one_of

_RULES = number_rules(
    shared_fields(), "tuning.lm_weight", "tuning.rounds", "hmm.states_per_phone", "trials.count"
) | {
    "data.speeds": SPEEDS,
    "data.grammar": one_of(GRAMMARS),
    "data.unknown_words": one_of(UNKNOWN_WORD_POLICIES),
    "features.kind": one_of(KINDS),
    "features.normalize": one_of(NORMALIZATIONS),
    "trials.choose": one_of(("grid", "list", "random")),
    "units": one_of(UNITS),
    **dict.fromkeys(("tuning.held_out", "hmm.pause_probability"), FRACTION),
    **dict.fromkeys(("tuning.penalty", "features.high_hz"), FINITE),
}
_CORPUS_RULES = {"channel": Rule(lambda channel: channel == EACH_CHANNEL or channel >= -1, CHANNEL_CHOICES)}
_CORPUS_RULES["most_speakers"] = _RULES["data.most_speakers"]
del _RULES["data.channel"]


def check_values(config: ConfigDict) -> None:
    """Checks each field of a config by itself, and raises `InputError` for the first bad value."""
    fields = {name for name in flatten(config) if not name.startswith("sweep.")}
    stages = stage_classes()
    for name, values in flatten(config.get("sweep", {})).items():
        if name not in fields or not isinstance(values, tuple) or not values:
            raise InputError(f"config.sweep.{name} must name a config field, and give a tuple of its values.")
    listed = config.get("stages", ())
    if unknown := [name for name in listed if name not in stages]:
        problem = f"config.stages names {unknown[0]}, which is none of {', '.join(stages)}"
        raise InputError(f"{problem}. Is it a plug-in's? {PLUGIN_ADVICE}")
    absent = flatten(default_config()).keys() - fields
    if missing := [name for name in absent if name.split(".")[0] not in idle_plugins(config)]:
        raise InputError(f"the config lacks {min(missing)}. Import plug-ins, then call jasr.get_config.")
    check_fields(config, _RULES)
    for name, kind in stages.items():
        check_fields(config.get(name, {}), kind.rules, f"{name}.")
    for name, section in corpus_sections(config.data).items():
        prefix = reading_for(section, name).option_prefix.removeprefix("--config.")
        check_fields(section, _CORPUS_RULES, prefix)


def check_config(config: ConfigDict, has_corpus: bool = False) -> None:
    """Checks a whole config before training: its values, its order of stages, and how its fields combine.

    Args:
        config: The config to check.
        has_corpus: Whether the training corpus is supplied separately, so that `config.data.train` may be empty.

    Raises:
        InputError: For the first problem found.
    """
    check_values(config)
    data, stages, defaults = config.data, stage_classes(), default_config()
    order = [name for name, kind in stages.items() if kind.rank is not None]
    listed = list(config.stages)
    is_ordered = [name for name in listed if name in order] == [name for name in order if name in listed]
    if listed[:1] != order[:1] or not is_ordered or len({*listed}) < len(listed):
        advice = f"must start with {order[0]}, and keep to the order {', '.join(order)}"
        raise InputError(f"config.stages {advice}.")
    for name, kind in stages.items():
        if name in config.stages or config.get(name, defaults[name]) != defaults[name]:
            kind(config).check()
    if data.lm and data.grammar != "bigram" and not data.lm_saw_training_text:
        raise InputError("config.data.grammar and config.data.lm each give a language model. Keep one.")
    if not data.train and not has_corpus:
        raise InputError("there is nothing to train on. Give --config.data.train=DATADIR.")
    for name, other in data.others.items():
        if name == MAIN or not other.train:
            raise InputError(f"config.data.others.{name} needs a `train`, and a name other than {MAIN}.")
    for stage in config.stages:
        refuse_unknown(f"{stage}.corpora", [*map(str, config[stage].corpora)], [MAIN, *data.others])


def refuse_unknown(field: str, given: Collection[str], known: Collection[str]) -> None:
    """Raises `InputError` if a config field names something unknown.

    Args:
        field: The field's dotted name, for the message.
        given: The names that the field holds.
        known: The names that are allowed.
    """
    if unknown := [name for name in given if name not in known]:
        raise InputError(f"config.{field} names {unknown[0]}. Choose from {', '.join(known)}.")
