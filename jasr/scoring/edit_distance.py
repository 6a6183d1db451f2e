"""Aligning a hypothesis with its reference just as NIST's sclite does.

Edit distance libraries break ties differently, even with sclite's costs, so their error counts differ from
sclite's.
"""

from collections.abc import Sequence

import numpy as np

SUBSTITUTION, GAP = 4, 3
# On a tie, the earlier of these moves wins.
_DIAGONAL, _INSERTION, _DELETION = range(3)

Pair = tuple[str | None, str | None]


def aligned_pairs(reference: Sequence[str], hypothesis: Sequence[str]) -> list[Pair]:
    """A cheapest alignment, with None opposite each insertion and deletion."""
    if list(reference) == list(hypothesis):
        return list(zip(reference, hypothesis))
    numbers = {symbol: number for number, symbol in enumerate(hypothesis)}
    numbered = np.array([numbers[symbol] for symbol in hypothesis], np.int32)
    moves = np.full((len(reference) + 1, len(numbered) + 1), _DELETION, np.uint8)
    moves[0] = _INSERTION
    # The cost in column j has j gaps subtracted, so that a run of insertions becomes a running minimum.
    costs = np.zeros(len(numbered) + 1, np.int32)
    for row, wanted in zip(moves[1:], reference):
        diagonal = costs[:-1] + np.where(numbered == numbers.get(wanted, -1), -GAP, SUBSTITUTION - GAP)
        costs += GAP
        costs[1:] = np.minimum(costs[1:], diagonal)
        costs = np.minimum.accumulate(costs)
        row[1:][costs[1:] == costs[:-1]] = _INSERTION
        row[1:][costs[1:] == diagonal] = _DIAGONAL
    left, right, pairs = list(reference), list(hypothesis), []
    while left or right:
        move = moves[len(left), len(right)]
        pairs.append((None if move == _INSERTION else left.pop(), None if move == _DELETION else right.pop()))
    return pairs[::-1]
