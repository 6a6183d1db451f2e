"""The HMM of every phone in every context, as the table that the beam search indexes."""

import functools

import numpy as np
from jaxtyping import Bool, Int

from jasr.graphs.topologies import PhoneContext, Topology
from jasr.hmm.beam.graph import POSITION_COUNT, WORD_END, WORD_START, ContextTable
from jasr.tying.tree import LEFT, RIGHT, SILENCE_PHONE, Tree


def _distinct_hmms(
    tied_states: Int[np.ndarray, "cells states"], may_skip: Bool[np.ndarray, " cells"], dummy: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The fields `hmms`, `tied_states` and `may_skip` of a table. A cell with a tied state of -1 gets the dummy."""
    last = [*[dummy] * tied_states.shape[1], False]
    cells = np.where((tied_states < 0).any(1, keepdims=True), last, np.column_stack([tied_states, may_skip]))
    distinct, hmms = np.unique(np.vstack([cells, last]), axis=0, return_inverse=True)
    return _small(hmms.ravel()), _small(distinct[:, :-1].T), distinct[:, -1] > 0 if may_skip.any() else None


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
    hmms = _distinct_hmms(cells := np.vstack(tied), np.full(len(cells), tree.one_frame), tree.size)
    phones, positions = np.divmod(np.arange(len(sizes)), POSITION_COUNT)
    shown = (
        np.where(cross_word | (positions & edge == 0), phones, SILENCE_PHONE)
        for edge in (WORD_END, WORD_START)
    )
    offsets = *shown, lefts, rights, 0, np.cumsum(sizes) - sizes
    return ContextTable._make([*map(_small, offsets), *hmms, np.zeros((0, 2), np.int32)])


def topology_contexts(topology: Topology) -> ContextTable:
    """The table of a topology with no tree, where a neighbour matters only if it is a pause or the same phone.

    A sound's first cell is for a phone before it, and a pause after it.
    """
    count, pooled = len(topology.names) + 1, _small(topology.pooled).reshape(-1, 2)
    phones, positions, after_pause, before_phone, repeats = np.indices(
        (count, POSITION_COUNT, 2, 2, 2)
    ).reshape(5, -1)
    context = PhoneContext(phones, positions & WORD_END > 0, after_pause > 0, before_phone > 0, repeats > 0)
    hmms = _distinct_hmms(*topology.phone_hmms(context), topology.columns + len(pooled))
    is_pause = np.arange(count * POSITION_COUNT) // POSITION_COUNT == SILENCE_PHONE
    offsets = is_pause, ~is_pause, [[0, 4]] * count, [[0, 2]] * count, 1, 8 * np.arange(len(is_pause))
    return ContextTable._make([*map(_small, offsets), *hmms, pooled])
