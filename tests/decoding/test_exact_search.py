"""Compiled graphs against enumeration of words, pronunciations, pauses and durations."""

import itertools
import math

import jax
import numpy as np
import pytest
from scipy.special import logsumexp

from jasr import hmm
from jasr.decoding.exact import search_shared, search_stacked
from jasr.decoding.nbest import trellises_of
from jasr.graphs.compiler import word_parts as pieces
from jasr.graphs.compiler.compilation import compile_network
from jasr.graphs.hypothesis import read_path
from jasr.graphs.nbest import NBestSearch
from jasr.graphs.network import PAUSE, Unit, bigram_network, transcript_network
from jasr.graphs.trees.tree import Tree
from jasr.language.ngrams.model import NgramModel
from jasr.models.scoring import Scores
from tests.oracles import topology_of

PHONES, PAUSE_PROBABILITY, LM_WEIGHT, PENALTY = 5, 0.3, 1.7, -0.4
WORDS = {
    "a": [Unit("a", (2,))],
    "b": [Unit("b", (3, 2)), Unit("b", (4,), -0.5)],
    "c": [Unit("c", (2, 3, 4))],
    "d": [Unit("d", (3, 2)), Unit("d", (2, 3, 3, 4), -0.1), Unit("d", (4, 3, 4))],
}


def random_tree(rng, states_per_phone, splits=40):
    roots = PHONES * states_per_phone
    links = [~leaf for leaf in range(roots)]
    for node in range(splits):
        link = rng.choice([at for at, target in enumerate(links) if target < 0 and at >= states_per_phone])
        links += [links[link], ~(roots + node)]
        links[link] = node
    members = rng.random((splits, PHONES)) < 0.5
    return Tree(
        np.reshape(links[:roots], (PHONES, -1)),
        rng.integers(3, size=splits),
        members,
        np.reshape(links[roots:], (-1, 2)),
    )


def random_bigram(rng):
    """Not normalised: some bigrams fall under their backed-off estimates, and d has none."""
    probabilities = {(word,): -rng.uniform(0.5, 2) for word in [*WORDS, "</s>"]}
    for history, word in itertools.product(["<s>", "a", "b", "c"], [*WORDS, "</s>"]):
        if rng.random() < 0.4:
            probabilities[history, word] = -rng.uniform(0, 1) * rng.choice([1, 6])
    return NgramModel(probabilities, {(word,): -rng.uniform(0, 1) for word in ["<s>", *WORDS]})


def tied_states(tree, units, cross_word):
    phones = [0, *(phone for unit in units for phone in unit.phones), 0]
    places = [(at == 0, at == len(unit.phones) - 1) for unit in units for at in range(len(unit.phones))]
    for left, phone, right, (first, last) in zip(phones, phones[1:], phones[2:], places):
        context = [left * (cross_word or not first), right * (cross_word or not last), first + 2 * last]
        for link in tree.roots[phone]:
            while link >= 0:
                link = tree.children[link, int(tree.members[link, context[tree.keys[link]]])]
            yield ~link


def duration_scores(states, scores, loops):
    frames = len(scores)
    for cuts in itertools.combinations(range(1, frames), len(states) - 1):
        durations = np.diff([0, *cuts, frames])
        transitions = (durations - 1) @ np.log(loops[states]) + np.log1p(-loops[states]).sum()
        yield transitions + scores[np.arange(frames), np.repeat(states, durations)].sum()


def unit_sequences(phones_left, after_pause=False):
    yield ()
    for unit in [unit for units in WORDS.values() for unit in units] + [PAUSE] * (not after_pause):
        if len(unit.phones) <= phones_left:
            yield from (
                (unit, *rest) for rest in unit_sequences(phones_left - len(unit.phones), unit is PAUSE)
            )


def pronunciation_and_pause_weight(units, last_is_free):
    weight = sum(unit.log_probability for unit in units)
    last_word = max((at for at, unit in enumerate(units) if unit.word), default=None)
    for at, (unit, following) in enumerate(zip(units, [*units[1:], None])):
        if unit.word and not (last_is_free and at == last_word):
            weight += math.log(PAUSE_PROBABILITY if following is PAUSE else 1 - PAUSE_PROBABILITY)
    return weight


def case(seed, states_per_phone, frames):
    rng = np.random.default_rng(seed)
    tree = random_tree(rng, states_per_phone)
    scores = (3 * rng.normal(size=(6, frames, tree.size))).astype(np.float32)
    return rng, tree, np.float32(rng.uniform(0.2, 0.7, tree.size)), scores


@pytest.mark.parametrize(
    ("seed", "states_per_phone", "cross_word"), [(0, 1, True), (1, 2, True), (2, 3, True), (3, 2, False)]
)
def test_decoding_and_nbest_lists_equal_enumeration(seed, states_per_phone, cross_word, monkeypatch):
    monkeypatch.setattr(pieces, "_WIDE_LINK", 3)
    frames = 4 * states_per_phone + 1
    rng, tree, loops, scores = case(seed, states_per_phone, frames)
    lm = random_bigram(rng)
    network = bigram_network(lm, WORDS, PAUSE_PROBABILITY)
    compiled = compile_network(network, topology_of(tree, cross_word), junctions=True)
    graph = compiled.weighted(loops, LM_WEIGHT, PENALTY)
    assert graph.junctions and pieces.SHARED in compiled.unit_of_state
    candidates = {}
    for units in filter(None, unit_sequences(frames // states_per_phone)):
        words = [unit.word for unit in units if unit.word]
        language = lm.sentence_log_probability(words) + pronunciation_and_pause_weight(units, False)
        candidates[units] = (
            list(tied_states(tree, units, cross_word)),
            LM_WEIGHT * (language - PENALTY * len(words)),
        )
    (paths,) = search_shared([graph], Scores(scores))
    for matrix, path in zip(scores, paths):
        best = {
            units: weight + max(duration_scores(states, matrix, loops))
            for units, (states, weight) in candidates.items()
        }
        hypothesis = read_path(compiled, path)
        assert hypothesis.score == pytest.approx(max(best.values()), abs=1e-4)
        assert hypothesis.score == pytest.approx(best[hypothesis.units], abs=1e-4)
        assert hypothesis.tied_states[hypothesis.entered].tolist() == candidates[hypothesis.units][0]

        strings = {}
        for units, score in sorted(best.items(), key=lambda item: -item[1]):
            strings.setdefault(tuple(unit.word for unit in units if unit.word), score)
        for count in (7, 1000):
            listed = NBestSearch(compiled, graph)(*trellises_of(graph, Scores([matrix]).batch([0]))[0], count)
            assert [entry.score for entry in listed] == pytest.approx(
                list(strings.values())[:count], abs=1e-3
            )
            assert len({entry.words for entry in listed}) == len(listed)
            for entry in listed:
                assert [entry.score] * 2 == pytest.approx([strings[entry.words], best[entry.units]], abs=1e-3)


@pytest.mark.parametrize(("seed", "words"), [(0, "bab"), (1, "cb"), (2, "a"), (3, "")])
def test_a_transcript_graph_holds_each_path_once(seed, words):
    _, tree, loops, scores = case(seed, 2, 11)
    network = transcript_network(list(words), WORDS, PAUSE_PROBABILITY)
    graph = compile_network(network, topology_of(tree, True), junctions=False).weighted(loops)
    totals = [
        pronunciation_and_pause_weight(units, True) + score
        for units in filter(None, unit_sequences(5))
        if "".join(unit.word or "" for unit in units) == words
        for score in duration_scores(list(tied_states(tree, units, True)), scores[0], loops)
    ]
    assert float(jax.jit(hmm.forward)(graph, scores[0])) == pytest.approx(logsumexp(totals), abs=1e-4)
    (path,) = search_stacked([graph], Scores(scores[:1]))
    assert path.score == pytest.approx(max(totals), abs=1e-4)
