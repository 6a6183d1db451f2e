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
from jasr.recipes.batching import parallel_map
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

_STRETCH = 4096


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


def _phone_posteriors(
    model: Model, speech: Speech, alignments: Sequence[Hypothesis]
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


def run_alignment(
    model_path: Path, data: Path, output: Path, unknown_words: str, lexicon: Path | None = None
) -> None:
    model = open_model(model_path, lexicon)
    skipped: Skipped = {}
    aligner = Aligner()
    speech = supervised_features(
        model, read_transcribed(model, read_corpus(data), data, unknown_words, skipped), aligner
    )
    aligned, alignments = aligner.aligned(model, speech)
    lost = dict.fromkeys(
        sorted({own.id for own in speech.utterances} - {own.id for own in aligned.utterances}),
        "the search lost its way in it. Check that the transcript is whole, or cut the recording into segments",
    )
    report_skipped(lost, len(aligned), data)
    skipped, tiers = skipped | lost, {}
    for utterance, alignment, posteriors in zip(
        aligned.utterances, alignments, _phone_posteriors(model, aligned, alignments)
    ):
        tiers[utterance.id] = timed_tiers(model, alignment, posteriors)
        duration = round(len(alignment.entered) * model.front_end.frame_seconds, 6)
        write_text(
            output / f"{file_name(utterance.id)}.TextGrid", format_textgrid(tiers[utterance.id], duration)
        )
    for tier in ("words", "phones"):
        write_text(output / f"{tier}.ctm", format_ctm({key: own[tier] for key, own in tiers.items()}))
    log.info(f"Aligned {len(tiers)} utterances, and skipped {len(skipped)}: see {output}")
