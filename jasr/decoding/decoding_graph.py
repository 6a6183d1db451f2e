"""The graph for decoding words or phones under a model's language model."""

import dataclasses
from typing import Any

import numpy as np

from jasr import limits
from jasr.data import FeatureSet
from jasr.errors import InputError
from jasr.graphs.compiler.compilation import SearchGraph, compile_network
from jasr.graphs.network import Unit, bigram_network, pronunciations_of
from jasr.graphs.storage import cached_by_equality, cached_graph
from jasr.graphs.trees.topology import TreeTopology
from jasr.graphs.trees.tree import Tree
from jasr.language.ngrams.fitting import refuse_large_vocabulary
from jasr.language.ngrams.model import NgramModel, checksum_of
from jasr.models import Model

# About one pause in three words of three phones.
_PAUSE_AFTER_PHONE = 0.1


@cached_by_equality(3)
def _compiled(
    tree: Tree, phones: tuple[str, ...], cross_word: bool, lm: NgramModel, *words: Any
) -> SearchGraph:
    """`words` are the lexicon and the probability of a pause. Without them, the graph is a loop of phones."""

    def build() -> SearchGraph:
        if words:
            refuse_large_vocabulary(lm, words[0])
            network = bigram_network(lm, pronunciations_of(words[0], phones), words[1])
        else:
            loop = {phone: [Unit(phone, (index,))] for index, phone in enumerate(phones)}
            network = bigram_network(lm, loop, _PAUSE_AFTER_PHONE, back_off=False)
            network.bare_phones = True
        # The transitions are added later, so that one graph serves while they are trained.
        return compile_network(network, TreeTopology(tree, phones, np.zeros(0), cross_word), junctions=True)

    arrays = [array.tobytes() for array in (tree.roots, tree.keys, tree.members, tree.children)]
    key = repr((phones, arrays, tree.one_frame, cross_word, checksum_of(lm), words)).encode()
    return dataclasses.replace(cached_graph(key, build), starts_phone=tree.starts_phone)


def search_graph(model: Model, unit: str) -> SearchGraph:
    """The graph of phones for the unit "phone", else of words."""
    if unit == "phone":
        return _compiled(model.tree, model.phones, True, model.phone_lm)
    return _compiled(
        model.tree, model.phones, model.cross_word, model.word_lm, model.lexicon, model.pause_probability
    )


def refuse_large_search(model: Model, speech: FeatureSet, states: int) -> None:
    if speech and (lengths := model.score_lengths(speech)).max() * states > limits.CELLS:
        longest = int(lengths.argmax())
        size = f"{speech.utterances[longest].id} has {lengths[longest]:,} frames × {states:,} states"
        remedy = "Cut it into segments, or use a smaller vocabulary"
        raise InputError(f"{size}, over the limit of {limits.CELLS:,}. {remedy}.")
