"""Leaving out the words that a search finds in noise, which a model of silence has never heard."""

import dataclasses
import itertools

import numpy as np
from jaxtyping import Bool, Float, Int

from jasr.data.feature_set import Activity, FeatureSet
from jasr.data.quiet import window_means
from jasr.decoding.search import search_of
from jasr.decoding.segments import decode
from jasr.frontend.cepstra import Timelines
from jasr.frontend.detector import CLEAR, SURELY_NOISE
from jasr.frontend.front_end import only_frames
from jasr.graphs.hypothesis import Hypothesis
from jasr.lattices.lattice import Lattice
from jasr.models import Model

# The margin at which a word is as likely said as not. A word is left out only under 0.
_EVEN_ODDS = 1.5
# Margins change slowly, so a scrap of noise borrows those of the speech nearby. So short a phrase needs a higher one.
_SCRAP_SECONDS = 0.12

Rows = Int[np.ndarray, " N"]


def noise_rows(model: Model, speech: FeatureSet, index: int) -> Bool[np.ndarray, " rows"]:
    """Marks the rows of an utterance's scores that are likelier to be noise than speech."""
    if (margins := speech.activity[index].margins) is None:
        return np.zeros(speech.lengths[index], bool)[:: model.subsampling]
    rows = margins[:: model.subsampling].astype(np.float64)
    # Speech may dip under even odds for a moment, but not for a second.
    return (rows < _EVEN_ODDS) & (window_means(rows, round(0.5 / model.frame_seconds)) < _EVEN_ODDS) | (
        rows < 0
    )


def _is_spoken(margins: Float[np.ndarray, " rows"]) -> bool:
    """A clap just after a word must not outweigh the word's clear speech."""
    return bool(margins.sum() >= 0 or np.mean(margins > CLEAR) >= 1 / 3)


class NoiseTest:
    """Judges the words of one utterance by the mean of its `Activity.margins`. `best` is its best path."""

    def __init__(self, model: Model, activity: Activity, best: Hypothesis | None) -> None:
        self._model, self._totals = model, None
        if activity.margins is None or not best:
            return
        rows = activity.margins[:: model.subsampling].astype(np.float64)
        # A drawled word can fit as badly as noise does, but noise does not run into speech on both sides.
        for is_word, run in itertools.groupby(best.spans, lambda span: span[0].word is not None):
            words = [rows[start:end] for _, start, end in run if is_word]
            spoken = [at for at, word in enumerate(words) if _is_spoken(word)]
            speech = words[spoken[0] : spoken[-1] + 1] if spoken else []
            is_scrap = sum(map(len, speech)) * model.frame_seconds < _SCRAP_SECONDS
            for word in speech:
                word -= CLEAR if is_scrap else min(0, word.mean() - 1e-3)
        self._totals = np.append(0, np.cumsum(rows))

    def _margins(self, starts: Rows, ends: Rows) -> Float[np.ndarray, " N"]:
        if self._totals is None:
            return np.full(len(starts), np.inf)
        return (self._totals[ends] - self._totals[starts]) / np.maximum(ends - starts, 1)

    def _of_words(self, path: Hypothesis) -> Float[np.ndarray, " words"]:
        bounds, is_word = path.unit_bounds, [unit.word is not None for unit in path.units]
        return self._margins(bounds[:-1], bounds[1:])[is_word]

    def is_speech(self, path: Hypothesis) -> list[bool]:
        """Whether to keep each of the path's words."""
        return (self._of_words(path) >= 0).tolist()

    def chances(self, path: Hypothesis) -> Float[np.ndarray, " words"]:
        """The probability that each of the path's words is speech."""
        return 0.5 + 0.5 * np.tanh((self._of_words(path) - _EVEN_ODDS) / 2)

    def cleaned(self, lattice: Lattice) -> Lattice:
        """Turns the lattice's words in noise into pauses."""
        rows = np.rint(lattice.times / self._model.frame_seconds).astype(int)
        in_noise = self._margins(rows[lattice.sources], rows[lattice.targets]) < 0
        words = lattice.words if None in lattice.words else (*lattice.words, None)
        labels = np.where(in_noise, words.index(None), lattice.labels)
        return dataclasses.replace(lattice, words=words, labels=labels) if in_noise.any() else lattice


def _rough(model: Model, unit: str) -> Model:
    """The model's quickest pass, which is enough to tell where a search would find words."""
    adapting = next((link for link in model.front_end.transforms if link.unadapted_scorer()), None)
    scorer = adapting.unadapted_scorer() if adapting else model.scorer
    search = search_of(model, unit).narrowed() or model.search
    return model.replace(front_end=model.front_end.before(adapting), scorer=scorer, search=search)


def without_noise(model: Model, cepstra: FeatureSet, unit: str, timelines: Timelines) -> FeatureSet:
    """Leaves out the frames of the words that a first search finds in noise, and notes in `timelines` which are left.

    Dropping such a word from the result is not enough, since the language model has made its neighbours fit it.
    """

    def has_noise(activity: Activity) -> bool:
        counted, margins, _ = activity
        return counted is not None and margins is not None and bool((margins[~counted] < SURELY_NOISE).any())

    noisy, masks = [at for at, activity in enumerate(cepstra.activity) if has_noise(activity)], {}
    if not noisy:
        return cepstra
    model = _rough(model, unit)
    speech = model.features(cepstra.take(noisy))
    for index, path in zip(noisy, decode(model, speech, unit)):
        if path and any(spoken := NoiseTest(model, cepstra.activity[index], path).is_speech(path)):
            masks[index] = kept = np.ones(cepstra.lengths[index], bool)
            words = (span for span in path.spans if span[0].word is not None)
            for (_, start, end), is_spoken in zip(words, spoken):
                kept[start * model.subsampling : end * model.subsampling] = is_spoken
    return only_frames(cepstra, masks, timelines, model.front_end.analysis.frame_seconds)
