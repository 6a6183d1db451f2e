"""A sweep's ranked table, its plot and its report."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jasr.models.model import Model, Weights, load_model, save_model
from jasr.runs.report import Report
from jasr.runs.report.examples import Example
from jasr.runs.results import Result, Results, results_table
from jasr.runs.workdir import RESULTS, Workdir
from jasr.runtime.console import listing, log, print_table
from jasr.scoring.error_rate import count_errors

_MOST_PLOTTED = 40


def _label(number: int, fields: Mapping[str, Any]) -> str:
    values = (
        f"{name}={','.join(map(str, own)) if isinstance(own, list) else own}" for name, own in fields.items()
    )
    return " ".join([f"{number}:", *values])


def _draw(rows: Sequence[Result], page: Report) -> None:
    """Paired differences, whose intervals are the ones that say which trials are really behind."""
    size = (4 + 0.08 * max(len(row["system"]) for row in rows), 1 + 0.25 * len(rows))
    with page.figure("sweep.png", 1, size) as (axes,):
        for place, row in enumerate(rows):
            versus = row.get("versus", {"difference": 0, "interval": [0, 0]})
            axes.plot(versus["interval"], [place] * 2, color="tab:blue")
            axes.plot(versus["difference"], place, "o", color="tab:blue")
        axes.axvline(0, color="grey", linewidth=0.5)
        axes.set_yticks(range(len(rows)), [row["system"] for row in rows])
        axes.set(xlabel=f"points above the best's {rows[0]['rate']:.2f}% (95% interval)")
        axes.invert_yaxis()


def report(
    outcomes: Sequence[Mapping[str, Any]],
    unit: str,
    path: Path,
    examples_of: Callable[[int, Model], list[Example]],
) -> None:
    """Of the trials that have finished, on the utterances that all of them could use."""
    finished = {number: own for number, own in enumerate(outcomes) if "decodings" in own}
    failures = {str(number): own["failure"] for number, own in enumerate(outcomes) if "failure" in own}
    results, scored = Results(), []
    for number, trial in finished.items():
        references = {
            key: words
            for key, words in sorted(trial["references"].items())
            if all(key in own["references"] for own in finished.values())
        }
        for decoding in trial["decodings"]:
            counts = count_errors(references, {key: decoding["hypotheses"][key] for key in references}, unit)
            scored.append(
                (counts, number, trial["fields"] | decoding["fields"], Weights(*decoding["weights"]))
            )
    scored.sort(key=lambda own: own[0].errors)
    for counts, number, fields, _ in scored:
        results.add(
            _label(number, fields),
            "held_out",
            unit,
            counts,
            _label(*scored[0][1:3]),
            trial=number,
            fields=fields,
            model=finished[number]["model"],
        )
    results.write(path / RESULTS, {"failures": failures})
    if scored:
        model = dataclasses.replace(load_model(path / results.rows[0]["model"]), word_weights=scored[0][3])
        save_model(model, path / "best")
        best = finished[scored[0][1]]
        page = Report(
            path,
            speakers=best["speakers"],
            skipped=best["skipped"],
            examples=examples_of(scored[0][1], model),
        )
        _draw(results.rows[:_MOST_PLOTTED], page)
        shown = [
            row | {"versus": row["versus"] | {"system": "the best"}} if "versus" in row else row
            for row in results.rows
        ]
        page.tables.append(results_table(f"Trials, best first. The best model is {path / 'best'}", shown))
        print_table(page.tables[0])
        page.write(results, [line for folder in best["stages"] for line in Workdir(path / folder).metrics])
    if failures:
        log.warning(f"these trials failed, and a rerun tries them again: {listing(list(failures))}.")
    if waiting := [str(number) for number, own in enumerate(outcomes) if not own]:
        log.info(f"These trials have not finished: {listing(waiting)}")
