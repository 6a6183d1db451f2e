"""Single steps, against libraries that do the same."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

import jasr
from jasr import gmm as mixtures
from jasr import hmm
from jasr.alignment import Aligner
from jasr.benchmarks.commands import trained
from jasr.benchmarks.measurement import Bench, Row, matmul, measure, measure_shares
from jasr.data import FeatureSet
from jasr.features import CepstralOptions
from jasr.frontend import Analysis, read_cepstra
from jasr.models import Model
from jasr.runs.corpus_list import read_selected
from jasr.runtime import chunks, core_count, parallel_map
from jasr.third_party import dynamax_peer, hmmlearn_peer, kaldi_peer

_DIM = 39


def _random_gmm(states: int, rng: np.random.Generator) -> mixtures.Gmm:
    """Makes a GMM whose states overlap, so that a peer that scales probabilities does not underflow."""
    weights, shape = rng.dirichlet(np.full(8, 5.0), states), (states, 8, _DIM)
    fields = weights, 0.3 * rng.normal(size=shape), rng.uniform(0.8, 1.25, shape)
    return mixtures.Gmm(*(field.astype(np.float32) for field in fields))


def _shares(items: Any) -> list[Any]:
    """Splits the work into a share for each core, so that a single-threaded peer can use them all."""
    return chunks(items, -(-len(items) // core_count()))


def _our_e_step(
    gmm: mixtures.Gmm, transitions: np.ndarray, start: np.ndarray, features: Float[np.ndarray, "B T D"]
) -> Callable:
    arcs = [(a, b, np.log(transitions[a, b])) for a, b in zip(*np.nonzero(transitions))]
    initial = np.where(start > 0, 0, -np.inf)
    graph = hmm.graph_from_arcs(np.arange(len(start)), arcs, initial, np.zeros(len(start)))

    @jax.jit
    def step(gmm: mixtures.Gmm, graph: hmm.Graph, features: jax.Array) -> tuple:
        scores = jax.lax.map(functools.partial(mixtures.score, gmm), features)
        posteriors = jax.vmap(hmm.forward_backward, (None, 0))(graph, scores)
        stats = jax.lax.map(lambda pair: mixtures.accumulate(gmm, *pair), (features, posteriors.occupancy))
        return jax.tree.map(lambda each: each.sum(0), (posteriors._replace(occupancy=None), stats))

    shares = jax.device_put([(gmm, graph, share) for share in _shares(features)])

    def run() -> tuple:
        answers = parallel_map(lambda share: jax.device_get(step(*share)), shares)
        posteriors, stats = jax.tree.map(lambda *parts: sum(parts), *answers)
        return posteriors.total, stats.counts

    return run


def e_step(bench: Bench) -> Iterator[Row]:
    rng, states = np.random.default_rng(0), 128
    gmm = _random_gmm(states, rng)
    transitions = 0.6 * np.eye(states) + 0.4 * np.eye(states, k=1)
    transitions[-1, -1] = 1
    path = np.minimum(np.cumsum(rng.random((32, 300)) < 0.4, 1), states - 1)
    features = gmm.means[path, rng.integers(8, size=path.shape)] + rng.normal(size=(*path.shape, _DIM))
    work = gmm, transitions, np.eye(states)[0], features.astype(np.float32)
    ours, (total, counts) = measure(_our_e_step, *work)
    for name, adapter in (("hmmlearn", hmmlearn_peer), ("dynamax", dynamax_peer)):
        peer, (peer_total, peer_counts) = measure(adapter.e_step, *work)
        gap = max(abs(total / peer_total - 1), np.abs(counts - peer_counts).sum() / counts.sum())
        check = f"totals and counts within {gap:.0e}"
        yield Row("E-step, 32 × 300 frames", ours, name, peer, check, gap < 1e-3)


def _our_fit(
    gmm: mixtures.Gmm,
    transitions: np.ndarray,
    start: np.ndarray,
    features: Float[np.ndarray, "B T D"],
    iterations: int,
) -> Callable:
    arcs = [(a, b, np.log(transitions[a, b])) for a, b in zip(*np.nonzero(transitions))]
    graph = hmm.graph_from_arcs(np.arange(len(start)), arcs, np.log(start), np.zeros(len(start)))
    run = jax.jit(functools.partial(mixtures.fit, iterations=iterations))
    arguments = jax.device_put((gmm, graph, features))
    return lambda: np.asarray(run(*arguments)[2].log_likelihood)


def fit(bench: Bench) -> Iterator[Row]:
    """Fits means, variances and transitions to sequences that were drawn from a planted model."""
    rng, (count, frames, dim, iterations) = np.random.default_rng(0), (32, 400, 10, 5)
    for states, reach, kind in ((4, 4, "dense"), (500, 3, "sparse")):
        arcs = sum(np.roll(np.eye(states), step, 1) for step in range(reach)) * rng.uniform(
            1, 2, (states, states)
        )
        transitions = np.float32(arcs / arcs.sum(1, keepdims=True))
        start = np.full(states, 1 / states, np.float32)
        planted = mixtures.single_gaussians(
            jnp.asarray(rng.normal(size=(states, dim))), jnp.ones((states, dim))
        )
        graph = hmm.graph_from_matrix(jnp.log(transitions), np.log(start))
        keys = jax.random.split(jax.random.key(0), (2, count))
        paths = jax.lax.map(lambda key, graph=graph: hmm.sample(graph, key, frames).states, keys[0])
        features = np.asarray(jax.vmap(mixtures.sample, (None, 0, 0))(planted, keys[1], paths))
        work = (
            jax.device_get(planted._replace(means=0.7 * planted.means)),
            transitions,
            start,
            features,
            iterations,
        )
        (ours, totals), (peer, peer_totals) = (measure(way, *work) for way in (_our_fit, dynamax_peer.fit))
        # The peer's priors give every absent arc some weight, so it may end lower.
        gap, lead = abs(totals[0] / peer_totals[0] - 1), (totals[-1] - peer_totals[-1]) / (count * frames)
        check = f"starts within {gap:.0e}, ends {lead:+.3f} a frame above"
        yield Row(
            f"a fit of {states} {kind} states",
            ours,
            "dynamax",
            peer,
            check,
            bool(gap < 1e-4 and lead > -1e-3),
        )


def _our_scores(gmm: mixtures.Gmm, features: Float[np.ndarray, "T D"]) -> Callable:
    return functools.partial(jax.jit(mixtures.score), *jax.device_put((gmm, features)))


def scoring(bench: Bench) -> Iterator[Row]:
    rng, work = np.random.default_rng(0), "8,000 Gaussians, 8,192 frames"
    gmm, features = _random_gmm(1000, rng), rng.standard_normal((8192, _DIM), np.float32)
    ours, scores = measure(_our_scores, gmm, features)
    bare, _ = measure(matmul, len(features), 2 * _DIM + 1, gmm.weights.size)
    yield Row(work, ours, "the bare matmul", bare)
    peer, parts = measure_shares(kaldi_peer.scores, [(gmm, share) for share in _shares(features)])
    gap = float(np.abs(scores - np.concatenate(parts)).max())
    yield Row(work, ours, "kaldi-hmm-gmm", peer, f"scores within {gap:.0e}", gap < 1e-2)


def _our_cepstra(signals: Sequence[np.ndarray], options: CepstralOptions) -> Callable:
    return lambda: [*itertools.chain(*parallel_map(Analysis("mfcc", options).cepstra, chunks(signals, 32)))]


def _an4() -> list[jasr.Utterance]:
    return read_selected(jasr.get_config("an4").data, "train")


def cepstra(bench: Bench) -> Iterator[Row]:
    options = CepstralOptions()
    signals = [utterance.samples(options.sample_rate) for utterance in _an4()]
    ours, matrices = measure(_our_cepstra, signals, options)
    peer, parts = measure_shares(kaldi_peer.mfcc, [(share, options) for share in _shares(signals)])
    gap = float(np.abs(np.concatenate(matrices) - np.concatenate([*itertools.chain(*parts)])).max())
    check = f"cepstra within {gap:.0e}"
    yield Row("MFCC of AN4's training set", ours, "kaldi-native-fbank", peer, check, gap < 0.05)


def _our_alignments(model: Model, speech: FeatureSet) -> Callable[[], Any]:
    """The first run compiles the graphs and uploads the features, as a stage's first alignment does."""
    aligner, speech = Aligner(), speech.resident()
    return lambda: [path.states for path in aligner.posteriors(model, speech)]


def alignment(bench: Bench) -> Iterator[Row]:
    """Times forced alignment with AN4's triphones. Neither side's time includes building the graphs."""
    recognizer = jasr.load(trained(bench, "an4", "tri"))
    model = recognizer.model
    speech = model.front_end.features(read_cepstra(_an4(), model.front_end.analysis))
    graphs = [recognizer.transcript_graph(utterance.words or ()) for utterance in speech.utterances]
    frames = list(speech.frames)
    ours, paths = measure(_our_alignments, model, speech.with_frames(frames))
    shares = [(model.gmm, *share) for share in zip(_shares(graphs), _shares(frames))]
    peer, parts = measure_shares(kaldi_peer.align, shares)
    same = sum(np.sum(one == other) for one, other in zip(paths, itertools.chain(*parts)))
    same /= speech.offsets[-1]
    check = f"{same:.2%} of frames alike"
    yield Row("aligning AN4's training set", ours, "kaldi-hmm-gmm", peer, check, same > 0.98)
