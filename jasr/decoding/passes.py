"""All of a model's decoding passes, from raw cepstra to hypotheses."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Self, TypeVar

import jax
import numpy as np

from jasr.data import FeatureSet
from jasr.decoding.nbest import Entry
from jasr.decoding.search import search_of
from jasr.decoding.segments import Segments, decode, joined_lists
from jasr.graphs.hypothesis import Hypothesis
from jasr.language import NgramModel
from jasr.models import Model
from jasr.runtime import hosts

Result = TypeVar("Result")
Hypotheses = Sequence[Hypothesis | None]
Transcripts = dict[str, tuple[str, ...]]
# Each utterance's N-best list for each of its segments.
SegmentLists = Iterable[list[list[Entry]]]
# Maps a model, speech and first-pass hypotheses to adapted models, each with the indices of its utterances.
Adaptation = Callable[[Model, FeatureSet, Hypotheses], Iterable[tuple[Model, list[int]]]]


def transcripts_of(speech: FeatureSet, hypotheses: Hypotheses) -> Transcripts:
    """Collects the words of hypotheses by utterance id.

    Args:
        speech: The utterances of all hosts.
        hypotheses: A hypothesis, or None, for each utterance of this host's share.

    Returns:
        A mapping from every utterance's id to its words, which is the same on every host.
    """
    pairs = zip(speech.local.utterances, hypotheses)
    words = hosts.merged({utterance.id: path.words if path else () for utterance, path in pairs})
    return {utterance.id: words[utterance.id] for utterance in speech.utterances}


def _hear_alike(one: Model, other: Model) -> bool:
    """Whether two models give the same features: their front ends, lexicons and word language models agree."""
    leaves, shape = jax.tree.flatten(one.front_end.transforms)
    others, other_shape = jax.tree.flatten(other.front_end.transforms)
    rest = [(model.front_end.analysis, model.lexicon, model.language_of("word")) for model in (one, other)]
    return len({shape, other_shape}) == 1 and all(map(np.array_equal, leaves, others)) and rest[0] == rest[1]


class Passes:
    """Decodes raw cepstra with a model, and keeps the features and best hypotheses for reuse.

    Args:
        model: The model to decode with.
        cepstra: The raw cepstra of a corpus.
        earlier: Another model's passes over the same cepstra. Its features are reused if both models have the same
            front end, lexicon, word language model and weights.
        adapt: A function, such as the one behind `--mllr`, that adapts the model to first-pass hypotheses
            for one more pass. The first pass is that of `earlier`, if its features are reused.
    """

    def __init__(
        self, model: Model, cepstra: FeatureSet, earlier: Self | None = None, adapt: Adaptation | None = None
    ) -> None:
        self.model, self.cepstra, self._adapt = model, cepstra, adapt
        self._earlier = earlier if earlier and _hear_alike(model, earlier.model) else None
        self._hypotheses: dict[str, Hypotheses] = {}

    @functools.cached_property
    def speech(self) -> FeatureSet:
        """The model's features of this host's share of the utterances, computed on first use."""
        return self._earlier.speech if self._earlier else self.model.features(self.cepstra)

    def _run(self, search: Callable[[Model, FeatureSet], Iterable[Result]]) -> Iterable[Result]:
        if not self._adapt:
            return search(self.model, self.speech)
        first = (self._earlier or Passes(self.model, self.cepstra, self)).hypotheses()
        results: dict[int, Result] = {}
        for model, indices in self._adapt(self.model, self.speech, first):
            results.update(zip(indices, search(model, self.speech.take(indices)), strict=True))
        return [results[index] for index in range(len(self.speech))]

    def lists(self, count: int, unit: str = "word") -> Iterable[list[Entry]]:
        """Returns each utterance's N-best list of at most `count` entries, best first, with its segments joined."""
        weights = self.model.language_of(unit)[1]
        return (joined_lists(lists, count, weights)[:count] for lists in lists_of_segments(self, count, unit))

    def hypotheses(self, unit: str = "word") -> Hypotheses:
        """Returns the best hypothesis of each of this host's utterances, or None where there is no path."""
        unit = "word" if unit == "char" else unit
        if unit in self._hypotheses:
            return self._hypotheses[unit]
        if self.model.language_of(unit)[0].order > search_of(self.model, unit).order:
            paths = [entries[0].hypothesis if entries else None for entries in self.lists(1, unit)]
        else:
            paths = list(self._run(functools.partial(decode, unit=unit)))
        return self._hypotheses.setdefault(unit, paths)

    def transcripts(self, unit: str = "word") -> Transcripts:
        """Returns a mapping from each utterance's id to its recognised words, or phones for the unit `"phone"`."""
        return transcripts_of(self.cepstra, self.hypotheses(unit))


def lists_of_segments(
    passes: Passes, count: int, unit: str, lm: NgramModel | None = None, minimum_risk: bool = False
) -> SegmentLists:
    """Finds an N-best list for each of the segments into which long recordings are cut.

    Args:
        passes: The model and the speech.
        count: The number of hypotheses wanted for each segment. A list that was rescored may be longer.
        unit: `"word"` or `"phone"`.
        lm: A language model that re-ranks the lists. By default, the model's language model re-ranks them if its
            order is higher than the search can apply.
        minimum_risk: Whether to find the path with the fewest expected word errors. This needs the beam search.

    Returns:
        For each utterance, a list of entries for each segment. A short utterance is one segment.
    """
    searched, search = passes.model.language_of(unit)[0], search_of(passes.model, unit)
    lm = lm or (searched if searched.order > search.order else None)

    def listed(model: Model, speech: FeatureSet) -> SegmentLists:
        segments = Segments(model, speech, unit)
        return segments.by_utterance(
            search.rescored_lists(model, segments.speech, count, unit, lm, minimum_risk)
        )

    return passes._run(listed)
