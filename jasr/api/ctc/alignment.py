"""Aligning CTC scores to transcripts that may lack some speech, or hold words that were not said.

The transcript is aligned plainly first. Between the runs of words that fit well, a tolerant search lets each pause take
any token at a cost, and jump to a later pause at another. The words that it passes over count as not said, unless the
pause has tokens enough for them. The other words are then aligned again.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jasr import hmm
from jasr.alignment import Alignment
from jasr.alignment.labels import UNTRANSCRIBED, labelled
from jasr.alignment.revision.findings import Gap, Spoken
from jasr.api.ctc.paths import WILDCARD, greedy_path, in_seconds, mean_posterior, posteriors_of
from jasr.api.ctc.scores import LogProbabilities
from jasr.decoding.exact import MOST_CELLS, search_banded, search_stacked
from jasr.graphs.builders import transcript_graph
from jasr.graphs.compiler.arcs import with_arcs
from jasr.graphs.topologies import CtcTopology
from jasr.graphs.word_graphs import TimedPath, WordGraph, pause_places
from jasr.language.lexicon import Lexicon
from jasr.language.written import WrittenWord
from jasr.models.scoring import Scores
from jasr.scoring import Span

# The wildcard's penalty per frame, so that the blank wins the pauses around the wildcard's word.
_WILDCARD_COST = 0.2
# In nats: a frame of speech in a pause, and a jump. They were chosen on training speakers.
_SPEECH_COST, _JUMP_COST = 9.0, 20.0
# So many words in a row, each with this confidence, are taken to be in place.
_ANCHOR_WORDS, _ANCHOR_CONFIDENCE = 4, 0.7
# The numbers of words that one jump can skip. A path can make one jump per frame.
_JUMPS = tuple(1 << power for power in range(11))
# The most spoken words that a path would skip to save jumps.
_MOST_SPARED = 4
# Skipped words are put back if greedy decoding finds this share of their number of tokens in their place.
_ROOM = 0.3
_LEAST_CONFIDENCE, _MOST_TOKENS_IN_A_PAUSE = 0.3, 8


def _with_extra_columns(scores: LogProbabilities, blank: int) -> Float[np.ndarray, "T tokens+2"]:
    """Appends the scores of the wildcard, and of a pause that may hold speech."""
    best = scores.max(1)
    return np.column_stack([scores, best - _WILDCARD_COST, np.maximum(scores[:, blank], best - _SPEECH_COST)])


class _Transcript:
    """One utterance's words and scores, and the graph of the words that count as said."""

    def __init__(
        self, words: Sequence[str], scores: LogProbabilities, topology: CtcTopology, entries: Lexicon
    ):
        self.words, self.scores, self._entries, self._bare = words, scores, entries, topology
        self._topology = dataclasses.replace(topology, tokens=[*topology.tokens, WILDCARD])
        self.token_starts = np.array([token.start for token in greedy_path(scores, topology).phones], int)
        self.is_said = np.ones(len(words), bool)
        self.graph = self.graph_of_said()

    def graph_of_said(self) -> WordGraph:
        said = [*itertools.compress(self.words, self.is_said)]
        return transcript_graph(said, self._topology, self._entries, junctions=False)

    def read(self, path: hmm.Path) -> TimedPath:
        return self.graph.read(path, frame_seconds=1)

    def regions(self, path: TimedPath) -> Iterator[tuple[slice, "_Transcript"]]:
        """The stretches of a plain path that are in doubt, each with a word of the anchors on either side."""
        posteriors = posteriors_of(path, self.scores, self._topology)
        fits = [(word.confidence or 0) > _ANCHOR_CONFIDENCE for word in in_seconds(path.words, posteriors, 1)]
        runs = [[*run] for _, run in itertools.groupby(range(len(fits)), fits.__getitem__)]
        anchors = [run for run in runs if fits[run[0]] and len(run) >= _ANCHOR_WORDS]
        for before, after in itertools.pairwise([[-1], *anchors, [len(fits)]]):
            if (last := before[-1]) + 1 < (first := after[0]):
                start = int(path.words[last].start) if last >= 0 else 0
                end = int(path.words[first].end) if first < len(fits) else None
                words = slice(max(last, 0), first + 1)
                yield words, _Transcript(self.words[words], self.scores[start:end], self._bare, self._entries)

    def tolerant_graph(self, jumps: Sequence[int]) -> hmm.Graph:
        graph, places = self.graph.graph, pause_places(self.graph)
        is_open = (places >= 0) & (graph.emissions == self._topology.blank)
        # A pause's last blank comes after its separator.
        lasts = [*dict(zip(places[is_open].tolist(), np.flatnonzero(is_open).tolist())).values()]
        arcs = [
            (source, target, -_JUMP_COST) for jump in jumps for source, target in zip(lasts, lasts[jump:])
        ]
        final = np.where(is_open & bool(jumps), np.maximum(graph.final, -_JUMP_COST), graph.final)
        # A wildcard pays for speech as a pause does, or it would take the sound of the words that are skipped.
        is_wild = (graph.emissions == self._topology.columns - 1) & bool(jumps)
        emissions = np.where(is_open | is_wild, self._topology.columns, graph.emissions)
        return with_arcs(graph, arcs)._replace(emissions=emissions, final=final)

    def words_said(self, states: Int[np.ndarray, " T"]) -> Bool[np.ndarray, " words"]:
        """Which words were said, by a path through the tolerant graph of them all."""
        places = pause_places(self.graph)[states]
        in_word, is_said = places < 0, np.zeros(len(self.words), bool)
        is_said[numbers := ~places[in_word]] = True
        # The number of the last word that began by each frame, for the greedy tokens that fall in pauses.
        befores = np.append(-1, numbers)[np.cumsum(in_word)][self.token_starts[~in_word[self.token_starts]]]
        for before, after in itertools.pairwise([-1, *np.flatnonzero(is_said), len(is_said)]):
            tokens = sum(len(self._entries[word][0].phones) for word in self.words[before + 1 : after])
            is_said[before + 1 : after] = (befores == before).sum() >= _ROOM * tokens
        return is_said

    def gaps(self, path: TimedPath) -> list[Gap]:
        """The pauses of a path that hold speech, each from its first greedy token to its last."""
        edges = [0, *(time for word in path.words for time in (word.start, word.end)), len(self.scores)]
        spans = np.searchsorted(self.token_starts, edges).reshape(-1, 2).tolist()
        return [
            Gap(int(self.token_starts[first]), int(self.token_starts[stop - 1]) + 1, before)
            for (first, stop), before in zip(spans, [*np.flatnonzero(self.is_said).tolist(), len(self.words)])
            if stop - first > _MOST_TOKENS_IN_A_PAUSE
        ]

    def alignment(self, path: TimedPath, seconds: float) -> Alignment:
        posteriors = posteriors_of(path, self.scores, self._topology)
        gaps = self.gaps(path)
        words, tokens = (in_seconds(spans, posteriors, seconds) for spans in (path.words, path.phones))
        words += [
            Span(UNTRANSCRIBED, round(gap.start * seconds, 6), round(gap.end * seconds, 6)) for gap in gaps
        ]
        readings = tuple((word,) * is_said for word, is_said in zip(self.words, self.is_said.tolist()))
        written = [WrittenWord(word, ((word,),)) for word in self.words]
        found = labelled(written, Spoken(readings, tuple(gaps)), sorted(words, key=lambda span: span.start))
        confidence = mean_posterior(
            posteriors if path.words else np.exp(self.scores[:, self._topology.blank])
        )
        if confidence < _LEAST_CONFIDENCE:
            found.reasons.append(f"the scores fit the words poorly, with confidence {confidence:.2f}")
        duration, reason = round(len(self.scores) * seconds, 6), "; ".join(found.reasons)
        status = "suspect" if reason else "ok"
        return Alignment(
            found.words, tokens, duration, status, confidence, reason, tuple(found.untranscribed)
        )


def _search(texts: Sequence[_Transcript], graphs: Sequence[hmm.Graph], blank: int) -> list[hmm.Path]:
    """Searches short utterances in batches, and long ones within a band."""
    scores = [_with_extra_columns(text.scores, blank) for text in texts]
    short = [at for at, graph in enumerate(graphs) if len(scores[at]) * len(graph.loops) <= MOST_CELLS]
    paths = dict(
        zip(short, search_stacked([graphs[at] for at in short], Scores([scores[at] for at in short])))
    )
    return [paths.get(at) or search_banded(graph, Scores([scores[at]])) for at, graph in enumerate(graphs)]


def _words_said(parts: Sequence[_Transcript], blank: int) -> list[Bool[np.ndarray, " words"]]:
    """Which words of each part were said.

    Skipping seven words takes three jumps, and eight take one, so a path may skip a spoken word to save jumps. A second
    search therefore offers single jumps that are a few words shorter than the passages that the first one skipped.
    """
    found = [np.ones(len(part.words), bool) for part in parts]
    jumps = dict.fromkeys(range(len(parts)), _JUMPS)
    for _ in range(2):
        graphs = [parts[at].tolerant_graph(offered) for at, offered in jumps.items()]
        for at, path in zip([*jumps], _search([parts[at] for at in jumps], graphs, blank)):
            found[at] = parts[at].words_said(path.states) if np.isfinite(path.score) else found[at]
            runs = [len([*run]) for is_said, run in itertools.groupby(found[at]) if not is_said]
            shorter = {length for run in runs for length in range(max(1, run - _MOST_SPARED), run + 1)}
            if shorter <= {*jumps.pop(at)}:
                continue
            jumps[at] = tuple(sorted(shorter.union(_JUMPS)))
    return found


def alignments(
    group: Mapping[str, LogProbabilities],
    transcripts: Mapping[str, Sequence[str]],
    topology: CtcTopology,
    entries: Lexicon,
    seconds: float,
    trust_transcript: bool,
) -> Iterator[tuple[str, Alignment]]:
    """Each utterance's alignment, by id. `entries` spells every word of the transcripts."""
    texts = [_Transcript(transcripts[key], group[key], topology, entries) for key in group]
    blank = topology.blank
    paths = dict(zip(texts, _search(texts, [text.graph.graph for text in texts], blank)))
    # No jump can pay if the plain path is closer than its cost to the greedy one.
    doubted = [
        text
        for text, path in paths.items()
        if not trust_transcript and -np.inf < path.score < text.scores.max(1).sum() - _JUMP_COST
    ]
    regions = [(text, *region) for text in doubted for region in text.regions(text.read(paths[text]))]
    for (text, words, _), is_said in zip(regions, _words_said([part for _, _, part in regions], blank)):
        text.is_said[words] = is_said
    for text in doubted:
        if not text.is_said.all():
            text.graph = text.graph_of_said()
    for text, path in zip(doubted, _search(doubted, [text.tolerant_graph(()) for text in doubted], blank)):
        # An utterance in which nothing is found keeps its plain path.
        if not text.is_said.all() or (np.isfinite(path.score) and text.gaps(text.read(path))):
            paths[text] = path
    for key, (text, path) in zip(group, paths.items()):
        if np.isfinite(path.score):
            alignment = text.alignment(text.read(path), seconds)
            yield key, alignment._replace(untranscribed=()) if trust_transcript else alignment
        else:
            problem = f"its {len(text.scores)} frames are too few for its transcript"
            yield key, failed(f"{problem}, which needs one for each token. Check that they match")


def failed(reason: str) -> Alignment:
    return Alignment([], [], 0.0, "failed", None, reason)
