"""Batches for the exact search: utterances that share a graph, that each have their own, or that need a band."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int

from jasr.data.batching import map_batches, pad_rows
from jasr.decoding.driver import Driver
from jasr.hmm import Graph, Path, stack_graphs
from jasr.hmm.band import Banded
from jasr.hmm.best_path import Dense
from jasr.hmm.recursion import Recursion
from jasr.models.scoring import CHUNK, ScoreBatch, Scores, padded_columns
from jasr.runtime import chunks, device_count, progress, spread
from jasr.runtime.devices import free_bytes
from jasr.sizes import is_cpu, power_of_two, sizes

# The states of a shared graph, times its batch, that stay in a CPU's cache.
_CACHED_STATES = 1 << 17
# A CPU's memory for one batch's back-pointers, and an accelerator's as a share of what is free.
_POINTER_BYTES, _POINTER_SHARE = 1 << 30, 0.2
# Alignments with more frames × states than this (about three minutes of speech) use a band.
MOST_CELLS = 1 << 27
# The band's width in states (about 200 words), and the frames between its moves.
_BAND, BAND_CHUNK = 4096, 512


def _over_weights(function: Callable, graph: Graph, *in_axes: int | None, out_axes: Any = 0) -> Callable:
    axes = jax.tree.map(lambda field: 0 if field.dtype.kind == "f" else None, graph)
    return functools.partial(jax.vmap(function, (axes, *in_axes), out_axes), graph)


@dataclasses.dataclass(frozen=True)
class _DenseOverWeights(Recursion):
    """The dense search under several decoding weights at once, which are a leading axis of the graph's float fields."""

    def initial(self, graph: Graph, scores: Array) -> Any:
        return _over_weights(Dense().initial, graph, None)(scores)

    def advance(self, graph: Graph, *arguments: Any) -> Any:  # type: ignore[override]
        return _over_weights(Dense().advance, graph, 0, None, None, None)(*arguments)

    def finish(self, graph: Graph, state: Any) -> Any:
        return _over_weights(Dense().finish, graph, 0)(state)

    def trace_back(self, graph: Graph, *arguments: Any) -> Any:  # type: ignore[override]
        return _over_weights(Dense().trace_back, graph, 0, 0, None, None, out_axes=(0, 1))(*arguments)


def _stacked_weights(graphs: Sequence[Graph], most: int) -> Iterator[Graph]:
    """Stacks the graphs' weights in groups of one size, to share a kernel. Copies fill the last group."""
    size = -(-len(graphs) // -(-len(graphs) // most))
    for group in chunks([*graphs, *[graphs[0]] * (-len(graphs) % size)], size):
        yield jax.tree.map(lambda *each: np.stack(each) if each[0].dtype.kind == "f" else each[0], *group)


def search_shared(graphs: Sequence[Graph], scores: Scores) -> list[list[Path]]:
    """Every utterance's best path through each of `graphs`, which differ in their weights alone.

    Each device searches its utterances side by side, as the innermost axis.
    """
    states, lengths = len(graphs[0].emissions), scores.lengths
    nodes = states + sum(layer.sources.shape[1] for layer in graphs[0].junctions)
    size = sizes().shared_batch // (2 if is_cpu() and _CACHED_STATES // states <= 8 else 1)
    rows = 16 if states * size > _CACHED_STATES else 32
    # How many searches of the longest utterance have room for their back-pointers.
    memory = _POINTER_BYTES if is_cpu() else int(_POINTER_SHARE * free_bytes())
    room = max(1, memory // (nodes * int(lengths.max(initial=1))))
    size = min(size, power_of_two(-(-len(lengths) // device_count())), power_of_two(room + 1) // 2)
    groups = list(map(spread, _stacked_weights(graphs, room // size)))
    total = size * device_count()

    def search(_: None, indices: Sequence[int]) -> Iterable[list[Path]]:
        batch, by_utterance = scores.batch(indices), [list[Path]() for _ in indices]
        scored: Iterable[Array] = batch.side_by_side(total, rows)
        scored = list(scored) if groups[1:] else scored
        for graph in groups:
            driver = Driver(_DenseOverWeights(), graph, batch.lengths(total).reshape(-1, size), rows)
            totals, (visited, entered) = driver.run(scored)
            for number, paths in enumerate(by_utterance):
                (device, place), end = divmod(number, size), lengths[indices[number]]
                by_frame = (field[device, :end, :, place].T for field in (visited, entered))
                paths += map(Path, totals[device, :, place].tolist(), *by_frame)
        return by_utterance

    by_utterance = map_batches(search, [None] * len(lengths), total, lengths, "decoding", threads=2)
    return [[paths[number] for paths in by_utterance] for number in range(len(graphs))]


def renumbered(graph: Graph) -> tuple[Graph, Int[np.ndarray, " columns"]]:
    """Renumbers the graph's emissions consecutively from 0. Also returns the tied state of each new number."""
    columns, emissions = np.unique(graph.emissions, return_inverse=True)
    return graph._replace(emissions=emissions.astype(np.int32)), columns


def padded_graph(graph: Graph, states: int) -> Graph:
    """Pads a graph to `states` states, and its fan-in to a power of two."""
    stacked = stack_graphs([graph], states=states, fan_in=power_of_two(len(graph.sources)))
    return jax.tree.map(lambda field: field[0], stacked)


def map_graphs(
    function: Callable[[Graph, ScoreBatch, Sequence[np.ndarray]], Sequence],
    graphs: Sequence[Graph],
    scores: Scores,
) -> list:
    """Runs `function(stacked graphs, batch, tied states)` on batches of utterances whose graphs are of similar size.

    Only the tied states in each utterance's graph are scored, and its emissions are renumbered to index those.
    """

    def size_of(key: tuple) -> int:
        return max(1, sizes().stacked_states // key[1]) * device_count()

    def run(key: tuple, indices: Sequence[int]) -> Sequence:
        local, wanted = zip(*(renumbered(graphs[index]) for index in indices))
        stacked = stack_graphs(local + local[:1] * (size_of(key) - len(local)), states=key[1], fan_in=key[0])
        columns = padded_columns(wanted, min(key[1], power_of_two(scores.width, 128)))
        return function(stacked, scores.batch(indices, columns), wanted)

    fan_in, states = sizes().least_fan_in, sizes().least_states
    keys = [
        (power_of_two(len(graph.sources), fan_in), power_of_two(len(graph.loops), states), scores.key(index))
        for index, graph in enumerate(graphs)
    ]
    return map_batches(run, keys, size_of, scores.lengths, "aligning")


def _paths(results: tuple[Any, Any], lengths: Iterable[int]) -> list[Path]:
    totals, (visited, entered) = results
    return [
        Path(float(totals[row]), visited[row, :end], entered[row, :end]) for row, end in enumerate(lengths)
    ]


def search_stacked(graphs: Sequence[Graph], scores: Scores) -> list[Path]:
    """Each utterance's best path through its own graph."""

    def search(stacked: Graph, batch: ScoreBatch, _: object) -> list[Path]:
        size = len(stacked.emissions)
        driver = Driver(Dense(), spread(stacked, 0), batch.lengths(size), CHUNK, is_stacked=True)
        return _paths(driver.run(batch.chunks(size)), batch.frames.lengths)

    return map_graphs(search, graphs, scores)


def search_banded(graph: Graph, segments: Scores) -> Path:
    """Aligns one long recording to a graph whose states are in transcript order. With no path, a wider band is tried.

    The utterances of `segments` are the recording's parts, and all but the last have a multiple of `BAND_CHUNK` rows.
    """
    graph = spread(padded_graph(graph, power_of_two(len(graph.emissions), 128)))
    length = segments.lengths.sum()

    def scored() -> Iterator[Array]:
        for batch in (segments.batch([index]) for index in range(len(segments.lengths))):
            owners = batch.owners(device_count())
            yield from (batch.read(owners, start, BAND_CHUNK) for start in batch.starts(rows=BAND_CHUNK))

    for width in (_BAND, 4 * _BAND):
        driver = Driver(
            Banded(width), graph, pad_rows(np.full(1, length, np.int32), device_count()), BAND_CHUNK
        )
        (path,) = _paths(
            driver.run(progress(scored(), "aligning", -(-length // BAND_CHUNK)), spills=True), [length]
        )
        if np.isfinite(path.score) or len(graph.emissions) <= width:
            break
    return path
