"""`jasr score`: the errors of hypotheses against references."""

import dataclasses
from pathlib import Path

from jasr.data.corpora.transcripts import read_any_transcripts
from jasr.errors import InputError
from jasr.files.reading import Reading
from jasr.language.spelling import without_punctuation
from jasr.runs.results import Results, results_table
from jasr.runs.workdir import Transcripts
from jasr.runtime.console import log, print_table
from jasr.scoring.error_rate import count_errors


@dataclasses.dataclass(frozen=True)
class Comparison:
    """By default as sclite compares: without regard to case, and with punctuation. Phones are taken as they are."""

    unit: str = "word"
    match_case: bool = False
    strip_punctuation: bool = False

    def prepared(self, transcripts: Transcripts) -> Transcripts:
        def prepare(words: tuple[str, ...]) -> tuple[str, ...]:
            words = without_punctuation(words, "'._") if self.strip_punctuation else words
            return words if self.match_case else tuple(word.lower() for word in words)

        return (
            transcripts
            if self.unit == "phone"
            else {key: prepare(words) for key, words in transcripts.items()}
        )


def _has_punctuation(transcripts: Transcripts) -> bool:
    return any(word[-1] in ".,?!。，" for words in transcripts.values() for word in words)


def run_scoring(
    reference: Path, hypothesis: Path, baseline: Path | None, comparison: Comparison, reading: Reading
) -> None:
    references, results = comparison.prepared(read_any_transcripts(reference, reading)), Results()
    if not references:
        raise InputError(f"{reference} holds no transcripts. Give lines of `id words`.")
    for path in filter(None, (baseline, hypothesis)):
        hypotheses = comparison.prepared(read_any_transcripts(path, reading))
        if hypotheses and not hypotheses.keys() & references.keys():
            raise InputError(
                f"{path} has none of the ids in {reference}. Start each line with its utterance's id."
            )
        if comparison.unit != "phone" and _has_punctuation(references) and not _has_punctuation(hypotheses):
            log.warning(
                f"{reference} has punctuation, which counts, and {path} has none. See --strip_punctuation."
            )
        counts = count_errors(references, hypotheses, comparison.unit)
        results.add(str(path), "", comparison.unit, counts, str(baseline or ""))
    print_table(results_table(f"Errors against {reference}", results.rows))
