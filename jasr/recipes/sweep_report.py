"""A sweep's ranked table and its plot."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jasr.recipes.console import listing, log
from jasr.recipes.model import Weights, load_model, save_model
from jasr.recipes.plots import figure
from jasr.recipes.results import Result, Results, print_results
from jasr.recipes.workdir import RESULTS
from jasr.scoring.error_rate import count_errors

_MOST_PLOTTED = 40


def _label(number: int, fields: Mapping[str, Any]) -> str:
    values = (
        f"{name}={','.join(map(str, own)) if isinstance(own, list) else own}" for name, own in fields.items()
    )
    return " ".join([f"{number}:", *values])


def _draw(rows: Sequence[Result], path: Path) -> None:
    """Paired differences, whose intervals are the ones that say which trials are really behind."""
    size = (4 + 0.08 * max(len(row["system"]) for row in rows), 1 + 0.25 * len(rows))
    with figure(path, 1, size) as (axes,):
        for place, row in enumerate(rows):
            versus = row.get("versus", {"difference": 0, "interval": [0, 0]})
            axes.plot(versus["interval"], [place] * 2, color="tab:blue")
            axes.plot(versus["difference"], place, "o", color="tab:blue")
        axes.axvline(0, color="grey", linewidth=0.5)
        axes.set_yticks(range(len(rows)), [row["system"] for row in rows])
        axes.set(xlabel=f"points above the best's {rows[0]['rate']:.2f}% (95% interval)")
        axes.invert_yaxis()


def report(outcomes: Sequence[Mapping[str, Any]], unit: str, path: Path) -> None:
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
        save_model(
            dataclasses.replace(load_model(path / results.rows[0]["model"]), word_weights=scored[0][3]),
            path / "best",
        )
        _draw(results.rows[:_MOST_PLOTTED], path / "sweep.png")
        shown = [
            row | {"versus": row["versus"] | {"system": "the best"}} if "versus" in row else row
            for row in results.rows
        ]
        print_results(f"Trials, best first. The best model is {path / 'best'}", shown)
    if failures:
        log.warning(f"these trials failed, and a rerun tries them again: {listing(list(failures))}.")
    if waiting := [str(number) for number, own in enumerate(outcomes) if not own]:
        log.info(f"These trials have not finished: {listing(waiting)}")
