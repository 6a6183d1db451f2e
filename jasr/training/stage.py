"""`Stage`, the base class of the steps of training."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from ml_collections import ConfigDict

from jasr.alignment import Aligner
from jasr.errors import InputError
from jasr.models import Model
from jasr.runtime import Part
from jasr.training.data import TestSet, TrainingData
from jasr.training.rules import Rule, flatten

# The names in a config that do not belong to a stage.
_RESERVED = "seed data features hmm stages tuning units test_mllr sweep trials recipe paper left_out"


def ignore(*_: Any, **__: Any) -> None:
    """Does nothing. This is the default for callbacks."""


class Stage(Part):
    """The base class of a training stage, which makes the next model from the previous one.

    A subclass needs only `__call__`, and is registered with `jasr.register`.

    Attributes:
        defaults: The fields of the stage's section of the config, with their default values. Set on the class.
        rules: A `jasr.training.Rule` for each field whose values are restricted. Set on the class.
        rank: The stage's place in the order of stages, or None. Stages that have a rank must run in that order. Set on
            the class.
        is_default: Whether a new config lists the stage in `config.stages`. Set on the class.
        needs_audio: Whether the stage needs audio, and so cannot train on stored features. Set on the class.
        shares_hosts: Whether the stage can run on all hosts at once. Otherwise the first host runs it alone, on all the
            speech. Set on the class.
        config: The whole config.
        settings: The stage's section of the config.
        is_used: Whether `config.stages` lists the stage.
        aligner: The `jasr.alignment.Aligner` to align with.
        record: `record(**metrics)` adds a line to the run's `metrics.jsonl`.
        observe: `observe(time, model)` passes an intermediate model to the experiment that runs the stage.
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
            # Other types could not be read back from a flag or from config.json.
            if not any(all(isinstance(item, kind) for item in items) for kind in (str, int | float)):
                remedy = "Give a number, a string, or a tuple of numbers or of strings"
                raise InputError(f"{field} cannot default to {value!r}. {remedy}.")

    def __call__(self, model: Model, data: TrainingData) -> Model:
        """Trains the stage.

        Args:
            model: The previous stage's model.
            data: The training and held-out speech, as raw cepstra, with the lexicon and language models.

        Returns:
            The next model.
        """
        raise NotImplementedError(f"{type(self).__name__} must define __call__(model, data).")

    def check(self) -> None:
        """Raises `InputError` if the config makes no sense for this stage.

        jasr calls this method before any work starts, if the stage is used or any of its fields is set.
        """

    def inputs(self, data: TrainingData) -> dict[str, Any]:
        """Returns what the stage's result depends on besides its settings and `data`, such as a file's checksum.

        The values must be JSON values. A workdir retrains the stage when any of them changes.
        """
        return {}

    def prepare(self, data: TrainingData) -> TrainingData:
        """Returns the data that this stage and all later stages train on. By default, `data` is unchanged."""
        return data

    def test_sets(self, test: TestSet, data: TrainingData) -> dict[str, TestSet]:
        """Returns extra test sets, by name, on which every stage of the run is scored. By default there are none."""
        return {}
