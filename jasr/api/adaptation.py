"""Adapting a model to a corpus, by its transcripts or by what the model recognises in it."""

import dataclasses

from jasr.alignment.corpus import read_transcribed
from jasr.api.inputs import one_of
from jasr.api.language import with_guesses
from jasr.api.passes import searched_cepstra
from jasr.data import Utterance
from jasr.data.screening import Skipped, report_skipped
from jasr.decoding.passes import Passes
from jasr.errors import InputError
from jasr.models import Model
from jasr.runtime import counted, log, warn


def adapted(
    model: Model,
    utterances: list[Utterance],
    method: str | None,
    tau: float,
    unknown_words: str,
    dominant_share: float,
) -> Model:
    """`Recognizer.adapt` explains the arguments."""
    from jasr.methods.adaptation import METHODS, Adapter  # Here, so that nothing else needs the method.

    if unknown_words == "guess":
        model = with_guesses(model, utterances, None, None)
    adapter = Adapter(model, tau, dominant_share=dominant_share)
    is_supervised = any(utterance.words is not None for utterance in utterances)
    # Without transcripts, MAP would learn the recognition's errors, state by state.
    method = one_of("method", method or ("mllr+map" if is_supervised else "mllr"), list(METHODS))
    if "mpe" in method and not is_supervised:
        raise InputError(f"{method} needs transcripts, and the corpus has none. Add them, or use mllr.")
    # A corpus that names no speakers is taken to be of one speaker.
    if all(utterance.speaker == utterance.id for utterance in utterances):
        utterances = [dataclasses.replace(utterance, speaker="the speaker") for utterance in utterances]
    if is_supervised:
        cepstra = read_transcribed(model, utterances, unknown_words)
    else:
        cepstra = searched_cepstra(model, utterances, skipped := Skipped(), {})
        report_skipped(skipped, len(cepstra))
        hypotheses = Passes(model, cepstra).transcripts()
        labelled = [
            dataclasses.replace(utterance, words=hypotheses[utterance.id]) for utterance in cepstra.utterances
        ]
        cepstra = dataclasses.replace(cepstra, utterances=labelled)
    if len(cepstra) < len(utterances):
        warn(f"adapting uses {len(cepstra)} of {len(utterances)} utterances; the log says why.")
    source = "their transcripts" if is_supervised else "what the model hears in them"
    log.info(f"Adapting by {method} to {counted(cepstra, 'utterance')} and {source}")
    return adapter.adapt(cepstra, method)
