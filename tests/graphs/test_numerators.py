"""Graphs built inside `jit` against those of `transcript_graph`, and stacks of graphs that keep one shape."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jasr import InputError, graphs, hmm
from jasr.graphs.trees.tree import monophone_tree
from tests.decoding.test_exact_search import random_tree

PHONES = ["sil", "a", "b", "c"]
LEXICON = {"ab": ["a b", "a c b"], "b": ["b"], "baa": ["b a a"], "ca": ["c a", "c"]}
WORDS = list(LEXICON)


def with_tree(tree, cross_word):
    names = ("sil", "garbage", "a", "b", "c", *map(str, range(len(tree.roots) - 5)))
    return graphs.TreeTopology(tree, names, np.full(tree.size, 0.6, np.float32), cross_word, 0.3)


TOPOLOGIES = {
    "hmm": graphs.HmmTopology(PHONES, 2, "sil", 0.6, 0.2),
    "no silence": graphs.HmmTopology(PHONES, 1),
    "no inner pauses": graphs.HmmTopology(PHONES, 1, "sil", pause_probability=0.0),
    "one frame": graphs.OneFrameTopology(PHONES, "sil", 0.3),
    "ctc": graphs.CtcTopology("a_bc", blank=1),
    "ctc with a separator": graphs.CtcTopology("_|abc", separator="|"),
    "monophones": with_tree(monophone_tree(5, 2), False),
    "triphones": with_tree(random_tree(np.random.default_rng(0), 2), True),
}


@pytest.mark.parametrize("kind", TOPOLOGIES)
def test_it_has_the_paths_and_times_of_the_transcripts_graph(kind):
    topology, rng, traces = TOPOLOGIES[kind], np.random.default_rng(1), []
    arrays = graphs.lexicon_arrays(WORDS, topology, LEXICON)

    @jax.jit
    def align(arrays, ids, count, scores):
        traces.append(built := graphs.numerator(ids, arrays, count))
        path = hmm.viterbi(built.graph, scores, 27)
        return hmm.forward(built.graph, scores, 27), path.score, built.boundaries(path)

    for ids, count in (
        ([0, 1, 1, 2], 4),
        ([2, 0, 3, -7], 3),
        ([3, 99, 0, 0], 1),
        ([1, 1, 1, 1], int(kind == "no silence")),
    ):
        scores = np.float32(2 * rng.normal(size=(30, topology.columns)))
        total, best, bounds = jax.device_get(align(arrays, np.array(ids), count, scores))
        expected = graphs.transcript_graph([WORDS[at] for at in ids[:count]], topology, LEXICON)
        timed = expected.best_path(scores[:27], frame_seconds=1)
        assert_allclose(
            [total, best], [hmm.forward(expected.graph, scores[:27]), timed.score], rtol=1e-5, atol=1e-4
        )
        assert bounds.words.tolist() == [[*span[1:3]] for span in timed.words] + [[-1, -1]] * (4 - count)
        names, spoken = getattr(topology, "tokens", None) or topology.phones, bounds.phone_ids >= 0
        found = [
            (names[phone], *span) for phone, span in zip(bounds.phone_ids[spoken], bounds.phones.tolist())
        ]
        assert found == [span[:3] for span in timed.phones] and {*bounds.phone_words[spoken]} == {
            *range(count)
        }
    assert len(traces) == 1


def test_a_bad_transcript_is_refused_or_gives_nan():
    arrays, scores = graphs.lexicon_arrays(["AB", "c"], TOPOLOGIES["ctc"]), np.zeros((20, 4), np.float32)
    total = jax.jit(lambda ids: hmm.forward(graphs.numerator(ids, arrays, states=9).graph, scores))
    assert np.isfinite(total(np.array([0, 1])))
    for ids in ([0, 2], [-1, 0], [0, 0, 0]):
        assert np.isnan(total(np.array(ids)))
        with pytest.raises(ValueError, match="must hold"):
            graphs.numerator(ids, arrays, states=9)
    with pytest.raises(InputError, match="cannot spell dog"):
        graphs.lexicon_arrays(["dog"], TOPOLOGIES["ctc"])


def test_states_and_fan_in_fix_the_shape_of_a_stack_and_keep_its_paths():
    topology, shapes = TOPOLOGIES["one frame"], set()
    scores = np.float32(np.random.default_rng(0).normal(size=(30, topology.columns)))
    for count in range(1, 6):
        graph = graphs.transcript_graph("ab ca " * count, topology, LEXICON).graph
        stacked = hmm.stack_graphs([graph], states=128, fan_in=16)
        shapes.add(tuple(map(np.shape, jax.tree.leaves(stacked))))
    assert len(shapes) == 1 and graph.junctions and hmm.stack_graphs([graph], fan_in=2).junctions
    flat = jax.tree.map(lambda field: field[0], stacked)
    assert_allclose(hmm.forward(flat, scores), hmm.forward(graph, scores), rtol=1e-5)
    assert hmm.viterbi(flat, scores).states.tolist() == hmm.viterbi(graph, scores).states.tolist()
