"""The HMM of every phone in every context, as the table that the beam search indexes."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jasr.graphs.trees.tree import LEFT, RIGHT, SILENCE_PHONE, Tree
from jasr.hmm.beam.graph import NO_PHONE, POSITION_COUNT, SAME_PHONE, WORD_END, WORD_START, ContextTable
from jasr.ragged import distinct


def _distinct_hmms(
    tied_states: Int[np.ndarray, "cells states"], may_exit: Bool[np.ndarray, "cells states-1"], dummy: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The fields `hmms`, `tied_states` and `may_exit` of a table. A cell with a tied state of -1 gets the dummy."""
    states = tied_states.shape[1]
    last = [dummy] * states + [False] * (states - 1)
    cells = np.where((tied_states < 0).any(1, keepdims=True), last, np.hstack([tied_states, may_exit]))
    examples, hmms = distinct(*(columns := np.vstack([cells, last]).T))
    tied, exits = np.split(columns[:, examples], [states])
    return _small(hmms), _small(tied), _small(exits) > 0 if may_exit.any() else None


def _small(numbers: object) -> np.ndarray:
    return np.array(numbers, np.int32, order="C")


def _classes(tree: Tree, nodes: list[int], key: int) -> tuple[np.ndarray, np.ndarray]:
    """Groups phones that no question at `nodes` tells apart. Returns a phone of each class, and each phone's class."""
    answers = tree.members[[node for node in nodes if tree.keys[node] == key], : len(tree.roots)]
    _, examples, classes = np.unique(
        np.vstack([answers, np.zeros(len(tree.roots), bool)]), True, True, axis=1
    )
    return examples, classes.ravel()


@functools.lru_cache(2)
def tree_contexts(tree: Tree, cross_word: bool) -> ContextTable:
    lefts, rights, sizes, tied = [], [], [], []
    for phone, roots in enumerate(tree.roots.tolist()):
        nodes = [link for link in roots if link >= 0]
        for node in nodes:
            nodes += [link for link in tree.children[node].tolist() if link >= 0]
        unasked = np.zeros(1, int), np.zeros(len(tree.roots), int)
        (befores, left), (afters, right) = (
            _classes(tree, nodes, key) if nodes else unasked for key in (LEFT, RIGHT)
        )
        grid = np.meshgrid(np.arange(POSITION_COUNT), befores, afters, indexing="ij")
        contexts = np.stack([grid[1], grid[2], grid[0]], -1).reshape(-1, 3)
        tied.append(tree.tied_states(np.full(len(contexts), phone), contexts))
        lefts.append(left * len(afters))
        rights.append(right)
        sizes += [len(befores) * len(afters)] * POSITION_COUNT
    cells = np.vstack(tied)
    hmms = _distinct_hmms(cells, np.full(cells[:, 1:].shape, tree.one_frame), tree.size)
    phones, positions = np.divmod(np.arange(len(sizes)), POSITION_COUNT)
    shown = (
        np.where(cross_word | (positions & edge == 0), phones, SILENCE_PHONE)
        for edge in (WORD_END, WORD_START)
    )
    offsets = *shown, lefts, rights, np.cumsum(sizes) - sizes
    # The dummy's column leads to any phone, as a phone's last state does.
    owners = _small(np.append(tree.phones * tree.roots.shape[1] + tree.phone_states, tree.roots.size - 1))
    extras = np.zeros((0, 2), np.int32), None, None if tree.one_frame else owners
    return ContextTable._make([*map(_small, offsets), *hmms, *extras])


class PhoneContext(NamedTuple):
    """N phones, each with what a topology with no tree may ask about the phone before it."""

    phones: Int[np.ndarray, " N"]
    # The start of an utterance counts as a pause.
    after_pause: Bool[np.ndarray, " N"]
    after_word: Bool[np.ndarray, " N"]
    repeats: Bool[np.ndarray, " N"]


Hmms = tuple[Int[np.ndarray, "N states"], Bool[np.ndarray, "N states-1"]]


def left_contexts(
    phone_hmms: Callable[[PhoneContext], Hmms],
    count: int,
    columns: int,
    blank: int = -1,
    pair: Sequence[int] = (),
) -> ContextTable:
    """The table of a topology with no tree, where only the phone before can matter.

    There are `count` phones, the pause included. The better of a `pair` of columns is pooled into one more column.
    """
    pooled = _small(pair).reshape(-1, 2)
    # What comes before a phone is a pause, a word's end, or another phone of its word.
    phones, before, repeats = np.indices((count, 3, 2)).reshape(3, -1)
    dummy = columns + len(pooled)
    context = PhoneContext(phones, before == 0, before == 1, repeats > 0)
    tied_states, may_exit = phone_hmms(context)
    first_phones = np.full(dummy + 1, NO_PHONE)
    is_usual = (phones != SILENCE_PHONE) & (before == 0) & (repeats == 0)
    first_phones[tied_states[is_usual, 0]], first_phones[dummy] = phones[is_usual], SILENCE_PHONE
    if blank >= 0:
        first_phones[blank] = SAME_PHONE
    phones, positions = np.divmod(np.arange(count * POSITION_COUNT), POSITION_COUNT)
    groups = np.where(phones == SILENCE_PHONE, 0, np.where(positions & WORD_END, 1, 2))
    offsets = groups, 0 * groups, [[0, 2, 4]] * count, [[0]] * count, 6 * phones
    return ContextTable._make(
        [
            *map(_small, offsets),
            *_distinct_hmms(tied_states, may_exit, dummy),
            pooled,
            _small(first_phones),
            None,
        ]
    )
