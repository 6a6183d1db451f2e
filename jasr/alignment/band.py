"""Viterbi alignment within a band of states that follows the best path, as one compiled step.

An exact alignment costs frames × states, which grows with the square of a sentence's length. Here, a window of states
is scored for one tile of frames, searched, and moved on, so the cost is linear. A window is one or more segments of 64
states. Many bands run side by side, and each takes one utterance after another, so that a call has no padding.

`hmm.banded_viterbi` is the same idea for one long recording and anyone's scores.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jasr.data.shards import TILE
from jasr.models.acoustics import SEGMENT, Acoustics, score
from jasr.numerics import Leaf, finite_or_zero, take_rows
from jasr.runtime import sharded
from jasr.sizes import is_cpu

# The window starts at the first state within `_BEAM` nats per segment of the best, but at most half a window back.
_BEAM = 90.0


class Graphs(NamedTuple):
    """Transcripts' graphs, end to end. Arc k into state s comes from s - `steps[s, k]`; the first is its self-loop."""

    emissions: Int[Leaf, " S"]
    steps: Int[Leaf, "S K"]
    weights: Float[Leaf, "S K"]
    initial: Float[Leaf, " S"]
    final: Float[Leaf, " S"]
    reach: Int[Leaf, " S"]  # How many states ahead the longest outgoing arc goes.


class Plan(NamedTuple):
    """The work of each segment at each step. An idle segment has 0 `frames`."""

    tiles: Int[Leaf, "steps segments"]
    frames: Int[Leaf, "steps segments"]
    transform_ids: Int[Leaf, "steps segments"]
    graph_starts: Int[Leaf, "steps segments"]
    graph_sizes: Int[Leaf, "steps segments"]
    is_first: Int[Leaf, "steps segments"]
    is_last: Int[Leaf, "steps segments"]


class Totals(NamedTuple):
    """An utterance's score is the sum of its `offsets` before the last step, plus its `ends` at the last step.

    `margins` says how far below the best state was the best that the window cut.
    """

    offsets: Float[Leaf, "steps segments"]
    ends: Float[Leaf, "steps segments"]
    margins: Float[Leaf, "steps segments"]


class _Trellis(NamedTuple):
    """Every state's Viterbi score before each frame, and each window's first state and best final state."""

    values: Float[Array, "steps TILE segments*SEGMENT"]
    firsts: Int[Array, "steps segments"]
    last_states: Int[Array, "steps segments"]


_TRELLIS_AXES = _Trellis(2, 1, 1)  # type: ignore[arg-type]


@functools.partial(sharded, in_axes=(None, None, None, 1, None, None), out_axes=(_TRELLIS_AXES, 1))
def search_band(
    acoustics: Acoustics,
    shard: Array,
    graphs: Graphs,
    plan: Plan,
    steps: Array,
    span: Array,
) -> tuple[_Trellis, Totals]:
    """The forward pass. A band is `span` segments with equal plans, so one compilation serves bands of every width."""
    (most, segments), tiles = plan.tiles.shape, shard.reshape(-1, TILE, shard.shape[1])
    cells, width = jnp.arange(segments * SEGMENT).reshape(segments, SEGMENT), span * SEGMENT
    places, bands = cells % width, jnp.arange(segments) // span

    def in_bands(rows: Array) -> Array:
        """Each row's maxima, [n, segments, SEGMENT] → [n, segments], over the whole of each band."""
        return jnp.where(bands[:, None] == bands, rows.max(2)[:, None], -jnp.inf).max(2)

    def forward(step: Array, state: tuple) -> tuple:
        values, firsts, kept = state
        now = Plan(*(field[step] for field in plan))
        is_first = now.is_first[:, None] > 0
        values = jnp.where(is_first, -jnp.inf, values)
        firsts = jnp.where(now.is_first, 0, firsts)
        inside = firsts[:, None] + places < now.graph_sizes[:, None]
        rows = jnp.where(inside, (now.graph_starts + firsts)[:, None] + places, 0)
        window = Graphs(*(take_rows(field, rows) for field in graphs))
        wanted = jnp.where(inside, window.emissions, -1)
        scores = score(acoustics, take_rows(tiles, now.tiles), now.transform_ids[:, None], wanted).swapaxes(
            1, 2
        )
        scores = jnp.where(inside[..., None], scores, -jnp.inf).reshape(-1, TILE).T
        is_behind = window.steps > places[..., None]
        weights = jnp.where(is_behind, -jnp.inf, window.weights).reshape(cells.size, -1).T
        sources = (cells[..., None] - jnp.where(is_behind, 0, window.steps)).reshape(cells.size, -1).T
        initial = jnp.where(is_first, window.initial, -jnp.inf).ravel()
        frames = jnp.repeat(now.frames, SEGMENT)

        def advance(before: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
            arriving = [take_rows(before, row) + weight for row, weight in zip(sources[1:], weights[1:])]
            best = functools.reduce(
                jnp.maximum, [before + weights[0], jnp.where(frame[0], -jnp.inf, initial), *arriving]
            )
            return jnp.where(frame[0] < frames, best + frame[1], before), before

        values, history = jax.lax.scan(
            advance, values.ravel(), (jnp.arange(TILE), scores), unroll=not is_cpu()
        )
        values = values.reshape(cells.shape)
        offsets, ends = in_bands(both := jnp.stack([values, values + window.final]))
        found = both[jnp.array([0, 0, 1])] >= jnp.stack([offsets - _BEAM * span, offsets, ends])[..., None]
        survivor, best, last = -in_bands(jnp.where(found, -1.0 * places, -jnp.inf)).astype(jnp.int32)
        moves = jnp.minimum(jnp.maximum(survivor, best - width // 2), now.graph_sizes - width - firsts)
        moves, offsets = jnp.maximum(moves, 0)[:, None], finite_or_zero(offsets)
        values -= offsets[:, None]
        # An arc out of the window's front was cut only if its source state was active before the tile's last frame.
        earlier, is_front = history[-1].reshape(cells.shape), places + window.reach >= width
        lost = jnp.where(places < moves, values, -jnp.inf), jnp.where(is_front, earlier, -jnp.inf), earlier
        behind, front, peak = in_bands(jnp.stack(lost))
        nearest = jnp.maximum(behind, front - finite_or_zero(peak))
        outputs = _Trellis(history, firsts, firsts + last), Totals(offsets, ends, -nearest)
        stays = places + moves < width
        moved = jnp.where(stays, take_rows(values.ravel(), cells + stays * moves), -jnp.inf)
        return (
            moved,
            firsts + moves[:, 0],
            jax.tree.map(lambda whole, part: whole.at[step].set(part), kept, outputs),
        )

    counts, floats = jnp.zeros((most, segments), jnp.int32), jnp.zeros((most, segments))
    kept = _Trellis(jnp.zeros((most, TILE, cells.size)), counts, counts), Totals(floats, floats, floats)
    return jax.lax.fori_loop(0, steps, forward, (jnp.zeros(cells.shape), counts[0], kept))[2]


@functools.partial(sharded, in_axes=(None, _TRELLIS_AXES, 1, None, None), out_axes=2)
def trace_band(
    graphs: Graphs, trellis: _Trellis, plan: Plan, steps: Array, span: Array
) -> Int[Array, "steps TILE segments"]:
    """The backtrace. Gives 2 × each frame's state, plus 1 if the state was entered at that frame.

    Back-pointers are recomputed along the path alone, which is faster than storing them for every state.
    """
    most, segments = plan.tiles.shape
    band_starts = jnp.arange(segments) // span * span * SEGMENT

    def backward(number: Array, state: tuple) -> tuple:
        (states, path), step = state, steps - 1 - number
        now, firsts = Plan(*(field[step] for field in plan)), trellis.firsts[step]

        def retreat(states: Array, time: Array) -> tuple[Array, Array]:
            states = jnp.where(
                (now.is_last > 0) & (time == now.frames - 1), trellis.last_states[step], states
            )
            arcs, weights = (take_rows(field, now.graph_starts + states) for field in graphs[1:3])
            sources = (states - firsts)[:, None] - arcs
            cells = (step * TILE + time) * segments * SEGMENT + band_starts[:, None] + jnp.maximum(sources, 0)
            before = trellis.values.ravel().at[cells].get(mode="clip")
            chosen = jnp.where(sources < 0, -jnp.inf, before + weights)
            # Reductions would each take a launch, where these fuse.
            best = functools.reduce(jnp.maximum, chosen.T)
            back = functools.reduce(jnp.minimum, jnp.where(best == chosen.T, arcs.T, states))
            return jnp.where(time < now.frames, states - back, 0), 2 * states + (back > 0)

        states, tile = jax.lax.scan(retreat, states, jnp.arange(TILE), reverse=True, unroll=not is_cpu())
        return states, path.at[step].set(tile)

    path = jnp.zeros((most, TILE, segments), jnp.int32)
    return jax.lax.fori_loop(0, steps, backward, (path[0, 0], path))[1]
