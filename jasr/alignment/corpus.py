"""Aligning a corpus: the times of its words and phones, and how far to trust them."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jasr.alignment.aligner import Aligner
from jasr.alignment.checks import confidence_of, doubts
from jasr.alignment.timing import analysis_at_work, timed_tiers
from jasr.data import FeatureSet, Utterance, screening
from jasr.data.screening import Skipped
from jasr.decoding import Hypothesis
from jasr.decoding.phone_loop import CALL_AXES, Loop, PhoneLoop, Windows, over_groups
from jasr.decoding.pieces import cut_rows
from jasr.discriminative.phone_loop import loop_occupancy
from jasr.frontend.cepstra import Analysis, Timelines, compute_cepstra
from jasr.models import Model
from jasr.models.lane_scores import StateBlocks, lane_scorer
from jasr.numerics import Leaf
from jasr.runtime import hosts, parallel_map, sharded
from jasr.scoring import Span
from jasr.tying.tree import SILENCE_PHONE

_STRETCH, _ACOUSTIC_SCALE = 4096, 0.1
_LOST = "the search lost its way in it. Check that the transcript is whole, or cut the audio into segments"


class Alignment(NamedTuple):
    """The `words` and `phones` of an utterance of `duration` seconds, without its pauses.

    `status` is "ok", "suspect" or "failed", and `reason` says why it is not ok. `confidence` is from 0 to 1.
    `untranscribed` has the stretches of speech that the transcript lacks. A word that was not said starts and ends at
    the same time, and has confidence 0.
    """

    words: list[Span]
    phones: list[Span]
    duration: float
    status: str
    confidence: float | None
    reason: str
    untranscribed: Sequence[Span] = ()


def _alignable(
    model: Model,
    utterances: Sequence[Utterance],
    policy: str,
    skipped: Skipped,
    analysis: Analysis,
    timelines: Timelines,
) -> FeatureSet:
    spelled = screening.spelled(utterances, model.lexicon)
    usable = screening.transcribed(spelled, model.lexicon, policy, "--unknown_words", skipped)
    cepstra = compute_cepstra(usable, analysis, skipped, timelines)
    return screening.long_enough(cepstra, model.lexicon, model.tree.least_frames, skipped, model.subsampling)


def read_transcribed(
    model: Model, utterances: Sequence[Utterance], unknown_words: str, analysis: Analysis | None = None
) -> FeatureSet:
    """The raw cepstra of the utterances that can be aligned."""
    cepstra = _alignable(
        model, utterances, unknown_words, skipped := Skipped(), analysis or analysis_at_work(model), {}
    )
    screening.report_skipped(skipped, len(cepstra))
    screening.refuse_empty_transcripts(cepstra)
    return cepstra


@functools.partial(sharded, in_axes=CALL_AXES)
def _aligned_posteriors(loop: Loop, blocks: StateBlocks | None, groups: Windows) -> Array:
    def of_windows(scores: Array, windows: Windows) -> Float[Array, "window lanes"]:
        occupancy, _ = loop_occupancy(loop.graph, loop.backwards, _ACOUSTIC_SCALE * scores)
        return (occupancy * loop.accuracy(windows)).sum(1)

    return over_groups(of_windows, blocks, groups)


def _phone_posteriors(model: Model, speech: FeatureSet, paths: list[Hypothesis]) -> list[Float[Leaf, " T"]]:
    """How likely each frame's aligned phone is, when any phones may have been said.

    In stretches, so that a long recording's scores are never all in memory.
    """
    lengths, loop = model.score_lengths(speech), PhoneLoop(model, _ACOUSTIC_SCALE)
    starts = [(at, start) for at, length in enumerate(lengths) for start in range(0, length, _STRETCH)]
    stretches = cut_rows(model, speech, [(at, start, start + _STRETCH) for at, start in starts])
    aligned = [paths[at].tied_states[start : start + _STRETCH] for at, start in starts]
    scorer = lane_scorer(model, stretches)

    def of_part(part: range) -> np.ndarray:
        rows, states = np.concatenate(scorer.rows(part)), np.concatenate(aligned[part.start : part.stop])
        posteriors = np.zeros(len(rows), np.float32)
        for values, frames in loop.calls(_aligned_posteriors, scorer.blocks, rows, states):
            posteriors[frames[frames >= 0]] = values[frames >= 0]
        return posteriors

    posteriors = np.concatenate([*parallel_map(of_part, stretches.parts(4 * _STRETCH))])
    return np.split(posteriors, np.cumsum(lengths)[:-1])


def align_corpus(model: Model, utterances: Sequence[Utterance], unknown_words: str) -> dict[str, Alignment]:
    skipped, aligner, timelines = Skipped(), Aligner(), Timelines()
    cepstra = _alignable(model, utterances, unknown_words, skipped, analysis_at_work(model), timelines)
    failed = functools.partial(Alignment, [], [], 0.0, "failed", None)
    alignments = {utterance.id: failed(skipped.get(utterance.id, _LOST)) for utterance in utterances}
    speech, paths = aligner.aligned(model, model.features(cepstra, aligner.align))
    by_utterance = _phone_posteriors(model, speech, paths) if paths else []
    for said, path, posteriors in zip(speech.utterances, paths, by_utterance):
        timeline = timelines.get(said.id)
        tiers = timed_tiers(model, path, posteriors, timeline)
        reason = "; ".join(doubts(model, path, posteriors, timeline))
        duration = round(timeline.duration if timeline else len(posteriors) * model.frame_seconds, 6)
        status, confidence = "suspect" if reason else "ok", confidence_of(model, path, posteriors)
        alignments[said.id] = Alignment(tiers["words"], tiers["phones"], duration, status, confidence, reason)
    return alignments


def phone_references(model: Model, speech: FeatureSet) -> dict[str, tuple[str, ...]]:
    """Model-labelled: the pronunciations that `model` picks, by id. Utterances with unknown words have none."""
    speech = speech.where(lambda utterance: all(word in model.lexicon for word in utterance.words or ()))
    speech, paths = Aligner().aligned(model, speech)
    phones = [tuple(model.phones[phone] for phone in path.phones if phone != SILENCE_PHONE) for path in paths]
    by_id = hosts.merged({utterance.id: string for utterance, string in zip(speech.utterances, phones)})
    return dict(sorted(by_id.items()))
