"""`jasr align`: alignments as files."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path

from jasr import Alignment, InputError
from jasr.files import file_name, output_folder
from jasr.runtime import listing, log
from jasr.scoring import format_ctm, format_textgrid

_STATUS, _MOST_WARNINGS = "status.tsv", 20


def write_alignments(alignments: Mapping[str, Alignment], output: Path) -> None:
    aligned = {key: alignment for key, alignment in alignments.items() if alignment.status != "failed"}
    table = csv.writer(text := io.StringIO(), "excel-tab", lineterminator="\n")
    table.writerow(["id", "status", "confidence", "reason"])
    reasons: dict[str, list[str]] = {"ok": [], "suspect": [], "failed": []}
    for key, (*_, status, confidence, reason) in alignments.items():
        table.writerow([key, status, "" if confidence is None else f"{confidence:.3f}", reason])
        reasons[status].append(f"{key}: {reason.rstrip('.')}")
    with output_folder(output) as write:
        for key, (words, phones, duration, *_) in aligned.items():
            grid = format_textgrid({"words": words, "phones": phones}, duration)
            write(f"{file_name(key)}.TextGrid", grid.encode())
        for tier in ("words", "phones") if aligned else ():
            ctm = format_ctm({key: getattr(alignment, tier) for key, alignment in aligned.items()})
            write(f"{tier}.ctm", ctm.encode())
        write(_STATUS, text.getvalue().encode("utf-8", "backslashreplace"))
    failures = reasons["failed"][:_MOST_WARNINGS]
    if not aligned:
        raise InputError("no utterance can be aligned. Mend these:\n  " + "\n  ".join(failures))
    for reason in failures:
        log.warning(f"skipped {reason}.")
    if reasons["suspect"]:
        log.warning(f"these are suspect, so check their transcripts: {listing(reasons['suspect'], 5)}.")
    counts = ", ".join(f"{len(keys)} {status}" for status, keys in reasons.items())
    log.info(f"{counts}: see {output / _STATUS}")
