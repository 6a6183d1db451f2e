"""What `jasr train` and every paper's experiment do alike: train systems, score them, and show the results."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from ml_collections import ConfigDict

from jasr.decoding.passes import Passes
from jasr.runs.evaluation import Evaluation
from jasr.runs.pipeline import train_stages
from jasr.runs.reading import Task, TestSet
from jasr.runs.report import Report, example_alignments
from jasr.runs.results import Results, results_table
from jasr.runs.workdir import RESULTS, Trained, Transcripts, Workdir
from jasr.runtime import hosts
from jasr.runtime.console import Table, print_table
from jasr.scoring.error_rate import ErrorCounts
from jasr.training.trainer import Trainer


class Experiment:
    def __init__(self, config: ConfigDict, workdir: Workdir, task: Task, test: TestSet | None) -> None:
        self.config, self.workdir, self.task = config, workdir, task
        self.results, self.report = Results(), Report(workdir.path)
        self.sets: dict[str, Evaluation] = {}
        self._last: tuple[Trained, Task] | None = None
        self.report.skipped |= task.skipped
        if test:
            self.add_set("test", test)
        workdir.start(config, task.skipped)

    @property
    def test(self) -> TestSet:
        return self.sets["test"].test

    def add_set(self, name: str, test: TestSet) -> None:
        self.sets[name] = Evaluation(self.workdir, name, test)
        self.report.speakers |= {own.id: own.speaker for own in test.cepstra.utterances}
        self.report.skipped |= test.skipped

    def stages(
        self,
        config: ConfigDict | None = None,
        task: Task | None = None,
        names: Mapping[str, str] | None = None,
        observe: Callable = Trainer.observe,
    ) -> Iterator[Trained]:
        """As `train_stages`, by default on the experiment's own config and task."""
        for trained in train_stages(config or self.config, task or self.task, self.workdir, names, observe):
            self._last = trained, task or self.task
            yield trained

    def train(self, *arguments: Any, **keywords: Any) -> Trained:
        """The last of the `stages`."""
        *_, trained = self.stages(*arguments, **keywords)
        return trained

    def errors(
        self,
        system: str,
        trained: Trained,
        recognize: Callable[[], Transcripts] | None = None,
        unit: str = "word",
        test_set: str = "test",
    ) -> ErrorCounts:
        """`recognize`, by default the model's own passes, runs only if the workdir has no current hypotheses."""
        evaluation = self.sets[test_set]
        passes = Passes(trained.model, evaluation.test.cepstra)
        return evaluation.errors(
            system, unit, trained, recognize or functools.partial(passes.transcripts, unit)
        )

    def score(
        self,
        system: str,
        trained: Trained,
        recognize: Callable[[], Transcripts] | None = None,
        unit: str = "word",
        test_set: str = "test",
        **row: Any,
    ) -> ErrorCounts:
        """As `errors`, and adds a row to the results."""
        counts = self.errors(system, trained, recognize, unit, test_set)
        self.results.add(system, test_set, unit, counts, **row)
        self.save()
        return counts

    def save(self, **extra: Any) -> None:
        self.results.write(self.workdir.path / RESULTS, extra)

    def show(self, table: Table) -> None:
        self.report.tables.append(table)
        print_table(table)

    def show_numbered(self, titles: Mapping[int, str]) -> None:
        """The results, each row under the title of its `table`."""
        for number, title in titles.items():
            if rows := [row for row in self.results.rows if row["table"] == number]:
                self.show(results_table(title, rows))

    @contextlib.contextmanager
    def reporting(self) -> Iterator["Experiment"]:
        """Writes report.html once the work inside is done."""
        yield self
        hosts.on_first(self._write_report)()

    def _write_report(self) -> None:
        if self._last:
            trained, task = self._last
            self.report.examples = example_alignments(
                trained.name, trained.model, (task.held_out + task.train).own
            )
        self.report.write(self.results, self.workdir.metrics)
