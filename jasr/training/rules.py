"""What values a config's fields may take. A rule belongs to one field of one section."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from ml_collections import ConfigDict

from jasr.errors import InputError

Section: TypeAlias = Mapping[str, Any] | ConfigDict


class Rule(NamedTuple):
    """A restriction on the values of one config field.

    Attributes:
        allows: A function that says whether a value is acceptable.
        wanted: The end of the error message "Give a value ...", such as `"above 0"`.
    """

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
    """Returns a rule that a string, or every string of a tuple, is one of `choices`."""
    wanted = f"from {', '.join(choices)}"
    return Rule(lambda value: bool(value) and set(np.ravel(value)) <= set(choices), wanted)


def flatten(section: Section, prefix: str = "") -> dict[str, Any]:
    """Returns a mapping from the dotted name of each field to its value."""
    flat: dict[str, Any] = {}
    for name, value in section.items():
        is_section = isinstance(value, Mapping | ConfigDict)
        flat |= flatten(value, f"{prefix}{name}.") if is_section else {prefix + name: value}
    return flat


def number_rules(section: Section, *positive: str) -> dict[str, Rule]:
    """Makes rules for all the numeric fields of a config section.

    Args:
        section: The section, or a stage's `defaults`.
        *positive: The dotted names of the fields that must be above 0. Other numbers must be 0 or more.

    Returns:
        A mapping from dotted field names to rules.
    """
    not_negative = Rule(lambda value: 0 <= value < math.inf, "of 0 or more")
    numbers = [name for name, value in flatten(section).items() if isinstance(value, int | float)]
    return dict.fromkeys(numbers, not_negative) | dict.fromkeys(positive, POSITIVE)


def check_fields(section: Section, rules: Mapping[str, Rule], prefix: str = "") -> None:
    """Raises `InputError` for the first field of a config section that breaks its rule.

    Args:
        section: The section to check.
        rules: A mapping from dotted field names to rules.
        prefix: The section's name as the message should show it, such as `"mpe."`.
    """
    for name, value in flatten(section).items():
        if name in rules and not rules[name].allows(value):
            raise InputError(f"config.{prefix}{name} cannot be {value!r}. Give a value {rules[name].wanted}.")
