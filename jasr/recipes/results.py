"""The one results format: error counts with their intervals, as JSON and as a table."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jasr.errors import InputError
from jasr.files.bundle import write_manifest
from jasr.recipes import hosts
from jasr.recipes.console import print_table
from jasr.recipes.workdir import read_transcripts
from jasr.scoring.bootstrap import interval, paired_interval
from jasr.scoring.error_rate import ErrorCounts, count_errors

_VERSION = 1

Result = dict[str, Any]


def summary(counts: ErrorCounts) -> Result:
    """Rates and intervals are in percent."""
    return {
        "errors": counts.errors,
        "tokens": counts.total_tokens,
        "substitutions": int(counts.substitutions.sum()),
        "deletions": int(counts.deletions.sum()),
        "insertions": int(counts.insertions.sum()),
        "rate": round(counts.rate, 3),
        "interval": [round(bound, 3) for bound in interval(counts)],
    }


class Results:
    """Collects a run's rows. A row may be compared with an earlier system on the same set and unit."""

    def __init__(self) -> None:
        self.rows: list[Result] = []
        self.counts: dict[tuple[str, str, str], ErrorCounts] = {}

    def add(
        self,
        system: str,
        test_set: str,
        unit: str,
        counts: ErrorCounts,
        versus: str | None = None,
        **extra: Any,
    ) -> None:
        row = {"system": system, "set": test_set, "unit": unit, **summary(counts), **extra}
        if (other := self.counts.get((versus or "", test_set, unit))) is not None:
            row["versus"] = {
                "system": versus,
                "difference": round(counts.rate - other.rate, 3),
                "interval": [round(bound, 3) for bound in paired_interval(counts, other)],
            }
        self.counts[system, test_set, unit] = counts
        self.rows.append(row)

    def write(self, path: Path, extra: Mapping[str, Any] | None = None) -> None:
        if hosts.is_first():
            write_manifest(path, "results", _VERSION, {"results": self.rows, **(extra or {})})


def print_results(title: str, rows: Sequence[Result]) -> None:
    def comparison(row: Result) -> str:
        if "versus" not in row:
            return ""
        versus = row["versus"]
        return "{:+.2f} [{:+.2f}, {:+.2f}] on {}".format(
            versus["difference"], *versus["interval"], versus["system"]
        )

    columns = {
        "system": lambda row: row.get("system", ""),
        "set": lambda row: row.get("set", ""),
        "unit": lambda row: row["unit"],
        "error %": lambda row: f"{row['rate']:.2f}",
        "95% interval": lambda row: "[{:.2f}, {:.2f}]".format(*row["interval"]),
        "errors": lambda row: str(row["errors"]),
        "tokens": lambda row: str(row["tokens"]),
        "sub": lambda row: str(row["substitutions"]),
        "del": lambda row: str(row["deletions"]),
        "ins": lambda row: str(row["insertions"]),
        "paired difference": comparison,
    }
    shown = {name: cell for name, cell in columns.items() if any(cell(row) for row in rows)}
    print_table(title, list(shown), [[cell(row) for cell in shown.values()] for row in rows])


def run_scoring(reference: Path, hypothesis: Path, unit: str, baseline: Path | None) -> None:
    """`jasr score`."""
    references = read_transcripts(reference)
    if not references:
        raise InputError(f"{reference} is empty. Give lines of `id words`.")
    results = Results()
    for path in filter(None, (baseline, hypothesis)):
        hypotheses = read_transcripts(path)
        if hypotheses and not hypotheses.keys() & references.keys():
            raise InputError(
                f"{path} has none of the ids in {reference}. Start each line with its utterance's id."
            )
        results.add(str(path), "", unit, count_errors(references, hypotheses, unit), str(baseline or ""))
    print_results(f"Errors against {reference}", results.rows)
