"""Drawing paths at random, by the forward recursion and the Viterbi search's back-trace."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jasr.hmm.best_path import Path, trace_back
from jasr.hmm.graph import Graph
from jasr.hmm.step import check_scores, propagate
from jasr.numerics import finite_or_zero, frame_mask, log_sum, take_rows, varying_as
from jasr.sharding import for_any_arrays

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int


def _drawn(
    key: Array, terms: Float[Array, "n *shape 2"]
) -> tuple[Float[Array, "*shape 2"], Int[Array, "*shape"]]:
    """Sums the terms' first values, and draws one term in proportion. The second value is that of the drawn path."""
    choice = jax.random.categorical(key, terms[..., 0], 0)
    return jnp.stack(
        [log_sum(terms[..., 0]), jnp.take_along_axis(terms[..., 1], choice[None], 0)[0]], -1
    ), choice


@for_any_arrays
def sample_posterior(
    graph: Graph, scores: Float[Array, "T J"], key: Array, length: Int[ArrayLike, ""] | None = None
) -> Path:
    """Draws a path with the probability that it has given the scores: forward filtering, backward sampling.

        P(π) ∝ exp(the graph's weights along π + Σ_t scores[t, emissions[π_t]])

    Args:
        graph: The graph of allowed state sequences.
        scores: The log score of each column at each frame, `[T, J]`, such as `gmm.score` gives.
        key: A JAX random key. Use `jax.vmap` over keys for many paths.
        length: The number of real frames. Later frames are padding. With None, every frame is real.

    Returns:
        The `Path`, with its own log score, as `viterbi` would return it.
    """
    validity, live = check_scores(graph, scores), frame_mask(len(scores), length)
    scores = jnp.where(live[:, None], scores, 0)
    initial = jnp.asarray(graph.initial)[:, None]

    def step(values: Array, frame: tuple[Array, Array, Array]) -> tuple[Array, tuple]:
        (row, time, is_live), layers = frame, itertools.count()
        frame_key = jax.random.fold_in(key, time + 1)
        arriving, choices = propagate(
            graph, values, lambda terms: _drawn(jax.random.fold_in(frame_key, next(layers)), jnp.stack(terms))
        )
        updated = jnp.where(time == 0, initial, arriving) + take_rows(row, graph.emissions)[:, None]
        peak = finite_or_zero(updated[:, 0].max())
        return jnp.where(is_live, updated - peak, values), (jnp.where(is_live, peak, 0), choices)

    first = varying_as(
        (graph, scores, key, live),
        jnp.full((len(initial), 2), -jnp.inf, jnp.result_type(scores, graph.loops)),
    )
    values, (peaks, choices) = jax.lax.scan(step, first, (scores, jnp.arange(len(scores)), live))
    (_, score), last = _drawn(jax.random.fold_in(key, 0), values + jnp.asarray(graph.final)[:, None])
    last = jnp.where((score > -jnp.inf) & (validity == 1), last, -1).astype(jnp.int32)
    return Path(validity * (peaks.sum() + score), *trace_back(graph, last, choices, 0, live.sum())[1])


@for_any_arrays
def sample(graph: Graph, key: Array, frames: int) -> Path:
    """Draws a path from the graph's own weights, before any frame is seen.

    If each state's outgoing probabilities sum to one, and every state may be the last, this is a run of the Markov
    chain. Otherwise each path of that length is drawn in proportion to its weight.

    Args:
        graph: The graph.
        key: A JAX random key.
        frames: The path's length T, which must be known when compiling.

    Returns:
        The `Path`. `gmm.sample` draws frames for the columns `graph.emissions[path.states]`.
    """
    unseen = graph._replace(emissions=jnp.zeros_like(graph.emissions))
    return sample_posterior(unseen, jnp.zeros((frames, 1), jnp.result_type(graph.loops)), key)
