"""The one search: batched, exact Viterbi over a shared graph or over each utterance's own."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jasr.data.batching import batches, pad_rows, parallel_map, power_of_two, stack_padded
from jasr.hmm import Graph, Path, stack_graphs
from jasr.hmm.best_path import advance, finish, trace_back
from jasr.models.scorers import Scorer
from jasr.runtime.console import progress
from jasr.runtime.kernels import device_count, sharded, spread

# The states of one batch: few enough to stay in a CPU's cache, and enough to hide the dispatch.
STATES_IN_OWN_GRAPHS, _STATES_IN_SHARED_GRAPH = 1 << 12, 1 << 17
# On each device, for one batch.
_POINTER_BYTES = 1 << 30


class _Kernels(NamedTuple):
    """The search's parts for a batch. Scores and paths have utterances first, after any settings of the weights."""

    advance: Callable
    finish: Callable
    trace_back: Callable


def _over_settings(function: Callable, graph: Graph, *in_axes: int | None) -> Callable:
    """`graph` has a leading axis on its weights, but not on its structure."""
    return jax.vmap(
        function, (jax.tree.map(lambda field: 0 if field.dtype.kind == "f" else None, graph), *in_axes)
    )


def _advance_lanes(
    graph: Graph, values: Array, scores: Float[Array, "B C J"], start: Array, lengths: Array
) -> tuple:
    return _over_settings(advance, graph, 0, None, None, None)(
        graph, values, jnp.moveaxis(scores, 0, -1), start, lengths
    )


def _finish_lanes(graph: Graph, values: Array) -> tuple:
    return _over_settings(finish, graph, 0)(graph, values)


def _trace_lanes(graph: Graph, states: Array, choices: list[Array], start: Array, lengths: Array) -> tuple:
    states, paths = _over_settings(trace_back, graph, 0, 0, None, None)(
        graph, states, choices, start, lengths
    )
    return states, [own.swapaxes(1, 2) for own in paths]


_SHARED = _Kernels(
    sharded(_advance_lanes, (None, 2, 0, None, 0), (2, 1, 3)),
    sharded(_finish_lanes, (None, 2), 1),
    sharded(_trace_lanes, (None, 1, 3, None, 0), 1),
)
_OWN = _Kernels(
    sharded(jax.vmap(advance, (0, 0, 0, None, 0)), (0, 0, 0, None, 0)),
    sharded(jax.vmap(finish), (0, 0)),
    sharded(jax.vmap(trace_back, (0, 0, 0, None, 0)), (0, 0, 0, None, 0)),
)


def _best_paths(
    kernels: _Kernels,
    graph: Graph,
    values: Array,
    scores: Sequence[Float[np.ndarray, "T J"]],
    shape: tuple[int, int, int],
) -> list[Path]:
    """One batch, a chunk of `shape` = (utterances, frames, columns) at a time."""
    size, chunk, _ = shape
    lengths = pad_rows(np.array([len(own) for own in scores], np.int32), size)
    starts, lengths = np.arange(0, max(1, lengths.max()), chunk, dtype=np.int32), spread(lengths, 0)
    offsets, pointers, pieces = [], [], []
    for start in starts:
        block = stack_padded([own[start : start + chunk] for own in scores], shape)
        values, offset, choices = kernels.advance(graph, values, block, start, lengths)
        offsets.append(offset)
        pointers.append(choices)
    best, last = kernels.finish(graph, values)
    for start in starts[::-1]:
        last, piece = kernels.trace_back(graph, last, pointers.pop(), start, lengths)
        pieces.append(piece)
    totals = np.array([np.asarray(part) for part in (best, *offsets)], np.float64).sum(0)
    visited, entered = (np.concatenate(parts[::-1], -1) for parts in zip(*pieces))
    return [
        Path(totals[..., row], visited[..., row, : len(own)], entered[..., row, : len(own)])
        for row, own in enumerate(scores)
    ]


def decode(
    graphs: Sequence[Graph], scorer: Scorer, lengths: Int[np.ndarray, " U"], columns: int, description: str
) -> list[list[Path]]:
    """Every utterance's best path through each of `graphs`, which differ in weights alone and share one `vmap`."""
    if not len(lengths):
        return [[] for _ in graphs]
    states = len(graphs[0].emissions)
    nodes = states + sum(layer.sources.shape[1] for layer in graphs[0].junctions)
    lanes = int(np.clip(power_of_two(_STATES_IN_SHARED_GRAPH // states), 4, 16))
    chunk = 16 if states * lanes > _STATES_IN_SHARED_GRAPH else 32
    # How many searches of the longest utterance have room for their back-pointers.
    room = max(1, _POINTER_BYTES // (nodes * max(1, int(lengths.max()))))
    lanes = min(lanes, power_of_two(-(-len(lengths) // device_count())), power_of_two(room + 1) // 2)
    settings = [spread(_stacked_weights(own)) for own in _even_groups(graphs, room // lanes)]
    lanes *= device_count()
    groups = batches(np.argsort(-lengths, kind="stable").tolist(), lanes)

    def search(indices: Sequence[int]) -> list[list[Path]]:
        scores, found = scorer(indices, [np.arange(columns)] * len(indices)), []
        for graph in settings:
            values = spread(np.full((len(graph.loops), states, lanes), -np.inf, np.float32), 2)
            paths = _best_paths(_SHARED, graph, values, scores, (lanes, chunk, columns))
            found += [
                [Path(*(field[row] for field in path)) for path in paths] for row in range(len(graph.loops))
            ]
        return found

    found: dict[int, tuple[Path, ...]] = {}
    for indices, paths in zip(
        groups, progress(parallel_map(search, groups, 2), description, len(groups)), strict=True
    ):
        found.update(zip(indices, zip(*paths)))
    return [[found[index][number] for index in range(len(lengths))] for number in range(len(graphs))]


def _even_groups(graphs: Sequence[Graph], most: int) -> list[Sequence[Graph]]:
    """Of one size, so that they share a kernel; the last is filled with copies."""
    size = -(-len(graphs) // -(-len(graphs) // most))
    return batches([*graphs, *[graphs[0]] * (-len(graphs) % size)], size)


def _stacked_weights(graphs: Sequence[Graph]) -> Graph:
    return jax.tree.map(
        lambda *fields: np.stack(fields) if fields[0].dtype.kind == "f" else fields[0], *graphs
    )


def _renumbered(graph: Graph) -> tuple[Graph, Int[np.ndarray, " columns"]]:
    """The graph with its emissions counted from 0, and the tied state of each."""
    columns, emissions = np.unique(graph.emissions, return_inverse=True)
    return graph._replace(emissions=emissions.astype(np.int32)), columns


def alone_in_shape(graph: Graph, states: int) -> tuple[Graph, Int[np.ndarray, " columns"]]:
    """As `_renumbered`, and padded to `states` and to one of few fan-ins."""
    graph, columns = _renumbered(graph)
    stacked = stack_graphs([graph], states=states, fan_in=power_of_two(len(graph.sources)))
    return jax.tree.map(lambda field: field[0], stacked), columns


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
            size = max(1, STATES_IN_OWN_GRAPHS // states) * device_count()
            yield from ((group, size, fan_in, states) for group in batches(indices, size))

    def run(plan: tuple[Sequence[int], int, int, int]) -> list[tuple[int, object]]:
        indices, size, fan_in, states = plan
        local, wanted = zip(*(_renumbered(graphs[index]) for index in indices))
        stacked = stack_graphs(local + local[:1] * (size - len(local)), states=states, fan_in=fan_in)
        return list(zip(indices, function(Batch(indices, stacked, list(wanted), scorer(indices, wanted)))))

    plans = list(planned())
    found = dict(
        pair for pairs in progress(parallel_map(run, plans), "aligning", len(plans)) for pair in pairs
    )
    return [found[index] for index in range(len(graphs))]


def _align_batch(batch: Batch) -> list[Path]:
    size, states = batch.graphs.emissions.shape
    graphs, values = spread((batch.graphs, np.full((size, states), -np.inf, np.float32)), 0)
    return _best_paths(_OWN, graphs, values, batch.scores, (size, 64, states))


align = functools.partial(map_own_graphs, _align_batch)
