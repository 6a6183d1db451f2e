"""The one results format: error counts with their intervals, as JSON and as a table."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jasr.files.bundle import write_manifest
from jasr.runtime import hosts
from jasr.runtime.console import Table
from jasr.scoring.bootstrap import interval, paired_interval
from jasr.scoring.error_rate import ErrorCounts

_VERSION = 1
_MOST_CONFUSIONS, _MOST_SPEAKERS = 25, 200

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


def breakdown(counts: ErrorCounts, speakers: Mapping[str, str]) -> Result:
    """The commonest (reference, hypothesis, count), and the worst (speaker, errors, tokens)."""
    grouped = counts.grouped(lambda key: speakers.get(key, key))
    rows = zip(grouped.ids, grouped.utterance_errors.tolist(), grouped.tokens.tolist())
    return {
        "confusions": [(*pair, count) for pair, count in counts.confusions.most_common(_MOST_CONFUSIONS)],
        "speakers": sorted(rows, key=lambda row: -row[1] / max(1, row[2]))[:_MOST_SPEAKERS],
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


def results_table(title: str, rows: Sequence[Result]) -> Table:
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
    return Table(title, list(shown), [[cell(row) for cell in shown.values()] for row in rows])
