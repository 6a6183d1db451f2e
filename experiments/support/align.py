"""`jasr align`: writing alignments to files, and reporting each one's status."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jasr
from jasr import Alignment, InputError, Utterance
from jasr.data.output_formats import file_format
from jasr.runtime import log

_MOST_WARNINGS, _MOST_SUSPECTS = 20, 5


def write_alignments(
    alignments: Mapping[str, Alignment],
    output: Path,
    corpus: Sequence[Utterance] | None = None,
    skipped: Mapping[str, str] | None = None,
    **options: Any,
) -> None:
    """Calls `jasr.write_alignments` with `options`, and logs a summary. `skipped` is what `read_corpus` left out."""
    jasr.write_alignments(alignments, output, corpus, skipped=skipped, **options)
    reasons: dict[str, list[str]] = {"ok": [], "suspect": [], "failed": []}
    for key, alignment in alignments.items():
        reasons[alignment.status].append(f"{key}: {alignment.reason.rstrip('.')}")
    failures = reasons["failed"][:_MOST_WARNINGS]
    if not reasons["ok"] and not reasons["suspect"]:
        raise InputError("no utterance can be aligned. Mend these:\n  " + "\n  ".join(failures))
    for reason in failures:
        log.warning(f"skipped {reason}.")
    for reason in reasons["suspect"][:_MOST_SUSPECTS]:
        log.warning(f"check the transcript of {reason}.")
    reasons["failed"] += [key for key in skipped or () if key not in alignments]
    counts = ", ".join(f"{len(keys)} {status}" for status, keys in reasons.items())
    page = f" and {output / 'review.html'}" if "html" in options.get("formats", ["html"]) else ""
    log.info(
        f"{counts}: see {output}" if file_format(output) else f"{counts}: see {output / 'status.tsv'}{page}"
    )
