"""What one frame of each recursion costs when it is compiled for an H100. This needs JAX's CUDA plug-in, and no GPU."""

import dataclasses
import functools
import importlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

from jasr import discriminative, gmm, graphs, hmm
from jasr.alignment import band
from jasr.benchmarks import h100
from jasr.benchmarks.measurement import Bench, Row, in_process
from jasr.data.shards import TILE
from jasr.graphs.trees.tree import monophone_tree
from jasr.hmm.beam.look_ahead import FRAMES, look_ahead
from jasr.hmm.beam.search import Beam
from jasr.language import estimate_ngram
from jasr.models.acoustics import SEGMENT, Acoustics, state_table
from jasr.sizes import sizes

# The most launches for a frame. The kernel takes hundreds of frames in one launch.
LIMITS = {
    "the beam search": 80,
    "pruning its lattice": 12,
    "Viterbi": 0.02,
    "the band of a long recording": 0.1,
    "CTC and its gradient": 0.02,
    "the band of a corpus": 4,
    "tracing that band back": 4,
}
_COLUMNS, _FRAMES = 64, 64


def _floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float32)


def _ints(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.int32)


def _cost(function: Callable, *arguments: Any) -> h100.Cost:
    return h100.Program(h100.compiled(function, *arguments).as_text()).cost()


def _of_loop(function: Callable, *arguments: Any, frames: int = 1) -> tuple[float, int]:
    """For a function with one loop, each of whose steps takes so many `frames`."""
    step = h100.Program(h100.compiled(function, *arguments).as_text()).costliest_step()
    return step.launches / frames, step.waits


def _by_difference(function: Callable, frames: int) -> tuple[float, int]:
    """For a function of scores and CTC's labels. What does not grow with the frames cancels out."""
    short, long = (
        _cost(function, _floats(8, count, _COLUMNS), _ints(8, 3000)) for count in (frames, 2 * frames)
    )
    return max(0, long.launches - short.launches) / frames, long.waits - short.waits


def _beam() -> Iterator[tuple[float, int]]:
    """The graph has a real one's structure, which is all that the count depends on."""
    phones = [f"p{number}" for number in range(40)]
    lexicon = {f"{one}-{other}": [f"{one} {other}"] for one in phones for other in phones}
    lm = estimate_ngram([np.random.default_rng(0).choice([*lexicon], 2000).tolist()], 3)
    tree = monophone_tree(1 + len(phones), 3)
    topology = graphs.TreeTopology(tree, ("SIL", *phones), np.full(tree.size, 0.5, np.float32))
    graph = graphs.ngram_graph(lm, topology, lexicon).beam_graph
    graph = graph._replace(structure=dataclasses.replace(graph.structure, bisections=7))
    beam, size = Beam(17.0, 2048, 6.0), sizes().beam_batch
    scores = _floats(size, _FRAMES, topology.columns)
    places = (_ints(size), _ints(size))
    axes = (None, 0, 0, 0, 0)
    state = jax.eval_shape(jax.vmap(beam.initial, (None, 0)), graph, scores)
    # The look-ahead is not in the loop over frames, so it is compiled alone and shared out among them.
    advance = jax.vmap(beam.advance, axes)
    columns = _floats(size, _FRAMES + FRAMES, len(graph.loops))
    step = _of_loop(advance, graph, state, scores, *places)
    ahead = _cost(jax.vmap(look_ahead, (None, 0)), graph, columns)
    yield step[0] + ahead.launches / _FRAMES, step[1] + ahead.waits
    records = jax.eval_shape(advance, graph, state, scores, *places)[1]
    trace = jax.eval_shape(jax.vmap(beam.finish, (None, 0)), graph, state)[1]
    yield _of_loop(jax.vmap(beam.trace_back, axes), graph, trace, records, *places)


def _transcripts() -> Iterator[tuple[float, int]]:
    def paths(search: Callable, scores: jax.Array, labels: jax.Array) -> hmm.Path:
        return jax.vmap(functools.partial(search, pallas=True))(jax.vmap(graphs.ctc_graph)(labels), scores)

    def loss(scores: jax.Array, labels: jax.Array) -> jax.Array:
        return discriminative.ctc_loss(scores, jax.vmap(graphs.ctc_graph)(labels), pallas=True).sum()

    yield _by_difference(functools.partial(paths, hmm.viterbi), 256)
    yield _by_difference(functools.partial(paths, hmm.banded_viterbi), 1024)
    yield _by_difference(jax.value_and_grad(loss), 256)


def _corpus_band() -> Iterator[tuple[float, int]]:
    model = gmm.Gmm(*(np.ones((_COLUMNS, 8, *rest), np.float32) for rest in ((), (40,), (40,))))
    acoustics = Acoustics(state_table(model, np.zeros(_COLUMNS, np.int32)))
    states, plan = 16 * SEGMENT, band.Plan(*[_ints(32, sizes().band_segments)] * len(band.Plan._fields))
    by_arc = (_ints(states, 7), _floats(states, 7))
    by_state = (_floats(states), _floats(states), _ints(states))
    arguments = (
        acoustics,
        _floats(4096, 40),
        band.Graphs(_ints(states), *by_arc, *by_state),
        plan,
        _ints(),
        _ints(),
    )
    # One device's share of the work.
    search, trace = map(inspect.unwrap, (band.search_band, band.trace_band))
    yield _of_loop(search, *arguments, frames=TILE)
    yield _of_loop(trace, arguments[2], jax.eval_shape(search, *arguments)[0], *arguments[3:], frames=TILE)


def costs() -> dict[str, tuple[float, int]]:
    """The launches and waits of each of `LIMITS`. jasr is told that it has a GPU, so that it takes a GPU's shapes."""
    importlib.import_module("jax_plugins")
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        return dict(zip(LIMITS, [*_beam(), *_transcripts(), *_corpus_band()], strict=True))


def count(bench: Bench) -> Iterator[Row]:
    for name, (launches, waits) in in_process(costs, on_cpu=True).items():
        check = f"{launches:.3g} launches and {waits} waits for the host"
        yield Row(
            f"a frame of {name}, on an H100", None, check=check, agrees=launches <= LIMITS[name] and not waits
        )
