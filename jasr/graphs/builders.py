"""Graphs of a transcript, a phone loop or an n-gram for any model's scores, and their paths as timed words."""

import dataclasses
import functools
import math
import os
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jasr import hmm
from jasr.errors import InputError
from jasr.graphs.compilation import compile_network
from jasr.graphs.hypothesis import read_path
from jasr.graphs.network import Network, Unit, bigram_network, ngram_network, transcript_network
from jasr.graphs.topologies import CtcTopology, OneFrameTopology, Topology, without_loops
from jasr.language import NgramModel, read_arpa
from jasr.language.lexicon import as_lexicon
from jasr.language.ngram import END
from jasr.language.spelling import Speller, without_punctuation
from jasr.scoring import Span

LexiconLike = str | os.PathLike | Mapping[str, Any]
ModelLike = str | os.PathLike | NgramModel

_viterbi = jax.jit(hmm.viterbi)


class TimedPath(NamedTuple):
    """A path through a `WordGraph`, as timed words and phones. Pauses and blanks are left out.

    Attributes:
        score: The path's log score, including the graph's weights.
        words: The words in order, with times in seconds.
        phones: The phones, or the tokens of a CTC topology, with times in seconds.
    """

    score: float
    words: list[Span]
    phones: list[Span]


class WordGraph:
    """A graph together with the words and phones that its states stand for.

    `transcript_graph`, `ngram_graph` and `phone_loop_graph` return one.

    Attributes:
        graph: The `hmm.Graph`, for any recursion or loss.
    """

    def __init__(self, network: Network, topology: Topology, lm_weight: float = 1, penalty: float = 0):
        if not lm_weight > 0:
            raise InputError(f"lm_weight must be positive, not {lm_weight}.")
        self._topology, self._columns = topology, len(topology._names) * topology.states
        # Only CTC looks across a word's edge, for a repeated token or the separator.
        self._compiled = compile_network(network, topology, cross_word=topology.blank >= 0, junctions=True)
        loops = None if topology.blank >= 0 else np.full(self._columns, topology.loop_probability, np.float32)
        is_one_frame = isinstance(topology, OneFrameTopology)
        graph = self._compiled.weighted(None if is_one_frame else loops, lm_weight, penalty)
        self.graph: hmm.Graph = without_loops(graph, graph.emissions % 2 == 0) if is_one_frame else graph

    def best_path(self, scores: Float[Array, "T J"], *, frame_seconds: float) -> TimedPath:
        """Aligns or decodes one utterance by an exact Viterbi search.

        Args:
            scores: The log scores, `[T, J]`, with the columns that the topology defines.
            frame_seconds: The time from one frame to the next. Frame t starts at t × `frame_seconds`.

        Returns:
            The best path's score, words and phones.

        Raises:
            InputError: If the frames are too few for the graph, or the scores are NaN.
        """
        if np.shape(scores)[1:] != (self._columns,):
            raise ValueError(f"expected scores of shape (T, {self._columns}), not {np.shape(scores)}")
        # The scores are padded to one of a few lengths, so that few shapes are compiled.
        padding = -len(scores) % max(64, 2 ** len(scores).bit_length() // 4)
        path = _viterbi(self.graph, np.pad(scores, ((0, padding), (0, 0))), len(scores))
        return self.read(path, frame_seconds=frame_seconds)

    def read(self, path: hmm.Path, *, frame_seconds: float) -> TimedPath:
        """Converts a path of states into timed words and phones.

        Args:
            path: One path that `hmm.viterbi` found in `graph`. It may be padded.
            frame_seconds: The time from one frame to the next. Frame t starts at t × `frame_seconds`.

        Returns:
            The path's score, words and phones.

        Raises:
            InputError: If the search found no path.
        """
        score, states, entered = map(np.asarray, path)
        topology, compiled, live = self._topology, self._compiled, states >= 0
        if not (hypothesis := read_path(compiled, hmm.Path(score, states[live], entered[live]))):
            raise InputError(f"the path scores {score}: the frames are too few for the graph, or NaN.")
        states_a_phone = topology.states
        if isinstance(topology, OneFrameTopology):
            entered, states_a_phone = entered & (self.graph.emissions[states] % 2 == 0), 1
        starts = np.flatnonzero(entered)
        visits = np.stack([starts, np.append(starts[1:], live.sum())], 1) * frame_seconds
        spoken = (compiled.in_word & (self.graph.emissions != topology.blank))[states[starts]]
        times = iter(visits[spoken].round(6).reshape(-1, 2 * states_a_phone)[:, [0, -1]].tolist())
        words, phones = [], []
        for word, numbers, _ in hypothesis.units:
            if word is not None:
                phones += [Span(topology._names[number - 1], *next(times)) for number in numbers]
                words.append(Span(word, phones[-len(numbers)].start, phones[-1].end))
        return TimedPath(hypothesis.score, words, phones)


def spellings(words: Iterable[str], topology: Topology) -> dict[str, tuple[str, ...]]:
    """Spells each word in the topology's letters, ignoring case. Words that cannot be spelled are left out."""
    find = functools.cache(Speller(topology._numbers.keys() - {topology.separator}).find)
    # NFC takes some letters apart, such as Bengali's YYA, which a network may have as one token.
    whole = {unicodedata.normalize("NFC", name): name for name in topology._numbers if len(name) == 1}
    letter = re.compile("|".join([*(re.escape(parts) for parts in whole if len(parts) > 1), "."]), re.DOTALL)
    spelled = {
        word: [
            find(each) if len(each) == 1 else whole[each]
            for each in letter.findall(unicodedata.normalize("NFC", word))
        ]
        for word in words
    }
    return {word: tuple(filter(None, letters)) for word, letters in spelled.items() if all(letters)}


def spelled_transcript(words: Sequence[str], topology: Topology) -> list[str]:
    """Strips from the words any punctuation that the topology's letters lack."""
    known, marks = spellings(words, topology), "".join(set("'-._") & topology._numbers.keys())
    parts = ([word] if word in known else without_punctuation([word], marks) for word in words)
    return [word for part in parts for word in part]


def _entries(lexicon: LexiconLike | None, words: Iterable[str], topology: Topology) -> Mapping[str, Any]:
    """The lexicon's entries or, with no lexicon, the `spellings` of the words."""
    if not hasattr(topology, "blank"):
        raise InputError(f"{topology!r:.60} is not a topology. Give a CtcTopology or an HmmTopology.")
    if lexicon is not None:
        # A mapping may be large, so only the entries in use are checked.
        return lexicon if isinstance(lexicon, Mapping) else as_lexicon(lexicon)
    return {word: [list(letters)] for word, letters in spellings(words, topology).items()}


def _units(word: str, entries: Mapping[str, Any], topology: Topology) -> list[Unit]:
    units, numbers = [], topology._numbers
    for names, probability in as_lexicon({word: entries[word]})[word]:
        # Lexicons made for CTC decoders end each word with the separator.
        names = names[:-1] if names[1:] and names[-1] == topology.separator else names
        if missing := [name for name in names if name not in numbers]:
            raise InputError(f"{word} has the phone {missing[0]!r}, which is not in {list(numbers)!r:.200}.")
        units.append(Unit(word, tuple(numbers[name] for name in names), math.log(probability)))
    return units


def _matched(model: NgramModel, names: Collection[str]) -> dict[str, str]:
    """Maps each word of the language model to the one of `names` that matches it, ignoring case."""
    find, words = Speller(names).find, [word for word in model.vocabulary if word.lower() != "<unk>"]
    if not (matches := {word: name for word in words if (name := find(word))}):
        raise InputError(f"no word of the language model, such as {words[:5]}, has a pronunciation.")
    if missing := [word for word in words if word not in matches]:
        warnings.warn(f"{len(missing)} words with no pronunciation are left out: {missing[:5]}", stacklevel=3)
    return matches


def transcript_graph(
    text: str | Sequence[str], topology: Topology, lexicon: LexiconLike | None = None
) -> WordGraph:
    """Builds the graph of one transcript, for forced alignment or as the numerator of a loss.

    The graph allows the words in order, each in any of its pronunciations. Words are matched to the lexicon
    whatever their case and punctuation.

    Args:
        text: The transcript, as a string or a list of words.
        topology: How phones or tokens map to states and to columns of the scores.
        lexicon: A path, a `language.Lexicon`, or a mapping such as `{"the": ["DH AH", "DH IY"]}`. With None, words
            are spelled in the topology's letters.

    Returns:
        The `WordGraph`.

    Raises:
        InputError: If a word has no pronunciation, or has a phone that the topology lacks.
    """
    words = text.split() if isinstance(text, str) else text
    entries = _entries(lexicon, words, topology)
    if lexicon is None:
        entries = _entries(None, words := spelled_transcript(words, topology), topology)
    else:
        words = Speller(entries)(words)
    if unknown := [word for word in dict.fromkeys(words) if word not in entries]:
        lacking = "the topology's letters cannot spell" if lexicon is None else "the lexicon lacks"
        raise InputError(f"{lacking} {', '.join(unknown[:20])}. Give a lexicon that has every word.")
    if not words and topology.blank < 0 and topology.silence is None:
        raise InputError("the transcript is empty, and the topology has no silence.")
    units = {word: _units(word, entries, topology) for word in words}
    return WordGraph(transcript_network(words, units, topology._pause), topology)


def ngram_graph(
    lm: ModelLike,
    topology: Topology,
    lexicon: LexiconLike | None = None,
    *,
    lm_weight: float = 1.0,
    penalty: float = 0.0,
    order: int | None = None,
    back_off: bool = True,
) -> WordGraph:
    """Builds a decoding graph that allows any sentence, weighted by an n-gram language model.

    The language model gives a sentence W of |W| words the weight

        lm_weight × (log P(W) - penalty × |W|)

    Words with no pronunciation are left out, with a warning. Models of order 3 or more are expanded exactly, up to
    2,000,000 histories × words.

    Args:
        lm: A `language.NgramModel`, or the path of an ARPA file.
        topology: How phones or tokens map to states and to columns of the scores.
        lexicon: The pronunciations, as for `transcript_graph`.
        lm_weight: The factor on the language model's log probabilities. It must be positive.
        penalty: The word insertion penalty.
        order: If given, n-grams longer than this are left out.
        back_off: Whether a bigram's graph uses shared back-off arcs. They suit a search for the best path, but
            count a sentence more than once in a sum over paths. With False, a bigram is expanded exactly too.

    Returns:
        The `WordGraph`.
    """
    model = lm if isinstance(lm, NgramModel) else read_arpa(lm)
    if order is not None:
        kept = {ngram: weight for ngram, weight in model.probabilities.items() if len(ngram) <= order}
        model = NgramModel(kept, {key: weight for key, weight in model.backoffs.items() if len(key) < order})
    entries = _entries(lexicon, model.vocabulary, topology)
    units = {word: _units(name, entries, topology) for word, name in _matched(model, entries).items()}
    build = bigram_network if back_off and model.order <= 2 else ngram_network
    return WordGraph(build(model, units, topology._pause), topology, lm_weight, penalty)


def phone_loop_graph(
    topology: Topology, *, lm: ModelLike | None = None, lm_weight: float = 1.0, penalty: float = 0.0
) -> WordGraph:
    """Builds a graph that allows any sequence of phones or tokens.

    Each phone counts as a word in the paths that are read from the graph. The graph has no back-off arcs, so sums
    over its paths are exact, as the denominator of a loss requires.

    Args:
        topology: How phones or tokens map to states and to columns of the scores.
        lm: An n-gram of the phones, as a `language.NgramModel` or the path of an ARPA file. With None, every phone
            may follow every other at no cost.
        lm_weight: The factor on the language model's log probabilities. It must be positive.
        penalty: The insertion penalty for each phone, which is also multiplied by `lm_weight`.

    Returns:
        The `WordGraph`.
    """
    if isinstance(topology, CtcTopology):
        topology = dataclasses.replace(topology, separator=None)
    numbers = {name: number for name, number in topology._numbers.items() if name != topology.silence}
    if lm is None:
        # Tokens are keyed by number, since a token may be named like a sentence mark, such as </s>.
        names = {str(number): name for name, number in numbers.items()}
        model = NgramModel({(word,): 0.0 for word in (*names, END)}, {})
    else:
        names = _matched(model := lm if isinstance(lm, NgramModel) else read_arpa(lm), numbers)
    units = {word: [Unit(name, (numbers[name],))] for word, name in names.items()}
    return WordGraph(ngram_network(model, units, topology._pause), topology, lm_weight, penalty)
