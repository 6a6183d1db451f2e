"""The seam between one model and the next."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from ml_collections import ConfigDict

from jasr.alignment import Aligner
from jasr.errors import InputError
from jasr.models import Model
from jasr.runtime import Part
from jasr.training.data import TestSet, TrainingData
from jasr.training.rules import Rule, flatten

# The sections and fields of a config that are no stage's.
_RESERVED = "seed data features hmm stages tuning units test_mllr sweep recipe paper left_out"


def ignore(*_: Any, **__: Any) -> None:
    """In place of a callback."""


class Stage(Part):
    """One step of training. A subclass needs only `__call__`.

    `defaults` are the fields of its section of the config, which it reads as `self.settings`, and `rules` bound
    them. Stages that have a `rank` must run in that order. On several hosts the first runs it alone, on all the
    speech, unless it `shares_hosts`. `self.record(**metrics)` adds a line to the run's metrics.jsonl, and
    `self.observe(time, model)` shows an experiment a model on the way.
    """

    seam: ClassVar[str] = "stage"
    defaults: ClassVar[Mapping[str, Any]] = {}
    rules: ClassVar[Mapping[str, Rule]] = {}
    rank: ClassVar[float | None] = None
    is_default: ClassVar[bool] = False  # Whether a new config lists it.
    needs_audio: ClassVar[bool] = False
    shares_hosts: ClassVar[bool] = False

    def __init__(
        self,
        config: ConfigDict,
        record: Callable = ignore,
        aligner: Aligner | None = None,
        observe: Callable = ignore,
    ) -> None:
        self.config, self.settings = config, config[self.part_name]
        self.is_used = self.part_name in config.stages
        self.record, self.aligner, self.observe = record, aligner or Aligner(), observe

    @classmethod
    def _admit(cls, name: str) -> None:
        if name in _RESERVED.split() or hasattr(ConfigDict, name):
            raise InputError(f"a stage cannot be named {name}, since a config uses that name. Rename it.")
        for field, value in flatten(cls.defaults, f"config.{name}.").items():
            items = value if isinstance(value, tuple) else [value]
            # Others could not be read back from a flag or from config.json.
            if not any(all(isinstance(item, kind) for item in items) for kind in (str, int | float)):
                remedy = "Give a number, a string, or a tuple of numbers or of strings"
                raise InputError(f"{field} cannot default to {value!r}. {remedy}.")

    def __call__(self, model: Model, data: TrainingData) -> Model:
        """The next model, from the one before."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__(model, data).")

    def check(self) -> None:
        """Raises `InputError` for a senseless config. It runs first, if the stage `is_used` or its fields are set."""

    def inputs(self, data: TrainingData) -> dict[str, Any]:
        """JSON values that its result depends on, besides its settings and `data`. A change retrains it."""
        return {}

    def prepare(self, data: TrainingData) -> TrainingData:
        """The data for this stage and all later ones."""
        return data

    def test_sets(self, test: TestSet, data: TrainingData) -> dict[str, TestSet]:
        """Further sets, by name, on which every stage of the run is scored."""
        return {}
