"""`jasr score`: the errors of hypotheses against references."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jasr
from jasr.runs import Results
from jasr.runtime import log, print_table


def _has_punctuation(transcripts: Mapping[str, Sequence[str]]) -> bool:
    return any(word[-1] in ".,?!。，" for words in transcripts.values() for word in words)


def run_scoring(
    reference: Path, hypothesis: Path, baseline: Path | None = None, encoding: str = "", **options: Any
) -> None:
    """`options` are those of `jasr.error_rate`."""
    unit = options.get("unit", "word")
    references, results = jasr.read_transcripts(reference, encoding=encoding), Results()
    if not references:
        raise jasr.InputError(f"{reference} holds no transcripts. Give lines of `id words`.")
    for path in filter(None, (baseline, hypothesis)):
        hypotheses = jasr.read_transcripts(path, encoding=encoding)
        if hypotheses and not hypotheses.keys() & references.keys():
            raise jasr.InputError(f"{path} has none of the ids in {reference}. Start each line with an id.")
        is_counted = unit != "phone" and not options.get("strip_punctuation")
        if is_counted and _has_punctuation(references) and not _has_punctuation(hypotheses):
            log.warning(f"{path} lacks {reference}'s punctuation, which counts. See --strip_punctuation.")
        errors = jasr.error_rate(references, hypotheses, **options)
        results.add(str(path), "", unit, errors, str(baseline or ""))
    print_table(results.table(f"Errors against {reference}"))
