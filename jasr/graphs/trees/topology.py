"""The topology of a trained model, in which a decision tree chooses each phone's states by its neighbours."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from jasr.graphs.beam.contexts import tree_contexts
from jasr.graphs.compiler.expansion import Edges, Expander, Fragment
from jasr.graphs.topologies import Topology, transition_weights
from jasr.graphs.trees.tree import LEFT, RIGHT, SILENCE_PHONE, Tree
from jasr.hmm.beam.graph import ContextTable

# A tree's graphs, such as those for tuning and for testing, share most of their fragments.
_expander_of = functools.lru_cache(maxsize=1)(Expander)


@dataclasses.dataclass(eq=False)
class TreeTopology(Topology):
    """The topology of a jasr model, which `Model.topology` returns. Column j of the scores is tied state j.

    Attributes:
        tree: The decision tree. Its phones are left-to-right HMMs, or have the one-frame topology.
        phones: The phones' names. The first is silence.
        loop_probabilities: Each tied state's self-loop probability, `[J]`.
        cross_word: Whether phone contexts reach across word boundaries.
        pause: The probability that silence follows a word.
    """

    tree: Tree
    phones: tuple[str, ...]
    loop_probabilities: Float[np.ndarray, " J"]
    cross_word: bool = True
    pause: float = 0.5

    def __post_init__(self) -> None:
        self.silence, self.states = self.phones[SILENCE_PHONE], self.tree.roots.shape[1]
        self.names = (*self.phones[1:], self.silence)
        self.numbers = {name: number for number, name in enumerate(self.phones)}
        self.starts_phone, self.has_variants = self.tree.starts_phone, True

    @property
    def columns(self) -> int:
        """The number of tied states."""
        return self.tree.size

    def transitions(self) -> tuple[np.ndarray, np.ndarray]:
        """As `HmmTopology.transitions`."""
        return transition_weights(self.loop_probabilities)

    def index_of(self, phone: int) -> int:
        return phone

    def context_table(self) -> ContextTable:
        return tree_contexts(self.tree, self.cross_word)

    def as_contexts(self) -> tuple[list[int], list[int]]:
        # Otherwise 1,000 phones that the tree never tells apart would make a million pairs.
        return self.tree.first_alike(LEFT), self.tree.first_alike(RIGHT)

    def fragment(self, phones: tuple[int, ...], left: int, right: int, edges: Edges | None) -> Fragment:
        return _expander_of(self.tree).phone_string(phones, left, right, edges)
