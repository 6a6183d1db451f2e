"""A region of speech with its written words, and what a search finds there: readings, gaps and noises."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jasr.language.written import SpokenForm, WrittenWord

# The most written words in one graph.
MOST_WORDS = 2000
Transcripts = Sequence[Sequence[WrittenWord]]
# A node of a word's lattice of readings, as the set of all the ways to go on from it.
Endings = frozenset[SpokenForm]


@functools.lru_cache(maxsize=1024)
def reading_lattice(readings: tuple[SpokenForm, ...]) -> dict[Endings, list[tuple[str, Endings]]]:
    """The smallest lattice of the readings, as each node's arcs. A node comes before those that it leads to."""
    arcs, pending = dict[Endings, list[tuple[str, Endings]]](), [frozenset(readings)]
    for node in pending:
        if node not in arcs:
            words = sorted({ending[0] for ending in node if ending})
            arcs[node] = [
                (word, frozenset(each[1:] for each in node if each[:1] == (word,))) for word in words
            ]
            pending += [target for _, target in arcs[node]]
    return dict(sorted(arcs.items(), key=lambda item: -max(map(len, item[0]), default=0)))


def offered_readings(word: WrittenWord) -> tuple[SpokenForm, ...]:
    return word.readings or tuple(word.spoken_inside)


def graph_words(word: WrittenWord) -> int:
    """The number of spoken words that a written one adds to the graph."""
    readings = offered_readings(word)
    return len(readings[0]) if len(readings) == 1 else len(set().union(*reading_lattice(readings).values()))


class Region(NamedTuple):
    """The rows of scores from `start` to `end` of an utterance, and its written words from `first` to `stop`."""

    utterance: int
    start: int
    end: int
    first: int
    stop: int

    def words(self, transcripts: Transcripts) -> Sequence[WrittenWord]:
        return transcripts[self.utterance][self.first : self.stop]

    def searched_words(self, transcripts: Transcripts) -> Sequence[WrittenWord]:
        """The words, of which those in the middle of a very long text lose their readings, to bound the graph."""
        words, half = list(self.words(transcripts)), MOST_WORDS // 2
        words[half:-half] = [WrittenWord("", ())] * len(words[half:-half])
        return words

    def cells(self, transcripts: Transcripts) -> int:
        """The size of the region's search, as rows × spoken words. Each cell takes about 40 bytes."""
        return (self.end - self.start) * sum(map(graph_words, self.searched_words(transcripts)))


class Freedom(NamedTuple):
    """Whether a search may skip words, and whether it may leave sound to no word. Notes always may."""

    skips: bool = True
    gaps: bool = True


FREE, FORCED = Freedom(), Freedom(skips=False, gaps=False)


class Gap(NamedTuple):
    """Rows of scores whose sound belongs to no word. They lie just before the written word numbered `before`."""

    start: int
    end: int
    before: int


class Spoken(NamedTuple):
    """The reading of each written word, which is empty if it was not said, and the gaps.

    `noises` are gaps with too little sound for speech. `forced` numbers the words that a search would have skipped.
    """

    readings: tuple[SpokenForm, ...]
    gaps: tuple[Gap, ...] = ()
    noises: tuple[Gap, ...] = ()
    forced: frozenset[int] = frozenset()


class Finding(NamedTuple):
    """What a search found in a region. `owners` numbers each row's word within the region, or is -1."""

    hypothesis: Spoken
    owners: Int[np.ndarray, " T"]


def as_written(transcript: Sequence[WrittenWord]) -> Spoken:
    return Spoken(tuple(word.readings[0] if word.readings else () for word in transcript))


def runs(mask: Bool[np.ndarray, " N"]) -> list[list[int]]:
    """The start and end of each run of True."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()
