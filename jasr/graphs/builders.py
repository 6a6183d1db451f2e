"""Graphs of a transcript, a phone loop or an n-gram for any model's scores."""

import dataclasses
import functools
import math
import os
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from jasr.errors import InputError
from jasr.graphs.network import Unit, ngram_network, transcript_network
from jasr.graphs.topologies import CtcTopology, Topology
from jasr.graphs.word_graphs import NgramGraph, WordGraph
from jasr.language import NgramModel, read_arpa
from jasr.language.lexicon import as_lexicon
from jasr.language.ngrams.model import END
from jasr.language.spelling import Speller, without_punctuation

LexiconLike = str | os.PathLike | Mapping[str, Any]
ModelLike = str | os.PathLike | NgramModel


def spellings(words: Iterable[str], topology: Topology) -> dict[str, tuple[str, ...]]:
    """Spells each word in the topology's letters, ignoring case. Words that cannot be spelled are left out."""
    find = functools.cache(Speller(topology.numbers.keys() - {topology.separator}).find)
    # NFC takes some letters apart, such as Bengali's YYA, which a network may have as one token.
    whole = {unicodedata.normalize("NFC", name): name for name in topology.numbers if len(name) == 1}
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
    known = spellings(words, topology)
    marks = "".join(set("'-._") & topology.numbers.keys())
    parts = ([word] if word in known else without_punctuation([word], marks) for word in words)
    return [word for part in parts for word in part]


def _checked(topology: Topology) -> Topology:
    if not isinstance(topology, Topology):
        raise InputError(f"{topology!r:.60} is not a topology. Give a CtcTopology or an HmmTopology.")
    return topology


def _entries(lexicon: LexiconLike | None, words: Iterable[str], topology: Topology) -> Mapping[str, Any]:
    """The lexicon's entries or, with no lexicon, the `spellings` of the words."""
    _checked(topology)
    if lexicon is not None:
        # A mapping may be large, so only the entries in use are checked.
        return lexicon if isinstance(lexicon, Mapping) else as_lexicon(lexicon)
    return {word: [list(letters)] for word, letters in spellings(words, topology).items()}


def units_of(word: str, entries: Mapping[str, Any], topology: Topology) -> list[Unit]:
    units, numbers = [], topology.numbers
    for names, probability in as_lexicon({word: entries[word]})[word]:
        # Lexicons made for CTC decoders end each word with the separator.
        names = names[:-1] if names[1:] and names[-1] == topology.separator else names
        if missing := [name for name in names if name not in numbers]:
            raise InputError(f"{word} has the phone {missing[0]!r}, which is not in {list(numbers)!r:.200}.")
        units.append(Unit(word, tuple(numbers[name] for name in names), math.log(probability)))
    return units


def pronounced(words: Sequence[str], topology: Topology, lexicon: LexiconLike | None) -> list[list[Unit]]:
    """Each word's pronunciations, from the lexicon whatever its case, or else from the word's letters."""
    entries = _entries(lexicon, words, topology)
    find = functools.cache(lambda: Speller(entries))
    names = [word if word in entries else find().find(word) or "" for word in words]
    if unknown := [word for word, name in zip(words, names) if name not in entries]:
        lacking = "the topology's letters cannot spell" if lexicon is None else "the lexicon lacks"
        raise InputError(f"{lacking} {', '.join(unknown[:20])}. Give a lexicon that has every word.")
    return [units_of(name, entries, topology) for name in names]


def _matched(model: NgramModel, names: Collection[str]) -> dict[str, str]:
    """Maps each word of the language model to the one of `names` that matches it, ignoring case."""
    find = Speller(names).find
    words = [word for word in model.vocabulary if word.lower() != "<unk>"]
    if not (matches := {word: name for word in words if (name := find(word))}):
        raise InputError(f"no word of the language model, such as {words[:5]}, has a pronunciation.")
    if missing := [word for word in words if word not in matches]:
        warnings.warn(f"{len(missing)} words with no pronunciation are left out: {missing[:5]}", stacklevel=3)
    return matches


def transcript_graph(
    text: str | Sequence[str],
    topology: Topology,
    lexicon: LexiconLike | None = None,
    *,
    junctions: bool = True,
) -> WordGraph:
    """Builds the graph of one transcript, for forced alignment or as the numerator of a loss.

    The graph allows the words in order, each in any of its pronunciations. Words are matched to the lexicon
    whatever their case and punctuation.

    Args:
        text: The transcript, as a string or a list of words.
        topology: How phones or tokens map to states and to columns of the scores.
        lexicon: A path, a `language.Lexicon`, or a mapping such as `{"the": ["DH AH", "DH IY"]}`. With None, words
            are spelled in the topology's letters.
        junctions: Whether the graph may have junctions. `hmm.banded_viterbi` needs a graph that has none.

    Returns:
        The `WordGraph`.

    Raises:
        InputError: If a word has no pronunciation, or has a phone that the topology lacks.
    """
    words = text.split() if isinstance(text, str) else text
    if lexicon is None:
        words = spelled_transcript(words, _checked(topology))
    else:
        words = Speller(lexicon := _entries(lexicon, words, topology))(words)
    if not words and topology.blank < 0 and topology.silence is None:
        raise InputError("the transcript is empty, and the topology has no silence.")
    units = dict(zip(distinct := [*dict.fromkeys(words)], pronounced(distinct, topology, lexicon)))
    return WordGraph(lambda: transcript_network(words, units, topology.pause), topology, junctions=junctions)


def ngram_graph(
    lm: ModelLike,
    topology: Topology,
    lexicon: LexiconLike | None = None,
    *,
    lm_weight: float = 1.0,
    penalty: float = 0.0,
    order: int | None = None,
    back_off: bool = True,
) -> NgramGraph:
    """Builds a decoding graph that allows any sentence, weighted by an n-gram language model.

    The language model gives a sentence W of |W| words the weight

        lm_weight × (log P(W) - penalty × |W|)

    Words with no pronunciation are left out, with a warning. For the exact search and for losses, a model of order 3
    or more is expanded, up to 2,000,000 histories × words. The beam search has no such limit.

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
        The `NgramGraph`.
    """
    model = lm if isinstance(lm, NgramModel) else read_arpa(lm)
    if order is not None:
        kept = {ngram: weight for ngram, weight in model.probabilities.items() if len(ngram) <= order}
        model = NgramModel(kept, {key: weight for key, weight in model.backoffs.items() if len(key) < order})
    entries = _entries(lexicon, model.vocabulary, topology)
    units = {word: units_of(name, entries, topology) for word, name in _matched(model, entries).items()}
    return NgramGraph(model, topology, units, back_off, lm_weight, penalty)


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
    numbers = {name: number for name, number in topology.numbers.items() if name != topology.silence}
    if lm is None:
        # Tokens are keyed by number, since a token may be named like a sentence mark, such as </s>.
        names = {str(number): name for name, number in numbers.items()}
        model = NgramModel({(word,): 0.0 for word in (*names, END)}, {})
    else:
        names = _matched(model := lm if isinstance(lm, NgramModel) else read_arpa(lm), numbers)
    units = {word: [Unit(name, (numbers[name],))] for word, name in names.items()}
    return WordGraph(lambda: ngram_network(model, units, topology.pause), topology, lm_weight, penalty)
