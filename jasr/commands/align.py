"""`jasr align`: the times of the words and phones in the user's transcripts."""

import csv
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jasr.alignment.aligner import Aligner
from jasr.alignment.checks import confidence_of, doubts
from jasr.alignment.timing import timed_tiers
from jasr.data.batching import parallel_map
from jasr.data.corpora.layouts import read_corpus
from jasr.data.feature_set import FeatureSet
from jasr.data.screening import Skipped, long_enough, report_skipped, spelled, transcribed
from jasr.data.utterance import Utterance
from jasr.files.outputs import file_name, output_folder
from jasr.files.reading import PLAIN, Reading
from jasr.frontend.cepstra import compute_cepstra
from jasr.graphs.hypothesis import Hypothesis
from jasr.methods.mpe.denominators import Criterion, GraphCompetitors
from jasr.models.model import Model
from jasr.models.scorers import gmm_scorer
from jasr.runs.stored_models import open_model
from jasr.runtime.console import listing, log
from jasr.scoring.timed import format_ctm, format_textgrid
from jasr.training.speaker_features import supervised_features

_STRETCH = 4096
_STATUS = "status.tsv"
_LOST = (
    "the search lost its way in it. Check that the transcript is whole, or cut the recording into segments"
)


class Outcome(NamedTuple):
    """`status` is ok, suspect or failed."""

    status: str
    confidence: float | None
    reason: str


def _alignable(
    model: Model, utterances: Sequence[Utterance], unknown_words: str, skipped: Skipped
) -> FeatureSet:
    usable = transcribed(
        spelled(utterances, model.lexicon), model.lexicon, unknown_words, "--unknown_words", skipped
    )
    cepstra = compute_cepstra(usable, model.front_end.analysis, skipped)
    return long_enough(cepstra, model.lexicon, model.tree.roots.shape[1], skipped)


def read_transcribed(
    model: Model, utterances: Sequence[Utterance], data: Path, unknown_words: str
) -> FeatureSet:
    """The raw cepstra of the utterances that can be aligned."""
    cepstra = _alignable(model, utterances, unknown_words, skipped := Skipped())
    report_skipped(skipped, len(cepstra), data)
    return cepstra


def _phone_posteriors(
    model: Model, speech: FeatureSet, alignments: Sequence[Hypothesis]
) -> list[Float[np.ndarray, " T"]]:
    """In stretches, so that a long recording's scores are never all in memory."""
    spans = [
        (index, start, start + _STRETCH)
        for index, length in enumerate(speech.lengths)
        for start in range(0, length, _STRETCH)
    ]
    paths = [
        Hypothesis(0.0, (), alignments[index].tied_states[start:end], alignments[index].entered[start:end])
        for index, start, end in spans
    ]
    competitors = GraphCompetitors(model, paths, Criterion("mmi"))
    stretches = speech.cut(spans)
    scorer = gmm_scorer(model, stretches)
    groups = parallel_map(
        lambda indices: competitors.phone_posteriors(scorer, indices), stretches.parts(4 * _STRETCH)
    )
    return np.split(np.concatenate([own for group in groups for own in group]), speech.offsets[1:-1])


def _aligned(model: Model, cepstra: FeatureSet) -> Iterator[tuple[str, Hypothesis, Float[np.ndarray, " T"]]]:
    aligner = Aligner()
    speech, alignments = (
        aligner.aligned(model, supervised_features(model, cepstra, aligner)) if cepstra else (cepstra, [])
    )
    posteriors = _phone_posteriors(model, speech, alignments) if speech else []
    return zip((own.id for own in speech.utterances), alignments, posteriors)


def _format_outcomes(outcomes: dict[str, Outcome]) -> str:
    rows = [
        (key, status, "" if confidence is None else f"{confidence:.3f}", reason)
        for key, (status, confidence, reason) in outcomes.items()
    ]
    csv.writer(text := io.StringIO(), "excel-tab", lineterminator="\n").writerows(
        [("id", *Outcome._fields), *rows]
    )
    return text.getvalue()


def run_alignment(
    model_path: Path,
    data: Path,
    output: Path,
    unknown_words: str,
    lexicon: Path | None = None,
    reading: Reading = PLAIN,
) -> None:
    model, utterances = open_model(model_path, lexicon, reading), read_corpus(data, reading)
    skipped, tiers = Skipped(), {}
    cepstra = _alignable(model, utterances, unknown_words, skipped)
    outcomes = {own.id: Outcome("failed", None, skipped.get(own.id, _LOST)) for own in utterances}
    with output_folder(output) as write:
        for key, alignment, posteriors in _aligned(model, cepstra):
            found = doubts(model, alignment, posteriors)
            outcomes[key] = Outcome(
                "suspect" if found else "ok", confidence_of(model, alignment, posteriors), "; ".join(found)
            )
            tiers[key] = timed_tiers(model, alignment, posteriors)
            duration = round(len(alignment.entered) * model.front_end.frame_seconds, 6)
            write(f"{file_name(key)}.TextGrid", format_textgrid(tiers[key], duration).encode())
        for tier in ("words", "phones") if tiers else ():
            write(f"{tier}.ctm", format_ctm({key: own[tier] for key, own in tiers.items()}).encode())
        write(_STATUS, _format_outcomes(outcomes).encode("utf-8", "backslashreplace"))
    failed, suspect = (
        {key: own.reason for key, own in outcomes.items() if own.status == status}
        for status in ("failed", "suspect")
    )
    report_skipped(failed, len(tiers), data)
    if suspect:
        shown = [f"{key} ({reason})" for key, reason in suspect.items()]
        log.warning(f"these are suspect, so check their transcripts: {listing(shown, 5)}.")
    log.info(
        f"{len(tiers) - len(suspect)} ok, {len(suspect)} suspect, {len(failed)} failed: see {output / _STATUS}"
    )
