"""NIST's `{ a / b c / @ }`: transcripts that allow several wordings, and their alignment as sclite does it."""

import dataclasses
import itertools
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Float32, Int

from jasr.errors import InputError
from jasr.scoring.edit_distance import GAP, SUBSTITUTION, Pair

OPEN, OR, CLOSE, NOTHING = "{", "/", "}", "@"
# sclite's cost for skipping an `@`. sclite sums costs in single precision, and that rounding breaks some ties.
_SKIP = 0.001


@dataclasses.dataclass(frozen=True)
class ReferenceGraph:
    """A transcript with alternatives: tokens in written order, each with the indices of the tokens it may follow.

    The token "" stands for no word, and the first token is always "".
    """

    tokens: list[str]
    predecessors: list[list[int]]
    ends: list[int]

    @classmethod
    def of(cls, tokens: Sequence[str]) -> "ReferenceGraph":
        """Builds the network of a transcript that has only one wording."""
        return cls(["", *tokens], [[], *([index] for index in range(len(tokens)))], [len(tokens)])

    def __len__(self) -> int:
        return len(self.tokens) - 1

    def respelled(self, spell: Callable[[Sequence[str]], Sequence[str]]) -> "ReferenceGraph":
        """Each word becomes the tokens that `spell` makes of it, which may be none."""
        tokens, predecessors, last = [""], [list[int]()], [0]
        for word, before in zip(self.tokens[1:], self.predecessors[1:]):
            before = [last[index] for index in before]
            for token in (word and spell([word])) or [""]:
                tokens.append(token)
                predecessors.append(before)
                before = [len(tokens) - 1]
            last += before
        return ReferenceGraph(tokens, predecessors, [last[index] for index in self.ends])


def has_alternations(words: Sequence[str]) -> bool:
    """Whether the words surely hold alternations: paired braces, set off by spaces, around a slash.

    A lone brace may be punctuation, or a phone of X-SAMPA.
    """
    if OPEN not in words:
        return False
    depth, has_choice = 0, False
    for word in words:
        depth += (word == OPEN) - (word == CLOSE)
        has_choice |= word == OR and depth > 0
        if depth < 0:
            return False
    return has_choice and not depth


def has_markup(words: Sequence[str]) -> bool:
    """Whether words from a NIST file hold markup. There a brace needs no spaces, and `@` always means no word."""
    return any(word == NOTHING or word.startswith(OPEN) for word in words)


def _symbols(words: Sequence[str]) -> Iterator[str]:
    """Yields words and marks. Between braces, the marks `{`, `/` and `}` separate words even without spaces."""
    depth = 0
    for word in words:
        for symbol in filter(None, re.split("([{/}])", word)) if depth or word.startswith(OPEN) else [word]:
            depth = max(0, depth + (symbol == OPEN) - (symbol == CLOSE))
            yield symbol


def network_of(words: Sequence[str], place: str) -> ReferenceGraph:
    tokens, predecessors, ends = [""], [list[int]()], [0]
    # For each open brace: the tokens that its alternatives follow, and the last tokens of its finished alternatives.
    unclosed: list[tuple[list[int], list[int]]] = []
    for symbol in _symbols(words):
        if symbol == OPEN:
            unclosed.append((ends, []))
        elif unclosed and symbol in (OR, CLOSE):
            before, finished = unclosed[-1]
            # sclite leaves out an empty alternative: only `@` makes the others optional.
            finished += ends if ends is not before else []
            ends = before if symbol == OR else unclosed.pop()[1] or before
        else:
            tokens.append("" if symbol == NOTHING else symbol)
            predecessors.append(ends)
            ends = [len(tokens) - 1]
    if unclosed:
        raise InputError(f"{place}: a brace is never closed. Write alternatives as `{{ a / b c / @ }}`.")
    return ReferenceGraph(tokens, predecessors, ends)


def _padded_predecessors(network: ReferenceGraph) -> Int[np.ndarray, "most tokens"]:
    """Returns each token's predecessors as a column, padded with -1."""
    return np.array(list(itertools.zip_longest(*network.predecessors, fillvalue=-1)) or [(-1,)])


def _gaps(network: ReferenceGraph) -> Float32[np.ndarray, " tokens"]:
    return np.array([GAP if token else _SKIP for token in network.tokens], np.float32)


def _least_costs(
    reference: ReferenceGraph, hypothesis: ReferenceGraph
) -> Float32[np.ndarray, "reference+1 hypothesis+1"]:
    """The least cost of an alignment that ends with each pair of tokens. The last row and column are padding."""
    height, width = len(reference.tokens), len(hypothesis.tokens)
    costs = np.full((height + 1, width + 1), np.inf, np.float32)
    costs[0, 0] = 0
    numbers = {token: number for number, token in enumerate(hypothesis.tokens) if token}
    said_numbers = np.array([numbers.get(token, -1) for token in reference.tokens])
    heard_numbers = np.array([numbers.get(token, -2) for token in hypothesis.tokens])
    said_before = _padded_predecessors(reference)
    heard_before = _padded_predecessors(hypothesis)
    deletions, insertions = _gaps(reference), _gaps(hypothesis)
    # A cell depends only on earlier antidiagonals, so each antidiagonal is filled in one vectorised step.
    for total in range(1, height + width - 1):
        rows = np.arange(max(0, total - width + 1), min(height, total + 1))
        columns = total - rows
        above, left = said_before[:, rows], heard_before[:, columns]
        mismatches = (said_numbers[rows] != heard_numbers[columns]) * np.float32(SUBSTITUTION)
        paired = costs[above[:, None], left].min((0, 1)) + mismatches
        inserted = costs[rows, left].min(0) + insertions[columns]
        deleted = costs[above, columns].min(0) + deletions[rows]
        costs[rows, columns] = np.minimum(paired, np.minimum(inserted, deleted))
    return costs


def aligned_networks(reference: ReferenceGraph, hypothesis: ReferenceGraph) -> list[Pair]:
    """Finds the cheapest alignment over all wordings of both transcripts. Ties go to the alternative written first."""
    costs = _least_costs(reference, hypothesis)
    deletions = _gaps(reference)
    insertions = _gaps(hypothesis)

    def cheapest(rows: Sequence[int], columns: Sequence[int]) -> tuple[int, int]:
        return min(itertools.product(rows, columns), key=costs.__getitem__, default=(-1, -1))

    (row, column), pairs = cheapest(reference.ends, hypothesis.ends), list[Pair]()
    while row or column:
        word, other = reference.tokens[row] or None, hypothesis.tokens[column] or None
        above, left = reference.predecessors[row], hypothesis.predecessors[column]
        mismatch = np.float32(0 if word and word == other else SUBSTITUTION)
        # On a tie, the earlier move in this list wins.
        moves = [
            (cheapest(above, left), mismatch, (word, other)),
            (cheapest([row], left), insertions[column], (None, other)),
            (cheapest(above, [column]), deletions[row], (word, None)),
        ]
        (row, column), _, pair = min(moves, key=lambda move: costs[move[0]] + move[1])
        if any(pair):
            pairs.append(pair)
    return pairs[::-1]
