"""What training and every paper's experiment do alike: train systems, score them, and show the results."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from jasr.alignment import phone_references
from jasr.data import FeatureSet
from jasr.data.digests import speech_digests
from jasr.decoding.passes import Passes, Transcripts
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
from jasr.training.cutting import is_long
from jasr.training.stage import ignore

Recognize = Callable[[], Transcripts]

GUESSES = "guesses.txt"


def _hypotheses_name(system: str, test_set: str, unit: str) -> str:
    """Characters are scored on the hypotheses of words."""
    return f"hypotheses/{system}.{test_set}.{'phone' if unit == 'phone' else 'word'}.txt"


class Experiment:
    """Systems that share a workdir, `data` and test `sets`. Whatever is stored and still current is not made again."""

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
        """Each stage's model, stored under its entry in `names` if it has one. `observe` sees models on the way."""
        for trained in train_stages(config or self.config, data or self.data, self.workdir, names, observe):
            self._last = trained, data or self.data
            yield trained

    def train(self, *arguments: Any, **keywords: Any) -> Trained:
        """The last of the `stages`."""
        return [*self.stages(*arguments, **keywords)][-1]

    def inputs(self, *sections: str) -> Inputs:
        """The fields of some sections of the config, for outputs that depend on them."""
        return config_inputs(self.config, *sections)

    def hypotheses(
        self, name: tuple[str, str, str], inputs: Inputs, cepstra: FeatureSet, recognize: Recognize
    ) -> Transcripts:
        """Those of a (system, set, unit). `recognize` runs unless they are stored from these inputs and cepstra."""
        inputs = {**inputs, **self._digests(cepstra)}
        return self.workdir.transcripts(_hypotheses_name(*name), inputs, recognize)

    def is_stored(self, system: str, trained: Trained, unit: str = "word", test_set: str = "test") -> bool:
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
        """By default from the model's own passes. The first model that is scored picks a set's reference phones."""
        model, test = trained.model, self.sets[test_set]
        recognize = recognize or functools.partial(Passes(model, test.cepstra).transcripts, unit)
        heard = self.hypotheses((system, test_set, unit), trained.inputs, test.cepstra, recognize)
        if unit == "phone" and test_set not in self._phones:
            self._phones[test_set] = phone_references(model, model.front_end.features(test.cepstra))
        references = self._phones[test_set] if unit == "phone" else test.references
        return count_errors(references, {key: heard.get(key, ()) for key in references}, unit)

    def score(
        self,
        system: str,
        trained: Trained,
        recognize: Recognize | None = None,
        unit: str = "word",
        test_set: str = "test",
        **row: Any,
    ) -> ErrorRate:
        """As `errors`, and adds a row to the results."""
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
        """`training.tuned_weights` from the first model's, for a system that no stage made. The metrics record them."""
        start = trials[0][0].language_of(unit)[1]
        weights, errors = tuned_weights(trials, references, unit, start, self.config.tuning.rounds)
        self.workdir.record(system, set="held_out", unit=unit, **summary(errors), **weights._asdict())
        chosen = f"weight {weights.lm_weight:g} and penalty {weights.penalty:g}"
        log.info(f"{system}: {errors.errors} errors in {errors.tokens} on held-out speech, at {chosen}")
        return weights

    def save(self, **extra: Any) -> None:
        self.results.write(self.workdir.path / RESULTS, extra)

    def show(self, table: Table) -> None:
        self.report.tables.append(table)
        if self._verbose:
            print_table(table)

    def show_results(self, title: str, rows: Sequence[Result] | None = None, **fields: Any) -> None:
        """A table of `rows`, or of the results that have these `fields`, if there are any."""
        if rows is None:
            rows = [row for row in self.results.rows if fields.items() <= row.items()]
        if rows:
            self.show(results_table(title, rows))

    @hosts.on_first
    def write_report(self) -> None:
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
    """Holds the folder, reads the config's corpora and its set "test", and writes report.html at the end."""
    with open_workdir(Path(workdir).expanduser()) as folder:
        data = read_training_data(config := folder.continuing(config))
        test = read_test_set(config, data)
        experiment = Experiment(config, folder, data, verbose)
        experiment.add_set("test", test)
        yield experiment
        experiment.write_report()
