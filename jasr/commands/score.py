"""`jasr score`: the errors of hypotheses against references."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jasr
from jasr.runs import Results
from jasr.runtime import log, print_table


def _has_punctuation(transcripts: Iterable[Sequence[str]]) -> bool:
    return any(word[-1] in ".,?!。，" for words in transcripts for word in words)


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
        try:
            errors = jasr.error_rate(references, hypotheses, **options)
        except jasr.InputError as error:
            raise jasr.InputError(f"cannot score {path} against {reference}: {error}") from error
        is_counted = unit != "phone" and not options.get("strip_punctuation")
        # Of a NeMo manifest, it is the `pred_text` that was scored.
        heard = (getattr(words, "predicted", words) for words in hypotheses.values())
        if is_counted and _has_punctuation(references.values()) and not _has_punctuation(heard):
            log.warning(f"{path} lacks {reference}'s punctuation, which counts. See --strip_punctuation.")
        results.add(str(path), "", unit, errors, str(baseline or ""))
    print_table(results.table(f"Errors against {reference}"))
