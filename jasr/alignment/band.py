"""Viterbi's search within a band of a transcript's states that follows the best path, as one compiled step.

An exact alignment costs frames × states, which is the square of a sentence's length. Here a window of `width` states
is scored for one tile of frames, searched, and moved on, so the cost is linear. Utterances are laid end to end in
lanes, which are searched side by side. Scores never leave the device.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jasr.data.shards import TILE
from jasr.frontend.views import Maps
from jasr.models.gaussians import GaussianTable
from jasr.numerics import Leaf, einsum, finite_or_zero, log_sum, take_rows
from jasr.runtime import is_cpu, sharded

# The window starts at the first state within this many nats of the best, if that leaves this share of it ahead.
_BEAM, _AHEAD = 200.0, 0.625


class Graphs(NamedTuple):
    """Transcripts' graphs, end to end. Arc k into state s comes from s - `steps[s, k]`; the first is the self-loop."""

    emissions: Int[Leaf, " S"]
    steps: Int[Leaf, "S K"]
    weights: Float[Leaf, "S K"]
    initial: Float[Leaf, " S"]
    final: Float[Leaf, " S"]


class Acoustics(NamedTuple):
    """Each tied state scores the view of its class. `minor` lists those of each class but the first, if they are few."""

    table: GaussianTable
    loops: Float[Leaf, " J"]
    classes: Int[Leaf, " J"]
    minor: tuple[Int[Leaf, " few"] | None, ...]


class Plan(NamedTuple):
    """What each lane does at each step. An idle lane has no `frames`."""

    tiles: Int[Leaf, "steps lanes"]
    frames: Int[Leaf, "steps lanes"]
    maps: Int[Leaf, "steps lanes"]  # The first of the speaker's.
    graph_starts: Int[Leaf, "steps lanes"]
    graph_sizes: Int[Leaf, "steps lanes"]
    is_first: Int[Leaf, "steps lanes"]
    is_last: Int[Leaf, "steps lanes"]


class Searched(NamedTuple):
    """An utterance's score is the sum of its `offsets` and its last `ends`, and is -inf if there is no path.

    `risks` is how far from the best state, at least, were those that the window left behind or held back.
    """

    states: Int[Leaf, "steps lanes TILE"]
    entered: Int[Leaf, "steps lanes TILE"]
    offsets: Float[Leaf, "steps lanes"]
    ends: Float[Leaf, "steps lanes"]
    risks: Float[Leaf, "steps lanes"]


def _scores(
    acoustics: Acoustics, maps: Maps | None, frames: Float[Array, "T D"], first_map: Array, states: Array
) -> Array:
    """[states, T]."""
    table = acoustics.table

    def of_class(number: int, chosen: Array) -> Array:
        seen, rows = maps.apply(first_map + number, frames) if maps else frames, take_rows(table.rows, chosen)
        products = einsum("ne,et->nt", rows.reshape(-1, rows.shape[2]), table.expand(seen).T).reshape(
            *rows.shape[:2], -1
        )
        scores = log_sum([products[:, component] for component in range(rows.shape[1])])
        return scores + maps.log_determinants[first_map + number] if maps else scores

    scores = of_class(0, states)
    for number, few in enumerate(acoustics.minor, 1):
        theirs = of_class(number, states if few is None else few)
        theirs = theirs if few is None else take_rows(theirs, (states[:, None] == few).argmax(1))
        scores = jnp.where((acoustics.classes[states] == number)[:, None], theirs, scores)
    return scores


def _with_transitions(graphs: Graphs, loops: Float[Array, " J"]) -> Graphs:
    """As `SearchGraph.weighted`."""
    staying, entering = (take_rows(logs, graphs.emissions) for logs in (jnp.log(loops), jnp.log1p(-loops)))
    weights = jnp.concatenate([staying[:, None], graphs.weights[:, 1:] + entering[:, None]], 1)
    return graphs._replace(weights=weights, initial=graphs.initial + entering)


@functools.partial(sharded, in_axes=(None, None, None, None, 1, None), out_axes=1, static=1)
def search_band(
    width: int,
    acoustics: Acoustics,
    maps: Maps | None,
    shard: Array,
    graphs: Graphs,
    plan: Plan,
    steps: Array,
) -> Searched:
    """The `graphs` are followed by at least `width` states of padding."""
    graphs, (most, lanes) = _with_transitions(graphs, acoustics.loops), plan.tiles.shape
    tiles, places, lane_starts = (
        shard.reshape(-1, TILE, shard.shape[1]),
        jnp.arange(width),
        width * jnp.arange(lanes),
    )
    numbers = jnp.arange(len(graphs.steps))[:, None]
    reach = (
        jnp.zeros(len(numbers), jnp.int32)
        .at[numbers - graphs.steps]
        .max(graphs.steps, mode="promise_in_bounds")
    )

    def forward(step: Array, state: tuple) -> tuple:
        values, firsts, kept = state
        now = Plan(*(field[step] for field in plan))
        is_first = now.is_first[:, None] > 0
        values, firsts = jnp.where(is_first, -jnp.inf, values), jnp.where(now.is_first, 0, firsts)
        rows, inside = (
            (now.graph_starts + firsts)[:, None] + places,
            firsts[:, None] + places < now.graph_sizes[:, None],
        )
        window = Graphs(*(take_rows(field, rows) for field in graphs))
        tile = take_rows(tiles, now.tiles), now.maps, window.emissions
        scores = jax.lax.map(
            lambda lane: _scores(acoustics, maps, *lane), tile, batch_size=None if is_cpu() else lanes
        )
        scores = jnp.where(inside[..., None], scores, -jnp.inf).reshape(-1, TILE).T
        sources = places[:, None] - window.steps
        weights = jnp.where(sources < 0, -jnp.inf, window.weights).reshape(lanes * width, -1).T
        sources = (lane_starts[:, None, None] + jnp.maximum(sources, 0)).reshape(lanes * width, -1).T
        initial, frames = jnp.where(is_first, window.initial, -jnp.inf).ravel(), jnp.repeat(now.frames, width)

        def advance(before: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
            arriving = [take_rows(before, row) + weight for row, weight in zip(sources[1:], weights[1:])]
            best = functools.reduce(
                jnp.maximum, [before + weights[0], jnp.where(frame[0], -jnp.inf, initial), *arriving]
            )
            return jnp.where(frame[0] < frames, best + frame[1], before), before

        values, history = jax.lax.scan(advance, values.ravel(), (jnp.arange(TILE), scores))
        offsets = finite_or_zero((values := values.reshape(lanes, width)).max(1))
        values -= offsets[:, None]
        ends = values + window.final
        moves = jnp.maximum((values > -_BEAM).argmax(1), values.argmax(1) - round(width * (1 - _AHEAD)))
        moves = jnp.maximum(jnp.minimum(moves, now.graph_sizes - width - firsts), 0)
        is_lost = (places < moves[:, None]) | (places + take_rows(reach, rows) >= width)
        risks = -jnp.where(is_lost, values, -jnp.inf).max(1)
        outputs = history, firsts, firsts + ends.argmax(1), offsets, ends.max(1), risks
        moved = jnp.take_along_axis(values, places + moves[:, None], 1, fill_value=-jnp.inf)
        return moved, firsts + moves, [whole.at[step].set(part) for whole, part in zip(kept, outputs)]

    counts, floats = jnp.zeros((most, lanes), jnp.int32), jnp.zeros((most, lanes))
    kept = [jnp.zeros((most, TILE, lanes * width)), counts, counts, floats, floats, floats]
    start = jnp.zeros((lanes, width)), counts[0], kept
    history, firsts, last_states, *totals = jax.lax.fori_loop(0, steps, forward, start)[2]

    # Only the path's own choices are made again, which is quicker than keeping every state's.
    def backward(number: Array, state: tuple) -> tuple:
        (step, time), (states, path) = jnp.divmod(TILE * steps - 1 - number, TILE), state
        live = time < plan.frames[step]
        states = jnp.where(
            (plan.is_last[step] > 0) & (time == plan.frames[step] - 1), last_states[step], states
        )
        arcs, weights = (take_rows(field, plan.graph_starts[step] + states) for field in graphs[1:3])
        sources = (states - firsts[step])[:, None] - arcs
        before = take_rows(
            history.reshape(-1),
            (step * TILE + time) * lanes * width + lane_starts[:, None] + sources.clip(0, width - 1),
        )
        back = jnp.take_along_axis(
            arcs, jnp.where(sources < 0, -jnp.inf, before + weights).argmax(1)[:, None], 1
        )[:, 0]
        return jnp.where(live, states - back, 0), path.at[step, time].set(2 * states + (back > 0))

    path = jax.lax.fori_loop(
        0, TILE * steps, backward, (counts[0], jnp.zeros((most, TILE, lanes), jnp.int32))
    )[1]
    return Searched(path.swapaxes(1, 2) // 2, path.swapaxes(1, 2) % 2 > 0, *totals)
