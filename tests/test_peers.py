"""Each peer's adapter does the same work as jasr."""

import importlib
import pickle
import sys

import jax
import numpy as np
import pytest
from jasr.third_party import dynamax_peer, hmmlearn_peer, kaldi_peer

from jasr import gmm, hmm
from jasr.features import CepstralOptions, mfcc
from tests.oracles import random_gmm, sample_gmm


def ragged_gmm():
    """Four states of 3, 2, 1 and 2 live components, which are not always the first."""
    model = random_gmm(0, states=4, components=3)
    weights = model.weights * np.float32([[1, 1, 1], [0, 1, 1], [0, 1, 0], [1, 0, 1]])
    return model._replace(weights=weights / weights.sum(1, keepdims=True))


def e_step_case():
    model, rng = ragged_gmm(), np.random.default_rng(1)
    transitions = rng.uniform(0.2, 1, (4, 4)) * (1 - np.eye(4, k=1))
    features = sample_gmm(model, 60, 2)[0].reshape(3, 20, -1)
    return model, transitions / transitions.sum(1, keepdims=True), rng.dirichlet(np.ones(4)), features


@jax.jit
def jasr_e_step(model, graph, features):
    def one(frames):
        posteriors = hmm.forward_backward(graph, gmm.score(model, frames))
        return posteriors.total, gmm.accumulate(model, frames, posteriors.occupancy).counts

    return jax.tree.map(lambda leaf: leaf.sum(0), jax.vmap(one)(features))


def check_e_step(peer, model, transitions, start, features):
    arcs = [(a, b, np.log(transitions[a, b])) for a, b in zip(*np.nonzero(transitions))]
    graph = hmm.graph_from_arcs(range(4), arcs, np.log(start), np.zeros(4))
    expected_total, expected_counts = jasr_e_step(model, graph, features)
    run = peer.e_step(model, transitions, start, features)
    for total, counts in (run(), run()):
        assert isinstance(total, float) and isinstance(counts, np.ndarray)
        np.testing.assert_allclose(total, expected_total, rtol=1e-5)
        np.testing.assert_allclose(counts, expected_counts, atol=1e-3)


@pytest.mark.parametrize("name", ["hmmlearn", "dynamax"])
def test_e_step(name):
    pytest.importorskip(name)
    check_e_step(importlib.import_module(f"third_party.{name}_peer"), *e_step_case())


def test_hmmlearn_survives_a_frame_that_underflows_its_scaled_recursions():
    pytest.importorskip("hmmlearn")
    *parameters, features = e_step_case()
    features[1, 7] = 40
    check_e_step(hmmlearn_peer, *parameters, features)


def test_kaldi_scores():
    pytest.importorskip("kaldi_hmm_gmm")
    model = ragged_gmm()
    features, _ = sample_gmm(model, 300, 3)
    expected = jax.jit(gmm.score)(model, features)
    np.testing.assert_allclose(kaldi_peer.scores(model, features)(), expected, atol=1e-3)


@pytest.mark.parametrize(
    "options", [CepstralOptions(), CepstralOptions(8000, 20.0, 12.5, 0.9, 20, 100.0, -200.0, 10, 0.0, False)]
)
def test_kaldi_mfcc(options):
    pytest.importorskip("kaldi_native_fbank")
    samples = np.random.default_rng(4).normal(100, 1000, 2000).astype(np.float32)
    cepstra, empty = kaldi_peer.mfcc([samples, samples[:50]], options)()
    np.testing.assert_allclose(cepstra, jax.jit(mfcc, static_argnums=1)(samples, options), atol=2e-3)
    assert empty.shape == (0, options.cepstra)


def chain(seed):
    """Six states with loops and skips, two ways in and two ways out, and weights heavy enough to matter."""
    rng = np.random.default_rng(seed)
    arcs = [(a, b, -rng.uniform(0, 6)) for a in range(6) for b in range(a, min(a + 3, 6))]
    initial, final = np.full((2, 6), -np.inf)
    initial[:2], final[-2:] = -rng.uniform(0, 6, (2, 2))
    return hmm.graph_from_arcs([2, 0, 3, 1, 0, 2], arcs, initial, final)


def test_kaldi_align():
    pytest.importorskip("kaldi_hmm_gmm")
    try:
        kaldi_peer.check_kaldifst()
    except ImportError as error:
        pytest.skip(str(error))
    model = ragged_gmm()
    model = model._replace(means=model.means / 3)
    graphs = [chain(seed) for seed in range(6)]
    features = [sample_gmm(model, 25, seed)[0] for seed in range(6)]
    # One frame cannot cross a chain.
    arguments = model, [graphs[0], *graphs], [features[0][:1], *features]
    function, arguments = pickle.loads(pickle.dumps((kaldi_peer.align, arguments)))
    run = function(*arguments)
    best = jax.jit(lambda graph, frames: hmm.viterbi(graph, gmm.score(model, frames)).states)
    for failed, *paths in (run(), run()):
        assert failed is None
        for path, graph, frames in zip(paths, graphs, features, strict=True):
            np.testing.assert_array_equal(path, graph.emissions[best(graph, frames)])


def test_a_missing_peer_is_an_import_error(monkeypatch):
    for name in ("hmmlearn.hmm", "dynamax.hidden_markov_model.models", "kaldi_hmm_gmm"):
        monkeypatch.setitem(sys.modules, name, None)
    model, *_, features = case = e_step_case()
    for peer in (hmmlearn_peer, dynamax_peer):
        with pytest.raises(ImportError):
            peer.e_step(*case)
    with pytest.raises(ImportError):
        kaldi_peer.scores(model, features[0])


def test_an_incompatible_kaldifst_is_an_import_error(monkeypatch):
    monkeypatch.setattr(kaldi_peer.metadata, "version", lambda name: "1.8.0")
    with pytest.raises(ImportError, match="kaldifst==1.7.17"):
        kaldi_peer.check_kaldifst()
