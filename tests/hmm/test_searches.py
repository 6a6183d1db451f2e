"""The banded and beam searches against the dense one, and all three under JAX's transformations."""

import functools
import itertools
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jasr import InputError, graphs, hmm, lattices
from jasr.graphs import word_graphs
from jasr.graphs.beam import prefix_trees
from jasr.language import estimate_ngram
from jasr.language.ngrams.model import with_unigrams

LEXICON = {"a": ["a"], "ab": ["a b", "b b"], "aab": ["a a b"], "ca": ["c a"], "bcb": ["b c b"]}
TOPOLOGIES = {
    "ctc": graphs.CtcTopology("ab_c", blank=2),
    "ctc with a separator": graphs.CtcTopology("_|abc", separator="|"),
    "hmm": graphs.HmmTopology("sabc", states=2, silence="s", loop_probability=0.3, pause_probability=0.2),
    "hmm with no silence": graphs.HmmTopology("abc", states=3),
    "one frame": graphs.OneFrameTopology("absc", silence="s"),
}
wide_beam = functools.partial(hmm.beam_search, beam=200.0, max_active=1024, lattice_beam=4.0)


def decoder_for(topology, order=3):
    rng = np.random.default_rng(0)
    lm = estimate_ngram([rng.choice(list(LEXICON), rng.integers(1, 5)).tolist() for _ in range(12)], order)
    return graphs.ngram_graph(lm, topology, LEXICON, lm_weight=0.8, penalty=-0.3)


def noise(seed, *shape):
    return np.float32(3 * np.random.default_rng(seed).normal(size=shape))


@pytest.mark.parametrize("name", TOPOLOGIES)
def test_a_wide_beam_finds_the_dense_searchs_words_times_and_score(name):
    decoder, lengths = decoder_for(topology := TOPOLOGIES[name]), np.array([150, 61, 62, 7, 3])
    scores = noise(1, len(lengths), 150, topology.columns)
    padded = np.where(np.arange(150)[:, None] < lengths[:, None, None], scores, np.nan)
    found = jax.jit(jax.vmap(wide_beam, (None, 0, 0)))(decoder.beam_graph, padded, lengths)
    paths = jax.jit(jax.vmap(hmm.viterbi, (None, 0, 0)))(decoder.graph, scores, lengths)
    for one, path in zip(zip(*found), zip(*paths)):
        ours = decoder.read(hmm.PhoneLattice(*one), frame_seconds=1)
        theirs = decoder.read(hmm.Path(*path), frame_seconds=1)
        assert ours.score == pytest.approx(theirs.score, abs=2e-3) and ours[1:] == theirs[1:]


def test_a_lattice_holds_true_sentences_and_only_links_within_its_beam():
    decoder, scores = decoder_for(topology := TOPOLOGIES["ctc with a separator"]), noise(2, 70, 5)
    lattice = decoder.lattice(jax.jit(wide_beam)(decoder.beam_graph, scores), frame_seconds=0.5)
    paths = lattices.best_paths(lattice, 4)
    assert len(paths) == 4 and lattice.times[-1] == 35
    assert (
        len(lattices.pruned(lattice, 3.0).labels)
        < len(lattices.pruned(lattice, 4.0).labels)
        == len(lattice.labels)
    )
    for path in paths:
        forced = graphs.transcript_graph(lattice.words_of(path), topology, LEXICON).best_path(
            scores, frame_seconds=1
        )
        assert lattice.acoustic[path].sum() == pytest.approx(forced.score, abs=2e-3)


@pytest.mark.parametrize("order", [2, 3])
def test_a_lattice_keeps_a_close_competitor_of_every_word(order):
    """All the words have n-grams of their own, so no competitor survives merely by backing off."""
    sentences = [" ".join(words) for words in itertools.product(("ab", "cb"), repeat=3)]
    decoder = graphs.ngram_graph(
        estimate_ngram(sentences * 300, order), graphs.CtcTopology("_|abc", separator="|")
    )
    scores = np.float32(20 * np.eye(5)[[2, 3, 1, 2, 3, 1, 2, 3]])
    scores[::3, 4] = 19.9
    search = jax.jit(functools.partial(hmm.beam_search, max_active=256, lattice_beam=0.5))
    lattice = decoder.lattice(search(decoder.beam_graph, scores), frame_seconds=1)
    assert sorted(" ".join(lattice.words_of(path)) for path in lattices.best_paths(lattice, 20)) == sentences


def test_a_trigram_too_large_to_expand_is_searched_with_a_beam():
    rng = np.random.default_rng(0)
    words = sorted({"".join(rng.choice(list("ABCDEF"), 5)) for _ in range(900)})
    sentences = [list(rng.choice(words, 8)) for _ in range(500)]
    decoder = graphs.ngram_graph(estimate_ngram(sentences, 3), graphs.CtcTopology("_|ABCDEF", separator="|"))
    columns = ["_|ABCDEF".index(token) for token in "_".join("|".join(sentences[7]))]
    best = decoder.best_path(6 * np.eye(8)[columns] + noise(0, len(columns), 8) / 3, frame_seconds=1)
    assert not decoder.is_small and [word.label for word in best.words] == sentences[7]


def test_a_rare_word_piece_is_found_among_far_more_than_can_be_active():
    pieces = [f"p{number}" for number in range(2000)]
    lexicon = {f"w{number}": f"p{number} p{number * 7 % 2000}" for number in range(2000)}
    lm = estimate_ngram([[f"w{number}" for number in range(200)]] * 5, 3, lexicon)
    decoder, said = (
        graphs.ngram_graph(lm, graphs.CtcTopology(["_", *pieces]), lexicon),
        ["w1999", "w0", "w1234"],
    )
    columns = [
        column for word in said for piece in lexicon[word].split() for column in (1 + int(piece[1:]), 0)
    ]
    scores = 14 * np.eye(2001)[columns] + noise(0, len(columns), 2001) / 3
    found = jax.jit(functools.partial(hmm.beam_search, max_active=64))(decoder.beam_graph, scores)
    assert [word.label for word in decoder.read(found, frame_seconds=1).words] == said


def test_what_the_beam_search_cannot_take_is_named(monkeypatch):
    decoder = decoder_for(TOPOLOGIES["hmm"])
    with pytest.raises(ValueError, match="beam_graph"):
        hmm.beam_search(decoder.graph, noise(0, 5, 8))
    with pytest.raises(ValueError, match=r"\[T, 8\].*\(5, 7\)"):
        hmm.beam_search(decoder.beam_graph, noise(0, 5, 7))
    with pytest.raises(ValueError, match="max_active"):
        hmm.beam_search(decoder.beam_graph, noise(0, 5, 8), max_active=0)
    monkeypatch.setattr(word_graphs, "MOST_EXPANDED_ARCS", 0)
    with pytest.raises(InputError, match="no path"):
        decoder.best_path(noise(0, 1, 8), frame_seconds=1)


@pytest.mark.parametrize("spoilt", ["one NaN", "a row of -inf", "no frames"])
def test_scores_that_the_dense_search_refuses_give_the_beam_search_no_path(spoilt):
    decoder, scores = decoder_for(TOPOLOGIES["ctc"]), noise(0, 20, 4)
    search = jax.jit(wide_beam)
    scores[9] = {"one NaN": [0, np.nan, 0, 0], "a row of -inf": -np.inf, "no frames": 0}[spoilt]
    assert decoder.read(search(decoder.beam_graph, scores, 9), frame_seconds=1).words
    with pytest.raises(InputError, match="no path"):
        decoder.read(search(decoder.beam_graph, scores, 20 * (spoilt != "no frames")), frame_seconds=1)


def test_a_partial_path_is_read_with_a_warning():
    decoder = decoder_for(TOPOLOGIES["ctc with a separator"])
    scores = np.where(np.eye(5)[[4, 2, 1, 3, 4]], 0, -np.inf)
    with pytest.warns(UserWarning, match="no path ends a sentence"):
        path = decoder.read(jax.jit(wide_beam)(decoder.beam_graph, scores), frame_seconds=1)
    assert [word.label for word in path.words] == ["ca"]


def test_rescoring_finds_a_lattices_words_in_another_case():
    decoder = decoder_for(TOPOLOGIES["ctc"])
    lattice = decoder.lattice(jax.jit(wide_beam)(decoder.beam_graph, noise(0, 20, 4), 20), frame_seconds=1)
    lower, upper = (estimate_ngram([case("a ab aab ca bcb a ca")], 2) for case in (str.lower, str.upper))
    assert_array_equal(lattices.rescored(lattice, upper).language, lattices.rescored(lattice, lower).language)


@pytest.mark.parametrize("name", ["ctc", "hmm"])
def test_the_searches_give_the_same_paths_in_64_bit_mode(name):
    decoder, (graph, scores) = decoder_for(TOPOLOGIES[name]), long_case(0, 20)
    rows = scores[:30, : TOPOLOGIES[name].columns]
    expected = decoder.best_path(rows, frame_seconds=1).words, hmm.viterbi(graph, scores).states
    with jax.enable_x64():
        found, path = (
            jax.jit(wide_beam)(decoder.beam_graph, rows),
            hmm.banded_viterbi(graph, scores, width=64),
        )
    assert decoder.read(found, frame_seconds=1).words == expected[0]
    assert_array_equal(path.states, expected[1])


def long_case(seed, words=60):
    rng, topology = np.random.default_rng(seed), TOPOLOGIES["hmm"]
    text = rng.choice(list(LEXICON), words).tolist()
    phones = [topology.phones.index(phone) for word in text for phone in LEXICON[word][0].split()]
    columns = np.repeat((2 * np.array(phones)[:, None] + [0, 1]).ravel(), rng.integers(1, 5, 2 * len(phones)))
    graph = graphs.transcript_graph(text, topology, LEXICON, junctions=False).graph
    return graph, np.float32(6 * np.eye(8)[columns]) + noise(seed, len(columns), 8) / 3


@pytest.mark.parametrize("seed", range(2))
def test_a_band_finds_the_dense_searchs_path(seed):
    graph, scores = long_case(seed)
    assert len(graph.emissions) > 6 * 64
    padded = np.pad(scores, ((0, 50), (0, 0)), constant_values=np.nan)
    expected = hmm.viterbi(graph, padded, len(scores))
    for width in (64, 10_000):
        path = jax.jit(functools.partial(hmm.banded_viterbi, width=width))(graph, padded, len(scores))
        assert_allclose(path.score, expected.score, rtol=1e-5)
        assert_array_equal(path[1:], expected[1:])


def test_a_band_that_cannot_reach_the_end_gives_no_path():
    graph, scores = long_case(0)
    path = hmm.banded_viterbi(graph, scores, 40, width=64)
    assert path.score == -np.inf and (path.states == -1).all() and not path.entered.any()
    with pytest.raises(ValueError, match="junctions"):
        hmm.banded_viterbi(decoder_for(TOPOLOGIES["hmm"]).graph, scores)


def compare_on_two_devices():
    decoder, mesh = decoder_for(TOPOLOGIES["hmm"]), jax.make_mesh((2,), ("batch",))
    scores, lengths, by_batch = noise(3, 2, 30, 8), np.array([30, 21]), jax.P("batch")
    for search, graph in (
        (hmm.viterbi, decoder.graph),
        (functools.partial(hmm.banded_viterbi, width=16), long_case(0, 4)[0]),
        (functools.partial(hmm.beam_search, max_active=64), decoder.beam_graph),
    ):
        batched = jax.vmap(search, (None, 0, 0))
        spread = jax.shard_map(batched, mesh=mesh, in_specs=(jax.P(), by_batch, by_batch), out_specs=by_batch)
        inputs = jax.device_put((scores, lengths), jax.NamedSharding(mesh, by_batch))
        for ours, theirs in zip(jax.jit(spread)(graph, *inputs), jax.jit(batched)(graph, scores, lengths)):
            assert_allclose(ours, theirs, rtol=1e-5, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("shapes", ["cpu", "gpu"])
def test_each_search_works_in_shard_map_with_its_checks_on(shapes):
    code = f"import jax; jax.default_backend = lambda: {shapes!r}\n"
    code += "from tests.hmm.test_searches import compare_on_two_devices as run; run()"
    environment, root = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, Path(__file__).parents[2]
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=root, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("name", ["ctc with a separator", "hmm"])
def test_grafted_words_give_the_exact_searchs_results_with_no_new_shape(name, monkeypatch):
    rng, topology = np.random.default_rng(0), TOPOLOGIES[name]
    lm = estimate_ngram([rng.choice(list(LEXICON), 4).tolist() for _ in range(12)], 3)
    lexicon = LEXICON | {"c": ["c", "c c b"], "abc": ["a b c"]}
    before, build, built = graphs.ngram_graph(lm, topology, LEXICON).beam_graph, prefix_trees._build, []
    monkeypatch.setattr(prefix_trees, "_build", lambda lm, *rest: built.append(lm) or build(lm, *rest))
    decoder = graphs.ngram_graph(
        with_unigrams(with_unigrams(lm, {"c": -1.0}), {"abc": -0.5}), topology, lexicon
    )
    assert [*map(np.shape, decoder.beam_graph.trees)] == [*map(np.shape, before.trees)]
    assert all("abc" not in each for each in built)
    scores = noise(3, 120, topology.columns)
    ours = decoder.read(jax.jit(wide_beam)(decoder.beam_graph, scores), frame_seconds=1)
    theirs = decoder.read(hmm.viterbi(decoder.graph, scores), frame_seconds=1)
    assert ours.score == pytest.approx(theirs.score, abs=2e-3) and ours[1:] == theirs[1:]
    assert {"c", "abc"} <= {word.label for word in ours.words}
