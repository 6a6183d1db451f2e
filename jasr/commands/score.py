"""`jasr score`: the errors of hypotheses against references."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import jasr
from jasr.runs import Results
from jasr.runtime import log, print_table


def _has_punctuation(transcripts: Mapping[str, Sequence[str]]) -> bool:
    return any(word[-1] in ".,?!。，" for words in transcripts.values() for word in words)


def run_scoring(
    reference: Path,
    hypothesis: Path,
    baseline: Path | None = None,
    encoding: str = "",
    unit: str = "word",
    **options: bool,
) -> None:
    """`options` are those of `jasr.error_rate`."""
    references, results = jasr.read_transcripts(reference, encoding=encoding), Results()
    if not references:
        raise jasr.InputError(f"{reference} holds no transcripts. Give lines of `id words`.")
    for path in filter(None, (baseline, hypothesis)):
        hypotheses = jasr.read_transcripts(path, encoding=encoding)
        if hypotheses and not hypotheses.keys() & references.keys():
            raise jasr.InputError(
                f"{path} has none of the ids in {reference}. Start each line with its utterance's id."
            )
        is_counted = unit != "phone" and not options.get("strip_punctuation")
        if is_counted and _has_punctuation(references) and not _has_punctuation(hypotheses):
            log.warning(
                f"{reference} has punctuation, which counts, and {path} has none. See --strip_punctuation."
            )
        results.add(
            str(path),
            "",
            unit,
            jasr.error_rate(references, hypotheses, unit=unit, **options),
            str(baseline or ""),
        )
    print_table(results.table(f"Errors against {reference}"))
