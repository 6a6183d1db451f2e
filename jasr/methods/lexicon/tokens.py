"""Each word's tokens (spoken examples), cut from aligned speech and sent to the host that searches that word."""

import collections
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jasr.data import FeatureSet
from jasr.decoding import Hypothesis
from jasr.models import Model
from jasr.models.scoring import cut_rows
from jasr.runtime import hosts

_FRAMES_AT_ONCE = 60_000
# A longer token is taken to be an alignment failure.
_LONGEST_SECONDS = 5.0
# The most tokens of a word that the search uses. A change is still confirmed on all of them.
_MOST_TOKENS = 1024

# Every host has every word, in one order, but tokens only for the words that it searches.
Tokens = Mapping[str, FeatureSet]
# An utterance's index in the corpus, and a token's start and end in rows of scores.
Span = tuple[int, int, int]

NO_TOKENS = FeatureSet([], [])


def places_in(corpus: FeatureSet, speech: FeatureSet) -> list[int]:
    """Returns the index in `corpus` of each local utterance, so that sampling and ties match a single host's."""
    places = {utterance.id: place for place, utterance in enumerate(corpus.utterances)}
    return [places[utterance.id] for utterance in speech.utterances]


def word_groups(words: Iterable[str], frames: Sequence[int]) -> list[list[str]]:
    """Splits the words into groups whose scores fit in memory."""
    groups = collections.defaultdict(list)
    for word, so_far in zip(words, np.cumsum(frames)):
        groups[so_far // _FRAMES_AT_ONCE].append(word)
    return list(groups.values())


def _word_spans(model: Model, places: Sequence[int], paths: Sequence[Hypothesis]) -> dict[str, list[Span]]:
    """Collects a sample of each word's spans from all hosts. Words are in the order in which they are first said."""
    local = collections.defaultdict(list)
    spans = collections.defaultdict[str, list](list)
    for place, path in zip(places, paths):
        for unit, start, end in path.spans:
            if unit.word is not None and (end - start) * model.frame_seconds <= _LONGEST_SECONDS:
                local[unit.word].append((place, start, end))
    for share in hosts.gather({word: np.array(rows, np.int32) for word, rows in local.items()}):
        for word, rows in share.items():
            spans[word] += map(tuple, rows.tolist())

    def sample(tokens: list[Span]) -> list[Span]:
        by_length = sorted(tokens, key=lambda span: (span[2] - span[1], span))
        return by_length[:: math.ceil(len(tokens) / _MOST_TOKENS)]

    return {word: sample(spans[word]) for word in sorted(spans, key=lambda word: min(spans[word]))}


def word_tokens(
    model: Model, speech: FeatureSet, alignments: Sequence[Hypothesis], corpus: FeatureSet | None = None
) -> dict[str, FeatureSet]:
    """Each word's stretches of speech, shortest first. On several hosts `corpus` lists all their utterances."""
    utterances = (corpus or speech).utterances
    places = places_in(corpus, speech) if corpus else range(len(speech))
    spans = _word_spans(model, places, alignments)
    indices = dict(zip(places, range(len(speech))))

    def cut(word: str) -> list[tuple]:
        """Returns this host's tokens of a word, as (index among all hosts' tokens, frames, transform)."""
        rows = enumerate(spans[word])
        here = {
            number: (indices[place], start, end) for number, (place, start, end) in rows if place in indices
        }
        pieces = cut_rows(model, speech, here.values())
        return list(zip(here, pieces.frames, pieces.transforms))

    tokens = dict.fromkeys(spans, NO_TOKENS)
    searched_here = {word for number, word in enumerate(spans) if hosts.is_mine(number)}
    for words in word_groups(spans, [sum(end - start for _, start, end in rows) for rows in spans.values()]):
        shares = hosts.gather({word: cut(word) for word in words if word not in searched_here})
        for word in filter(searched_here.__contains__, words):
            received = [token for share in shares for token in share.get(word, ())]
            _, frames, transforms = zip(*sorted(cut(word) + received, key=lambda token: token[0]))
            tokens[word] = FeatureSet([utterances[place] for place, _, _ in spans[word]], frames, transforms)
    return tokens
