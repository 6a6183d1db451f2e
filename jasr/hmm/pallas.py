"""The recursion over a transcript's graph as one GPU kernel, which takes all the frames in a single launch.

One block of threads runs each utterance, with a thread or so for each state. At every frame the threads write their
states' values to a buffer, meet at a barrier, and read the values at their arcs' sources. The kernel sums over paths
for the losses, forwards and over the reversed arcs, and takes the best path for alignment.
"""

from __future__ import annotations

import functools
import importlib.util
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jasr.hmm.graph import Graph
from jasr.numerics import varying_as
from jasr.sizes import power_of_two

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int

# A block has at most 1,024 threads, and larger graphs would spill from their registers.
_MOST_STATES, _MOST_ARCS = 1 << 13, 254
# So many arcs of each state stay in registers. Any others are read again at every frame.
_HELD_ARCS = 4


@functools.cache
def _has_gpu() -> bool:
    """Whether the kernel can be compiled here. Triton needs an NVIDIA GPU from Ampere on."""
    capability = getattr(jax.local_devices()[0], "compute_capability", "")
    is_recent = "NVIDIA" in jax.local_devices()[0].device_kind and float(capability or 0) >= 8
    return is_recent and importlib.util.find_spec("jax.experimental.pallas.triton") is not None


def by_kernel(
    pallas: bool | None, graph: Graph, scores: Array, kernel: Callable[[bool], Any], scan: Callable[[], Any]
) -> Any:
    """`kernel(is_interpreted)` where `pallas` asks for it and the graph suits it, and otherwise `scan()`."""
    fan_in, states = graph.weights.shape[-2:]
    is_small = states <= _MOST_STATES and fan_in <= _MOST_ARCS and not graph.junctions
    if pallas is False or not is_small or jnp.result_type(scores, graph.loops) != jnp.float32:
        return scan()
    if not pallas and not _has_gpu():
        return scan()
    elsewhere = functools.partial(kernel, True) if pallas else scan
    return jax.lax.platform_dependent(cuda=functools.partial(kernel, False), default=elsewhere)


class Arcs(NamedTuple):
    """The arcs that each state reads: `counts` of them from `firsts` on, in one list."""

    neighbours: Int[Array, " A"]
    weights: Float[Array, " A"]
    firsts: Int[Array, " S"]
    counts: Int[Array, " S"]


def arcs_into(graph: Graph) -> Arcs:
    """Each state's incoming arcs, in the order of the dense search's choices: the self-loop first."""
    states = jnp.arange(len(graph.loops), dtype=jnp.int32)
    sources = jnp.vstack([states, graph.sources])
    weights = jnp.vstack([graph.loops, graph.weights])
    counts = jnp.where(weights > -jnp.inf, jnp.arange(1, len(weights) + 1)[:, None], 0).max(0)
    return Arcs(sources.T.ravel(), weights.T.ravel(), states * len(weights), counts)


def arcs_out_of(graph: Graph) -> Arcs:
    sources, weights, states, _ = arcs_into(graph)
    targets = jnp.arange(len(sources), dtype=jnp.int32) // (len(sources) // len(states))
    sources = jnp.where(weights > -jnp.inf, sources, len(states))
    counts = jnp.zeros_like(states).at[sources].add(1, mode="drop")
    _, targets, weights = jax.lax.sort((sources, targets, weights), num_keys=1)
    return Arcs(targets, weights, jnp.cumsum(counts) - counts, counts)


def _recur(is_sum: bool, is_interpreted: bool, *refs: Any) -> None:
    from jax.experimental.pallas import triton

    neighbours, weights, firsts, counts, entering, before, times, emitted, records, peaks, after, shared = (
        refs
    )
    firsts, counts, entering, size = firsts[...], counts[...], entering[...], after.shape[0]
    first, count, direction, entry = (times[at] for at in range(4))
    most, states = counts.max(), jnp.arange(size, dtype=jnp.int32)
    is_state, columns = states < emitted.shape[1], jnp.minimum(states, emitted.shape[1] - 1)

    def arc(rank: Any) -> tuple[Array, Array]:
        places = jnp.where(rank < counts, firsts + rank, 0)
        return neighbours[places], jnp.where(rank < counts, weights[places], -jnp.inf)

    def scores_at(step: Array) -> Array:
        return emitted[jnp.clip(first + direction * step, 0, emitted.shape[0] - 1), columns]

    held = [*map(arc, range(_HELD_ARCS))]

    def frame(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # The buffer has two halves, so that no thread overwrites a value that another has yet to read.
        (values, scores), half, time = state, step & 1, first + direction * step
        shared[half, :] = values
        if not is_interpreted:
            triton.debug_barrier()
        following = scores_at(step + 1)

        def merged(rank: Any, so_far: tuple[Array, Array], term: Array) -> tuple[Array, Array]:
            """Keeps the best term, and beside it either its rank or the sum of all terms relative to it."""
            best, other = jnp.maximum(so_far[0], term), so_far[1]
            if not is_sum:
                return best, jnp.where(term > so_far[0], rank, other)
            share = jnp.where(best > -jnp.inf, jnp.exp(-jnp.abs(term - so_far[0])), 0)
            return best, jnp.where(term > so_far[0], other * share + 1, other + share)

        def read(rank: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            sources, weight = arc(rank)
            return merged(rank, so_far, shared[half, sources] + weight)

        terms = [shared[half, sources] + weight for sources, weight in held]
        so_far = terms[0], jnp.ones_like(values) if is_sum else jnp.zeros_like(states)
        for rank, term in enumerate(terms[1:], 1):
            so_far = merged(rank, so_far, term)
        best, other = jax.lax.fori_loop(jnp.int32(_HELD_ARCS), most, read, so_far)
        arriving = jnp.where(step == entry, entering, best + jnp.log(other) if is_sum else best)
        records[time, :] = (arriving if is_sum else other).astype(records.dtype)
        values = jnp.where(is_state, arriving + scores, -jnp.inf)
        # A GPU's maximum may pass over NaN, so it is counted as infinite, and reaches the total.
        peak = jnp.where(values == values, values, jnp.inf).max()
        peaks[time] = peak = jnp.where(peak == -jnp.inf, 0, jnp.where(peak == jnp.inf, jnp.nan, peak))
        return values - peak, following

    after[...] = jax.lax.fori_loop(jnp.int32(0), count, frame, (before[...], scores_at(jnp.int32(0))))[0]


def _launch(
    kernel: Callable, is_interpreted: bool, warps: int, outputs: list[tuple], *inputs: Array
) -> list[Array]:
    from jax.experimental import pallas
    from jax.experimental.pallas import triton

    inputs = varying_as(inputs, inputs)
    axes = jax.typeof(inputs[0]).mat
    shapes = [jax.ShapeDtypeStruct(*output, manual_axis_type=axes) for output in outputs]
    # With more stages, Triton would move a frame's reads ahead of the barrier.
    settings = triton.CompilerParams(num_warps=warps, num_stages=1)
    return pallas.pallas_call(kernel, shapes, interpret=is_interpreted, compiler_params=settings)(*inputs)


@jax.enable_x64(False)
def recur(
    is_sum: bool,
    is_interpreted: bool,
    arcs: Arcs,
    entering: Float[Array, " S"],
    before: Float[Array, " S"],
    emitted: Float[Array, "T S"],
    times: Int[Array, " 4"],
) -> tuple[Array, Float[Array, " T"], Float[Array, " S"]]:
    """Runs on from the values `before`, where `times` are (first frame, count, direction, entry).

    At the step `entry`, the values that arrive in the states are `entering`, and not those over the arcs. Each frame's
    best value is subtracted from its values. Returns, for each frame that was run, the values that arrived, or with no
    `is_sum` the arcs that were chosen; the best values; and the values after the last frame. Other rows are unset.
    """
    frames, states = emitted.shape
    size = power_of_two(states, 32)
    integers = functools.partial(jnp.asarray, dtype=jnp.int32)
    firsts, counts = (jnp.pad(integers(field), (0, size - states)) for field in arcs[2:])
    entering, before = (
        jnp.pad(field, (0, size - states), constant_values=-jnp.inf) for field in (entering, before)
    )
    records = (frames, size), jnp.float32 if is_sum else jnp.uint8
    outputs = [records, *((shape, jnp.float32) for shape in ((frames,), (size,), (2, size)))]
    inputs = (
        integers(arcs.neighbours),
        arcs.weights,
        firsts,
        counts,
        entering,
        before,
        integers(times),
        emitted,
    )
    kernel = functools.partial(_recur, is_sum, is_interpreted)
    by_frame, peaks, after, _ = _launch(kernel, is_interpreted, min(size // 32, 32), outputs, *inputs)
    return by_frame[:, :states], peaks, after[:states]


def _trace(sources: Any, choices: Any, places: Any, path: Any, earlier: Any) -> None:
    def step(number: Array, state: Array) -> Array:
        time = places[1] - 1 - number
        choice = choices[time, state].astype(jnp.int32)
        path[time] = 2 * state + (choice > 0).astype(jnp.int32)
        return jnp.where(choice > 0, sources[jnp.maximum(choice - 1, 0), state], state)

    earlier[0] = jax.lax.fori_loop(jnp.int32(0), places[1], step, places[0])


@jax.enable_x64(False)
def trace(
    is_interpreted: bool, graph: Graph, choices: Int[Array, "T S"], state: Array, count: Array
) -> tuple[Int[Array, ""], Int[Array, " T"]]:
    """Follows the choices of the first `count` frames back from `state`, and returns the state before them.

    Also returns 2 × each of those frames' states, plus 1 if the state was entered at that frame.
    """
    outputs = [((len(choices),), jnp.int32), ((1,), jnp.int32)]
    inputs = jnp.asarray(graph.sources, jnp.int32), choices, jnp.stack([state, count]).astype(jnp.int32)
    path, earlier = _launch(_trace, is_interpreted, 1, outputs, *inputs)
    return earlier[0], path
