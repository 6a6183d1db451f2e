"""The Viterbi search within a band of states, which slides along a long transcript's graph."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from jasr.hmm.best_path import Dense, Path, searched_path
from jasr.hmm.graph import Graph
from jasr.hmm.recursion import Recursion
from jasr.sharding import for_any_arrays

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int


@dataclasses.dataclass(frozen=True)
class Banded(Recursion):
    """The dense search on `width` consecutive states, which move on before each chunk to follow the best path.

    Its state is the band's first state, and the dense search's state within the band.
    """

    width: int
    pallas: bool | None = None

    def __post_init__(self) -> None:
        if self.width < 1:
            raise ValueError(f"a band's width must be positive, not {self.width}")

    @property
    def chunk(self) -> int:
        """The frames between the band's moves. A path may then pass five states in every frame."""
        return max(1, self.width // 8)

    def _band(self, graph: Graph, first: Array) -> Graph:
        """The subgraph of the band that starts at state `first`."""
        width = min(self.width, len(graph.emissions))
        band = jax.tree.map(lambda field: jax.lax.dynamic_slice_in_dim(field, first, width, -1), graph)
        sources = band.sources - first
        is_inside = (sources >= 0) & (sources < width)
        return band._replace(
            sources=sources * is_inside, weights=jnp.where(is_inside, band.weights, -jnp.inf)
        )

    def initial(self, graph: Graph, scores: Array) -> Any:
        first = jnp.zeros((), jnp.int32)
        return first, Dense(pallas=self.pallas).initial(self._band(graph, first), scores)

    def advance(
        self, graph: Graph, state: Any, scores: Array, start: Array, length: Array
    ) -> tuple[Any, Any]:
        first, (values, offset) = state
        width, states = len(values), jnp.arange(len(graph.emissions))
        # The band never moves back or past the last final state, and has more room ahead of the best state than behind.
        room = jnp.where(graph.final > -jnp.inf, states, 0).max() + 1 - width - first
        move = jnp.maximum(jnp.minimum(values.argmax() - width // 3, room), 0) * (start < length)
        first = first + move.astype(jnp.int32)
        values = jax.lax.dynamic_slice_in_dim(
            jnp.pad(values, (0, width), constant_values=-jnp.inf), move, width
        )
        inner, choices = Dense(pallas=self.pallas).advance(
            self._band(graph, first), (values, offset), scores, start, length
        )
        return (first, inner), (first, choices)

    def finish(self, graph: Graph, state: Any) -> tuple[Array, Array]:
        first, inner = state
        score, last = Dense(pallas=self.pallas).finish(self._band(graph, first), inner)
        return score, _shifted(last, first)

    def trace_back(
        self, graph: Graph, trace: Array, records: Any, start: Array, length: Array
    ) -> tuple[Any, Any]:
        first, choices = records
        band = self._band(graph, first)
        earlier, (states, entered) = Dense(pallas=self.pallas).trace_back(
            band, _shifted(trace, -first), choices, start, length
        )
        return _shifted(earlier, first), (_shifted(states, first), entered)


def _shifted(states: Array, by: Array) -> Array:
    """Renumbers states, but keeps the -1 that stands for none."""
    return jnp.where(states < 0, -1, states + by).astype(jnp.int32)


@for_any_arrays
def banded_viterbi(
    graph: Graph,
    scores: Float[Array, "T J"],
    length: Int[ArrayLike, ""] | None = None,
    *,
    width: int = 4096,
    pallas: bool | None = None,
) -> Path:
    """Aligns a long recording by the Viterbi algorithm, within a band of states that follows the best path.

    Time and memory grow as frames × `width`, where those of `viterbi` grow as frames × states. The result is that of
    `viterbi`, unless the best path strays from the band.

    Args:
        graph: A graph with no junctions, whose states are in the order in which a path meets them, as a transcript's
            are. A path must start among the first `width` states.
        scores: The log score of each column at each frame, `[T, J]`.
        length: The number of real frames. Later frames are padding. With None, every frame is real.
        width: The number of states in the band. The default holds about 200 words.
        pallas: As in `viterbi`.

    Returns:
        The best `Path` within the band. Its score is -inf if no path there reaches a final state.

    Raises:
        ValueError: If the graph has junctions, or emits a column that the scores lack.
    """
    if getattr(graph, "junctions", ()):
        raise ValueError("a band needs a graph with no junctions; build it with junctions=False")
    return searched_path(recursion := Banded(width, pallas), graph, scores, length, recursion.chunk)
