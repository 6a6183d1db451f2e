"""The one results format: error counts with their intervals, as JSON and as a table."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jasr.files import write_manifest
from jasr.runtime import Table, hosts
from jasr.scoring import ErrorRate
from jasr.scoring.summary import Result, summary

_VERSION = 1


class Results:
    """Collects a run's `rows`, and keeps their `errors` by (system, set, unit)."""

    def __init__(self) -> None:
        self.rows: list[Result] = []
        self.errors: dict[tuple[str, str, str], ErrorRate] = {}

    def add(
        self,
        system: str,
        test_set: str,
        unit: str,
        errors: ErrorRate,
        versus: str | None = None,
        **extra: Any,
    ) -> None:
        """`versus` names an earlier system on the same set and unit, to compare with by a paired bootstrap."""
        row = {"system": system, "set": test_set, "unit": unit, **summary(errors), **extra}
        if other := self.errors.get((versus or "", test_set, unit)):
            interval = [round(bound, 3) for bound in errors.paired_interval(other)]
            row["versus"] = {
                "system": versus,
                "difference": round(errors.rate - other.rate, 3),
                "interval": interval,
            }
        self.errors[system, test_set, unit] = errors
        self.rows.append(row)

    def table(self, title: str) -> Table:
        return results_table(title, self.rows)

    def write(self, path: Path, extra: Mapping[str, Any] | None = None) -> None:
        if hosts.is_first():
            write_manifest(path, "results", _VERSION, {"results": self.rows, **(extra or {})})


def results_table(title: str, rows: Sequence[Result]) -> Table:
    def comparison(row: Result) -> str:
        versus = row.get("versus")
        return (
            "{difference:+.2f} [{interval[0]:+.2f}, {interval[1]:+.2f}] on {system}".format(**versus)
            if versus
            else ""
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
    return Table(title, list(shown), [[cell(row) for cell in shown.values()] for row in rows])
