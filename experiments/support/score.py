"""`jasr score`: the errors of hypotheses against references, in their words or in their times."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jasr
from jasr import compare_alignments
from jasr.files.audio.samples import SUFFIXES
from jasr.runs import Results
from jasr.runtime import Table, log, print_table
from jasr.scoring import BoundaryErrors

_TOLERANCES_MS = (10, 20, 50)
_TIMIT = (".wrd", ".phn")
# With any of these in it, a folder may be a corpus.
_OF_CORPORA = (*SUFFIXES, ".npy", ".scp", ".jsonl", ".wv1")


def run_scoring(
    reference: Path, hypothesis: Path, baseline: Path | None = None, encoding: str = "", **options: Any
) -> None:
    """`options` are those of `jasr.error_rate`."""
    unit = options.get("unit", "word")
    if {reference.suffix.lower(), hypothesis.suffix.lower()} & set(_TIMIT):
        log.warning(
            "the lines are read as `id words`. To compare the times in TIMIT's files, give --boundaries."
        )
    references, results = jasr.read_transcripts(reference, encoding=encoding), Results()
    if not references:
        raise jasr.InputError(f"{reference} holds no transcripts. Give lines of `id words`.")
    for path in filter(None, (baseline, hypothesis)):
        hypotheses = jasr.read_transcripts(path, encoding=encoding)
        try:
            errors = jasr.error_rate(references, hypotheses, **options)
        except jasr.InputError as error:
            raise jasr.InputError(f"cannot score {path} against {reference}: {error}") from error
        results.add(str(path), "", unit, errors, str(baseline or ""))
    print_table(results.table(f"Errors against {reference}"))


def are_alignments(reference: Path, hypothesis: Path) -> bool:
    """Whether either path holds only alignments, and so cannot be scored as transcripts."""

    def has_only_times(path: Path) -> bool:
        if not path.is_dir():
            return path.suffix.lower() == ".textgrid"
        files = list(path.rglob("*"))
        suffixes = {file.suffix.lower() for file in files}
        has_links = any(map(Path.is_symlink, files))
        is_corpus = suffixes & set(_OF_CORPORA) or has_links or (path / "metadata.csv").exists()
        return bool(suffixes & {".textgrid", ".ctm", *_TIMIT}) and not is_corpus

    return has_only_times(hypothesis) or has_only_times(reference)


def _rows(system: Path, tier: str, errors: BoundaryErrors) -> Iterable[list[str]]:
    counts = errors.matched, errors.tokens - errors.matched, errors.extra
    for side in ("starts", "ends", "both"):
        figures = errors.mean(side), errors.median(side), *(errors.within(ms, side) for ms in _TOLERANCES_MS)
        yield [str(system), tier, side, *(f"{figure:.1f}" for figure in figures), *map(str, counts)]


def run_comparison(reference: Path, hypothesis: Path, baseline: Path | None = None, **options: Any) -> None:
    """`options` are those of `jasr.compare_alignments`."""
    results = {}
    for path in filter(None, (baseline, hypothesis)):
        try:
            results[path] = compare_alignments(reference, path, **options)
        except jasr.InputError as error:
            raise jasr.InputError(f"cannot compare {path} with {reference}: {error}") from error
    shares = (f"≤{ms} ms %" for ms in _TOLERANCES_MS)
    header = (
        "system",
        "tier",
        "boundaries",
        "mean ms",
        "median ms",
        *shares,
        "matched",
        "ref only",
        "hyp only",
    )
    rows = [
        row for path, tiers in results.items() for tier in tiers for row in _rows(path, tier, tiers[tier])
    ]
    print_table(Table(f"Boundary errors against {reference}", header, rows))
    if baseline:
        ours, theirs = results[hypothesis], results[baseline]
        gaps = {tier: ours[tier].paired_difference(theirs[tier]) for tier in ours if tier in theirs}
        rows = [
            [tier, f"{gap:+.1f}", "" if math.isnan(low) else f"[{low:+.1f}, {high:+.1f}]"]
            for tier, (gap, low, high) in gaps.items()
        ]
        title = f"{hypothesis} less {baseline}, on the tokens that both match"
        print_table(Table(title, ("tier", "mean ms", "95% interval"), rows))
