"""`jasr align`: the times of the words and phones in the user's transcripts."""

import urllib.parse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jasr.corpora.layouts import read_corpus
from jasr.corpora.utterance import Utterance
from jasr.files.atomic import write_text
from jasr.graphs.hypothesis import Hypothesis
from jasr.recipes.alignment import Aligner
from jasr.recipes.batching import batches, parallel_map
from jasr.recipes.cepstra import compute_cepstra
from jasr.recipes.competitors import Criterion, GraphCompetitors
from jasr.recipes.console import log
from jasr.recipes.model import Model
from jasr.recipes.scorers import gmm_scorer
from jasr.recipes.speaker_features import supervised_features
from jasr.recipes.speech import Speech
from jasr.recipes.transcripts import Skipped, long_enough, report_skipped, segmented, transcribed
from jasr.recipes.workdir import open_model
from jasr.scoring.timed import Span, format_ctm, format_textgrid
from jasr.tying.tree import SILENCE_PHONE


def read_transcribed(
    model: Model, utterances: Sequence[Utterance], data: Path, unknown_words: str, skipped: Skipped
) -> Speech:
    """The raw cepstra of the utterances that can be aligned."""
    usable = transcribed(
        segmented(utterances, model.lexicon), model.lexicon, unknown_words, "--unknown_words", skipped
    )
    cepstra = compute_cepstra(usable, model.front_end.analysis, skipped)
    cepstra = long_enough(cepstra, model.lexicon, model.tree.roots.shape[1], skipped)
    report_skipped(skipped, len(cepstra), data)
    return cepstra


def timed_tiers(
    model: Model, hypothesis: Hypothesis, posteriors: Float[np.ndarray, " T"] | None = None
) -> dict[str, list[Span]]:
    """Words and phones, without the pauses, in seconds from the utterance's start.

    A span's confidence is the mean of its frames' `posteriors`.
    """

    def spans(labels: Sequence[str | None], bounds: Sequence[int]) -> list[Span]:
        seconds = model.front_end.frame_seconds
        return [
            Span(
                label,
                round(start * seconds, 6),
                round(end * seconds, 6),
                None if posteriors is None else float(posteriors[start:end].mean()),
            )
            for label, start, end in zip(labels, bounds, bounds[1:])
            if label is not None
        ]

    phones = [None if phone == SILENCE_PHONE else model.phones[phone] for phone in hypothesis.phones]
    return {
        "words": spans([unit.word for unit in hypothesis.units], hypothesis.unit_bounds.tolist()),
        "phones": spans(phones, hypothesis.phone_bounds.tolist()),
    }


def file_name(utterance_id: str) -> str:
    """An id may hold characters that a file's name cannot."""
    return "".join(
        urllib.parse.quote(char, safe="") if char in '%/\\:*?"<>|' else char for char in utterance_id
    )


def run_alignment(
    model_path: Path, data: Path, output: Path, unknown_words: str, lexicon: Path | None = None
) -> None:
    model = open_model(model_path, lexicon)
    skipped: Skipped = {}
    aligner = Aligner()
    speech = supervised_features(
        model, read_transcribed(model, read_corpus(data), data, unknown_words, skipped), aligner
    )
    tiers = {}
    alignments = [alignment for alignment in aligner.align(model, speech) if alignment]
    assert len(alignments) == len(speech), "an utterance that is long enough has a path"
    competitors, scorer = GraphCompetitors(model, alignments, Criterion("mmi")), gmm_scorer(model, speech)
    groups = parallel_map(
        lambda indices: competitors.phone_posteriors(scorer, indices), batches(range(len(speech)), 64)
    )
    for utterance, alignment, posteriors in zip(
        speech.utterances, alignments, (own for group in groups for own in group)
    ):
        tiers[utterance.id] = timed_tiers(model, alignment, posteriors)
        duration = round(len(alignment.entered) * model.front_end.frame_seconds, 6)
        write_text(
            output / f"{file_name(utterance.id)}.TextGrid", format_textgrid(tiers[utterance.id], duration)
        )
    for tier in ("words", "phones"):
        write_text(output / f"{tier}.ctm", format_ctm({key: own[tier] for key, own in tiers.items()}))
    log.info(f"Aligned {len(tiers)} utterances, and skipped {len(skipped)}: see {output}")
