"""Forward-backward over a long chain of states, in a band that is laid out beforehand.

A flat start needs the sum over all paths, since its best path means nothing. Only the values at the start of each tile
of frames are kept, so memory does not grow with frames × states.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jasr.hmm import Graph
from jasr.hmm.step import propagate
from jasr.numerics import Leaf, einsum, log_sum
from jasr.runtime import kernel

_TILE = 128


class Chain(NamedTuple):
    """States in a row. `weights[k, s]` is the log weight of the arc from s - k into s.

    The first and last states are pauses. Every path is in them before the first frame and after the last.
    """

    classes: Int[np.ndarray, " S"]  # Pauses are of class 0.
    weights: Float[np.ndarray, "3 S"]


class Occupancy(NamedTuple):
    """Each state's weighted sum of the frames; and each frame's likeliest state, chance of a pause, and mean score."""

    sums: Float[np.ndarray, "S E"]
    states: Int[np.ndarray, " T"]
    pauses: Float[np.ndarray, " T"]
    scores: Float[np.ndarray, " T"]


class _Tile(NamedTuple):
    frames: Float[Leaf, "tile E"]
    pause_scores: Float[Leaf, " tile"]
    is_padding: Leaf
    slopes: Float[Leaf, "band E"]
    is_pause: Leaf
    weights: Float[Leaf, "3 band"]
    sources: Int[Leaf, "2 band"]


def _scores(tile: _Tile) -> Float[Array, "tile band"]:
    spoken = jnp.where(tile.is_padding[:, None], -jnp.inf, einsum("te,se->ts", tile.frames, tile.slopes))
    return jnp.where(tile.is_pause, tile.pause_scores[:, None], spoken)


def _over_arcs(values: Array, loops: Array, sources: Array, weights: Array) -> Array:
    graph = Graph(None, loops, sources, weights, None, None)
    return propagate(graph, values, lambda terms: (log_sum(terms), None))[0]


def _forward(values: Float[Array, " band"], tile: _Tile) -> tuple[Array, Float[Array, "tile band"]]:
    weights = jnp.where(tile.sources < 0, -jnp.inf, tile.weights[1:])
    sources = jnp.maximum(tile.sources, 0)

    def step(values: Array, scores: Array) -> tuple[Array, Array]:
        return (values := _over_arcs(values, tile.weights[0], sources, weights) + scores), values

    return jax.lax.scan(step, values, _scores(tile))


_advance = kernel(lambda values, tile: _forward(values, tile)[0])


@kernel
def _retreat(before: Float[Array, " band"], after: Float[Array, " band"], tile: _Tile) -> tuple[Array, ...]:
    """One tile's backward pass. Returns the backward values before the tile, then the band's `Occupancy` fields."""
    band, scores = len(before), _scores(tile)
    targets = 2 * jnp.arange(band) - tile.sources
    weights = jnp.take_along_axis(tile.weights[1:], targets, 1, mode="fill", fill_value=-jnp.inf)
    targets = jnp.minimum(targets, band - 1)

    def step(values: Array, scores: Array) -> tuple[Array, Array]:
        return _over_arcs(values + scores, tile.weights[0], targets, weights), values

    after, backward = jax.lax.scan(step, after, scores, reverse=True)
    shares = jax.nn.softmax(_forward(before, tile)[1] + backward)
    by_frame = shares.argmax(1), (shares * tile.is_pause).sum(1), (shares * scores).sum(1)
    return after, einsum("ts,te->se", shares, tile.frames), *by_frame


def _shifted(values: Float[Leaf, " band"], states: int) -> Float[np.ndarray, " band"]:
    """Re-indexes the values for a band that starts `states` states later, and subtracts their maximum."""
    band = len(values)
    shifted = np.pad(np.asarray(values), band, constant_values=-np.inf)[band + states :][:band]
    return shifted - np.nan_to_num(shifted.max(), neginf=0)


def occupancy(
    chain: Chain,
    frames: Float[np.ndarray, "T E"],
    slopes: Float[np.ndarray, "classes E"],
    pause_scores: Float[np.ndarray, " T"],
    centres: Int[np.ndarray, " T"],
    band: int,
) -> Occupancy | None:
    """Forward-backward in a `band` of states around `centres`, or None if no path fits. Scores are frames · slopes."""
    size, length = len(chain.classes), len(frames)
    starts = np.arange(0, length, _TILE)
    middles = centres[np.minimum(starts + _TILE // 2, length - 1)]
    firsts = np.maximum.accumulate(np.clip(middles - band // 2, 0, max(size - band, 0)))
    moves = np.diff(firsts, append=firsts[-1])
    if firsts[0] or firsts[-1] + band < size or moves.max() >= band:
        return None
    classes = np.pad(chain.classes, (0, band))
    weights = np.pad(chain.weights, ((0, 0), (0, band)), constant_values=-np.inf)
    frames = np.pad(frames, ((0, _TILE), (0, 0)))
    pause_scores = np.pad(pause_scores, (0, _TILE))
    sources = np.arange(band, dtype=np.int32) - np.array([[1], [2]], np.int32)

    def tile(number: int) -> _Tile:
        times = starts[number] + np.arange(_TILE)
        states = slice(firsts[number], firsts[number] + band)
        by_state = slopes[classes[states]], classes[states] == 0, weights[:, states]
        return _Tile(frames[times], pause_scores[times], times >= length, *by_state, sources)

    def only(state: int) -> Float[np.ndarray, " band"]:
        return np.where(np.arange(band) == state, 0, -np.inf).astype(np.float32)

    forward, last = [only(0)], size - 1 - firsts[-1]
    for number, move in enumerate(moves):
        forward.append(_shifted(_advance(forward[-1], tile(number)), move))
    if forward[-1][last] == -np.inf:
        return None
    backward = only(last)
    by_state = np.zeros((len(classes), frames.shape[1]))
    by_frame = []
    for number, first in reversed(list(enumerate(firsts))):
        outputs = _retreat(forward[number], _shifted(backward, -moves[number]), tile(number))
        backward, sums, states, pauses, scores = jax.device_get(outputs)
        by_state[first : first + band] += sums
        by_frame.append((first + states, pauses, scores))
    return Occupancy(by_state[:size], *(np.concatenate(field)[:length] for field in zip(*by_frame[::-1])))
