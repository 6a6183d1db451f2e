"""What values a config's fields may take. A rule belongs to one field of one section."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from ml_collections import ConfigDict

from jasr.errors import InputError

Section: TypeAlias = Mapping[str, Any] | ConfigDict


class Rule(NamedTuple):
    """A value that `allows` rejects gets the message "Give a value {wanted}"."""

    allows: Callable[[Any], bool]
    wanted: str


POSITIVE = Rule(
    lambda value: np.size(value) > 0 and all(0 < item < math.inf for item in np.ravel(value)), "above 0"
)
FRACTION = Rule(lambda value: 0 <= value < 1, "from 0 up to, but not, 1")
FINITE = Rule(math.isfinite, "that is finite")
SPEEDS = Rule(
    lambda speeds: len({*speeds}) == len(speeds) and all(0.5 <= speed <= 2 for speed in speeds),
    "of distinct speeds from 0.5 to 2",
)


def one_of(choices: Collection[str]) -> Rule:
    """A rule for a string, or for each of a tuple of them."""
    wanted = f"from {', '.join(choices)}"
    return Rule(lambda value: bool(value) and set(np.ravel(value)) <= set(choices), wanted)


def flatten(section: Section, prefix: str = "") -> dict[str, Any]:
    """{dotted name: value}."""
    flat: dict[str, Any] = {}
    for name, value in section.items():
        is_section = isinstance(value, Mapping | ConfigDict)
        flat |= flatten(value, f"{prefix}{name}.") if is_section else {prefix + name: value}
    return flat


def number_rules(section: Section, *positive: str) -> dict[str, Rule]:
    """Rules by which no number of the section is negative, and the fields named `positive` are above 0."""
    not_negative = Rule(lambda value: 0 <= value < math.inf, "of 0 or more")
    numbers = [name for name, value in flatten(section).items() if isinstance(value, int | float)]
    return dict.fromkeys(numbers, not_negative) | dict.fromkeys(positive, POSITIVE)


def check_fields(section: Section, rules: Mapping[str, Rule], prefix: str = "") -> None:
    """Raises `InputError` for the first field that breaks its rule. `prefix` names the section, as in "mpe."."""
    for name, value in flatten(section).items():
        if name in rules and not rules[name].allows(value):
            raise InputError(f"config.{prefix}{name} cannot be {value!r}. Give a value {rules[name].wanted}.")
