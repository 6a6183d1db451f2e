"""Error counts as they are stored in results and metrics."""

import math
from collections.abc import Mapping
from typing import Any

from jasr.scoring.error_rate import ErrorRate

_MOST_CONFUSIONS, _MOST_SPEAKERS = 25, 200

Result = dict[str, Any]


def rounded(interval: tuple[float, float]) -> list[float] | None:
    return None if math.isnan(interval[0]) else [round(end, 3) for end in interval]


def summary(errors: ErrorRate) -> Result:
    """Returns the error counts, with the error rate and its confidence interval in percent."""
    names = ("errors", "tokens", "substitutions", "deletions", "insertions")
    counts = {name: getattr(errors, name) for name in names}
    return counts | {"rate": round(errors.rate, 3), "interval": rounded(errors.interval)}


def breakdown(errors: ErrorRate, speakers: Mapping[str, str]) -> Result:
    """Lists the commonest confusions as (reference, hypothesis, count), and the worst (speaker, errors, tokens)."""
    grouped = errors.grouped(lambda key: speakers.get(key, key))
    rows = zip(grouped.ids, grouped.utterance_errors.tolist(), grouped.counts[:, 3].tolist())
    confusions = [(*pair, count) for pair, count in errors.confusions.most_common(_MOST_CONFUSIONS)]
    worst = sorted(rows, key=lambda row: -row[1] / max(1, row[2]))[:_MOST_SPEAKERS]
    return {"confusions": confusions, "speakers": worst}
