"""What the beam search runs over: a network of phones, and the HMM of each phone in each context."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

    from jasr.numerics import Leaf

# A phone's position in its word is the sum of the flags that apply: 0 inside a word, 3 for a word of one phone.
WORD_START, WORD_END = 1, 2
POSITION_COUNT = 4
# The first three pronunciations are special. Each has one phone, so these are also their cursors.
START, PAUSE, STOP = range(3)
# In `first_phones`: a column that starts the latest phone again, as CTC's blank does, and one that starts no phone.
SAME_PHONE, NO_PHONE = -1, -2


class PrefixTrees(NamedTuple):
    """A prefix tree of pronunciations for each n-gram history, as flat arrays.

    The first nodes are the histories. A *cursor* is an index into all the pronunciations, laid end to end. A place in
    the trees is a cursor, together with the node that it is heading for.
    """

    # At each cursor: the phone × POSITION_COUNT + its position in the word.
    sounds: Int[Leaf, " cursors"]
    # Each node's first arc. A node's arcs are sorted best first, or by phone if the contexts have `first_phones`.
    firsts: Int[Leaf, " nodes+1"]
    # The cursor at which a node is reached. It is -1 for a history, which is reached at a word's end.
    stops: Int[Leaf, " nodes"]
    backoff_nodes: Int[Leaf, " nodes"]
    backoff_weights: Float[Leaf, " nodes"]
    targets: Int[Leaf, " arcs"]
    cursors: Int[Leaf, " arcs"]
    weights: Float[Leaf, " arcs"]
    start: Int[Leaf, " 1"]


class ContextTable(NamedTuple):
    """The HMM of every phone between any two neighbours.

    A phone's HMM is `hmms[first_cells[sound] + lefts[...] + rights[...]]`, where neighbours that make no difference
    share an offset. The last HMM is a dummy, which emits the last column. It fills the time before the first frame and
    after the last, and also marks the contexts that the topology forbids.
    """

    # The group that a sound falls in when it is a neighbour.
    as_left: Int[Leaf, " sounds"]
    as_right: Int[Leaf, " sounds"]
    # For each phone and group of neighbours, an offset among the phone's cells.
    lefts: Int[Leaf, "phones groups"]
    rights: Int[Leaf, "phones groups"]
    first_cells: Int[Leaf, " sounds"]
    hmms: Int[Leaf, " cells"]
    tied_states: Int[Leaf, "states hmms"]
    # Whether a path may leave an HMM from each state before its last. None if no HMM allows that.
    may_exit: Bool[Leaf, "states-1 hmms"] | None
    # Columns after those of the scores, each of which is the better of two of those.
    pooled: Int[Leaf, "extra 2"]
    # Only if no HMM depends on the next phone: the phone whose HMM starts with each column. The cell after a phone's
    # usual one is then for that phone when it repeats the one before.
    first_phones: Int[Leaf, " columns"] | None = None
    # Only if the search has acoustic look-ahead: each column's phone × states + its state in that phone.
    owners: Int[Leaf, " columns"] | None = None

    def left_class(self, sounds: Leaf, before: Leaf) -> Leaf:
        return self.lefts[sounds // POSITION_COUNT, self.as_left[before]]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Structure:
    """What must be known of a graph when compiling."""

    order: int
    # Every node has fewer than 2 ** bisections arcs.
    bisections: int
    # And fewer than 2 ** phone_bisections of them start with one phone. It is 0 unless the arcs are sorted by phone.
    phone_bisections: int


class BeamGraph(NamedTuple):
    """A lexicon and an n-gram model, in the form that `beam_search` takes. Get one from `graphs.ngram_graph`.

    It is a pytree, so it can be an argument of a compiled function. Its fields may change between releases.
    """

    structure: Structure
    trees: PrefixTrees
    contexts: ContextTable
    # For each column, the log weights of staying in a state and of entering it.
    loops: Float[Leaf, " columns"]
    entries: Float[Leaf, " columns"]
    lm_weight: Float[Leaf, ""]
    # The log weights of a pause, and of a word with no pause, after START, PAUSE, STOP and a word's end, in that order.
    pausing: Float[Leaf, " 4"]
    going_on: Float[Leaf, " 4"]

    @property
    def left_context_only(self) -> bool:
        """Whether no HMM depends on the next phone, so that a phone is chosen only when it starts."""
        return self.contexts.first_phones is not None
