"""The seam between one model and the next."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from ml_collections import ConfigDict

from jasr.alignment import Aligner
from jasr.models import Model
from jasr.runtime import Part
from jasr.training.data import TestSet, TrainingData
from jasr.training.rules import Rule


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
