"""The sparse graph that every recursion runs over."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

if TYPE_CHECKING:
    from jaxtyping import ArrayLike, Float, Int

    from jasr.numerics import Leaf

    GivenArcs = Iterable[tuple[int, int, float]] | Float[ArrayLike, "A 3"]

# A graph gets junctions if a state has over `_PLAIN` incoming arcs, or over `_PLAIN_IF_DENSE` when the table of arcs
# is at least half full. A junction has at most `_WIDTH` incoming arcs.
_PLAIN, _PLAIN_IF_DENSE, _WIDTH = 64, 256, 4


class Junctions(NamedTuple):
    """One layer of N non-emitting nodes, each with up to K arcs in from states or earlier layers."""

    sources: Int[Leaf, "K N"]
    weights: Float[Leaf, "K N"]


class Graph(NamedTuple):
    """An HMM as a sparse graph of S emitting states, each with a self-loop and up to K other incoming arcs.

    All weights are natural logs, and an absent arc has weight -inf. Build a graph with `graph_from_arcs`, or with
    the builders in `jasr.graphs`.

    A graph may also have junctions: nodes that emit nothing and take no time. Junctions let thousands of word ends
    reach thousands of word starts while K stays small. Nodes are numbered with the states first, and then each
    layer of junctions.

    Attributes:
        emissions: The column of the score matrix that each state emits, `[S]`.
        loops: The weight of each state's self-loop, `[S]`.
        sources: `sources[k, s]` is the node that the k-th arc into state s comes from, `[K, S]`.
        weights: The weights of the arcs in `sources`, `[K, S]`.
        initial: The weight of starting in each state, `[S]`.
        final: The weight of ending in each state, `[S]`.
        junctions: The layers of junctions. What this field holds may change between releases.
    """

    emissions: Int[Leaf, " S"]
    loops: Float[Leaf, " S"]
    sources: Int[Leaf, "K S"]
    weights: Float[Leaf, "K S"]
    initial: Float[Leaf, " S"]
    final: Float[Leaf, " S"]
    junctions: tuple[Junctions, ...] = ()


def _ranks(targets: Int[np.ndarray, " A"]) -> Int[np.ndarray, " A"]:
    """Each arc's index among the arcs into its target. `targets` must be sorted."""
    sizes = np.bincount(targets)
    return np.arange(len(targets)) - (sizes.cumsum() - sizes)[targets]


def _table(arcs: Float[np.ndarray, "A 3"], nodes: int) -> Junctions:
    """Builds a table of incoming arcs from (source, target, weight) rows that are sorted by target."""
    targets = arcs[:, 1].astype(int)
    ranks = _ranks(targets)
    shape = (ranks.max(initial=0) + 1, nodes)
    table = Junctions(np.zeros(shape, np.int32), np.full(shape, -np.inf, np.float32))
    table.sources[ranks, targets], table.weights[ranks, targets] = arcs[:, 0], arcs[:, 2]
    return table


def incoming_arcs(graph: Graph) -> list[list[tuple[int, float]]]:
    """Lists the arcs into each node as (source, weight) pairs, without the self-loops."""
    return [
        [(source, weight) for source, weight in zip(*arcs) if weight > -np.inf]
        for sources, weights in ((graph.sources, graph.weights), *graph.junctions)
        for arcs in zip(sources.T.tolist(), weights.T.tolist())
    ]


def arc_rows(arcs: Iterable[tuple[int, int, float]] | Float[Leaf, "A 3"]) -> Float[Leaf, "A 3"]:
    rows: Leaf = arcs if hasattr(arcs, "shape") else np.array(list(arcs), np.float64)
    if rows.size and rows.shape[1:] != (3,):
        raise ValueError(f"arcs must be [A, 3] rows of (source, target, log weight), not {rows.shape}")
    return rows.reshape(-1, 3)


def _through_junctions(arcs: Float[np.ndarray, "A 3"], states: int) -> tuple[Junctions, list[Junctions]]:
    """Routes each long list of incoming arcs through a tree of junctions.

    Lists whose weights differ only by a constant share one tree.
    """
    arcs = arcs[np.lexsort(arcs.T[:2])]
    targets = arcs[:, 1].astype(int)
    is_long = np.bincount(targets)[targets] > _WIDTH
    lists, exits, seen = list[np.ndarray](), [], dict[tuple[bytes, float], int]()
    for rows in np.split(arcs[is_long], np.flatnonzero(_ranks(targets[is_long]) == 0))[1:]:
        sources, weights, best = rows[:, 0], rows[:, 2], rows[:, 2].max()
        # Equal lists can differ by rounding, so the key is a coarse hash of the weights and `allclose` confirms it.
        key = sources.tobytes(), np.round(((weights - best) * np.cos(sources)).sum(), 2)
        if key not in seen or not np.allclose(lists[seen[key]][:, 2] + best, weights, 1e-6, 4e-6):
            seen[key] = len(lists)
            lists.append(np.stack([sources, np.full(len(rows), len(lists)), weights - best], 1))
        exits.append((seen[key], rows[0, 1], best))
    pending = np.concatenate([arcs[:0], *lists])
    roots = np.zeros(len(lists))
    layers = []
    first = states
    while len(trees := pending[:, 1].astype(int)):
        opens = _ranks(trees) % _WIDTH == 0
        trees, pending[:, 1] = trees[opens], opens.cumsum() - 1
        layers.append(_table(pending, len(trees)))
        roots[trees] = nodes = first + np.arange(len(trees))
        pending = np.stack([nodes, trees, 0.0 * nodes], 1)[np.bincount(trees)[trees] > 1]
        first = nodes[-1] + 1
    arcs = np.vstack([arcs[~is_long], *((roots[tree], state, best) for tree, state, best in exits)])
    return _table(arcs[arcs[:, 1].argsort(kind="stable")], states), layers


def _is_traced(*values: Leaf) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def _traced_graph(emissions: Leaf, arcs: Leaf, initial: Leaf, final: Leaf, junctions: bool | None) -> Graph:
    """Lays out the graph with each arc's number in place of its weight, and then looks the weights up."""
    if junctions or _is_traced(arcs if hasattr(arcs, "shape") else [arc[:2] for arc in arcs]):
        raise ValueError(
            "only the weights of a graph with no junctions can be traced; give a list of (int, int, weight)"
        )
    numbered = [(int(arc[0]), int(arc[1]), number) for number, arc in enumerate(arcs)]
    edges = jnp.asarray([initial, final], float)
    graph = graph_from_arcs(emissions, numbered, *np.zeros(edges.shape), junctions=False)
    weights = jnp.asarray([*(arc[2] for arc in arcs), -jnp.inf])
    loops, table = (weights[np.maximum(field, -1).astype(np.int32)] for field in (graph.loops, graph.weights))
    return graph._replace(loops=loops, weights=table, initial=edges[0], final=edges[1])


def graph_from_arcs(
    emissions: Int[ArrayLike, " S"] | Sequence[int],
    arcs: GivenArcs,
    initial: Float[ArrayLike, " S"] | Sequence[float],
    final: Float[ArrayLike, " S"] | Sequence[float],
    *,
    junctions: bool | None = None,
) -> Graph:
    """Builds a `Graph` from a list of arcs.

    The weights may be traced, and so differentiated, if `arcs` is a list whose sources and targets are not.
    The graph then has no junctions.

    Junctions change the weight of no path, and `arc_counts` gives each arc's count and gradient with or without
    them. In a graph without junctions, column s of `weights` lists the arcs into state s in the order given.

    Args:
        emissions: The column of the scores that each state emits, `[S]`.
        arcs: Rows of (source state, target state, log weight), including any self-loops.
        initial: The log weight of starting in each state, `[S]`. Use -inf where a path may not start.
        final: The log weight of ending in each state, `[S]`. Use -inf where a path may not end.
        junctions: Whether to route long lists of incoming arcs through junctions. By default they are used if a
            state has more than 64 predecessors. The limit is 256 if the plain `[K, S]` table would be at least half
            full.

    Returns:
        The graph, as NumPy arrays unless it is traced.

    Examples:
        >>> graph = graph_from_arcs([0, 1], [(0, 0, -0.7), (0, 1, -0.7), (1, 1, 0)], [0, -np.inf], [-np.inf, 0])
        >>> graph.sources.shape
        (1, 2)
    """
    listed: Leaf = arcs if hasattr(arcs, "shape") else list(arcs)  # type: ignore[arg-type]
    if _is_traced(initial, final, listed):
        return _traced_graph(emissions, listed, initial, final, junctions)
    columns = np.asarray(emissions, np.int32)
    rows = np.asarray(arc_rows(listed), np.float64)
    starts = np.asarray(initial, np.float32)
    ends = np.asarray(final, np.float32)
    states = len(columns)
    if not columns.shape == starts.shape == ends.shape:
        raise ValueError(f"emissions {columns.shape}, initial {starts.shape} and final {ends.shape} differ")
    if len(wrong := rows[~((rows >= 0) & (rows < states) & (rows == np.floor(rows)))[:, :2].all(1)]):
        raise ValueError(f"the arc {wrong[0, 0]:.9g} → {wrong[0, 1]:.9g} leaves the graph's {states} states")
    rows = rows[rows[:, 1].argsort(kind="stable")]
    loops = np.full(states, -np.inf, np.float32)
    is_loop = np.zeros(len(rows), bool)
    for at in np.flatnonzero(rows[:, 0] == rows[:, 1]).tolist():
        if loops[state := int(rows[at, 0])] == -np.inf:
            loops[state], is_loop[at] = rows[at, 2], True
    rows = rows[~is_loop]
    if junctions is None:
        fan_in = np.bincount(rows[:, 1].astype(int)).max(initial=0)
        junctions = fan_in > (_PLAIN_IF_DENSE if 2 * len(rows) >= fan_in * states else _PLAIN)
    if not junctions:
        return Graph(columns, loops, *_table(rows, states), starts, ends)
    table, layers = _through_junctions(rows[rows[:, 2] != -np.inf], states)
    return Graph(columns, loops, *table, starts, ends, tuple(layers))


def _without_junctions(graph: Graph, most: int) -> Graph:
    """Replaces the junctions by direct arcs of equal weight, unless a state would then have more than `most`."""
    states, arcs = len(graph.emissions), incoming_arcs(graph)
    for node in [*range(states, len(arcs)), *range(states)]:
        arcs[node] = [
            (origin, before + weight)
            for source, weight in arcs[node]
            for origin, before in (arcs[source] if source >= states else [(source, 0.0)])
        ]
        if len(arcs[node]) > most:
            return graph
    rows = arc_rows([(source, state, weight) for state in range(states) for source, weight in arcs[state]])
    sources, weights = _table(rows, states)
    return graph._replace(sources=sources, weights=weights, junctions=())


def stack_graphs(graphs: Sequence[Graph], *, states: int = 0, fan_in: int = 0) -> Graph:
    """Pads graphs to one shape and stacks them, for `jax.vmap` or a batched loss.

    Args:
        graphs: The B graphs.
        states: The least number of states S to pad to. Batches of equal shape share one compilation.
        fan_in: The least number of incoming arcs K to pad to. A graph's junctions are replaced by direct arcs if those
            fit, so `states` and `fan_in` fix the whole shape.

    Returns:
        A `Graph` whose arrays have a leading axis of size B.
    """
    if strange := [graph for graph in graphs if hasattr(graph, "graph")]:
        raise ValueError(f"expected an hmm.Graph, not a {type(strange[0]).__name__}; give its `.graph`")
    graphs = [_without_junctions(graph, fan_in) if fan_in and graph.junctions else graph for graph in graphs]
    tables = [[Junctions(graph.sources, graph.weights), *graph.junctions] for graph in graphs]
    shapes = np.zeros((len(graphs), max(map(len, tables)), 2), int)
    for row, layers in zip(shapes, tables):
        row[: len(layers)] = [layer.sources.shape for layer in layers]
    padded = shapes.max(0)
    padded[0] = np.maximum(padded[0], (fan_in, states))
    # Padding a layer renumbers the nodes of the later layers.
    gaps = padded[:, 1] - shapes[..., 1]
    moves = [np.repeat(gap.cumsum() - gap, row[:, 1]).astype(np.int32) for gap, row in zip(gaps, shapes)]

    def stack(fields: list[Leaf], fill: float, shape: Iterable[int] = padded[0, 1:]) -> np.ndarray:
        stacked = np.full((len(graphs), *shape), fill, np.asarray(fields[0]).dtype)
        for row, field in zip(stacked, fields):
            row[tuple(map(slice, field.shape))] = field
        return stacked

    def stack_layer(depth: int) -> Junctions:
        layers = [each[depth] if each[depth:] else _table(np.zeros((0, 3)), 0) for each in tables]
        sources = [sources + move[sources] for (sources, _), move in zip(layers, moves)]
        weights = [weights for _, weights in layers]
        return Junctions(stack(sources, 0, padded[depth]), stack(weights, -np.inf, padded[depth]))

    table, *junctions = map(stack_layer, range(len(padded)))
    emissions, loops, _, _, initial, final, _ = map(list, zip(*graphs))
    edges = stack(initial, -np.inf), stack(final, -np.inf)
    return Graph(stack(emissions, 0), stack(loops, -np.inf), *table, *edges, tuple(junctions))
