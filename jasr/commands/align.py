"""`jasr align`: alignments as files."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path

from jasr import Alignment, InputError
from jasr.commands.recordings import Place, ctm_text
from jasr.files import file_name, output_folder
from jasr.files.outputs import set_aside_stale, written_files
from jasr.language import Lexicon, format_lexicon
from jasr.runtime import listing, log
from jasr.scoring import format_textgrid

GUESSES = "guesses.txt"
_STATUS, _MOST_WARNINGS = "status.tsv", 20


def _grid_name(key: str) -> str:
    return f"{file_name(key)}.TextGrid"


def write_alignments(
    alignments: Mapping[str, Alignment],
    output: Path,
    places: Mapping[str, Place] | None = None,
    skipped: Mapping[str, str] | None = None,
    guessed: Lexicon | None = None,
) -> None:
    """With `places`, the CTMs give times in the recordings. `skipped` has what the corpus's reader warned of."""
    unread = {key: reason for key, reason in (skipped or {}).items() if key not in alignments}
    alignments = {
        **alignments,
        **{key: Alignment([], [], 0.0, "failed", None, why) for key, why in unread.items()},
    }
    aligned = {key: alignment for key, alignment in alignments.items() if alignment.status != "failed"}
    table = csv.writer(text := io.StringIO(), "excel-tab", lineterminator="\n")
    table.writerow(["id", "status", "confidence", "reason"])
    reasons: dict[str, list[str]] = {"ok": [], "suspect": [], "failed": []}
    for key, (*_, status, confidence, reason, _) in alignments.items():
        table.writerow([key, status, "" if confidence is None else f"{confidence:.3f}", reason])
        if key not in unread:
            reasons[status].append(f"{key}: {reason.rstrip('.')}")
    # The user's own TextGrids stay, unless one would pass for that of an utterance that failed.
    grids = {name for name in written_files(output) if name.endswith(".TextGrid")}
    stale = grids.union(map(_grid_name, alignments)).difference(map(_grid_name, aligned))
    stale |= {GUESSES} & set(() if guessed else written_files(output))
    set_aside_stale(output, stale if aligned else stale | {"words.ctm", "phones.ctm"})
    with output_folder(output) as write:
        for key, (words, phones, duration, *_) in aligned.items():
            grid = format_textgrid({"words": words, "phones": phones}, duration)
            write(_grid_name(key), grid.encode())
        for tier in ("words", "phones") if aligned else ():
            ctm = ctm_text({key: getattr(alignment, tier) for key, alignment in aligned.items()}, places)
            write(f"{tier}.ctm", ctm.encode())
        if guessed:
            write(GUESSES, format_lexicon(guessed).encode())
        write(_STATUS, text.getvalue().encode("utf-8", "backslashreplace"))
    failures = reasons["failed"][:_MOST_WARNINGS]
    if not aligned:
        raise InputError("no utterance can be aligned. Mend these:\n  " + "\n  ".join(failures))
    for reason in failures:
        log.warning(f"skipped {reason}.")
    if reasons["suspect"]:
        log.warning(f"these are suspect, so check their transcripts: {listing(reasons['suspect'], 5)}.")
    statuses = [alignment.status for alignment in alignments.values()]
    counts = ", ".join(f"{statuses.count(status)} {status}" for status in reasons)
    log.info(f"{counts}: see {output / _STATUS}")
