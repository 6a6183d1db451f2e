"""report.html: all that a run found."""

import dataclasses
import functools
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from jasr.files import output_folder
from jasr.runs.report.examples import Example
from jasr.runs.report.plots import Inches, figure, learning_curves
from jasr.runs.report.templates import render
from jasr.runs.results import Result, Results, results_table
from jasr.runtime import Table, log
from jasr.scoring.summary import breakdown

NAME = "report.html"
_MOST_BREAKDOWNS, _MOST_SKIPPED = 4, 500


def _breakdown_tables(name: str, errors: Result) -> tuple[str, Table, Table]:
    pairs, speakers = [], []
    for reference, hypothesis, count in errors["confusions"]:
        pairs.append([reference or "(inserted)", hypothesis or "(deleted)", str(count)])
    for who, wrong, total in errors["speakers"]:
        speakers.append([who, f"{100 * wrong / max(1, total):.1f}", str(wrong), str(total)])
    confusions = Table("Commonest confusions", ["reference", "hypothesis", "count"], pairs)
    header = ["speaker", "error %", "errors", "tokens"]
    return name, confusions, Table("Errors per speaker, worst first", header, speakers)


@dataclasses.dataclass
class Report:
    """Collects the contents of a run's report. `speakers` and `skipped` are keyed by utterance id."""

    folder: Path
    tables: list[Table] = dataclasses.field(default_factory=list)
    speakers: dict[str, str] = dataclasses.field(default_factory=dict)
    skipped: dict[str, str] = dataclasses.field(default_factory=dict)
    examples: Sequence[Example] = ()
    _figures: dict[str, bytes] = dataclasses.field(default_factory=dict)

    def figure(self, name: str, panels: int, size: Inches = (4.2, 3.6)) -> AbstractContextManager[list]:
        """Returns a context that yields axes. The figure goes on the page, and is also saved as the file `name`."""
        return figure(functools.partial(self._figures.__setitem__, name), panels, size)

    def _breakdowns(self, results: Results, held_out: Sequence[Result]) -> list[tuple[str, Table, Table]]:
        """Breaks down the errors of the best system on the last few sets, or else those of the last tuning."""
        best: dict[tuple[str, str], str] = {}
        for row in sorted(results.rows, key=lambda row: -row["rate"]):
            best[row["set"], row["unit"]] = row["system"]
        sets = list(dict.fromkeys((row["set"], row["unit"]) for row in results.rows))[-_MOST_BREAKDOWNS:]
        named = [(f"{best[key]} on {key[0]}, by {key[1]}", results.errors[best[key], *key]) for key in sets]
        if not named and held_out:
            line = held_out[-1]
            return [_breakdown_tables(f"{line['system']} on held-out speech, by {line['unit']}", line)]
        return [_breakdown_tables(name, breakdown(errors, self.speakers)) for name, errors in named]

    def write(self, results: Results, metrics: Sequence[Result]) -> None:
        held_out = [line for line in metrics if line.get("set") == "held_out"]
        title = "Errors on held-out training speakers, while tuning"
        tuning = [results_table(title, held_out)] if held_out else []
        skipped = list(map(list, self.skipped.items()))
        page = render(
            "page.html",
            title=self.folder.absolute().name,
            tables=[*self.tables, *tuning],
            figures=self._figures,
            curves=learning_curves(metrics),
            breakdowns=self._breakdowns(results, held_out),
            skipped=Table(f"{len(skipped)} in all", ["utterance", "reason"], skipped[:_MOST_SKIPPED]),
            examples=self.examples,
        )
        with output_folder(self.folder) as write:
            for name, image in self._figures.items():
                write(name, image)
            write(NAME, page.encode())
        log.info(f"The report is {self.folder / NAME}")
