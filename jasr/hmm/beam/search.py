"""The beam search as a `Recursion`, and as one function."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from jasr.hmm.beam import pruning, tokens
from jasr.hmm.beam.graph import BeamGraph
from jasr.hmm.beam.look_ahead import look_ahead
from jasr.hmm.beam.pruning import PhoneLattice
from jasr.hmm.beam.slots import MOST_SLOTS, Active, first_tokens, unstamped
from jasr.hmm.recursion import Recursion, search
from jasr.hmm.scanning import packed_scan
from jasr.numerics import varying_as
from jasr.sharding import for_any_arrays
from jasr.sizes import bucket, sizes

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int

# The records hold times in 16 bits.
MOST_FRAMES = 60_000
DEFAULTS: dict[str, Any] = {"beam": 30.0, "max_active": 2048, "lattice_beam": 6.0}
WIDEST_BEAM, _LEAST_ACTIVE, _MOST_ACTIVE = 10_000, 64, MOST_SLOTS


def _where(condition: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, condition), one, other)


@dataclasses.dataclass(frozen=True)
class Beam(Recursion):
    """The settings of `beam_search`, as a recursion. It hashes and packs 32-bit numbers, even in 64-bit mode."""

    beam: float
    max_active: int
    lattice_beam: float

    chunk, restarts = 64, True

    def __post_init__(self) -> None:
        for name, width in (("beam", self.beam), ("lattice_beam", self.lattice_beam)):
            if not 0 < width <= WIDEST_BEAM:
                raise ValueError(f"{name} cannot be {width}. Give over 0, and at most {WIDEST_BEAM:,}.")
        if not _LEAST_ACTIVE <= self.max_active <= _MOST_ACTIVE:
            raise ValueError(
                f"max_active cannot be {self.max_active}. Give {_LEAST_ACTIVE} to {_MOST_ACTIVE:,}."
            )

    @property
    def size(self) -> int:
        """The number of HMMs that can be active."""
        return bucket(self.max_active, _LEAST_ACTIVE)

    def bytes_for(self, frames: int, width: int) -> int:
        """About how much memory one utterance takes, if all its `width` scores a frame are kept too.

        A slot's records take 10 bytes a frame, and its working memory is that of a few chunks' records.
        """
        return 10 * self.size * (frames + 4 * self.chunk) + 4 * width * frames

    def limits(self, graph: BeamGraph) -> tokens.Limits:
        block = sizes().beam_block and math.gcd(sizes().beam_block, self.size // 2)
        return tokens.Limits(jnp.maximum(graph.lm_weight, 1) * self.beam, block)

    def padding(self, graph: BeamGraph) -> tuple[int, int]:
        # Each frame is searched some rows late, so that the scores after it can help to prune it.
        return tokens.lead_in(graph) - tokens.lag(graph), tokens.lead_out(graph) + tokens.lag(graph)

    @jax.enable_x64(False)
    def initial(self, graph: BeamGraph, scores: Array) -> Any:
        return first_tokens(graph, self.size), jnp.zeros((tokens.lag(graph), scores.shape[1]), jnp.float32)

    @jax.enable_x64(False)
    def advance(
        self, graph: BeamGraph, state: Any, scores: Array, start: Array, length: Array
    ) -> tuple[Any, Any]:
        active, waiting = _where(start == 0, self.initial(graph, scores), state)
        rows = jnp.vstack([waiting, scores.astype(jnp.float32)])
        limits = self.limits(graph)
        times, end = start + jnp.arange(len(rows)), length + tokens.lead_in(graph)
        columns = tokens.all_columns(graph, rows, times, end)

        def step(active: Active, inputs: tuple) -> tuple[Active, tokens.Exits]:
            gains, following, time = inputs
            emitted = tokens.emit(active, gains, time)[0]
            return tokens.pass_on(graph, limits, active, emitted, time, end, following)[:2]

        active = varying_as((graph, columns), unstamped(active))
        gains = tokens.with_transitions(graph, columns[: len(scores)])
        ahead = columns[1:] if graph.contexts.owners is None else look_ahead(graph, columns)
        active, exits = packed_scan(step, active, (gains, ahead, times[: len(scores)]))
        return (active, rows[len(scores) :]), exits

    def finish(self, graph: BeamGraph, state: Any) -> tuple[None, pruning.Trace]:
        return None, pruning.first_trace()

    @jax.enable_x64(False)
    def trace_back(
        self, graph: BeamGraph, trace: Any, records: Any, start: Array, length: Array
    ) -> tuple[Any, Any]:
        is_last = start + len(records.scores) >= length + sum(self.padding(graph))
        trace = _where(is_last, pruning.first_trace(), trace)
        return pruning.trace_back(
            graph, trace, records, start, length + tokens.lead_in(graph), self.lattice_beam
        )


@for_any_arrays
def beam_search(
    graph: BeamGraph,
    scores: Float[Array, "T J"],
    length: Int[ArrayLike, ""] | None = None,
    *,
    beam: float = DEFAULTS["beam"],
    max_active: int = DEFAULTS["max_active"],
    lattice_beam: float = DEFAULTS["lattice_beam"],
) -> PhoneLattice:
    """Searches for the likeliest sentences under an n-gram model of any size and order, by token passing.

    Both beams are in nats of the language model, so they are multiplied by the graph's `lm_weight`, although a weight
    under 1 does not narrow `beam`. The three settings must be known when compiling.

    Args:
        graph: The `beam_graph` of a `graphs.ngram_graph`.
        scores: The log score of each column at each frame, `[T, J]`, for at most 60,000 frames.
        length: The number of real frames. Later frames are padding. With None, every frame is real.
        beam: How far a path may fall below the best path before it is pruned.
        max_active: The largest number of phones or tokens that are active in a frame. It is rounded up to 2ⁿ or
            1.5 × 2ⁿ.
        lattice_beam: How far a path may fall below the best path and still be kept in the result.

    Returns:
        A `PhoneLattice`, which the n-gram's graph reads as the best words or as a lattice of words. It is empty if a
        real frame has a NaN, or no finite score.

    Raises:
        ValueError: If the scores' shape does not suit the graph, or a setting is out of range.
    """
    if not isinstance(graph, BeamGraph):
        raise ValueError(
            f"expected an hmm.BeamGraph, not a {type(graph).__name__}; give an n-gram's `.beam_graph`"
        )
    width = len(graph.loops) - len(graph.contexts.pooled) - 1
    if jnp.shape(scores)[1:] != (width,) or len(scores) > MOST_FRAMES:
        raise ValueError(
            f"expected scores [T, {width}] with T at most {MOST_FRAMES:,}, not {jnp.shape(scores)}"
        )
    recursion = Beam(beam, max_active, lattice_beam)
    found = search(recursion, jax.tree.map(jnp.asarray, graph), scores, length, recursion.chunk)[1]
    # Comparisons prune NaN, so the search would go on as if the frame had been a poor one.
    is_real = jnp.arange(len(scores)) < (len(scores) if length is None else length)
    is_spoilt = (is_real & (jnp.isnan(scores).any(1) | ~jnp.isfinite(scores).any(1))).any()
    return found._replace(extra_costs=jnp.where(is_spoilt, jnp.inf, found.extra_costs))
