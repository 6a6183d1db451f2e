"""A pronunciation's tied states, in all the contexts that its neighbours can give it."""

import collections
import functools
from typing import NamedTuple

from jasr.graphs.trees.tree import Contexts, Tree
from jasr.hmm.beam.graph import POSITION_COUNT, WORD_END, WORD_START

# Whether a string of phones starts its word, and whether it ends it.
Edges = tuple[bool, bool]


class Fragment(NamedTuple):
    """The states of a string of phones, in topological order.

    Each entry and exit is a state, with the bit set of the neighbouring phones that may use it.
    """

    tied_states: list[int]
    sources: list[list[int]]
    entries: list[tuple[int, int]]
    exits: list[tuple[int, int]]


def _by_left(parts: list[Contexts]) -> list[tuple[int, int]]:
    """Regroups pairs of neighbours as (left set, right set), so that each left phone is in only one group."""
    if len(parts) == 1:
        return [parts[0][:2]]
    rights: dict[int, int] = collections.defaultdict(int)
    for left, right, _ in parts:
        for neighbour in members(left):
            rights[neighbour] |= right
    lefts: dict[int, int] = collections.defaultdict(int)
    for neighbour, right in rights.items():
        lefts[right] |= 1 << neighbour
    return [(left, right) for right, left in lefts.items()]


class Expander:
    """Expands pronunciations under one tree, remembering what it has expanded."""

    def __init__(self, tree: Tree) -> None:
        self.tree = tree
        self.phone = functools.cache(self._phone)
        self.phone_string = functools.cache(self._phone_string)

    def _state_sequences(self, phone: int, contexts: Contexts) -> dict[tuple[int, tuple[int, ...]], int]:
        """Maps (left set, tied states) to a right set. No pair of neighbours occurs twice for one sequence."""
        parts: list[tuple[Contexts, tuple[int, ...]]] = [(contexts, ())]
        for state in range(self.tree.roots.shape[1]):
            parts = [
                (part, (*sequence, tied))
                for whole, sequence in parts
                for part, tied in self.tree.partition(phone, state, whole)
            ]
        by_sequence: dict[tuple[int, ...], list[Contexts]] = collections.defaultdict(list)
        for part, sequence in parts:
            by_sequence[sequence].append(part)
        return {
            (left, sequence): right
            for sequence, cells in by_sequence.items()
            for left, right in _by_left(cells)
        }

    def _phone(self, phone: int, contexts: Contexts) -> Fragment:
        """Expands one phone into a prefix tree of tied states per set of left neighbours, sharing equal endings."""
        sequences = self._state_sequences(phone, contexts)
        if len(sequences) == 1:
            (((left, chain), right),) = sequences.items()
            sources = [[], *([state] for state in range(len(chain) - 1))]
            exits = [(state, right) for state in range(self.tree.least_frames - 1, len(chain))]
            return Fragment(list(chain), sources, [(0, left)], exits)
        tries: dict[int, dict] = {}
        for (left, sequence), right in sequences.items():
            node = tries.setdefault(left, {})
            for tied in sequence[:-1]:
                node = node.setdefault(tied, {})
            node[sequence[-1]] = right
        # A state is identified by its tied state, its depth, and its successors or set of right neighbours. The
        # last states are numbered first.
        numbers: dict[tuple[int, int, int | tuple[int, ...]], int] = {}

        def intern(tied: int, depth: int, rest: dict | int) -> int:
            if isinstance(rest, int):
                return numbers.setdefault((tied, depth, rest), len(numbers))
            after = tuple(sorted(intern(child, depth + 1, more) for child, more in rest.items()))
            return numbers.setdefault((tied, depth, after), len(numbers))

        lefts: dict[int, int] = collections.defaultdict(int)
        for left, trie in tries.items():
            for tied, rest in trie.items():
                lefts[intern(tied, 0, rest)] |= left
        last = len(numbers) - 1
        entries = [(last - state, left) for state, left in lefts.items()]
        fragment = Fragment([], [[] for _ in numbers], entries, [])
        for state, (tied, _, after) in enumerate(reversed(numbers)):
            fragment.tied_states.append(tied)
            if isinstance(after, int):
                fragment.exits.append((state, after))
            else:
                for successor in after:
                    fragment.sources[last - successor].append(state)
        if self.tree.one_frame:
            early: dict[int, int] = collections.defaultdict(int)
            for state, right in fragment.exits:
                for source in fragment.sources[state]:
                    early[source] |= right
            fragment.exits.extend(early.items())
        return fragment

    def _phone_string(self, phones: tuple[int, ...], left: int, right: int, edges: Edges | None) -> Fragment:
        """Expands a string of phones. With no `edges`, it may stand anywhere in a word."""
        whole = Fragment([], [], [], [])
        neighbours = [left, *(1 << phone for phone in phones), right]
        for place, phone in enumerate(phones):
            positions = (1 << POSITION_COUNT) - 1
            if edges:
                starts, ends = edges[0] and place == 0, edges[1] and place == len(phones) - 1
                positions = 1 << (WORD_START * starts + WORD_END * ends)
            part = self.phone(phone, Contexts(neighbours[place], neighbours[place + 2], positions))
            if len(phones) == 1:
                return part
            first = len(whole.tied_states)
            whole.tied_states.extend(part.tied_states)
            before = [state for state, _ in whole.exits]
            whole.sources.extend([first + state for state in sources] or before for sources in part.sources)
            whole.exits[:] = [(first + state, rights) for state, rights in part.exits]
            if place == 0:
                whole.entries.extend(part.entries)
        return whole


@functools.lru_cache(maxsize=1 << 16)
def members(bits: int) -> tuple[int, ...]:
    found = []
    while bits:
        found.append((bits & -bits).bit_length() - 1)
        bits &= bits - 1
    return tuple(found)
