"""Searching a group of CTC scores for words, by the exact search or the beam search, whatever their length."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Int

from jasr import limits
from jasr.api.ctc.paths import frames_to_search, greedy_path, in_all_frames
from jasr.api.ctc.scores import LogProbabilities
from jasr.api.transcription import Transcription, word_posteriors, word_rows
from jasr.decoding.beam import search_beams
from jasr.decoding.exact import search_shared
from jasr.decoding.nbest import Entry, lattice_entries
from jasr.decoding.segments import joined_lists
from jasr.graphs.beam.network import AlignedLattice
from jasr.graphs.topologies import CtcTopology
from jasr.graphs.word_graphs import NgramGraph, TimedPath, aligned_lattices, timed_path
from jasr.hmm.beam.search import WIDEST_BEAM, Beam
from jasr.language import NgramModel
from jasr.lattices.lattice import Lattice, concatenated
from jasr.models import Weights
from jasr.models.scoring import Scores
from jasr.runtime import listing, warn
from jasr.scoring import Span

Result = TypeVar("Result")
Frames = Int[np.ndarray, " kept"]

# The most frames that the beam search takes in one segment: a minute of wav2vec 2.0's.
_MOST_BEAM_FRAMES = 3000
_WIDENING = 4
NO_PATH = TimedPath(-math.inf, [], [])


def _cuts(scores: LogProbabilities, kept: Frames, topology: CtcTopology, most: int) -> list[int]:
    """Divides the `kept` frames into segments of at most `most`, at the longest pauses between the greedy words."""
    if len(kept) <= most:
        return [0, len(kept)]
    gaps = [
        (word.end, after.start) for word, after in itertools.pairwise(greedy_path(scores, topology).words)
    ]
    ends, starts = np.reshape(gaps, (-1, 2)).T
    places, cuts = np.searchsorted(kept, (ends + starts) // 2), [0]
    while len(kept) - cuts[-1] > most:
        near = np.flatnonzero((places > cuts[-1] + most // 2) & (places <= cuts[-1] + most))
        cuts.append(int(places[near[(starts - ends)[near].argmax()]]) if len(near) else cuts[-1] + most)
    return [*cuts, len(kept)]


class _Segments:
    """The frames to search. `kept` has those of each utterance, and `frames` those of each segment."""

    def __init__(self, group: Sequence[LogProbabilities], topology: CtcTopology, most: int) -> None:
        self.kept = [frames_to_search(scores, topology.blank) for scores in group]
        cuts = (_cuts(scores, kept, topology, most) for scores, kept in zip(group, self.kept))
        self.frames = [np.split(kept, bounds[1:-1]) for kept, bounds in zip(self.kept, cuts)]
        self.scores = [scores[part] for scores, parts in zip(group, self.frames) for part in parts]

    def by_utterance(self, results: Iterable[Result]) -> Iterator[list[Result]]:
        rest = iter([*results])
        return ([next(rest) for _ in parts] for parts in self.frames)


def exact_paths(
    graph: NgramGraph, topology: CtcTopology, group: Sequence[LogProbabilities]
) -> Iterator[TimedPath]:
    """Each utterance's best path, with times in frames."""
    segments = _Segments(group, topology, limits.CELLS // 4 // len(graph.graph.emissions))
    for paths, parts in zip(
        segments.by_utterance(*search_shared([graph.graph], Scores(segments.scores))), segments.frames
    ):
        # There is no path if the language model forbids the empty sentence and the frames are too few for a word.
        timed = (graph.read(path, frame_seconds=1) if np.isfinite(path.score) else NO_PATH for path in paths)
        scores, words, tokens = zip(*map(in_all_frames, timed, parts))
        yield TimedPath(sum(scores), [*itertools.chain(*words)], [*itertools.chain(*tokens)])


@dataclasses.dataclass(frozen=True)
class Lists:
    """One utterance's N-best list for each of its segments. Their times count only the `kept` of its `frames`."""

    segments: list[list[Entry]]
    kept: Frames
    frames: int
    topology: CtcTopology
    weights: Weights

    def _timed(self, entry: Entry) -> TimedPath:
        return in_all_frames(timed_path(self.topology, entry.hypothesis, 1), self.kept)

    def best_path(self) -> TimedPath:
        """The best path, with times in frames."""
        return next(map(self._timed, joined_lists(self.segments, 1, self.weights)), NO_PATH)

    def transcriptions(self, count: int, seconds: float) -> list[Transcription]:
        """The best hypotheses, in which a word's confidence is its posterior in the lattice."""
        entries = joined_lists(self.segments, count, self.weights)
        posteriors = word_posteriors(self.segments, count, self.weights) if entries else {}

        def words_of(entry: Entry) -> list[Span]:
            pairs = zip(self._timed(entry).words, word_rows(entry.hypothesis))
            return [
                Span(word, round(start * seconds, 6), round(end * seconds, 6), posteriors[key])
                for (word, start, end, _), key in pairs
            ]

        return [
            Transcription(words_of(each), each.total(self.weights), each.acoustic, each.language)
            for each in entries
        ]

    def lattice(self, seconds: float) -> Lattice:
        whole = concatenated([entries[0].lattice for entries in self.segments if entries[0].lattice])
        return dataclasses.replace(
            whole, times=seconds * np.append(self.kept, self.frames)[whole.times.astype(int)]
        )


def _lattices(
    graph: NgramGraph, topology: CtcTopology, recursion: Beam, segments: Sequence[LogProbabilities]
) -> list[AlignedLattice | None]:
    """Searches the segments, and again with a wider beam those where no path ends a sentence."""

    def search(recursion: Beam, scores: Sequence[LogProbabilities]) -> list[AlignedLattice | None]:
        read = functools.partial(aligned_lattices, graph, frame_seconds=1)
        return [*search_beams(recursion, graph.beam_graph, Scores(scores), read)] if scores else []

    found = search(recursion, segments)
    failed = [at for at, each in enumerate(found) if not each or each.lattice.is_partial]
    wider = dataclasses.replace(recursion, beam=min(_WIDENING * recursion.beam, WIDEST_BEAM))
    for at, each in zip(failed, search(wider, [segments[at] for at in failed])):
        found[at] = each or found[at]
    # A segment that still has no path becomes a pause, so that the rest of its recording is kept.
    lost = [at for at in failed if not found[at]]
    is_blank = np.arange(topology.columns) == topology.blank
    for at, each in zip(lost, search(recursion, [np.where(is_blank, segments[at], -np.inf) for at in lost])):
        found[at] = each and each.with_lattice(is_partial=True)
    return found


def beam_lists(
    graph: NgramGraph,
    topology: CtcTopology,
    weights: Weights,
    recursion: Beam,
    group: Mapping[str, LogProbabilities],
    count: int = 1,
    lm: NgramModel | None = None,
    minimum_risk: bool = False,
) -> Iterator[Lists]:
    """Each utterance's lists of `count` hypotheses. `lm` and `minimum_risk` are as in `lattice_entries`."""
    segments = _Segments([*group.values()], topology, _MOST_BEAM_FRAMES)
    lattices = [*segments.by_utterance(_lattices(graph, topology, recursion, segments.scores))]
    is_partial = (any(not each or each.lattice.is_partial for each in parts) for parts in lattices)
    if partial := [*itertools.compress(group, is_partial)]:
        problem = f"no path through {listing(partial)} ends a sentence, so words may be missing"
        warn(f"{problem}. If the speech is not cut short, widen --beam.")
    for parts, kept, scores in zip(lattices, segments.kept, group.values()):
        lists = [lattice_entries(each, count, lm, minimum_risk) for each in parts]
        yield Lists(lists, kept, len(scores), topology, weights)
