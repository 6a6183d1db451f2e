"""Decoding graphs with junctions and shared states, against plain ones, by a recursion in float64."""

import numpy as np
import pytest

from jasr.graphs.compiler import compilation
from jasr.graphs.compiler.compilation import compile_network
from jasr.graphs.compiler.junctions import reverse
from jasr.graphs.network import Unit, bigram_network
from jasr.graphs.trees.tree import monophone_tree
from jasr.language import estimate_bigram
from tests.decoding.test_exact_search import PHONES, random_tree
from tests.oracles import topology_of


def total(graph, scores, add):
    values = graph.initial + scores[0, graph.emissions]
    for row in scores[1:]:
        nodes = values
        for sources, weights in graph.junctions:
            nodes = np.append(nodes, add.reduce(nodes[sources] + weights))
        values = (
            add(values + graph.loops, add.reduce(nodes[graph.sources] + graph.weights)) + row[graph.emissions]
        )
    return add.reduce(values + graph.final)


@pytest.mark.parametrize(("seed", "cross_word"), [(0, True), (1, True), (2, False)])
def test_sharing_keeps_the_best_path_and_the_sum_in_fewer_nodes(seed, cross_word, monkeypatch):
    rng = np.random.default_rng(seed)
    tree, words = random_tree(rng, 2), [f"w{number}" for number in range(40)]
    spellings = (tuple(rng.integers(2, PHONES, rng.integers(1, 6)).tolist()) for _ in words)
    lexicon = {word: [Unit(word, phones, -rng.random())] for word, phones in zip(words, spellings)}
    network = bigram_network(estimate_bigram(rng.choice(words[:25], (15, 3)).tolist(), words), lexicon, 0.3)

    def compiled(junctions):
        return compile_network(network, topology_of(tree, cross_word), junctions=junctions)

    shared, plain = compiled(True), compiled(False)
    monkeypatch.setattr(compilation, "_with_states_shared", lambda graph, _: graph)
    assert shared.node_count < 0.95 * compiled(True).node_count
    loops, scores = np.float32(rng.uniform(0.2, 0.7, tree.size)), 3 * rng.normal(size=(25, tree.size))
    graph, expected = (each.weighted(loops, 1.7, -0.4) for each in (shared, plain))
    for add in (np.maximum, np.logaddexp):
        totals = total(graph, scores, add), total(reverse(graph), scores[::-1], add)
        assert totals == pytest.approx([total(expected, scores, add)] * 2, abs=1e-4)


def test_contexts_that_the_tree_ignores_cost_nothing():
    lexicon = {str(phone): [Unit(str(phone), (phone,))] for phone in range(2, 1000)}
    network, tree = (
        bigram_network(estimate_bigram([], lexicon), lexicon, 0.5),
        monophone_tree(1000, 1),
    )
    across, within = (
        compile_network(network, topology_of(tree, flag), junctions=True) for flag in (True, False)
    )
    assert across.node_count == within.node_count < 2000
