"""The forward algorithm for a batch with one graph per utterance, with a custom backward pass.

The backward pass propagates posteriors in place of β. Each state divides its occupancy among its predecessors, in
proportion to their terms in its forward sum. Posteriors lie between 0 and 1, so they need no logs, and only the
forward values have to be kept.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jasr.hmm import pallas as kernels
from jasr.hmm.graph import Graph, Junctions
from jasr.hmm.step import empty_pool, propagate
from jasr.numerics import finite_or_zero, log_sum, safe_divide
from jasr.sharding import may_be_partitioned

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

    # Utterances are the last axis, so that a shift or a maximum over the states works on whole vectors.
    Values = Float[Array, "S B"]

# The most arcs into a state for which the faster recursion for chains (`_chain_arcs`) is also compiled.
_WIDEST_CHAIN = 3


class _Arcs(NamedTuple):
    """One frame's step over the arcs, in each direction.

    `forward(padded values)` gives the values that arrive in each state. `backward(values, arriving, occupancy)`
    gives the previous frame's occupancy.
    """

    forward: Callable[[Array], Values]
    backward: Callable[[Values, Values, Values], Values]


def _shifted(values: Values, by: int, fill: float) -> Values:
    return jax.lax.pad(values, jnp.asarray(fill, values.dtype), [(by, -by, 0), (0, 0, 0)])


def _chain_arcs(graphs: Graph) -> _Arcs:
    """For chains such as CTC's, where row k of the arcs comes from k + 1 states back, so shifts replace gathers."""
    weights = [jnp.transpose(graphs.loops), *jnp.moveaxis(graphs.weights, 0, 2)]

    def forward(padded: Array) -> Values:
        return log_sum([padded[_WIDEST_CHAIN - step :][: len(row)] + row for step, row in enumerate(weights)])

    def backward(values: Values, arriving: Values, occupancy: Values) -> Values:
        arriving = jnp.where(arriving == -jnp.inf, jnp.inf, arriving)
        handed = (
            _shifted(occupancy, -step, 0) * jnp.exp(values + _shifted(row - arriving, -step, -jnp.inf))
            for step, row in enumerate(weights)
        )
        return functools.reduce(jnp.add, handed)

    return _Arcs(forward, backward)


def _side_by_side(graphs: Graph) -> Graph:
    """Joins a stack of graphs into one graph, so that one gather serves the whole batch. `vmap` is slower."""
    count = len(graphs.emissions)

    def joined(field: Array) -> Array:
        return jnp.moveaxis(field, 0, -1).reshape(*field.shape[1:-1], -1)

    def table_of(sources: Array, weights: Array) -> Junctions:
        return Junctions(joined(count * sources + np.arange(count)[:, None, None]), joined(weights))

    by_state = graphs.emissions, graphs.loops, graphs.initial, graphs.final
    emissions, loops, initial, final = map(joined, by_state)
    junctions = tuple(table_of(*layer) for layer in graphs.junctions)
    return Graph(emissions, loops, *table_of(graphs.sources, graphs.weights), initial, final, junctions)


def _sum_and_shares(terms: list[Array]) -> tuple[Array, list[Array]]:
    total = log_sum(terms)
    return total, [jnp.exp(term - finite_or_zero(total)) for term in terms]


def _any_arcs(graphs: Graph) -> _Arcs:
    graph = _side_by_side(graphs)

    def forward(padded: Array) -> Values:
        values = padded[_WIDEST_CHAIN:]
        return propagate(graph, values.ravel(), lambda terms: (log_sum(terms), None))[0].reshape(values.shape)

    def backward(values: Values, _: Values, occupancy: Values) -> Values:
        *by_layer, (staying, *entering) = propagate(graph, values.ravel(), _sum_and_shares)[1]

        def hand(pool: Array, sources: Array, amounts: Array, shares: list[Array]) -> Array:
            handed = jnp.concatenate([amounts * share for share in shares])
            return pool.at[sources.ravel()].add(handed, mode="promise_in_bounds")

        pool = empty_pool(graph, occupancy.ravel() * staying)
        pool, end = hand(pool, graph.sources, occupancy.ravel(), entering), len(pool)
        for (sources, _), shares in reversed([*zip(graph.junctions, by_layer)]):
            end -= sources.shape[1]
            pool = hand(pool, sources, pool[end : end + sources.shape[1]], shares)
        return pool[: values.size].reshape(values.shape)

    return _Arcs(forward, backward)


def _over_arcs(graphs: Graph, run: Callable[[_Arcs], Any]) -> Any:
    """Calls `run` with the fastest `_Arcs` that suit the graphs. The choice may have to wait until run time."""
    if graphs.sources is None:
        return run(_chain_arcs(graphs))
    _, fan_in, states = graphs.sources.shape
    # Devices that share a batch would have to agree on the choice.
    if graphs.junctions or fan_in > min(_WIDEST_CHAIN, states) or may_be_partitioned():
        return run(_any_arcs(graphs))
    in_chain = np.arange(states) - np.arange(1, fan_in + 1)[:, None]
    is_chain = jnp.all((graphs.sources == in_chain) | (graphs.weights == -jnp.inf))
    return jax.lax.cond(is_chain, lambda: run(_chain_arcs(graphs)), lambda: run(_any_arcs(graphs)))


def log_totals(
    graphs: Graph, emitted: Float[Array, "T S B"], lengths: Int[Array, " B"], pallas: bool | None = None
) -> Float[Array, " B"]:
    """log Σ over the paths of each stacked graph, whose states score `emitted`. Its gradient is their occupancy."""

    def kernel(is_interpreted: bool) -> Array:
        return jax.vmap(functools.partial(_total_by_kernel, is_interpreted), (0, 2, 0))(
            graphs, emitted, lengths
        )

    return kernels.by_kernel(
        pallas, graphs, emitted, kernel, lambda: _totals_by_scan(graphs, emitted, lengths)
    )


def _sweep(
    is_interpreted: bool, graph: Graph, emitted: Array, length: Array, ways: int
) -> tuple[Array, Array]:
    """The total, and the values that arrive in the states: forwards and, side by side if `ways` is 2, backwards."""
    forwards = kernels.arcs_into(graph), graph.initial, jnp.stack([0, length, 1, 0])
    backwards = kernels.arcs_out_of(graph), graph.final, jnp.stack([length - 1, length, -1, 0])
    arcs, entering, times = jax.tree.map(lambda *each: jnp.stack(each[:ways]), forwards, backwards)
    recur = functools.partial(kernels.recur, True, is_interpreted)
    nothing = jnp.full_like(graph.loops, -jnp.inf)
    arriving, peaks, after = jax.vmap(recur, (0, 0, None, None, 0))(arcs, entering, nothing, emitted, times)
    along = jnp.where(jnp.arange(len(emitted)) < length, peaks[0], 0).sum()
    return along + jax.nn.logsumexp(after[0] + graph.final), arriving


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _total_by_kernel(
    is_interpreted: bool, graph: Graph, emitted: Float[Array, "T S"], length: Array
) -> Array:
    return _sweep(is_interpreted, graph, emitted, length, 1)[0]


def _with_occupancy(is_interpreted: bool, graph: Graph, emitted: Array, length: Array) -> tuple[Array, Array]:
    total, (alphas, betas) = _sweep(is_interpreted, graph, emitted, length, 2)
    joint = jnp.where(jnp.arange(len(emitted))[:, None] < length, alphas + emitted + betas, -jnp.inf)
    shares = jnp.exp(joint - finite_or_zero(joint.max(1, keepdims=True)))
    return total, safe_divide(shares, shares.sum(1, keepdims=True))


_total_by_kernel.defvjp(_with_occupancy, lambda _, occupancy, weight: (None, weight * occupancy, None))


@jax.custom_vjp
def _totals_by_scan(graphs: Graph, emitted: Array, lengths: Array) -> Array:
    return _forward(graphs, emitted, lengths)[0]


def live_frames(frames: int, lengths: Int[Array, " B"]) -> Bool[Array, "T B"]:
    return jnp.arange(frames)[:, None] < lengths


def _forward(graphs: Graph, emitted: Array, lengths: Array) -> tuple[Array, Any]:
    def run(arcs: _Arcs) -> tuple[Array, Array]:
        def step(padded: Array, frame: tuple[Values, Array]) -> tuple[Array, Any]:
            arriving = jnp.maximum(arcs.forward(padded), initial + frame[1])
            peaks = finite_or_zero((values := arriving + frame[0]).max(0))
            return padded.at[_WIDEST_CHAIN:].set(values - peaks), (arriving, peaks)

        # The values carry their padding from frame to frame, since a loop that pads as it goes is not vectorised.
        initial = jnp.transpose(graphs.initial)
        shape = (_WIDEST_CHAIN + emitted.shape[1], len(lengths))
        may_start = jnp.full(len(emitted), -jnp.inf, emitted.dtype).at[0].set(0)
        # Made with `full_like(emitted)`, so that under `shard_map` the carry varies over the scores' devices.
        return jax.lax.scan(step, jnp.full_like(emitted, -jnp.inf, shape=shape), (emitted, may_start))[1]

    arriving, peaks = _over_arcs(graphs, run)
    last = lengths - 1, slice(None), jnp.arange(len(lengths))
    ending = arriving[last] + emitted[last] - peaks[last[::2]][:, None] + graphs.final
    rest = jax.nn.logsumexp(ending := jnp.where(lengths > 0, ending.T, -jnp.inf), 0)
    total = jnp.where(live_frames(len(emitted), lengths), peaks, 0).sum(0) + rest
    return total, (graphs, emitted, arriving, peaks, jnp.exp(ending - finite_or_zero(rest)), lengths)


def _backward(saved: Any, weights: Float[Array, " B"]) -> tuple[None, Array, None]:
    graphs, emitted, arriving, peaks, ending, lengths = saved

    def run(arcs: _Arcs) -> Array:
        def step(later: tuple[Values, Values], frame: tuple) -> tuple[Any, Values]:
            scores, arrived, peak, is_last = frame
            occupancy = arcs.backward(arrived + scores - peak, *later) + is_last * ending
            return (arrived, occupancy), occupancy

        # The last frames are marked by floats, since a loop that selects by booleans is not vectorised.
        frames = (
            emitted,
            arriving,
            peaks,
            jax.nn.one_hot(lengths - 1, len(emitted), axis=0, dtype=ending.dtype),
        )
        return jax.lax.scan(step, (jnp.zeros_like(ending),) * 2, frames, reverse=True)[1]

    occupancy = _over_arcs(graphs, run)
    # Renormalised, because over many frames rounding lets a frame's occupancies drift from a sum of one.
    return None, occupancy * safe_divide(weights, occupancy.sum(1, keepdims=True)), None


_totals_by_scan.defvjp(_forward, _backward)


def chain_occupancy(
    emitted: Float[Array, "T S B"],
    loops: Float[Array, "B S"],
    lengths: Int[Array, " B"],
    counts: Int[Array, " B"],
) -> Float[Array, "T S B"]:
    """The occupancy of paths that visit a chain's first `counts` states in turn. It is zero if there is no path."""
    states = np.arange(loops.shape[1])
    initial, final = (jnp.where(states == end[:, None], 0.0, -jnp.inf) for end in (0 * counts, counts - 1))
    arcs = np.maximum(states - 1, 0).astype(np.int32), np.where(states, 0, -np.inf).astype(loops.dtype)
    sources, weights = (jnp.broadcast_to(row, (len(loops), 1, len(states))) for row in arcs)
    chains = Graph(None, loops, sources, weights, initial, final)

    def kernel(is_interpreted: bool) -> Array:
        run = functools.partial(_with_occupancy, is_interpreted)
        return jax.vmap(run, (0, 2, 0), (0, 2))(chains, emitted, lengths)[1]

    def scan() -> Array:
        # With no sources, only the recursion for chains is compiled.
        return _backward(
            _forward(chains._replace(sources=None), emitted, lengths)[1], jnp.ones(len(lengths))
        )[1]

    return kernels.by_kernel(None, chains, emitted, kernel, scan)
