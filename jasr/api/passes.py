"""From a user's utterances to a model's cepstra, features and decoding passes."""

import concurrent.futures
import functools

import numpy as np
from jaxtyping import Float

from jasr.alignment.timing import inference_analysis
from jasr.api.inputs import checked_unit
from jasr.data import FeatureSet, Utterance
from jasr.data.screening import Skipped, report_skipped
from jasr.decoding.noise import without_noise
from jasr.decoding.passes import Passes
from jasr.decoding.search import search_of
from jasr.errors import InputError
from jasr.frontend.cepstra import SILENT, Timelines, compute_cepstra, shared_cepstra
from jasr.frontend.front_end import without_silence
from jasr.models import Model
from jasr.runtime import warn


def searched_cepstra(
    model: Model, corpus: list[Utterance], skipped: Skipped, timelines: Timelines
) -> FeatureSet:
    """The raw cepstra of all but the long silences, which `timelines` notes."""
    compute = functools.partial(compute_cepstra, timelines=timelines)
    cepstra = shared_cepstra(corpus, inference_analysis(model), skipped, compute)
    return without_silence(model.front_end, cepstra, timelines)


def passes_over(
    model: Model,
    corpus: list[Utterance],
    timelines: Timelines,
    unit: str,
    *,
    mllr: bool,
    skip_bad: bool,
    keep_noise: bool,
) -> tuple[Passes, list[str]]:
    """Reads the corpus, and returns its `Passes` and the ids of the utterances that are digital silence."""
    unit, skipped = checked_unit(unit), Skipped()
    if mllr:
        _ = model.gaussians  # Refuses another scorer before any speech is decoded.
    if unit == "word" and model.lexicon.keys().isdisjoint(model.word_lm.vocabulary):
        problem = f"the model's language model has no word of the lexicon, such as {min(model.lexicon)}"
        raise InputError(f"{problem}. Give one that has (--lm), or write the words in its case.")
    with concurrent.futures.ThreadPoolExecutor(1) as builder:
        # Reading audio releases the GIL, so a thread can build the decoding graph meanwhile.
        graph = builder.submit(lambda: search_of(model, unit).most_rows(model, unit))
        cepstra = searched_cepstra(model, corpus, skipped, timelines)
        graph.result()
    silent = [key for key, reason in skipped.items() if reason.endswith(SILENT)]
    if not skip_bad and (bad := [reason for key, reason in skipped.items() if key not in silent]):
        more = f" {len(bad) - 1} more cannot be read; skip_bad=True leaves all out." if bad[1:] else ""
        raise InputError(bad[0] + more)
    report_skipped(skipped, len(cepstra) + len(silent), say=warn)
    cepstra = cepstra if keep_noise else without_noise(model, cepstra, unit, timelines)
    if not mllr:
        return Passes(model, cepstra), silent
    from jasr.methods.adaptation import mllr_pass  # Here, so that nothing else needs the method.

    return Passes(model, cepstra, adapt=mllr_pass), silent


def features_of(model: Model, utterance: Utterance) -> Float[np.ndarray, "T D"]:
    """The features of every frame of one recording."""
    cepstra = searched_cepstra(model, [utterance], skipped := Skipped(), timelines := Timelines())
    report_skipped(skipped, len(cepstra))
    passes, rows = Passes(model, cepstra), np.arange(cepstra.lengths[0])
    if timeline := timelines.get(utterance.id):
        # The result needs a row for every frame, so a neighbouring frame stands in for silence that was cut out.
        options = model.front_end.analysis.options
        samples = round(timeline.duration * options.sample_rate)
        whole = np.arange(
            samples // options.frame_shift if utterance.is_features else options.frame_count(samples)
        )
        rows = np.searchsorted(timeline.frames, whole).clip(max=rows[-1])
    path = passes.hypotheses()[0] if passes.speech.transforms[0] else None
    phones = model.tree.phones[path.tied_states[rows // model.subsampling]] if path else 0 * rows
    return passes.speech.seen_by(0, rows, phones)
