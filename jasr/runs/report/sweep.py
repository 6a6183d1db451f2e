"""A sweep's ranked table, its plot and its report."""

import functools
import math
import operator
import statistics
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jasr.models import Model, Weights
from jasr.models.storage import load_model, save_model
from jasr.runs.report import Report
from jasr.runs.report.examples import Example
from jasr.runs.results import Result, Results, results_table
from jasr.runs.workdir import RESULTS, Workdir
from jasr.runtime import listing, log, print_table
from jasr.scoring.error_rate import ErrorRate, count_errors

# Makes example alignments, given a trial's number and its model.
Examples = Callable[[int, Model], list[Example]]

_MOST_PLOTTED = 40


def _label(number: int, fields: Mapping[str, Any]) -> str:
    texts = (",".join(map(str, value)) if isinstance(value, list) else value for value in fields.values())
    return " ".join([f"{number}:", *map("{}={}".format, fields, texts)])


def _draw(rows: Sequence[Result], page: Report) -> None:
    """Plots each trial's paired difference from the best, whose interval shows whether the trial is really worse."""
    size = (4 + 0.08 * max(len(row["system"]) for row in rows), 1 + 0.25 * len(rows))
    with page.figure("sweep.png", 1, size) as (axes,):
        for place, row in enumerate(rows):
            versus = row.get("versus", {"difference": 0, "interval": [0, 0]})
            axes.plot(versus["interval"] or [versus["difference"]] * 2, [place] * 2, color="tab:blue")
            axes.plot(versus["difference"], place, "o", color="tab:blue")
        axes.axvline(0, color="grey", linewidth=0.5)
        axes.set_yticks(range(len(rows)), [row["system"] for row in rows])
        axes.set(xlabel=f"points above the best's {rows[0]['rate']:.2f}% (95% interval)")
        axes.invert_yaxis()


class _Run(NamedTuple):
    """One trial, decoded under one setting of the weights."""

    errors: ErrorRate
    number: int
    fields: dict[str, Any]
    weights: list[float]


def _runs_by_setting(finished: dict[int, Result], unit: str) -> list[list[_Run]]:
    """Groups the runs that differ only in their seeds, best first. They are scored on the utterances that all have."""
    references = [trial["references"] for trial in finished.values()]
    groups = dict[str, list[_Run]]()
    for number, trial in finished.items():
        keys = sorted(set(trial["references"]).intersection(*references))
        said = {key: trial["references"][key] for key in keys}
        for decoding in trial["decodings"]:
            errors = count_errors(said, {key: decoding["hypotheses"][key] for key in keys}, unit)
            fields = trial["fields"] | decoding["fields"]
            groups.setdefault(repr(fields | {"seed": None}), []).append(
                _Run(errors, number, fields, decoding["weights"])
            )
    return sorted(groups.values(), key=lambda runs: statistics.mean(run.errors.errors for run in runs))


def _training_seconds(path: Path, trial: Result) -> float:
    """What the trial's stages took, counting those that it shares with other trials."""
    lines = (line for folder in trial["stages"] for line in Workdir(path / folder).metrics)
    return sum(line["seconds"] for line in lines if line.keys() == {"system", "seconds"})


def _ranked(settings: list[list[_Run]], finished: dict[int, Result], unit: str, path: Path) -> Results:
    results = Results()
    seconds = {number: _training_seconds(path, trial) for number, trial in finished.items()}
    # A paired comparison needs equally many tokens, even while some settings still lack a seed.
    copies = math.lcm(*map(len, settings))
    for runs in settings:
        (_, number, fields, _), rates = runs[0], [run.errors.rate for run in runs]
        extra = {"trial": number, "fields": fields, "model": finished[number]["model"]}
        extra["training_seconds"] = round(statistics.mean(seconds[run.number] for run in runs), 1)
        if runs[1:]:
            extra["fields"] = fields = {name: value for name, value in fields.items() if name != "seed"}
            extra["seeds"] = {str(run.fields.get("seed")): round(rate, 3) for run, rate in zip(runs, rates)}
            extra["spread"] = round(statistics.stdev(rates), 3)
        errors = functools.reduce(operator.add, [run.errors for run in runs] * (copies // len(runs)))
        best = results.rows[0]["system"] if results.rows else None
        results.add(
            _label(number, fields), finished[number].get("set", "held_out"), unit, errors, best, **extra
        )
    return results


def report(outcomes: list[Result], unit: str, path: Path, examples: Examples, verbose: bool) -> list[Result]:
    """Ranks and reports the finished trials."""
    finished = {number: trial for number, trial in enumerate(outcomes) if "decodings" in trial}
    failures = {str(number): trial["failure"] for number, trial in enumerate(outcomes) if "failure" in trial}
    results = _ranked(settings := _runs_by_setting(finished, unit), finished, unit, path)
    results.write(path / RESULTS, {"failures": failures})
    for _, number, _, weights in (runs[0] for runs in settings[:1]):
        best = finished[number]
        model = load_model(path / best["model"]).replace(word_weights=Weights(*weights))
        save_model(model, path / "best")
        page = Report(path, speakers=best["speakers"], skipped=best["skipped"])
        page.examples = examples(number, model)
        _draw(results.rows[:_MOST_PLOTTED], page)
        first, *others = results.rows
        shown = [first, *(row | {"versus": row["versus"] | {"system": "the best"}} for row in others)]
        page.tables.append(results_table(f"Trials, best first. The best model is {path / 'best'}", shown))
        if verbose:
            print_table(page.tables[0])
        page.write(results, [line for folder in best["stages"] for line in Workdir(path / folder).metrics])
    if failures:
        log.warning(f"these trials failed, and a rerun tries them again: {listing(list(failures))}.")
    if waiting := [str(number) for number, trial in enumerate(outcomes) if not trial]:
        log.info(f"These trials have not finished: {listing(waiting)}")
    return results.rows
