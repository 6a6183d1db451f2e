"""A path through a graph, read as words, phones and tied states."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

from jasr.graphs.compiler.compilation import SearchGraph
from jasr.graphs.network import Unit
from jasr.hmm import Path


@dataclasses.dataclass(frozen=True, eq=False)
class Hypothesis:
    """The result of recognising or aligning one utterance: a path, read as words, phones and tied states.

    Attributes:
        score: The path's total log score.
        units: The pronunciations and pauses along the path. Each has a `word`, which is None for a pause, and
            `phones`, a tuple of phone numbers.
        tied_states: The tied state at each frame, `[T]`.
        entered: True at the first frame of each visit to a state, `[T]`.
        is_partial: Whether this is only the best path that a pruned search had, because no path reached the end of
            a sentence.
        starts_phone: True at each phone's first frame, `[T]`, in the one-frame topology, where counting visits
            would not find the phones. It is None in other topologies.
    """

    score: float
    units: tuple[Unit, ...]
    tied_states: Int[np.ndarray, " T"]
    entered: Bool[np.ndarray, " T"]
    is_partial: bool = False
    starts_phone: Bool[np.ndarray, " T"] | None = None

    @property
    def words(self) -> tuple[str, ...]:
        """The words in order, without pauses."""
        return tuple(unit.word for unit in self.units if unit.word is not None)

    @property
    def phones(self) -> list[int]:
        """The numbers of the phones in order, including the silence of pauses."""
        return [phone for unit in self.units for phone in unit.phones]

    @property
    def phone_bounds(self) -> Int[np.ndarray, " phones+1"]:
        """The first frame of each of the `phones`, and then the number of frames."""
        if self.starts_phone is not None:
            return np.append(np.flatnonzero(self.starts_phone), len(self.entered))
        visits = np.flatnonzero(self.entered)
        return np.append(visits[:: len(visits) // len(self.phones)], len(self.entered))

    @property
    def unit_bounds(self) -> Int[np.ndarray, " units+1"]:
        """The first frame of each of the `units`, and then the number of frames."""
        return self.phone_bounds[np.cumsum([0, *(len(unit.phones) for unit in self.units)])]

    @property
    def spans(self) -> list[tuple[Unit, int, int]]:
        """For each of the `units`, a tuple of the unit, its first frame, and the frame after its last."""
        bounds = self.unit_bounds.tolist()
        return list(zip(self.units, bounds, bounds[1:]))

    def transition_score(self, loop_probabilities: Float[np.ndarray, " J"]) -> float:
        """Computes the log probability of the path's HMM transitions.

        With p a state's self-loop probability, each visit adds log(1 - p) once, and log p for each frame after its
        first.

        Args:
            loop_probabilities: Each tied state's self-loop probability, `[J]`.

        Returns:
            The sum over all visits.
        """
        loops = loop_probabilities[self.tied_states]
        return float(np.log(np.where(self.entered, 1 - loops, loops)).sum(dtype=np.float64))


def read_path(search_graph: SearchGraph, path: Path) -> Hypothesis | None:
    """Reads a path of graph states as a `Hypothesis`. Returns None if the search found no path."""
    if not np.isfinite(path.score):
        return None
    states, entered = np.asarray(path.states), np.asarray(path.entered)
    starts = np.flatnonzero(entered & search_graph.starts_unit[states])
    numbers = np.maximum.reduceat(search_graph.unit_of_state[states], starts)
    units = tuple(search_graph.units[number] for number in numbers)
    tied_states, firsts = np.asarray(search_graph.graph.emissions)[states], search_graph.starts_phone
    starts_phone = None if firsts is None else firsts[tied_states]
    return Hypothesis(float(path.score), units, tied_states, entered, starts_phone=starts_phone)
