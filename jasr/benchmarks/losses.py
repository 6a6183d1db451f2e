"""The graph losses and alignment: CTC beside its peers, and LF-MMI beside a whole step of training."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

import jasr
from jasr import discriminative, graphs, hmm
from jasr.benchmarks.measurement import Bench, Measured, Row, in_process, measure, on_host, timed
from jasr.language import estimate_ngram
from jasr.methods.neural import Tdnn
from jasr.runtime import log
from jasr.third_party import torch_peer

_PHONES, _DIM = 40, 40


# Utterances, frames, labels and tokens.
_SHAPES = (32, 400, 100, 32), (16, 300, 60, 500)


def _batch(size: int, frames: int, length: int, tokens: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    return rng.standard_normal((size, frames, tokens), np.float32), rng.integers(1, tokens, (size, length))


def _compiled(function: Callable, *arguments: np.ndarray) -> Callable[[], Any]:
    return functools.partial(jax.jit(function), *jax.device_put(arguments))


def _our_ctc(*arguments: np.ndarray, pallas: bool | None = None) -> Callable[[], Any]:
    def loss(logits: Float[Array, "B T J"], labels: Int[Array, "B L"]) -> Array:
        stacked = jax.vmap(graphs.ctc_graph)(labels)
        return discriminative.ctc_loss(jax.nn.log_softmax(logits), stacked, pallas=pallas).sum()

    return _compiled(jax.value_and_grad(loss), *arguments)


def _optax_ctc(*arguments: np.ndarray) -> Callable[[], Any]:
    import optax

    def loss(logits: Float[Array, "B T J"], labels: Int[Array, "B L"]) -> Array:
        return optax.ctc_loss(logits, jnp.zeros(logits.shape[:2]), labels, jnp.zeros(labels.shape)).sum()

    return _compiled(jax.value_and_grad(loss), *arguments)


def _our_alignment(*arguments: np.ndarray, pallas: bool | None = None) -> Callable[[], Any]:
    def align(scores: Float[Array, "T J"], labels: Int[Array, " L"]) -> Int[Array, " T"]:
        graph = graphs.ctc_graph(labels)
        return graph.emissions[hmm.viterbi(graph, scores, pallas=pallas).states]

    return _compiled(jax.vmap(align), *arguments)


def _on_batches(set_ups: dict[str, Callable]) -> dict[str, list[tuple[Measured, Any]]]:
    """The time and the answer for each shape, from each of the `set_ups` whose library is installed."""
    runs = {}
    for name, set_up in set_ups.items():
        with contextlib.suppress(ModuleNotFoundError):
            timings = (timed(set_up(*_batch(*shape))) for shape in _SHAPES)
            # The peak of a process that they share says nothing of any one.
            runs[name] = [
                (measured._replace(peak_megabytes=None), on_host(answer)) for measured, answer in timings
            ]
    return runs


def _beside_peers(work: str, ours: Callable, peers: dict[str, Callable], check: Callable) -> Iterator[Row]:
    """A row for each shape and each peer that is installed. `check` compares two answers."""
    runs = in_process(_on_batches, {"": ours, "our scan": functools.partial(ours, pallas=False), **peers})
    if missing := peers.keys() - runs.keys():
        log.info(f"Left out, since not installed: {', '.join(missing)}")
    own = runs.pop("")
    for name, peer_runs in runs.items():
        for shape, (measured, answer), (theirs, expected) in zip(_SHAPES, own, peer_runs):
            sizes = "{} × {} frames, {} labels of {}".format(*shape)
            yield Row(f"{work}, {sizes}", measured, name, theirs, *check(answer, expected))


def ctc(bench: Bench) -> Iterator[Row]:
    def check(ours: tuple, theirs: tuple) -> tuple[str, bool]:
        gap = max(abs(ours[0] / theirs[0] - 1), np.abs(ours[1] - theirs[1]).max())
        return f"losses and gradients within {gap:.0e}", gap < 1e-2

    return _beside_peers(
        "CTC and its gradient", _our_ctc, {"optax": _optax_ctc, "PyTorch": torch_peer.ctc}, check
    )


def ctc_alignment(bench: Bench) -> Iterator[Row]:
    def check(ours: np.ndarray, theirs: np.ndarray) -> tuple[str, bool]:
        return f"{(same := np.mean(ours == theirs)):.2%} of frames alike", same > 0.99

    return _beside_peers("aligning CTC scores", _our_alignment, {"torchaudio": torch_peer.align}, check)


def _lfmmi(with_network: bool) -> Callable[[], Any]:
    """Sets up LF-MMI at the sizes of the stage `neural`, but with a larger denominator: a full trigram of 40 phones."""
    settings, rng = jasr.get_config("custom").neural, np.random.default_rng(0)
    batch, rows, phones = settings.batch, settings.chunk, [f"p{number}" for number in range(_PHONES)]
    lm = estimate_ngram([rng.choice(phones, 30_000).tolist()], 3)
    loop = graphs.phone_loop_graph(graphs.OneFrameTopology(phones), lm=lm).graph
    # As a tree would, this spreads the states over all the columns.
    loop = loop._replace(
        emissions=rng.integers(settings.tree.states, size=len(loop.emissions), dtype=np.int32)
    )
    denominator = graphs.denominator(loop, for_chunks=True)
    columns = rng.integers(settings.tree.states, size=(batch, rows, 2))
    numerators = jax.vmap(
        lambda each: discriminative.aligned_numerator(each, 3 * np.arange(rows + 1), is_chunk=True)
    )(columns)
    network = Tdnn.initial(jax.random.key(0), _DIM, 2 * settings.tree.states, settings)
    frames = rng.standard_normal((batch, rows * settings.subsampling, _DIM), np.float32)
    keys = jax.random.split(jax.random.key(0), batch)

    def loss(outputs: Float[Array, "B T 2*J"], *graphs: Any) -> Array:
        scores, logits = jnp.split(outputs, 2, axis=2)
        return discriminative.lfmmi_loss(scores, *graphs, logits=logits)[0]

    def step(network: Tdnn, frames: Array, *graphs: Any) -> Array:
        return loss(network.in_training(frames, keys), *graphs)

    function, inputs = (
        (step, (network, frames))
        if with_network
        else (loss, (network.in_training(jnp.asarray(frames), keys),))
    )
    return functools.partial(jax.jit(jax.grad(function)), *jax.device_put((*inputs, numerators, denominator)))


def lfmmi(bench: Bench) -> Iterator[Row]:
    alone, whole = (measure(_lfmmi, with_network)[0] for with_network in (False, True))
    share = f"the loss is {alone.seconds / whole.seconds:.0%} of the step"
    yield Row("LF-MMI and its gradient, 16 × 128 rows", alone, "with the TDNN's", whole, share)
