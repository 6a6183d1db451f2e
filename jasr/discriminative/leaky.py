"""The forward algorithm for a batch that shares one leaky graph, with a custom backward pass.

In general, scaled probabilities underflow on a path that falls far behind and later wins. With a leak no path falls
far behind, since every state gets a fixed share of all the mass at each frame. Scaling is therefore exact up to
rounding, whatever the scores, and an arc costs one multiplication in place of an exponential. That is five
times as fast as summing in logs.
"""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from jasr.discriminative.graph_sums import live_frames
from jasr.hmm import Graph
from jasr.hmm.step import empty_pool, propagate_in
from jasr.numerics import einsum, take_rows

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int


# In a phone loop under an acoustic scale, any state is a few frames from the best one, so a tiny leak is enough.
_LOOP_LEAK = 1e-9
# Scores stay this close to a frame's best, which may be that of a column that the loop lacks, such as garbage.
_LEAST_LOOP_SCORE = -25.0
# The step of the central difference. It balances truncation against rounding error, at about 0.001 of a frame.
_STEP = 1 / 256


def as_probabilities(graph: Graph) -> Graph:
    junctions = tuple(layer._replace(weights=jnp.exp(layer.weights)) for layer in graph.junctions)
    return graph._replace(loops=jnp.exp(graph.loops), weights=jnp.exp(graph.weights), junctions=junctions)


def move(graph: Graph, values: Float[Array, "S B"], pool: Array) -> tuple[Array, Array]:
    """Propagates probabilities along the arcs of a graph from `as_probabilities`. `pool` is a scratch buffer."""
    arriving, _, pool = propagate_in(
        pool, graph, values, lambda terms: (functools.reduce(jnp.add, terms), None), jnp.multiply
    )
    return arriving, pool


def column_sums(values: Float[Array, "S B"]) -> Float[Array, " B"]:
    """Sums over the states. It is written as a matrix product, which a CPU vectorises, unlike a sum over rows."""
    return einsum("s,sb->b", jnp.ones(len(values), values.dtype), values)


def _edge(weights: Float[Array, " S"], share: float) -> tuple[Float[Array, "S 1"], Float[Array, ""]]:
    """The initial or final weights after a leak, as probabilities and the log of their scale."""
    scale = jax.nn.logsumexp(weights)
    return jnp.exp(weights - scale)[:, None] + share, scale


def leaky_log_totals(
    leak: float, graph: Graph, backwards: Graph, scores: Float[Array, "T J B"], lengths: Int[Array, " B"]
) -> Float[Array, " B"]:
    """log Σ over paths that may also jump from any state to any of the S states, with weight `leak` / S.

    Jumps may occur between frames, before the first and after the last. The gradient is the columns' occupancy.
    """
    # A column that no state emits must not set the scale.
    is_emitted = jnp.zeros(scores.shape[1], bool).at[graph.emissions].set(True)
    scores = jnp.where(is_emitted[:, None], scores, -jnp.inf)
    return _totals(leak, graph, backwards, scores, lengths)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _totals(leak: float, graph: Graph, backwards: Graph, scores: Array, lengths: Array) -> Array:
    return _forward(leak, graph, backwards, scores, lengths)[0]


def _forward(
    leak: float,
    graph: Graph,
    backwards: Graph,
    scores: Array,
    lengths: Array,
    least: float = -math.inf,
    restarts: Array | None = None,
) -> tuple[Array, Any]:
    share, arcs = leak / len(graph.emissions), as_probabilities(graph)
    peaks = scores.max(1)
    likelihoods = jnp.exp(jnp.maximum(scores - peaks[:, None], least))

    def step(state: tuple[Array, Array], frame: tuple[Array, Any]) -> tuple[Any, Any]:
        likelihood, is_first = frame
        values = state[0] if is_first is None else jnp.where(is_first, initial, state[0])
        values *= take_rows(likelihood, graph.emissions)
        values *= 1 / (mass := column_sums(values))
        arriving, pool = move(arcs, values, state[1])
        return (arriving + share, pool), (values, mass)

    initial, first_scale = _edge(graph.initial, share)
    final, last_scale = _edge(graph.final, share)
    start = initial + jnp.zeros_like(scores, shape=(len(initial), len(lengths)))
    alphas, masses = jax.lax.scan(step, (start, empty_pool(graph, start)), (likelihoods, restarts))[1]
    ending = column_sums(alphas[lengths - 1, :, jnp.arange(len(lengths))].T * final)
    along = jnp.where(live_frames(len(scores), lengths), jnp.log(masses) + peaks, 0).sum(0)
    total = jnp.where(lengths > 0, first_scale + along + jnp.log(ending) + last_scale, -jnp.inf)
    is_last = jnp.arange(len(scores))[:, None] >= lengths - 1
    is_last = is_last if restarts is None else is_last | jnp.roll(restarts, -1, 0)
    return total, (backwards, likelihoods, alphas, final, is_last, live_frames(len(scores), lengths))


def _backward(leak: float, saved: Any, weights: Float[Array, " B"]) -> tuple[None, None, Array, None]:
    backwards, likelihoods, alphas, final, ends, live = saved
    share = leak / len(final)
    arcs = as_probabilities(backwards)
    emissions = backwards.emissions

    def step(state: tuple[Array, Array], frame: tuple[Array, ...]) -> tuple[Any, Array]:
        likelihood, alpha, is_last, is_live = frame
        beta = jnp.where(is_last, final, state[0])
        joint = jnp.zeros_like(likelihood).at[emissions].add(alpha * beta, mode="promise_in_bounds")
        values = beta * take_rows(likelihood, emissions)
        earlier, pool = move(arcs, values * (1 / column_sums(values)), state[1])
        return (earlier + share, pool), joint * jnp.where(is_live, weights / column_sums(joint), 0)

    start = jnp.zeros_like(alphas[0])
    frames = likelihoods, alphas, ends, live
    occupancy = jax.lax.scan(step, (start, empty_pool(backwards, start)), frames, reverse=True)[1]
    return None, None, occupancy, None


_totals.defvjp(_forward, _backward)


def loop_occupancy(
    graph: Graph, backwards: Graph, scores: Float[Array, "T J B"], restarts: Bool[Array, "T B"] | None = None
) -> tuple[Float[Array, "T J B"], Float[Array, " B"]]:
    """Occupancies and log totals of B windows of speech in a phone loop, each free to start and end in any state.

    `backwards` is `graph` with every arc reversed. Forward-mode derivatives of the result are exact. At the frames
    that `restarts` marks, a window's occupancies forget what came before, but its total then means nothing.
    """
    anywhere, (frames, _, size) = jnp.zeros_like(graph.loops), scores.shape
    graph = graph._replace(initial=anywhere, final=anywhere)
    totals, saved = _forward(
        _LOOP_LEAK, graph, backwards, scores, jnp.full(size, frames), _LEAST_LOOP_SCORE, restarts
    )
    return _backward(_LOOP_LEAK, saved, jnp.ones(size))[2], totals


def accuracy_gradient(
    graph: Graph, backwards: Graph, scores: Float[Array, "T J B"], accuracy: Float[Array, "T J B"]
) -> tuple[Float[Array, "T J B"], Float[Array, "T J B"]]:
    """The occupancies, and the expected accuracy's gradient, which is their derivative along the accuracy.

    A central difference, run as a batch of twice the size, takes two thirds of the time of `jax.jvp`.
    """
    steps = jnp.array([[_STEP], [-_STEP]], scores.dtype)
    both = scores[:, :, None] + steps * accuracy[:, :, None]
    occupancy = loop_occupancy(graph, backwards, both.reshape(*scores.shape[:2], -1))[0].reshape(both.shape)
    above, below = occupancy[:, :, 0], occupancy[:, :, 1]
    return (above + below) / 2, (above - below) / (2 * _STEP)
