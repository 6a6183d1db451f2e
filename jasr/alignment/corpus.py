"""Aligning a corpus: the times of its words and phones, and how far to trust them."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jasr.alignment.aligner import Aligner
from jasr.alignment.boundaries import exact_bounds
from jasr.alignment.checks import confidence_of, doubts
from jasr.alignment.labels import labelled
from jasr.alignment.revision.revise import Aligned, Reviser
from jasr.alignment.timing import cepstra_for, timed_tiers
from jasr.data import FeatureSet, Utterance, screening
from jasr.data.quiet import Timeline
from jasr.data.screening import Skipped
from jasr.decoding.noise import noise_rows
from jasr.frontend.cepstra import Analysis, Timelines, compute_cepstra
from jasr.graphs.trees.tree import SILENCE_PHONE
from jasr.language.lexicon import GARBAGE
from jasr.language.written import WrittenWord, likeliest_words
from jasr.models import Model
from jasr.runtime import hosts
from jasr.scoring import Span

_LOST = "the search lost its way in it. Check that the transcript is whole, or cut the audio into segments"


class Alignment(NamedTuple):
    """The times of an utterance's words and phones, and how far to trust them.

    Times are in seconds from the start of the utterance. Pauses have no spans.

    Attributes:
        words: A `Span` for each word. A word that was not said starts and ends at the same time, and has confidence 0.
        phones: A `Span` for each phone.
        duration: The length of the utterance in seconds.
        status: `"ok"`; `"suspect"` if the transcript may not match the audio; or `"failed"` if there is no alignment.
        confidence: How well the audio fits the transcript, from 0 to 1, or None if the alignment failed.
        reason: Why the status is not `"ok"`.
        untranscribed: The stretches of speech that the transcript lacks.
    """

    words: list[Span]
    phones: list[Span]
    duration: float
    status: str
    confidence: float | None
    reason: str
    untranscribed: Sequence[Span] = ()


def read_transcribed(
    model: Model, utterances: Sequence[Utterance], unknown_words: str, analysis: Analysis | None = None
) -> FeatureSet:
    """The raw cepstra of the utterances that can be aligned."""
    spelled, skipped = screening.spelled(utterances, model.lexicon), Skipped()
    usable = screening.transcribed(spelled, model.lexicon, unknown_words, "--unknown_words", skipped)
    cepstra = (
        compute_cepstra(usable, analysis, skipped) if analysis else cepstra_for(model, usable, skipped, {})
    )
    cepstra = screening.long_enough(
        cepstra, model.lexicon, model.tree.least_frames, skipped, model.subsampling
    )
    cepstra = screening.with_words(cepstra, skipped)
    screening.report_skipped(skipped, len(cepstra))
    return cepstra


def _alignment(
    model: Model,
    transcript: Sequence[WrittenWord],
    aligned: Aligned,
    bounds: Float[np.ndarray, " phones+1"],
    timeline: Timeline | None,
    is_noise: Bool[np.ndarray, " T"],
    origin: float,
) -> Alignment:
    hypothesis, path, posteriors = aligned
    assert path is not None
    tiers = timed_tiers(model, path, posteriors, timeline, bounds)
    words, untranscribed, reasons = labelled(transcript, hypothesis, tiers["words"], origin)
    starts = {span.start for span in untranscribed}
    phones = [phone for phone in tiers["phones"] if phone.label != GARBAGE or phone.start not in starts]
    spoken = [word.readings[0] for word in transcript if word.readings and not word.note_length]
    # The garbage model fits any sound, so no other sign would show that such a transcript is wrong.
    if 2 * (unknown := sum(not model.lexicon.keys() >= set(form) for form in spoken)) > len(spoken):
        reasons.append(
            f"the lexicon lacks {unknown} of its {len(spoken)} words, whose times are only guesses"
        )
    reason = "; ".join(reasons + doubts(model, path, posteriors, timeline, is_noise, origin))
    duration = round(timeline.duration if timeline else len(posteriors) * model.frame_seconds, 6)
    status, confidence = "suspect" if reason else "ok", confidence_of(model, path, posteriors)
    return Alignment(words, phones, duration, status, confidence, reason, tuple(untranscribed))


def align_corpus(
    model: Model,
    utterances: Sequence[Utterance],
    transcripts: Mapping[str, Sequence[WrittenWord]],
    unknown_words: str,
    trust_transcript: bool = False,
) -> dict[str, Alignment]:
    """Aligns the utterances. `transcripts` maps the id of each transcribed utterance to its written words."""
    skipped, timelines = Skipped(), Timelines()
    spelled = [
        dataclasses.replace(utterance, words=likeliest_words(transcripts[utterance.id]))
        if utterance.id in transcripts
        else utterance
        for utterance in utterances
    ]
    usable = screening.transcribed(spelled, model.lexicon, unknown_words, "--unknown_words", skipped)
    cepstra = cepstra_for(model, usable, skipped, timelines)
    # This only records a reason for failure. A transcript that is too long may fit once unsaid words are dropped.
    screening.long_enough(cepstra, model.lexicon, model.tree.least_frames, skipped, model.subsampling)
    failed = functools.partial(Alignment, [], [], 0.0, "failed", None)
    alignments = {utterance.id: failed(skipped.get(utterance.id, _LOST)) for utterance in utterances}
    if not (cepstra := cepstra.local):
        return alignments
    written = [transcripts[utterance.id] for utterance in cepstra.utterances]
    reviser = Reviser(model, cepstra, written, trust_transcript=trust_transcript)
    reviser.revise()
    paths = {index: aligned.path for index, aligned in enumerate(reviser.aligned) if aligned.path}
    refined = exact_bounds(model, reviser.speech.take(paths), cepstra.take(paths), [*paths.values()])
    for index, bounds in zip(paths, refined):
        key, aligned = cepstra.utterances[index].id, reviser.aligned[index]
        is_noise, origin = noise_rows(model, reviser.speech, index), cepstra.utterances[index].start
        alignments[key] = _alignment(
            model, transcripts[key], aligned, bounds, timelines.get(key), is_noise, origin
        )
    return alignments


def phone_references(model: Model, speech: FeatureSet) -> dict[str, tuple[str, ...]]:
    """Makes model-labelled phone transcripts, by aligning the word transcripts.

    Args:
        model: The model that chooses among each word's pronunciations.
        speech: The model's features of transcribed utterances.

    Returns:
        A mapping from ids to phones, without silence. Utterances that have unknown words or cannot be aligned are left
        out.
    """
    speech = speech.where(lambda utterance: all(word in model.lexicon for word in utterance.words or ()))
    speech, paths = Aligner().aligned(model, speech)
    phones = [tuple(model.phones[phone] for phone in path.phones if phone != SILENCE_PHONE) for path in paths]
    by_id = hosts.merged({utterance.id: string for utterance, string in zip(speech.utterances, phones)})
    return dict(sorted(by_id.items()))
