import functools
import itertools

import numpy as np

from jasr.graphs.trees import growth
from jasr.graphs.trees.growth import ContextStats, grow_tree
from jasr.graphs.trees.questions import phone_questions
from jasr.graphs.trees.tree import Contexts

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
    clusters = phone_questions(np.array([[sums(mean)] for mean in (0, 10, 1, 11)]), FLOOR)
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


def plain_likelihood(sums, floor):
    means, squares = np.split(sums[..., 1:] / sums[..., :1], 2, -1)
    floored = np.maximum(squares - means**2, floor)
    return -0.5 * (sums[..., :1] * (np.log(floored) + (squares - means**2) / floored)).sum()


def random_sums(rng, *shape):
    counts, means = rng.integers(1, 30, (*shape, 1)), rng.normal(size=(*shape, 2))
    return counts * np.concatenate([np.ones((*shape, 1)), means, means**2 + rng.random((*shape, 2))], -1)


def plain_clusters(sums, floor):
    """Tries every pair afresh at each merge."""
    sums = sums + sums.sum(0) / sums.sum(0)[:, :1]
    sums, live = sums / sums[..., :1], [(phone,) for phone in range(len(sums))]
    likelihood = functools.cache(lambda phones: plain_likelihood(sums[list(phones)].sum(0), floor))
    yield from live
    while live[1:]:
        losses = {
            (a, b): likelihood(a) + likelihood(b) - likelihood(a + b)
            for a, b in itertools.combinations(live, 2)
        }
        pair = min(losses, key=losses.get)
        live = [phones for phones in live if phones not in pair] + [tuple(sorted(sum(pair, ())))]
        yield live[-1]


def test_questions_equal_those_of_plain_clustering():
    sums, floor = random_sums(np.random.default_rng(0), 14, 2), np.array([0.3, 0.7])
    expected = {phones for view in (sums, sums[:, :1], sums[:, 1:]) for phones in plain_clusters(view, floor)}
    assert sorted(tuple(np.flatnonzero(row)) for row in phone_questions(sums, floor)) == sorted(expected)


def test_growth_equals_trying_every_question_on_every_leaf(monkeypatch):
    monkeypatch.setattr(growth, "_ROWS_AT_ONCE", 16)
    rng, floor = np.random.default_rng(1), np.array([0.3, 0.7])
    phones, contexts = rng.integers(6, size=200), rng.integers((6, 6, 4), size=(200, 3))
    sums = random_sums(rng, 200)
    classes = phone_questions(np.array([[sums[phones == phone].sum(0)] for phone in range(6)]), floor)
    answers = [members[contexts[:, key]] for key in (0, 1) for members in classes]
    answers += [np.isin(contexts[:, 2], places) for places in ([1, 3], [2, 3], 0, 1, 2, 3)]

    def gain(rows, yes):
        parts = [sums[part].sum(0) for part in (rows & yes, rows & ~yes, rows)]
        if phones[rows][0] == 0 or min(parts[0][0], parts[1][0]) < 60:
            return 0
        return np.dot([plain_likelihood(part, floor) for part in parts], [1, 1, -1])

    expected = phones.copy()
    for new in range(6, 16):
        splits = [(expected == old, yes) for old in range(new) for yes in answers]
        expected[np.logical_and(*max(splits, key=lambda split: gain(*split)))] = new
    limits = {"max_states": 16, "min_frames": 60, "min_gain": 0, "word_boundary_questions": True}
    _, leaves = grow_tree(ContextStats(phones, 0 * phones, contexts, sums), (6, 1), floor, **limits)
    assert ((leaves[:, None] == leaves) == (expected[:, None] == expected)).all()


def test_phones_are_not_clustered_where_nothing_can_be_split(monkeypatch):
    monkeypatch.setattr(growth, "phone_questions", None)
    for stats, tree, leaves in (grow(max_states=7), grow(min_frames=1e6)):
        assert tree.size == 7 and leaves.tolist() == stats.phones.tolist()
