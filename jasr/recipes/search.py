"""The one search: batched, exact Viterbi over a shared graph or over each utterance's own."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jasr.hmm import Graph, Path, stack_graphs
from jasr.hmm.best_path import advance, finish, trace_back
from jasr.recipes.batching import batches, pad_rows, parallel_map, power_of_two, stack_padded
from jasr.recipes.console import progress
from jasr.recipes.kernels import kernel
from jasr.recipes.scorers import Scorer

# The states of one batch: few enough to stay in a CPU's cache, and enough to hide the dispatch.
_STATES_IN_OWN_GRAPHS, _STATES_IN_SHARED_GRAPH = 1 << 12, 1 << 17


class _Kernels(NamedTuple):
    """The search's parts for a batch. Scores and paths have utterances first."""

    advance: Callable
    finish: Callable
    trace_back: Callable


def _advance_lanes(
    graph: Graph, values: Array, scores: Float[Array, "B C J"], start: Array, lengths: Array
) -> tuple:
    return advance(graph, values, jnp.moveaxis(scores, 0, -1), start, lengths)


def _trace_lanes(graph: Graph, states: Array, choices: list[Array], start: Array, lengths: Array) -> tuple:
    states, (visited, entered) = trace_back(graph, states, choices, start, lengths)
    return states, (visited.T, entered.T)


_SHARED = _Kernels(kernel(_advance_lanes), kernel(finish), kernel(_trace_lanes))
_OWN = _Kernels(
    kernel(jax.vmap(advance, (0, 0, 0, None, 0))),
    kernel(jax.vmap(finish)),
    kernel(jax.vmap(trace_back, (0, 0, 0, None, 0))),
)


def _best_paths(
    graph: Graph, scores: Sequence[Float[np.ndarray, "T J"]], size: int, chunk: int, columns: int
) -> list[Path]:
    """One batch, padded to `size` utterances and `columns` scores a frame."""
    shared, states = graph.emissions.ndim == 1, graph.emissions.shape[-1]
    kernels = _SHARED if shared else _OWN
    lengths = pad_rows(np.array([len(own) for own in scores], np.int32), size)
    starts = np.arange(0, max(1, lengths.max()), chunk, dtype=np.int32)
    graph, device_lengths, values = jax.device_put(
        (graph, lengths, np.full((states, size) if shared else (size, states), -np.inf, np.float32))
    )
    offsets, pointers, pieces = [], [], []
    for start in starts:
        block = stack_padded([own[start : start + chunk] for own in scores], (size, chunk, columns))
        values, offset, choices = kernels.advance(graph, values, block, start, device_lengths)
        offsets.append(offset)
        pointers.append(choices)
    best, last = kernels.finish(graph, values)
    for start in starts[::-1]:
        last, piece = kernels.trace_back(graph, last, pointers.pop(), start, device_lengths)
        pieces.append(piece)
    totals = np.array([np.asarray(part) for part in (best, *offsets)], np.float64).sum(0)
    visited, entered = (np.concatenate(parts[::-1], 1) for parts in zip(*pieces))
    return [
        Path(totals[row], visited[row, : len(own)], entered[row, : len(own)])
        for row, own in enumerate(scores)
    ]


def stored(scores: Sequence[Float[np.ndarray, "T J"]]) -> Scorer:
    """For `decode`, from scores that are already known."""
    return lambda indices, _: [scores[index] for index in indices]


def decode(
    graphs: Sequence[Graph], scorer: Scorer, lengths: Int[np.ndarray, " U"], columns: int, description: str
) -> list[list[Path]]:
    """Every utterance's best path through each of `graphs`, which differ in weights alone."""
    states = len(graphs[0].emissions)
    lanes = min(
        int(np.clip(power_of_two(_STATES_IN_SHARED_GRAPH // states), 4, 16)), power_of_two(len(lengths))
    )
    chunk = 16 if states * lanes > _STATES_IN_SHARED_GRAPH else 32
    graphs = jax.device_put(list(graphs))
    groups = batches(np.argsort(-lengths, kind="stable").tolist(), lanes)

    def search(indices: Sequence[int]) -> list[list[Path]]:
        scores = scorer(indices, [np.arange(columns)] * len(indices))
        return [_best_paths(graph, scores, lanes, chunk, columns) for graph in graphs]

    found: dict[int, tuple[Path, ...]] = {}
    for indices, paths in zip(
        groups, progress(parallel_map(search, groups), description, len(groups)), strict=True
    ):
        found.update(zip(indices, zip(*paths)))
    return [[found[index][number] for index in range(len(lengths))] for number in range(len(graphs))]


class Batch(NamedTuple):
    """Stacked graphs of like size, padded with copies, whose emissions index their own `scores`."""

    indices: Sequence[int]
    graphs: Graph
    tied_states: list[Int[np.ndarray, " columns"]]
    scores: list[Float[np.ndarray, "T columns"]]


def map_own_graphs(
    function: Callable[[Batch], Sequence],
    graphs: Sequence[Graph],
    scorer: Scorer,
    lengths: Int[np.ndarray, " U"],
) -> list:
    """Runs `function` on batches of utterances, scoring only the tied states in each one's graph."""
    buckets: dict[tuple[int, int], list[int]] = {}
    for index in np.argsort(-lengths, kind="stable").tolist():
        fan_in, states = graphs[index].sources.shape
        buckets.setdefault((power_of_two(fan_in, 4), power_of_two(states, 128)), []).append(index)

    def planned() -> Iterator[tuple[Sequence[int], int, int, int]]:
        for (fan_in, states), indices in buckets.items():
            size = max(1, _STATES_IN_OWN_GRAPHS // states)
            yield from ((group, size, fan_in, states) for group in batches(indices, size))

    def run(plan: tuple[Sequence[int], int, int, int]) -> list[tuple[int, object]]:
        indices, size, fan_in, states = plan
        wanted, columns = zip(*(np.unique(graphs[index].emissions, return_inverse=True) for index in indices))
        local = [
            graphs[index]._replace(emissions=own.astype(np.int32)) for index, own in zip(indices, columns)
        ]
        stacked = stack_graphs(local + local[:1] * (size - len(local)), states=states, fan_in=fan_in)
        return list(zip(indices, function(Batch(indices, stacked, list(wanted), scorer(indices, wanted)))))

    plans = list(planned())
    found = dict(
        pair for pairs in progress(parallel_map(run, plans), "aligning", len(plans)) for pair in pairs
    )
    return [found[index] for index in range(len(graphs))]


def _align_batch(batch: Batch) -> list[Path]:
    size, states = batch.graphs.emissions.shape
    return _best_paths(batch.graphs, batch.scores, size, 64, states)


align = functools.partial(map_own_graphs, _align_batch)
