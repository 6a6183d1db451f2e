"""What may be said: networks of pronunciations, for a transcript or for a language model."""

import collections
import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from jasr.errors import InputError
from jasr.graphs.trees.tree import GARBAGE_PHONE, SILENCE_PHONE
from jasr.language.lexicon import Lexicon
from jasr.language.ngrams.model import BEGIN, END, NgramModel, log_probabilities, successor_weights

Weighted = list[tuple[int, float]]

# The most arcs to spend on listing all the successors of histories (see `bigram_network`). Beyond this limit, a
# path may back off to a word that has a bigram, as it may in Kaldi.
_MOST_SPELLED_OUT_ARCS = 200_000
# The limit on histories × words for an n-gram that is expanded in full.
MOST_EXPANDED_ARCS = 2_000_000


class Unit(NamedTuple):
    """One pronunciation of a word, or a pause, whose `word` is None."""

    word: str | None
    phones: tuple[int, ...]
    log_probability: float = 0.0


class Link(NamedTuple):
    """Any of the source units may be followed by any of the targets, at the sum of their weights."""

    sources: Weighted
    targets: Weighted


PAUSE = Unit(None, (SILENCE_PHONE,))
Pronunciations = Mapping[str, Sequence[Unit]]


@dataclasses.dataclass
class WordNetwork:
    """A graph of pronunciations, before their phones are expanded into states.

    With `bare_phones`, the units are single phones and not words, and a phone may stand at any place in a word.
    """

    units: list[Unit] = dataclasses.field(default_factory=list)
    links: list[Link] = dataclasses.field(default_factory=list)
    initial: Weighted = dataclasses.field(default_factory=list)
    final: Weighted = dataclasses.field(default_factory=list)
    bare_phones: bool = False

    def add(self, units: Sequence[Unit]) -> Weighted:
        """Adds units, and returns them as the targets of a link."""
        first = len(self.units)
        self.units += units
        return [(first + offset, unit.log_probability) for offset, unit in enumerate(units)]

    def add_pause_after(self, sources: Weighted, probability: float | None) -> Weighted:
        """Adds an optional pause after `sources`, and returns the sources for whatever comes next.

        If `probability` is None, neither taking nor skipping the pause has a cost.
        """
        if probability == 0:
            return sources
        taken, passed = pause_weights(probability)
        pause = self.add([PAUSE])
        self.links.append(Link(_plus(sources, taken), pause))
        return _plus(sources, passed) + pause


def pause_weights(probability: float | None) -> tuple[float, float]:
    """The log weights of taking a pause, and of skipping it."""
    return (0.0, 0.0) if probability is None else (math.log(probability), math.log1p(-probability))


def _plus(weighted: Weighted, weight: float) -> Weighted:
    return [(unit, base + weight) for unit, base in weighted] if weight > -math.inf else []


def _unweighted(weighted: Weighted) -> Weighted:
    return [(unit, 0.0) for unit, _ in weighted]


class _NumberedLexicon(Pronunciations):
    """Converts a word's phones to numbers at its first look-up, since most words of a lexicon are never used."""

    def __init__(self, lexicon: Lexicon, phones: Sequence[str]) -> None:
        self._lexicon, self._units = lexicon, dict[str, list[Unit]]()
        self._number = {phone: number for number, phone in enumerate(phones)}.__getitem__

    def __getitem__(self, word: str) -> list[Unit]:
        if word not in self._units:
            self._units[word] = [
                Unit(word, tuple(map(self._number, names)), math.log(share))
                for names, share in self._lexicon[word]
            ]
        return self._units[word]

    def __contains__(self, word: object) -> bool:
        return word in self._lexicon

    def __iter__(self) -> Iterator[str]:
        return iter(self._lexicon)

    def __len__(self) -> int:
        return len(self._lexicon)


def pronunciations_of(lexicon: Lexicon, phones: Sequence[str]) -> Pronunciations:
    return _NumberedLexicon(lexicon, phones)


def spoken_forms(word: str, pronunciations: Pronunciations) -> Sequence[Unit]:
    """Returns a word's pronunciations. A word that the lexicon lacks is pronounced as one garbage phone."""
    return (word in pronunciations and pronunciations[word]) or [Unit(word, (GARBAGE_PHONE,))]


def transcript_network(
    words: Sequence[str], pronunciations: Pronunciations, pause: float | None
) -> WordNetwork:
    """The network of the words in order, in any pronunciation.

    Pauses may come at both ends and, with probability `pause`, between words.
    """
    network = WordNetwork()
    previous = network.add([PAUSE])
    network.initial += previous
    for position, word in enumerate(words):
        targets = network.add(spoken_forms(word, pronunciations))
        if position == 0:
            network.initial += targets
        network.links.append(Link(previous, targets))
        previous = _unweighted(targets)
        if position < len(words) - 1:
            previous = network.add_pause_after(previous, pause)
    network.final += previous
    if words:
        last_pause = network.add([PAUSE])
        network.links.append(Link(previous, last_pause))
        network.final += last_pause
    return network


def bigram_network(
    model: NgramModel, pronunciations: Pronunciations, pause: float | None, *, back_off: bool = True
) -> WordNetwork:
    """The network of all sequences of the words in both the model and the lexicon, weighted by the model's bigrams.

    One link stands for all backed-off word pairs. The best path is still exact: if a history has a bigram that is
    less likely than its backed-off estimate, the history gets an arc to every word in place of the back-off, until
    `_MOST_SPELLED_OUT_ARCS` are used. Sums over paths need `back_off=False`, which gives every history an arc to
    every word.
    """
    network = WordNetwork()
    starts = {word: network.add(pronunciations[word]) for word in model.vocabulary if word in pronunciations}
    successors: dict[str, dict[str, float]] = collections.defaultdict(dict)
    for ngram, weight in model.probabilities.items():
        if len(ngram) == 2 and ngram[1] in starts:
            successors[ngram[0]][ngram[1]] = weight

    def targets_of(weights: Mapping[str, float]) -> Weighted:
        return [target for word, weight in weights.items() for target in _plus(starts[word], weight)]

    def spelled_out(history: str) -> Weighted:
        return targets_of(successor_weights(model, (history,), list(starts)))

    unigrams = successor_weights(model, (), list(starts))
    at_end = [word for history in (BEGIN, *starts) for word in (history, END)]
    endings = dict(zip(at_end[::2], log_probabilities(model, at_end, order=2)[1::2]))
    first_pause = network.add([PAUSE])
    network.initial += first_pause + spelled_out(BEGIN)
    backing_off: Weighted = []
    memoryless: Weighted = []
    spare_arcs = _MOST_SPELLED_OUT_ARCS
    for history in (BEGIN, *starts):
        backoff = model.backoffs.get((history,), 0.0)
        if history == BEGIN:
            sources = first_pause
        elif back_off and not successors[history] and (history, END) not in model.probabilities:
            memoryless += _plus(_unweighted(starts[history]), backoff)
            continue
        else:
            sources = network.add_pause_after(_unweighted(starts[history]), pause)
        network.final += _plus(sources, endings[history])
        bigrams = successors[history]
        undercut = any(weight < backoff + unigrams[word] - 1e-4 for word, weight in bigrams.items())
        if not back_off or (undercut and spare_arcs >= len(starts)):
            spare_arcs -= len(starts)
            network.links.append(Link(sources, spelled_out(history)))
        else:
            network.links.append(Link(sources, targets_of(bigrams)))
            backing_off += _plus(sources, backoff)
    if memoryless:
        # Words that begin no bigram need not be remembered across a pause, so they share one pause.
        sources = network.add_pause_after(memoryless, pause)
        network.final += _plus(sources, model.log_probability((), END))
        backing_off += sources
    network.links.append(Link(backing_off, targets_of(unigrams)))
    return network


def ngram_network(model: NgramModel, pronunciations: Pronunciations, pause: float | None) -> WordNetwork:
    """The network of a model of any order. Each history links to every word, so each sentence has one path.

    A word has a copy for each history that it can complete.
    """
    network = WordNetwork()
    words = [word for word in model.vocabulary if word in pronunciations]
    prefixes = (ngram[:end] for ngram in model.probabilities for end in range(len(ngram)))
    known = {(), *model.backoffs, *prefixes}

    def shortened(history: tuple[str, ...]) -> tuple[str, ...]:
        return history if history in known else shortened(history[1:])

    start = shortened((BEGIN,))
    first_pause, histories = network.add([PAUSE]), [start]
    copies: dict[tuple[str, tuple[str, ...]], Weighted] = {}
    ends: dict[tuple[str, ...], Weighted] = {start: []}
    onward: dict[tuple[str, ...], Weighted] = collections.defaultdict(list)
    for history in histories:
        if len(histories) * len(words) > MOST_EXPANDED_ARCS:
            size = f"the {model.order}-gram has at least {len(histories):,} histories × {len(words):,} words"
            remedy = "Search its beam_graph, prune it, or give order=2 to use only its bigrams"
            raise InputError(f"{size}, over the limit of {MOST_EXPANDED_ARCS:,} arcs. {remedy}.")
        for word, weight in successor_weights(model, history, words).items():
            if (word, after := shortened((*history, word))) not in copies:
                copies[word, after] = network.add(pronunciations[word])
                histories += [] if after in ends else [after]
                ends.setdefault(after, []).extend(_unweighted(copies[word, after]))
            onward[history] += _plus(copies[word, after], weight)
    network.initial += first_pause + onward[start]
    for history, units in ends.items():
        sources = network.add_pause_after(units, pause if units else 0)
        sources = sources + first_pause if history == start else sources
        network.links.append(Link(sources, onward[history]))
        network.final += _plus(sources, model.log_probability(history, END))
    return network
