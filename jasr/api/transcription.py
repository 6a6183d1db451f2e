"""Turning decoding results into timed words with confidences, and into lattices."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jasr.alignment.timing import seconds_of, timed_tiers
from jasr.data.quiet import Timeline
from jasr.decoding.nbest import Entry, confidences
from jasr.decoding.noise import NoiseTest
from jasr.decoding.passes import Hypotheses, Passes, SegmentLists, Transcripts
from jasr.decoding.search import search_of
from jasr.decoding.segments import joined_lists
from jasr.frontend.cepstra import Timelines
from jasr.graphs.hypothesis import Hypothesis
from jasr.lattices.lattice import Lattice, concatenated
from jasr.models import Model
from jasr.models.model import Weights
from jasr.runtime import hosts, listing, warn
from jasr.scoring import Span


class Transcription(NamedTuple):
    """One hypothesis for an utterance, with word times and scores. The scores are natural logarithms.

    Attributes:
        words: A `Span` for each word, with times in seconds.
        score: The total score, `acoustic + lm_weight × (language - penalty × len(words))`.
        acoustic: The acoustic score, which includes the HMM transitions.
        language: The language model's score, which includes the probabilities of pronunciations and pauses.
    """

    words: list[Span]
    score: float
    acoustic: float
    language: float

    @property
    def text(self) -> str:
        """The words, joined by spaces."""
        return " ".join(word.label for word in self.words)


def _warn_of_doubts(passes: Passes, paths: Hypotheses, tests: Sequence[NoiseTest], unit: str) -> None:
    """Gives the reason for each result that is empty or partial."""
    pruned = search_of(passes.model, unit).is_pruned

    def doubt(path: Hypothesis | None, test: NoiseTest) -> str:
        if not path or not path.words:
            return "the search found no words in {}." + " If some were said, widen --beam." * pruned
        if not any(test.is_speech(path)):
            return "no speech is heard in {}. If noise drowns some there, give --keep_noise."
        partial = "no path through {} ends a sentence, so the best partial one is given."
        return f"{partial} If the speech is not cut short, widen --beam." if path.is_partial else ""

    ids = (utterance.id for utterance in passes.speech.utterances)
    doubts = hosts.merged(dict(zip(ids, map(doubt, paths, tests))))
    for message in dict.fromkeys(filter(None, doubts.values())):
        warn(message.format(listing([key for key in doubts if doubts[key] == message])))


def best_words(passes: Passes, unit: str, keep_noise: bool) -> Transcripts:
    """Returns the best hypotheses of all hosts, by id."""
    paths, activity = passes.hypotheses(unit), passes.speech.activity
    tests = [
        NoiseTest(passes.model, each, None if keep_noise else path) for each, path in zip(activity, paths)
    ]
    _warn_of_doubts(passes, paths, tests, unit)
    words = (
        tuple(itertools.compress(path.words, test.is_speech(path))) if path else ()
        for path, test in zip(paths, tests)
    )
    return hosts.merged(dict(zip((utterance.id for utterance in passes.speech.utterances), words)))


def _in_recording(model: Model, lattice: Lattice, timeline: Timeline | None) -> Lattice:
    """Restores the times from before digital silence was cut."""
    rows, nodes = np.unique(np.rint(lattice.times / model.frame_seconds).astype(int), return_inverse=True)
    starts = [seconds_of(model, timeline, row, row + 1)[0] for row in rows[1:-1].tolist()]
    end = timeline.duration if timeline else rows[-1] * model.frame_seconds
    return dataclasses.replace(lattice, times=np.array([0, *starts, end])[nodes])


def word_rows(path: Hypothesis, offset: int = 0) -> list[tuple[str, int, int]]:
    return [
        (unit.word, offset + start, offset + end) for unit, start, end in path.spans if unit.word is not None
    ]


def word_posteriors(
    segments: Sequence[Sequence[Entry]], nbest: int, weights: Weights
) -> dict[tuple[str, int, int], float]:
    """The posterior of each word of each segment's best entries, by the word and its rows in the whole utterance."""
    posteriors, offset = dict[tuple[str, int, int], float](), 0
    for entries in segments:
        for rank, entry in reversed(list(enumerate(entries[:nbest]))):
            posteriors.update(zip(word_rows(entry.hypothesis, offset), confidences(entries, weights, rank)))
        offset += int(entries[0].hypothesis.unit_bounds[-1])
    return posteriors


def transcriptions(
    passes: Passes,
    by_utterance: SegmentLists,
    timelines: Timelines,
    unit: str,
    *,
    nbest: int,
    confidence: bool,
    keep_noise: bool,
    lattices: dict[str, Lattice] | None,
) -> dict[str, list[Transcription]]:
    """Returns the N-best lists of all hosts, by id. `lattices` receives those of the utterances that have a list."""
    model, weights = passes.model, passes.model.language_of(unit)[1]
    lists = dict[str, list[Transcription]]()
    kept = dict[str, Lattice]()
    paths = list[Hypothesis | None]()
    tests = list[NoiseTest]()

    def timed(entry: Entry, shares: Sequence[float], key: str, test: NoiseTest) -> Transcription:
        words = timed_tiers(model, entry.hypothesis, None, timelines.get(key))["words"]
        words = [word._replace(confidence=share) for word, share in itertools.zip_longest(words, shares)]
        words = [*itertools.compress(words, test.is_speech(entry.hypothesis))]
        return Transcription(words, entry.total(weights), entry.acoustic, entry.language)

    for segments, utterance, activity in zip(by_utterance, passes.speech.utterances, passes.speech.activity):
        joined, lists[utterance.id] = joined_lists(segments, nbest, weights)[:nbest], []
        paths.append(best := joined[0].hypothesis if joined else None)
        tests.append(test := NoiseTest(model, activity, None if keep_noise else best))
        if not best or (best.words and not any(test.is_speech(best))):
            continue
        posteriors = word_posteriors(segments, nbest, weights) if confidence else {}
        judge = NoiseTest(model, activity, best) if keep_noise and confidence else test
        by_text: dict[str, Transcription] = {}
        for entry in joined:
            path, shares = entry.hypothesis, []
            if confidence:
                shares = (judge.chances(path) * [posteriors[word] for word in word_rows(path)]).tolist()
            # Hypotheses that differ only in noise become one.
            result = timed(entry, shares, utterance.id, test)
            by_text.setdefault(result.text, result)
        lists[utterance.id] = list(by_text.values())
        if lattices is not None:
            lattice = concatenated([entries[0].lattice for entries in segments if entries[0].lattice])
            kept[utterance.id] = _in_recording(model, test.cleaned(lattice), timelines.get(utterance.id))
    _warn_of_doubts(passes, paths, tests, unit)
    if lattices is not None:
        lattices.update(hosts.merged(kept))
    return hosts.merged(lists)
