"""`jasr adapt`: a stored model, fitted to the user's speech and stored again."""

import dataclasses
from pathlib import Path

import jax
import numpy as np

from jasr.commands.align import read_transcribed
from jasr.data.corpora.layouts import read_corpus
from jasr.data.corpora.names import as_id
from jasr.data.feature_set import FeatureSet
from jasr.data.screening import refuse_empty_transcripts
from jasr.decoding.passes import Passes
from jasr.errors import InputError
from jasr.files.reading import PLAIN, Reading
from jasr.frontend.cepstra import read_cepstra
from jasr.frontend.front_end import pooled_moments
from jasr.methods.adaptation import METHODS, Adapter
from jasr.models.model import Model, save_model
from jasr.runs.stored_models import open_model, refuse_overwriting
from jasr.runtime.console import log
from jasr.training.speaker_features import supervised_features

# Enough that one file hardly moves the speaker's normalisation, and few enough that a new session does.
_REMEMBERED_FRAMES = 1000


def _normalizing_as(model: Model, cepstra: FeatureSet) -> Model:
    """A single file from this speaker is then normalised as all their speech was."""
    if model.front_end.normalize != "speaker":
        return model
    moments = jax.tree.map(
        lambda field: field[0], pooled_moments(model.front_end.enhanced(cepstra), [range(len(cepstra))])
    )
    prior = jax.tree.map(
        lambda own, old: np.asarray(own * min(1, _REMEMBERED_FRAMES / moments.frames), old.dtype),
        moments,
        model.front_end.prior,
    )
    return dataclasses.replace(model, front_end=dataclasses.replace(model.front_end, prior=prior))


def adapt_model(adapter: Adapter, cepstra: FeatureSet, method: str) -> Model:
    """`cepstra` have transcripts. One speaker's warp is fixed for good; several keep their own."""
    model, steps = adapter.model, METHODS[method]
    if method == "cmllr" and model.speaker_adaptation and len(cepstra.by_speaker()) > 1:
        raise InputError(
            "this model already fits a cmllr transform to each speaker. Give one speaker, or use mllr."
        )
    if len(cepstra.by_speaker()) == 1:
        model = _normalizing_as(model, cepstra)
    speech = supervised_features(model, cepstra, adapter.aligner)
    if model.speaker_adaptation and len(cepstra.by_speaker()) == 1:
        model = dataclasses.replace(model, warp=speech.warp(0), speaker_adaptation=None)
        steps = [step for step in steps if step is not Adapter.cmllr]
    return adapter.adapt(model, speech, steps).model


def run_adaptation(
    model_path: Path,
    data: Path,
    output: Path,
    method: str | None,
    unknown_words: str,
    tau: float,
    reading: Reading = PLAIN,
) -> None:
    refuse_overwriting(model_path, output)
    model, utterances = open_model(model_path), read_corpus(data, reading)
    # A corpus that names no speakers has one.
    if all(utterance.speaker == utterance.id for utterance in utterances):
        utterances = [dataclasses.replace(own, speaker=as_id(data.resolve().name)) for own in utterances]
    if any(utterance.words is not None for utterance in utterances):
        method, kind = method or "mllr+map", "their transcripts"
        cepstra = read_transcribed(model, utterances, data, unknown_words)
        refuse_empty_transcripts(cepstra, data)
    else:
        if method and "mpe" in method:
            raise InputError(
                f"{method} needs transcripts, and {data} has none. Add a `text` file, or use mllr."
            )
        # MAP would learn the recognition's errors, state by state.
        method, kind = method or "mllr", "what the model hears in them"
        cepstra = read_cepstra(utterances, model.front_end.analysis, data)
        heard = Passes(model, cepstra).transcripts()
        cepstra = FeatureSet(
            [dataclasses.replace(own, words=heard[own.id]) for own in cepstra.utterances], cepstra.frames
        )
    adapter = Adapter(model, tau=tau)
    save_model(adapt_model(adapter, cepstra, method), output)
    adapter.warn_of_thin_speakers()
    log.info(f"Adapted by {method} to {len(cepstra)} utterances and {kind}: see {output}")
