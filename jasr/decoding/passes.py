"""From raw cepstra to hypotheses, with everything that a model does on the way."""

import functools
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from jasr.alignment.aligner import occupancy_of
from jasr.data.batching import batches
from jasr.data.corpora.layouts import utterances_from_files
from jasr.data.feature_set import FeatureSet
from jasr.data.screening import Skipped
from jasr.decoding.decoding_graph import weights_for
from jasr.decoding.nbest import Entry, Lister, rescored
from jasr.decoding.pieces import Pieces, joined_lists
from jasr.decoding.search import decode, transcripts_of
from jasr.errors import InputError
from jasr.files.reading import ALL_CHANNELS
from jasr.frontend.cepstra import SILENT, compute_cepstra
from jasr.gmm import Gmm
from jasr.graphs.hypothesis import Hypothesis
from jasr.language.ngram import NgramModel
from jasr.methods.adaptation import Adapter
from jasr.models.model import Model, load_model
from jasr.runs.stored_models import find_model
from jasr.runs.workdir import Transcripts
from jasr.runtime.console import progress
from jasr.training.speaker_features import unsupervised_features

Found = TypeVar("Found")
# Of some speech, where some speakers have their own Gaussians.
Search = Callable[[FeatureSet, Mapping[str, Gmm]], Iterable[Found]]

# Each has a copy of the Gaussians.
_SPEAKERS_AT_ONCE = 32
# The hypotheses that are rescored, and that confidences are drawn from.
LIST_SIZE = 30


def _with_mllr(
    model: Model,
    speech: FeatureSet,
    first: Sequence[Hypothesis | None],
    search: Search[Found],
) -> list[Found]:
    """Another pass, with each speaker's means fitted to their `first` hypotheses."""
    adapter, found = Adapter(model), dict[int, Found]()
    for speakers in batches(list(speech.by_speaker().items()), _SPEAKERS_AT_ONCE):
        gaussians = {}
        for speaker, own in progress(speakers, "adapting", len(speakers)):
            occupancies = [occupancy_of(first[index]) for index in own]
            gaussians[speaker] = adapter.adapt(model, speech.take(own), [Adapter.mllr], occupancies).model.gmm
        indices = [index for _, own in speakers for index in own]
        theirs = speech.take(indices)
        found.update(zip(indices, search(theirs, gaussians), strict=True))
    adapter.warn_of_thin_speakers()
    return [found[index] for index in range(len(speech))]


class Passes:
    """A model's passes over some speech. Each runs at most once, however many results draw on it.

    `parent` holds the passes of the model that this one was trained from, whose warps may serve it too.
    """

    def __init__(self, model: Model, cepstra: FeatureSet, parent: "Passes | None" = None) -> None:
        self.model, self._cepstra = model, cepstra
        self._parent = parent if model.speaker_adaptation and model.speaker_adaptation.target else None
        self._found: dict[tuple[str, bool], list[Hypothesis | None]] = {}

    @functools.cached_property
    def speech(self) -> FeatureSet:
        return self._parent.speech if self._parent else unsupervised_features(self.model, self._cepstra)

    def _run(self, search: Search[Found], mllr: bool) -> Iterable[Found]:
        if mllr:
            return _with_mllr(self.model, self.speech, self.hypotheses(), search)
        return search(self.speech, {})

    def _own_lm(self, unit: str) -> NgramModel:
        return self.model.phone_lm if unit == "phone" else self.model.word_lm

    def lists_of_pieces(
        self, count: int, unit: str = "word", mllr: bool = False, lm: NgramModel | None = None
    ) -> Iterable[list[list[Entry]]]:
        """At least the `count` best of each piece, ranked by `lm`, or by the model's own if it is beyond bigrams."""
        lister, own, weights = Lister(self.model, unit), self._own_lm(unit), weights_for(self.model, unit)
        lm = lm or (own if own.order > 2 else None)

        def search(speech: FeatureSet, gaussians: Mapping[str, Gmm]) -> Iterable[list[list[Entry]]]:
            pieces = Pieces(self.model, speech, unit)
            found = lister.lists(pieces.speech, max(count, LIST_SIZE) if lm else count, gaussians)
            return pieces.by_utterance(
                rescored(entries, own, lm, weights) if lm else entries for entries in found
            )

        return self._run(search, mllr)

    def lists(self, count: int, unit: str = "word", mllr: bool = False) -> Iterable[list[Entry]]:
        weights = weights_for(self.model, unit)
        return (joined_lists(own, count, weights) for own in self.lists_of_pieces(count, unit, mllr))

    def hypotheses(self, unit: str = "word", mllr: bool = False) -> list[Hypothesis | None]:
        unit = "phone" if unit == "phone" else "word"
        if (unit, mllr) not in self._found:
            if self._own_lm(unit).order > 2:
                found = [entries[0].hypothesis if entries else None for entries in self.lists(1, unit, mllr)]
            else:
                found = list(
                    self._run(lambda speech, gaussians: decode(self.model, speech, unit, gaussians), mllr)
                )
            self._found[unit, mllr] = found
        return self._found[unit, mllr]

    def transcripts(self, unit: str = "word", mllr: bool = False) -> Transcripts:
        return transcripts_of(self._cepstra, self.hypotheses(unit, mllr))


class Recognizer:
    """A trained model, ready to transcribe. Get one from `jasr.load`."""

    def __init__(self, model: Model) -> None:
        self._model = model

    def transcribe(self, audio: str | os.PathLike[str], *, channel: int | None = None) -> str:
        """The words in an audio file, joined by spaces. Raises `InputError` if it cannot be read.

        Channels count from 0, and by default are averaged.
        """
        utterances = utterances_from_files([Path(audio)], ALL_CHANNELS if channel is None else channel)
        cepstra = compute_cepstra(utterances, self._model.front_end.analysis, skipped := Skipped())
        for reason in skipped.values():
            if reason.endswith(SILENT):
                return ""
            raise InputError(reason)
        (words,) = Passes(self._model, cepstra).transcripts().values()
        return " ".join(words)


def load(directory: str | os.PathLike[str]) -> Recognizer:
    """Opens a model's folder, or the last stage of a workdir."""
    return Recognizer(load_model(find_model(Path(directory))))
