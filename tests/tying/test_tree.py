import itertools

import numpy as np

from jasr.tying.growth import ContextStats, grow_tree
from jasr.tying.questions import cluster_phones
from jasr.tying.tree import Contexts

FLOOR = np.full(1, 0.01)
# Phones 2 and 3 sound alike, and so do 4 and 5. Phones 1 and 6 are never seen.
SOUNDS = {0: -30, 2: 10, 3: 11, 4: 20, 5: 21}


def sums(mean, count=100):
    return count * np.array([1, mean, 1 + mean**2])


def grow(**settings):
    """Phone 2 changes after the class {4, 5}, and phone 4 at a word's end. Phone 0 may not change."""
    rows = np.array(list(itertools.product(SOUNDS, [0], SOUNDS, SOUNDS, range(4))))
    phones, states, left, _, position = rows.T
    shifts = 2 * ((phones <= 2) & (left >= 4)) + 1 * ((phones == 4) & (position >= 2))
    stats = ContextStats(
        phones, states, rows[:, 2:], np.array([sums(SOUNDS[p] + s) for p, s in zip(phones, shifts)])
    )
    settings = {"max_states": 50, "min_frames": 10, "min_gain": 1, "word_boundary_questions": True} | settings
    return stats, *grow_tree(stats, (7, 1), FLOOR, **settings)


def leaf(tree, phone, *context):
    ((_, tied),) = tree.partition(phone, 0, Contexts(*(1 << int(value) for value in context)))
    return tied


def test_questions_group_phones_that_sound_alike():
    clusters = cluster_phones(np.array([[sums(mean)] for mean in (0, 10, 1, 11)]), FLOOR)
    assert {tuple(np.flatnonzero(row)) for row in clusters if row.sum() > 1} == {(0, 2), (1, 3), (0, 1, 2, 3)}


def test_planted_context_effects_are_found_and_nothing_else():
    stats, tree, leaves = grow()
    assert tree.phones.tolist() == [0, 1, 2, 3, 4, 5, 6, 2, 4]
    assert leaf(tree, 2, 4, 0, 0) == leaf(tree, 2, 5, 3, 1) != leaf(tree, 2, 3, 0, 0)
    assert leaf(tree, 4, 0, 0, 2) == leaf(tree, 4, 2, 2, 3) != leaf(tree, 4, 0, 0, 1)
    assert leaves.tolist() == [
        leaf(tree, phone, *context) for phone, context in zip(stats.phones, stats.contexts)
    ]


def test_unseen_phones_and_contexts_get_a_state_of_their_own_phone():
    _, tree, _ = grow()
    for phone, left, right in itertools.product(range(7), repeat=3):
        assert tree.phones[leaf(tree, phone, left, right, 0)] == phone


def test_limits_stop_growth_and_the_best_split_goes_first():
    assert grow(max_states=8)[1].phones[7:].tolist() == [2]
    assert grow(word_boundary_questions=False)[1].size == 8
    assert grow(min_frames=1e6)[1].size == grow(min_gain=1e9)[1].size == 7
