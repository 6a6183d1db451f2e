import functools
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jasr import subwords
from jasr.subwords import trellis

UNITS = 3
tree_trellis = jax.jit(subwords.tree_trellis, static_argnames="width")
emcm, nbest = (
    jax.jit(search, static_argnames="count") for search in (subwords.emcm, subwords.nbest_baseforms)
)
baseform_scores, edit_scores = jax.jit(subwords.baseform_scores), jax.jit(trellis.edit_scores)


def random_tokens(seed, states):
    rng = np.random.default_rng(seed)
    lengths, scores = (
        states * 4 + np.array([0, 1, 2]),
        np.float32(3 * rng.normal(size=(3, 4 * states + 3, UNITS * states)) - 50),
    )
    scores[np.arange(scores.shape[1]) >= lengths[:, None]] = np.nan
    return scores, lengths, np.float32(rng.uniform(0.2, 0.8, (UNITS, states)))


def by_enumeration(scores, length, loops, baseform):
    """The best of every way to share the frames among the baseform's states."""
    states = (np.array(baseform)[:, None] * loops.shape[1] + np.arange(loops.shape[1])).ravel()
    stay, best = np.float64(loops).ravel()[states], -np.inf
    for cuts in itertools.combinations(range(1, length), len(states) - 1):
        sizes = np.diff([0, *cuts, length])
        emitted = np.float64(scores)[np.arange(length), states.repeat(sizes)].sum()
        best = max(best, emitted + ((sizes - 1) * np.log(stay) + np.log1p(-stay)).sum())
    return best


@functools.cache
def brute_force(seed, states):
    scores, lengths, loops = random_tokens(seed, states)
    baseforms = [
        baseform for size in (1, 2, 3, 4) for baseform in itertools.product(range(UNITS), repeat=size)
    ]
    return {
        baseform: np.array([by_enumeration(*token, loops, baseform) for token in zip(scores, lengths)])
        for baseform in baseforms
    }


def units(row):
    return tuple(int(unit) for unit in row if unit >= 0)


CASES = [(0, 1), (1, 1), (2, 1), (3, 1), (0, 2), (1, 2)]


@pytest.mark.parametrize(("seed", "states"), CASES)
def test_scores_and_both_searches_against_brute_force(seed, states):
    tokens, table = random_tokens(seed, states), brute_force(seed, states)
    rows = np.array([baseform + (-1,) * (4 - len(baseform)) for baseform in table])
    assert_allclose(baseform_scores(*tokens, rows), list(table.values()), rtol=1e-5)
    best = max(table, key=lambda baseform: table[baseform].sum())
    exact, is_exact = tree_trellis(*tokens, width=81)
    assert is_exact and units(exact.units) == best
    assert_allclose(exact.score, table[best].sum(), rtol=1e-5)
    approximate = emcm(*tokens, count=2)
    assert approximate.score <= exact.score + 1e-3
    assert_allclose(approximate.score, table[units(approximate.units)].sum(), rtol=1e-5)


@pytest.mark.parametrize(("seed", "states"), CASES)
def test_one_tokens_best_baseforms_equal_brute_force(seed, states):
    (scores, lengths, loops), table = random_tokens(seed, states), brute_force(seed, states)
    ranked = nbest(scores[0], lengths[0], loops, count=10)
    assert len({units(row) for row in ranked.units}) == 10
    assert_allclose(
        ranked.score, sorted((per_token[0] for per_token in table.values()), reverse=True)[:10], rtol=1e-5
    )
    assert_allclose(ranked.score, [table[units(row)][0] for row in ranked.units], rtol=1e-5)


@pytest.mark.parametrize("states", [1, 2])
def test_edits_equal_the_edited_baseforms(states):
    table, baseform = brute_force(0, states), (2, 0, 1)
    edits = edit_scores(*random_tokens(0, states), np.array([*baseform, -1]))

    def edited(place, removed, *added):
        return table[baseform[:place] + added + baseform[place + removed :]].sum()

    assert_allclose(
        edits.insertions[:4], [[edited(at, 0, unit) for unit in range(3)] for at in range(4)], rtol=1e-5
    )
    assert_allclose(
        edits.substitutions[:3], [[edited(at, 1, unit) for unit in range(3)] for at in range(3)], rtol=1e-5
    )
    assert_allclose(edits.deletions, [*(edited(at, 1) for at in range(3)), -np.inf], rtol=1e-5)
    assert np.isneginf(edits.insertions[4]).all() and np.isneginf(edits.substitutions[3]).all()


@pytest.mark.slow
def test_the_search_says_when_it_is_out_of_memory_and_never_falls_below_its_start():
    tokens = random_tokens(0, 1)
    best, none = tree_trellis(*tokens, width=81)[0], subwords.Baseform(np.array([-1]), -np.inf)
    assert not tree_trellis(*tokens, start=none, width=2)[1]
    assert tree_trellis(*tokens, width=2)[0].score >= emcm(*tokens).score
    exact, is_exact = tree_trellis(*tokens, start=best._replace(score=best.score + 0.01), width=81)
    assert is_exact and units(exact.units) == units(best.units)


def test_tokens_too_short_for_any_baseform_are_left_out():
    (scores, lengths, loops), table = random_tokens(0, 2), brute_force(0, 2)
    best = max(table, key=lambda baseform: table[baseform][0])
    for search in (
        lambda *tokens: tree_trellis(*tokens, width=81)[0],
        lambda *tokens: emcm(*tokens, count=2),
    ):
        assert units(search(scores, np.array([lengths[0], 1, 0]), loops).units) == best
        nothing = search(scores, np.array([1, 1, 0]), loops)
        assert nothing.score == -np.inf and units(nothing.units) == ()


def test_a_planted_lexicon_is_recovered_for_all_words_at_once():
    rng, lexicon = np.random.default_rng(0), [(3, 1, 4), (0, 5), (2, 0, 3, 1)]
    scores, lengths = np.float32(rng.normal(size=(3, 8, 20, 6))), np.zeros((3, 8), int)
    for word, token in itertools.product(range(3), range(8)):
        spoken = np.repeat(lexicon[word], rng.integers(3, 6, len(lexicon[word])))
        scores[word, token, np.arange(len(spoken)), spoken] += 4
        lengths[word, token] = len(spoken)
    loops = np.full((6, 1), 0.75, np.float32)
    rough = jax.jit(jax.vmap(lambda *tokens: subwords.emcm(*tokens, loops)))(scores, lengths)
    exact, is_exact = jax.jit(
        jax.vmap(
            lambda of_word, sizes, start: subwords.tree_trellis(of_word, sizes, loops, start=start, width=256)
        )
    )(scores, lengths, rough)
    assert is_exact.all() and [*map(units, exact.units)] == [*map(units, rough.units)] == lexicon
