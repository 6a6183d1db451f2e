"""From raw cepstra to hypotheses, with everything that a model does on the way."""

import os
from pathlib import Path

from jasr.corpora.layouts import utterances_from_files
from jasr.errors import InputError
from jasr.graphs.hypothesis import Hypothesis
from jasr.recipes.cepstra import compute_cepstra
from jasr.recipes.decoder import decode, transcripts_of
from jasr.recipes.model import Model, load_model
from jasr.recipes.speech import Speech
from jasr.recipes.transcripts import Skipped
from jasr.recipes.workdir import Transcripts, find_model


def recognize(model: Model, cepstra: Speech, unit: str = "word") -> list[Hypothesis | None]:
    return decode(model, model.front_end.features(cepstra), unit)


def transcribe(model: Model, cepstra: Speech, unit: str = "word") -> Transcripts:
    return transcripts_of(cepstra, recognize(model, cepstra, unit))


class Recognizer:
    """A trained model, ready to transcribe. Get one from `jasr.load`."""

    def __init__(self, model: Model) -> None:
        self._model = model

    def transcribe(self, audio: str | os.PathLike[str]) -> str:
        """The words in an audio file, joined by spaces. Raises `InputError` if it cannot be read."""
        skipped: Skipped = {}
        cepstra = compute_cepstra(
            utterances_from_files([Path(audio)]), self._model.front_end.options, skipped
        )
        if skipped:
            raise InputError(*skipped.values())
        (words,) = transcribe(self._model, cepstra).values()
        return " ".join(words)


def load(directory: str | os.PathLike[str]) -> Recognizer:
    """Opens a model's folder, or the last stage of a workdir."""
    return Recognizer(load_model(find_model(Path(directory))))
