"""What `jasr train` and the papers' experiments share: training systems, scoring them and showing the results."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from jasr.alignment.corpus import phone_references
from jasr.data import FeatureSet
from jasr.data.digests import speech_digests
from jasr.decoding.passes import Passes, Transcripts
from jasr.frontend.front_end import without_silence
from jasr.language import format_lexicon
from jasr.models import Model, Weights
from jasr.runs.pipeline import Names, Observe, config_inputs, train_stages
from jasr.runs.reading import read_test_set, read_training_data
from jasr.runs.report import Report, example_alignments
from jasr.runs.report.plots import load_matplotlib_early
from jasr.runs.results import Result, Results, results_table
from jasr.runs.workdir import RESULTS, Inputs, Trained, Workdir, open_workdir
from jasr.runtime import Table, hosts, log, print_table
from jasr.scoring.error_rate import ErrorRate, count_errors
from jasr.scoring.summary import summary
from jasr.training import TestSet, TrainingData, tuned_weights
from jasr.training.long_recordings import is_long
from jasr.training.stage import ignore

Recognize = Callable[[], Transcripts]

GUESSES = "guesses.txt"


def _hypotheses_name(system: str, test_set: str, unit: str) -> str:
    """Returns the name of a hypothesis file. Characters are scored from the word hypotheses."""
    return f"hypotheses/{system}.{test_set}.{'phone' if unit == 'phone' else 'word'}.txt"


class Experiment:
    """Trains, scores and reports several systems that share a workdir, training data and test sets.

    Models and hypotheses that are stored in the workdir and still current are not computed again. Get an experiment
    from `open_experiment`.

    Attributes:
        config: The experiment's config.
        workdir: The folder in which models, hypotheses and results are stored.
        data: The training data.
        sets: The test sets, by name.
        results: The rows of results so far.
    """

    def __init__(self, config: ConfigDict, workdir: Workdir, data: TrainingData, verbose: bool) -> None:
        self.config, self.workdir, self.data, self._verbose = config, workdir, data, verbose
        self.results, self.report = Results(), Report(workdir.path, skipped=dict(data.skipped))
        self.sets: dict[str, TestSet] = {}
        self._phones: dict[str, Transcripts] = {}
        self._last: tuple[Trained, TrainingData] | None = None
        self._digests = functools.lru_cache(4)(functools.partial(speech_digests, name="test"))
        workdir.start(config, data.skipped)
        if hosts.is_first():
            if data.guessed:
                workdir.write(GUESSES, format_lexicon(data.guessed))
                log.info(
                    f"The guesses are in {workdir.path / GUESSES}. To correct one, add the word to the lexicon."
                )
            load_matplotlib_early()

    def add_set(self, name: str, test: TestSet) -> None:
        """Adds a test set, to which the other methods refer by `name`."""
        self.sets[name] = test
        self.report.speakers |= {utterance.id: utterance.speaker for utterance in test.cepstra.utterances}
        self.report.skipped |= test.skipped

    def stages(
        self,
        config: ConfigDict | None = None,
        data: TrainingData | None = None,
        names: Names = None,
        observe: Observe = ignore,
    ) -> Iterator[Trained]:
        """Trains the stages of a config in order, or loads those that are stored.

        Args:
            config: The config to train. By default, the experiment's.
            data: The data to train on. By default, the experiment's.
            names: A mapping from stages to the names to store their models under. Other stages keep their names.
            observe: A callback that is shown intermediate models during training.

        Yields:
            Each stage's model.
        """
        for trained in train_stages(config or self.config, data or self.data, self.workdir, names, observe):
            self._last = trained, data or self.data
            yield trained

    def train(self, *arguments: Any, **keywords: Any) -> Trained:
        """Runs `stages` with the same arguments, and returns the last stage's model."""
        return [*self.stages(*arguments, **keywords)][-1]

    def inputs(self, *sections: str) -> Inputs:
        """Returns the fields of the named config sections, to list as the inputs of a result that depends on them."""
        return config_inputs(self.config, *sections)

    def hypotheses(
        self, name: tuple[str, str, str], inputs: Inputs, cepstra: FeatureSet, recognize: Recognize
    ) -> Transcripts:
        """Returns a system's hypotheses on a test set, from the workdir if they are stored and current.

        Args:
            name: The triple `(system, test set, unit)`.
            inputs: What the hypotheses depend on besides the speech, such as `trained.inputs`.
            cepstra: The speech to recognise.
            recognize: A function of no arguments that returns the transcripts by id. It runs only if none are stored
                for these inputs and cepstra.

        Returns:
            The transcripts, by id.
        """
        inputs = {**inputs, **self._digests(cepstra)}
        return self.workdir.transcripts(_hypotheses_name(*name), inputs, recognize)

    def is_stored(self, system: str, trained: Trained, unit: str = "word", test_set: str = "test") -> bool:
        """Returns whether the workdir has current hypotheses of this system, model, unit and test set."""
        inputs = {**trained.inputs, **self._digests(self.sets[test_set].cepstra)}
        return self.workdir.has(_hypotheses_name(system, test_set, unit), inputs)

    def errors(
        self,
        system: str,
        trained: Trained,
        recognize: Recognize | None = None,
        unit: str = "word",
        test_set: str = "test",
    ) -> ErrorRate:
        """Counts a system's errors on a test set.

        The reference phones of a set are model-labelled, by the first model that is scored on the set's phones.

        Args:
            system: The name under which the hypotheses are stored.
            trained: The system's model.
            recognize: A function of no arguments that returns the transcripts by id. By default, the model decodes the
                set.
            unit: `"word"`, `"char"` or `"phone"`.
            test_set: The name of one of `sets`.

        Returns:
            The error rate.
        """
        model, test = trained.model, self.sets[test_set]

        def decode() -> Transcripts:
            return Passes(model, without_silence(model.front_end, test.cepstra, {})).transcripts(unit)

        recognize = recognize or decode
        hypotheses = self.hypotheses((system, test_set, unit), trained.inputs, test.cepstra, recognize)
        if unit == "phone" and test_set not in self._phones:
            self._phones[test_set] = phone_references(model, model.front_end.features(test.cepstra))
        references = self._phones[test_set] if unit == "phone" else test.references
        return count_errors(references, {key: hypotheses.get(key, ()) for key in references}, unit)

    def score(
        self,
        system: str,
        trained: Trained,
        recognize: Recognize | None = None,
        unit: str = "word",
        test_set: str = "test",
        **row: Any,
    ) -> ErrorRate:
        """Counts errors as `errors` does, adds a row to the results, and saves the results.

        Further keyword arguments, such as `versus`, go to `Results.add`.
        """
        errors = self.errors(system, trained, recognize, unit, test_set)
        self.results.add(system, test_set, unit, errors, **row)
        self.save()
        return errors

    def tune(
        self,
        system: str,
        trials: Sequence[tuple[Model, FeatureSet]],
        references: Transcripts,
        unit: str = "word",
    ) -> Weights:
        """Tunes the decoding weights of a system that no stage made, and records them in the metrics.

        Args:
            system: The system's name in the metrics.
            trials: Pairs of a model and its features of some held-out speech. The search for one setting that
                suits all the pairs starts from the first model's weights.
            references: The reference transcripts, by id.
            unit: The unit in which errors are counted.

        Returns:
            The chosen weights.
        """
        start = trials[0][0].language_of(unit)[1]
        weights, errors = tuned_weights(trials, references, unit, start, self.config.tuning.rounds)
        self.workdir.record(system, set="held_out", unit=unit, **summary(errors), **weights._asdict())
        chosen = f"weight {weights.lm_weight:g} and penalty {weights.penalty:g}"
        log.info(f"{system}: {errors.errors} errors in {errors.tokens} on held-out speech, at {chosen}")
        return weights

    def save(self, **extra: Any) -> None:
        """Writes the results so far to `results.json`, with any `extra` top-level fields."""
        self.results.write(self.workdir.path / RESULTS, extra)

    def show(self, table: Table) -> None:
        """Adds a table to the report, and prints it if the experiment is verbose."""
        self.report.tables.append(table)
        if self._verbose:
            print_table(table)

    def show_results(self, title: str, rows: Sequence[Result] | None = None, **fields: Any) -> None:
        """Shows a table of `rows`, or by default of the results that match `fields`. An empty table is not shown."""
        if rows is None:
            rows = [row for row in self.results.rows if fields.items() <= row.items()]
        if rows:
            self.show(results_table(title, rows))

    @hosts.on_first
    def write_report(self) -> None:
        """Writes `report.html`, with the tables, the metrics and example alignments by the last model."""
        if self._last:
            (name, model, _), data = self._last
            speech = (data.held_out + data.train).local
            short = speech.take(
                at for at, long in enumerate(is_long(speech, data.front_end.analysis)) if not long
            )
            self.report.examples = example_alignments(name, model, short) if short else []
        self.report.write(self.results, self.workdir.metrics)


@contextlib.contextmanager
def open_experiment(
    config: ConfigDict, workdir: str | PathLike, verbose: bool = False
) -> Iterator[Experiment]:
    """Opens an `Experiment`, as a context manager that locks the workdir and writes `report.html` at the end.

    Args:
        config: The config, whose training corpora are read. `config.data.test` becomes the set `"test"`.
        workdir: The experiment's folder.
        verbose: Whether to print the tables.

    Yields:
        The experiment.
    """
    with open_workdir(Path(workdir).expanduser()) as folder:
        data = read_training_data(config := folder.continuing(config), inherited=folder.inherited)
        test = read_test_set(config, data)
        experiment = Experiment(config, folder, data, verbose)
        experiment.add_set("test", test)
        yield experiment
        experiment.write_report()
