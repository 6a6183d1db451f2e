"""From raw cepstra to hypotheses, with everything that a model does on the way."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Self, TypeVar

import jax
import numpy as np

from jasr.data import FeatureSet
from jasr.decoding.nbest import Entry, rescored
from jasr.decoding.pieces import Pieces, decode, joined_lists
from jasr.decoding.search import BeamSearch, search_of
from jasr.graphs.hypothesis import Hypothesis
from jasr.language import NgramModel
from jasr.models import Model
from jasr.runtime import hosts

Result = TypeVar("Result")
Hypotheses = Sequence[Hypothesis | None]
Transcripts = dict[str, tuple[str, ...]]
# Each utterance's N-best list for each of its pieces.
PieceLists = Iterable[list[list[Entry]]]
# From what a model first heard: models adapted to it, each with the indices of the utterances that it is for.
Adaptation = Callable[[Model, FeatureSet, Hypotheses], Iterable[tuple[Model, list[int]]]]

# The hypotheses that are rescored, and that confidences are drawn from.
LIST_SIZE = 30


def transcripts_of(speech: FeatureSet, hypotheses: Hypotheses) -> Transcripts:
    """The words by id. `hypotheses` are of this host's share, and every host gets all the words."""
    pairs = zip(speech.local.utterances, hypotheses)
    heard = hosts.merged({utterance.id: path.words if path else () for utterance, path in pairs})
    return {utterance.id: heard[utterance.id] for utterance in speech.utterances}


def _hear_alike(one: Model, other: Model) -> bool:
    """Whether they have one front end, and one language in which to fit it to speakers."""
    leaves, shape = jax.tree.flatten(one.front_end.transforms)
    others, other_shape = jax.tree.flatten(other.front_end.transforms)
    rest = [(model.front_end.analysis, model.lexicon, model.language_of("word")) for model in (one, other)]
    return len({shape, other_shape}) == 1 and all(map(np.array_equal, leaves, others)) and rest[0] == rest[1]


class Passes:
    """A model's passes over raw cepstra. Each runs at most once, however many results draw on it.

    `earlier` holds another model's passes over them, whose features serve if the front end is the same. With
    `adapt`, there is one more pass, by models that are fitted to the hypotheses of `earlier`.
    """

    def __init__(
        self, model: Model, cepstra: FeatureSet, earlier: Self | None = None, adapt: Adaptation | None = None
    ) -> None:
        self.model, self.cepstra, self._adapt = model, cepstra, adapt
        self._earlier = earlier if earlier and _hear_alike(model, earlier.model) else None
        self._hypotheses: dict[str, Hypotheses] = {}

    @functools.cached_property
    def speech(self) -> FeatureSet:
        return self._earlier.speech if self._earlier else self.model.features(self.cepstra)

    def _run(self, search: Callable[[Model, FeatureSet], Iterable[Result]]) -> Iterable[Result]:
        if not self._adapt:
            return search(self.model, self.speech)
        first = (self._earlier or Passes(self.model, self.cepstra, self)).hypotheses()
        results: dict[int, Result] = {}
        for model, indices in self._adapt(self.model, self.speech, first):
            results.update(zip(indices, search(model, self.speech.take(indices)), strict=True))
        return [results[index] for index in range(len(self.speech))]

    def lists_of_pieces(
        self, count: int, unit: str, lm: NgramModel | None = None, minimum_risk: bool = False
    ) -> PieceLists:
        """At least the `count` best of each piece, ranked by `lm`, or by the model's own if that is too long.

        The path of `minimum_risk` needs the beam search.
        """
        (searched, weights), search = self.model.language_of(unit), search_of(self.model, unit)
        lm = lm or (searched if searched.order > search.order else None)

        def listed(model: Model, speech: FeatureSet) -> PieceLists:
            pieces = Pieces(model, speech, unit)
            if isinstance(search, BeamSearch):
                return pieces.by_utterance(search.lists(model, pieces.speech, unit, count, lm, minimum_risk))
            lists = search.lists(model, pieces.speech, unit, max(count, LIST_SIZE) if lm else count)
            if lm:
                lists = (rescored(entries, searched, lm, weights, search.order) for entries in lists)
            return pieces.by_utterance(lists)

        return self._run(listed)

    def lists(self, count: int, unit: str = "word") -> Iterable[list[Entry]]:
        weights = self.model.language_of(unit)[1]
        return (joined_lists(lists, count, weights) for lists in self.lists_of_pieces(count, unit))

    def hypotheses(self, unit: str = "word") -> Hypotheses:
        unit = "word" if unit == "char" else unit
        if unit in self._hypotheses:
            return self._hypotheses[unit]
        if self.model.language_of(unit)[0].order > search_of(self.model, unit).order:
            paths = [entries[0].hypothesis if entries else None for entries in self.lists(1, unit)]
        else:
            paths = list(self._run(functools.partial(decode, unit=unit)))
        return self._hypotheses.setdefault(unit, paths)

    def transcripts(self, unit: str = "word") -> Transcripts:
        return transcripts_of(self.cepstra, self.hypotheses(unit))
