"""The one results format: error counts with their intervals, as JSON and as a table."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jasr.files import write_output
from jasr.files.bundle import manifest_text
from jasr.runs.workdir import MANIFEST, RESULTS, SWEEP_MANIFEST
from jasr.runtime import Table, hosts
from jasr.scoring import ErrorRate
from jasr.scoring.summary import Result, rounded, summary

System = str | None  # A system's name, if there is one.

_VERSION, _COMPARED = 1, ("versus", "also_versus")


class Results:
    """Collects the error rates of a run.

    Attributes:
        rows: The rows of `results.json`, in the order in which they were added.
        errors: Each row's `ErrorRate`, by `(system, test set, unit)`.
    """

    def __init__(self) -> None:
        self.rows: list[Result] = []
        self.errors: dict[tuple[str, str, str], ErrorRate] = {}

    def add(
        self,
        system: str,
        test_set: str,
        unit: str,
        errors: ErrorRate,
        versus: System = None,
        also_versus: System = None,
        **extra: Any,
    ) -> None:
        """Adds one row.

        Args:
            system: The system's name.
            test_set: The test set's name.
            unit: The unit in which errors were counted.
            errors: The system's errors.
            versus: An earlier system on the same set and unit. The row gets the difference between the two error rates,
                with a paired bootstrap interval.
            also_versus: A second system to compare with in the same way.
            **extra: Further fields of the row.
        """
        row = {"system": system, "set": test_set, "unit": unit, **summary(errors), **extra}
        for field, name in zip(_COMPARED, (versus, also_versus)):
            if other := self.errors.get((name or "", test_set, unit)):
                interval = rounded(errors.paired_interval(other))
                difference = round(errors.rate - other.rate, 3)
                row[field] = {"system": name, "difference": difference, "interval": interval}
        self.errors[system, test_set, unit] = errors
        self.rows.append(row)

    def table(self, title: str) -> Table:
        """Returns all the rows as a table with this title."""
        return results_table(title, self.rows)

    def write(self, path: Path, extra: Mapping[str, Any] | None = None) -> None:
        """Writes the rows to `path` as JSON, with any `extra` top-level fields. Only the first host writes."""
        if hosts.is_first():
            text = manifest_text("results", _VERSION, {"results": self.rows, **(extra or {})})
            is_run = any(path.with_name(name).is_file() for name in (MANIFEST, SWEEP_MANIFEST))
            write_output(path, text, claimed=is_run and path.name == RESULTS)


def _shown(interval: Sequence[float] | None, form: str) -> str:
    return f"[{interval[0]:{form}}, {interval[1]:{form}}]" if interval else ""


def _cells(row: Result) -> dict[str, str]:
    cells = {name: row.get(name, "") for name in ("system", "set", "unit")}
    cells |= {"error %": f"{row['rate']:.2f}", "95% interval": _shown(row["interval"], ".2f")}
    cells |= {name: str(row[name]) for name in ("errors", "tokens")}
    cells |= {name[:3]: str(row[name]) for name in ("substitutions", "deletions", "insertions")}
    cells["seeds' spread"] = f"{row['spread']:.2f} in {len(row['seeds'])}" if "spread" in row else ""
    cells["training s"] = f"{row['training_seconds']:.0f}" if "training_seconds" in row else ""
    comparisons = (
        " ".join(
            filter(
                None,
                [f"{other['difference']:+.2f}", _shown(other["interval"], "+.2f"), f"on {other['system']}"],
            )
        )
        for other in filter(None, map(row.get, _COMPARED))
    )
    return cells | {"paired difference": "; ".join(comparisons)}


def results_table(title: str, rows: Sequence[Result]) -> Table:
    lines = [_cells(row) for row in rows]
    header = [name for name in (lines[0] if lines else ()) if any(line[name] for line in lines)]
    return Table(title, header, [[line[name] for name in header] for line in lines])
