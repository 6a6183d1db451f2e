"""Recognising a test set, and scoring it in words, characters or phones."""

from collections.abc import Callable, Mapping

from jasr.alignment.aligner import Aligner
from jasr.data.feature_set import FeatureSet
from jasr.models.model import Model
from jasr.runs.digests import speech_digests
from jasr.runs.reading import TestSet
from jasr.runs.workdir import Inputs, Trained, Transcripts, Workdir
from jasr.runtime import hosts
from jasr.scoring.error_rate import ErrorCounts, count_errors
from jasr.training.speaker_features import unadapted_features
from jasr.tying.tree import SILENCE_PHONE


def phone_references(model: Model, speech: FeatureSet) -> Transcripts:
    """Model-labelled: the pronunciations that `model` picks. Utterances with unknown words have none."""
    speech = speech.where(lambda utterance: all(word in model.lexicon for word in utterance.words or ()))
    alignments = zip(speech.utterances, Aligner().align(model, speech))
    found = hosts.merged(
        {
            own.id: tuple(model.phones[phone] for phone in path.phones if phone != SILENCE_PHONE)
            for own, path in alignments
            if path
        }
    )
    return dict(sorted(found.items()))


def hypotheses_name(system: str, test_set: str, unit: str) -> str:
    """Characters are scored on the hypotheses of words."""
    return f"hypotheses/{system}.{test_set}.{'phone' if unit == 'phone' else 'word'}.txt"


def scored(references: Mapping[str, tuple[str, ...]], hypotheses: Transcripts, unit: str) -> ErrorCounts:
    return count_errors(references, {key: hypotheses.get(key, ()) for key in references}, unit)


class Evaluation:
    """One test set. The first model that is scored picks the reference phones for all."""

    def __init__(self, workdir: Workdir, name: str, test: TestSet) -> None:
        self.name, self.test = name, test
        self._workdir = workdir
        self._digests = speech_digests(test.cepstra, "test")
        self._phones: Transcripts | None = None

    def _references(self, unit: str, model: Model) -> Transcripts:
        if unit != "phone":
            return self.test.references
        if self._phones is None:
            self._phones = phone_references(model, unadapted_features(model, self.test.cepstra))
        return self._phones

    def is_stored(self, system: str, unit: str, inputs: Inputs) -> bool:
        return self._workdir.has(hypotheses_name(system, self.name, unit), {**inputs, **self._digests})

    def errors(
        self, system: str, unit: str, trained: Trained, recognize: Callable[[], Transcripts]
    ) -> ErrorCounts:
        """`recognize` runs only if the workdir has no current hypotheses."""
        hypotheses = self._workdir.transcripts(
            hypotheses_name(system, self.name, unit), {**trained.inputs, **self._digests}, recognize
        )
        return scored(self._references(unit, trained.model), hypotheses, unit)
