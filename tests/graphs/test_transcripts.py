"""Transcripts compiled in whole arrays, against the graphs that are built arc by arc."""

import numpy as np
import pytest

from jasr import hmm
from jasr.graphs.compiler import transcripts
from jasr.graphs.compiler.compilation import compile_network
from jasr.graphs.compiler.transcripts import TranscriptCompiler
from jasr.graphs.hypothesis import read_path
from jasr.graphs.network import Unit, pronunciations_of, spoken_forms, transcript_network
from jasr.graphs.trees.tree import monophone_tree
from jasr.hmm.graph import incoming_arcs
from jasr.language import Pronunciation
from jasr.ragged import distinct
from tests.decoding.test_exact_search import PHONES, random_tree
from tests.oracles import topology_of


def random_lexicon(rng):
    def form(word):
        return Unit(word, tuple(rng.integers(2, PHONES, rng.integers(1, 4)).tolist()), -rng.random())

    return {word: [form(word) for _ in range(rng.integers(1, 4))] for word in "abcdef"}


def every_path(compiled):
    """Each one's units and tied states, as `read_path` finds them, and its weight."""
    graph, arriving, found = compiled.graph, [], []
    for state, arcs in enumerate(incoming_arcs(graph)):
        paths = [([state], float(graph.initial[state]))] * int(graph.initial[state] > -np.inf)
        paths += [([*path, state], total + weight) for at, weight in arcs for path, total in arriving[at]]
        arriving.append(paths)
        for path, total in paths * int(graph.final[state] > -np.inf):
            read = read_path(compiled, hmm.Path(0.0, np.array(path), np.ones(len(path), bool)))
            units = [(unit.word or "", *unit[1:]) for unit in read.units]
            found.append((units, read.tied_states.tolist(), total + graph.final[state]))
    return sorted(found)


@pytest.mark.parametrize("cross_word", [True, False])
@pytest.mark.parametrize(("states_per_phone", "pause"), [(1, 0.3), (2, 0), (3, 0.6), (3, None)])
def test_a_batch_has_the_same_paths_in_no_more_states(states_per_phone, pause, cross_word, monkeypatch):
    monkeypatch.setattr(transcripts, "_WORDS_AT_ONCE", 20)
    rng = np.random.default_rng([states_per_phone, cross_word, pause is None])
    tree, lexicon = random_tree(rng, states_per_phone), random_lexicon(rng)
    texts = [
        tuple(rng.choice([*lexicon, "unknown"], size).tolist()) for size in (0, 1, 4, 2, 0, 3, 3, 4, 1, 0)
    ]
    batch = TranscriptCompiler(tree, lexicon, pause, cross_word)(texts)
    networks = (transcript_network(words, lexicon, pause) for words in texts)
    singly = [compile_network(each, topology_of(tree, cross_word), junctions=False) for each in networks]
    for ours, expected in zip(batch, singly, strict=True):
        paths, expected_paths = every_path(ours), every_path(expected)
        assert paths and [path[:2] for path in paths] == [path[:2] for path in expected_paths]
        assert [path[2] for path in paths] == pytest.approx([path[2] for path in expected_paths], abs=1e-5)
        assert [field.dtype for field in ours.graph[:6]] == [field.dtype for field in expected.graph[:6]]
    assert sum(graph.node_count for graph in batch) <= sum(graph.node_count for graph in singly)


def test_arcs_go_a_short_way_forwards_in_a_long_transcript():
    rng = np.random.default_rng(0)
    tree, lexicon = random_tree(rng, 3), random_lexicon(rng)
    (compiled,) = TranscriptCompiler(tree, lexicon, 0.5, True)([tuple(rng.choice([*lexicon], 200).tolist())])
    spans = [state - source for state, arcs in enumerate(incoming_arcs(compiled.graph)) for source, _ in arcs]
    assert 0 < min(spans) <= max(spans) < 100 < compiled.node_count / 30


def test_pronunciations_are_interleaved():
    lexicon = {"a": [Unit("a", (2, 3)), Unit("a", (4,))]}
    (compiled,) = TranscriptCompiler(monophone_tree(PHONES, 2), lexicon, 0.5, True)([("a",)])
    assert compiled.graph.emissions.tolist() == [0, 1, 4, 8, 5, 9, 6, 7, 0, 1]


def test_no_transcripts_and_only_empty_ones():
    compiler = TranscriptCompiler(random_tree(np.random.default_rng(0), 1), {}, 0.5, True)
    assert compiler([]) == [] and [graph.graph.sources.shape for graph in compiler([(), ()])] == [(1, 1)] * 2


def test_rows_too_wide_for_one_integer_stay_distinct():
    columns = np.random.default_rng(0).integers(2, size=(4, 100)) * (2**32 - 1)
    assert distinct(*columns)[1].tolist() == np.unique(columns.T, axis=0, return_inverse=True)[1].tolist()


def test_only_the_words_that_are_asked_for_are_numbered():
    lexicon = {"a": (Pronunciation(("y", "x")),), "foreign": (Pronunciation(("z",)),)}
    pronunciations = pronunciations_of(lexicon, ["sil", "garbage", "x", "y"])
    assert list(pronunciations) == ["a", "foreign"] and "foreign" in pronunciations
    assert [spoken_forms(word, pronunciations) for word in "ab"] == [[Unit("a", (3, 2))], [Unit("b", (1,))]]
