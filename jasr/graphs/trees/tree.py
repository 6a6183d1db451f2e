"""The decision tree that maps a phone's state in context to a tied state."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jasr.hmm.beam.graph import POSITION_COUNT

# What a question asks about.
LEFT, RIGHT, POSITION = range(3)
# Every model's first two phones. Silence is also the context at an utterance's ends, and at word boundaries
# when the models are word-internal.
SILENCE_PHONE, GARBAGE_PHONE = 0, 1


class Contexts(NamedTuple):
    """Every combination of some left phones, right phones and word positions, as bit sets."""

    left: int
    right: int
    position: int


@dataclasses.dataclass(frozen=True, eq=False)
class Tree:
    """A phonetic decision tree, with one root for each state of each phone.

    `roots` and `children` hold links: n for node n, or ~j for the leaf of tied state j. Node n asks whether the
    context's `keys[n]` is among `members[n]`, and goes on to `children[n, 1]` if so, else to `children[n, 0]`.

    A path visits each of a phone's states, except in the `one_frame` topology of lattice-free MMI. There a phone has
    a state for its first frame and a state for any later ones, which a path may skip.
    """

    roots: Int[np.ndarray, "phones states_per_phone"]
    keys: Int[np.ndarray, " nodes"]
    members: Bool[np.ndarray, "nodes values"]
    children: Int[np.ndarray, "nodes 2"]
    one_frame: bool = False

    @property
    def size(self) -> int:
        return self.roots.size + len(self.keys)

    @property
    def least_frames(self) -> int:
        """The fewest frames (rows of scores) that a phone can last."""
        return 1 if self.one_frame else self.roots.shape[1]

    @functools.cached_property
    def starts_phone(self) -> Bool[np.ndarray, " J"] | None:
        """Whether each tied state models a phone's first frame. None outside the `one_frame` topology."""
        return self.phone_states == 0 if self.one_frame else None

    def tied_states(
        self, phones: Int[np.ndarray, " N"], contexts: Int[np.ndarray, "N 3"]
    ) -> Int[np.ndarray, "N states_per_phone"]:
        """Looks up the tied states of each phone in its context of (left, right, position)."""
        links = self.roots[phones].ravel().astype(np.int32)
        pending = np.flatnonzero(links >= 0)
        while len(pending):
            nodes = links[pending]
            answers = self.members[nodes, contexts[pending // self.roots.shape[1], self.keys[nodes]]]
            links[pending] = self.children[nodes, answers.astype(np.intp)]
            pending = pending[links[pending] >= 0]
        return ~links.reshape(-1, self.roots.shape[1])

    @functools.cached_property
    def _nodes(self) -> list[tuple[int, ...]]:
        sets = [
            int.from_bytes(row.tobytes(), "little") for row in np.packbits(self.members, 1, bitorder="little")
        ]
        nodes = zip(self.keys.tolist(), sets, self.children.tolist())
        return [(key, bits, *links) for key, bits, links in nodes]

    def partition(self, phone: int, state: int, contexts: Contexts) -> list[tuple[Contexts, int]]:
        """Divides `contexts` among the tied states that they reach."""
        parts, nodes = [], self._nodes
        pending = [(self.roots.item(phone, state), list(contexts))]
        while pending:
            link, sets = pending.pop()
            while link >= 0:
                key, members, no, yes = nodes[link]
                if (inside := sets[key] & members) and inside != sets[key]:
                    pending.append((no, outside := sets.copy()))
                    outside[key], sets[key] = sets[key] ^ inside, inside
                link = yes if inside else no
            parts.append((Contexts(*sets), ~link))
        return parts

    def first_alike(self, key: int) -> list[int]:
        """For each phone, the lowest-numbered phone that answers every question about `key` in the same way."""
        firsts: dict[bytes, int] = {}
        answers = self.members[self.keys == key].T
        return [firsts.setdefault(answers[phone].tobytes(), phone) for phone in range(len(self.roots))]

    @functools.cached_property
    def _owners(self) -> Int[np.ndarray, " J"]:
        owners = np.zeros(self.size, np.int32)
        pending = list(enumerate(self.roots.ravel().tolist()))
        while pending:
            root, link = pending.pop()
            if link < 0:
                owners[~link] = root
            else:
                pending += [(root, child) for child in self._nodes[link][2:]]
        return owners

    @property
    def phones(self) -> Int[np.ndarray, " J"]:
        """The phone of each tied state."""
        return self._owners // self.roots.shape[1]

    @property
    def phone_states(self) -> Int[np.ndarray, " J"]:
        """The index of each tied state within its phone's HMM."""
        return self._owners % self.roots.shape[1]


def monophone_tree(phones: int, states_per_phone: int) -> Tree:
    return Tree(
        roots=~np.arange(phones * states_per_phone, dtype=np.int32).reshape(phones, states_per_phone),
        keys=np.zeros(0, np.int32),
        members=np.zeros((0, max(phones, POSITION_COUNT)), bool),
        children=np.zeros((0, 2), np.int32),
    )
