"""Growing the state-tying tree greedily: each step makes the split that gains the most likelihood."""

import heapq
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jasr.graphs.trees.questions import gaussian_likelihood, phone_questions
from jasr.graphs.trees.tree import LEFT, POSITION, RIGHT, SILENCE_PHONE, Tree, monophone_tree
from jasr.hmm.beam.graph import POSITION_COUNT, WORD_END, WORD_START

_ROWS_AT_ONCE = 1024


class ContextStats(NamedTuple):
    """[n, Σx, Σx²] for each state seen in each context; `contexts` holds (left, right, position)."""

    phones: Int[np.ndarray, " N"]
    states: Int[np.ndarray, " N"]
    contexts: Int[np.ndarray, "N 3"]
    sums: Float[np.ndarray, "N 1+2*D"]


class _Split(NamedTuple):
    gain: float
    key: int
    members: Bool[np.ndarray, " values"]


def sum_rows(rows: Float[np.ndarray, "N W"], groups: Int[np.ndarray, " N"], count: int) -> np.ndarray:
    """Sums the rows of each group, in float64."""
    width = rows.shape[1]
    cells = (groups[:, None] * width + np.arange(width)).ravel()
    return np.bincount(cells, rows.ravel(), count * width).reshape(count, width)


class _Splitter:
    """Finds the best question for some rows of `stats`."""

    def __init__(
        self, stats: ContextStats, shape: tuple[int, int], floor: Float[np.ndarray, " D"], asks_position: bool
    ) -> None:
        self._stats, self._floor, self._width = stats, floor, max(shape[0], POSITION_COUNT)
        by_root = sum_rows(stats.sums, stats.phones * shape[1] + stats.states, shape[0] * shape[1])
        classes = np.pad(
            phone_questions(by_root.reshape(*shape, -1), floor), ((0, 0), (0, self._width - shape[0]))
        )
        positions = np.arange(self._width)
        flags = [positions & WORD_START > 0, positions & WORD_END > 0]
        places = np.array([*flags, *(positions == value for value in range(POSITION_COUNT))])
        questions = {LEFT: classes, RIGHT: classes} | ({POSITION: places} if asks_position else {})
        self._keys = np.repeat(list(questions), list(map(len, questions.values())))
        self._members = np.concatenate(list(questions.values()))
        # An "answer" is one left phone, right phone or position. Its row marks the questions that say yes to it.
        self._says_yes = np.concatenate([self._members.T & (self._keys == key) for key in questions])
        self._answers = stats.contexts[:, : len(questions)] + self._width * np.arange(len(questions))
        # Each row gets a random integer "mark", so a sum of marks hashes a set of rows. The sums are exact in float64.
        marks = np.random.default_rng(0).integers(2**53 // len(stats.sums), size=len(stats.sums))
        self._marked = np.column_stack([marks, stats.sums])

    def _sums_by_answer(
        self, rows: Int[np.ndarray, " n"]
    ) -> tuple[Int[np.ndarray, " A"], Float[np.ndarray, "A 2+2*D"]]:
        """Returns the answers that occur in `rows`, and for each answer the summed marks and statistics of its rows."""
        is_given = np.bincount(self._answers[rows].ravel()) > 0
        given, numbers = np.flatnonzero(is_given), is_given.cumsum() - 1
        sums = np.zeros((len(given), self._marked.shape[1]))
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            block = rows[first : first + _ROWS_AT_ONCE]
            gives = np.zeros((len(given), len(block)))
            gives[numbers[self._answers[block].T], np.arange(len(block))] = 1
            sums += gives @ self._marked[block]
        return given, sums

    def __call__(self, rows: Int[np.ndarray, " n"], min_frames: float) -> _Split | None:
        if len(rows) < 2 or self._stats.sums[rows, 0].sum() < 2 * min_frames:
            return None
        given, by_answer = self._sums_by_answer(rows)
        totals = by_answer[given < self._width].sum(0)
        says_yes = self._says_yes[given].astype(np.float64)
        marks, counts = by_answer[:, :2].T @ says_yes
        allowed = np.flatnonzero((counts >= min_frames) & (totals[1] - counts >= min_frames))
        if not len(allowed):
            return None
        # Most questions split the rows just as an earlier question does. Equal sums of marks reveal these duplicates.
        signatures = np.minimum(marks, totals[0] - marks)[allowed]
        asked = allowed[np.sort(np.unique(signatures, return_index=True)[1])]
        # Questions are the last axis, which gives NumPy its longest loops.
        yes, total = by_answer[:, 1:].T @ says_yes.take(asked, 1), totals[1:, None]
        likelihoods = gaussian_likelihood(np.concatenate([yes, total - yes, total], 1).T, self._floor)
        gains = likelihoods[:-1].reshape(2, -1).sum(0) - likelihoods[-1]
        best = asked[gains.argmax()]
        return _Split(float(gains.max()), int(self._keys[best]), self._members[best])


def grow_tree(
    stats: ContextStats,
    shape: tuple[int, int],
    floor: Float[np.ndarray, " D"],
    *,
    max_states: int,
    min_frames: float,
    min_gain: float,
    word_boundary_questions: bool,
) -> tuple[Tree, Int[np.ndarray, " N"]]:
    """Grows a tree for `shape` = (phones, states per phone). Also returns the tied state of each row of `stats`.

    Every context reaches a leaf, seen or not. Silence and unseen phones are never split.
    """
    phone_count, states_per_phone = shape
    root_count, width = phone_count * states_per_phone, max(phone_count, POSITION_COUNT)
    root_of_row = stats.phones * states_per_phone + stats.states
    min_frames = max(min_frames, 1e-3)
    if root_count >= max_states or np.bincount(root_of_row, stats.sums[:, 0]).max(initial=0) < 2 * min_frames:
        # Nothing can be split, as is usual when each character is a phone, so skip the costly search for questions.
        return monophone_tree(*shape), root_of_row.astype(np.int32)
    best_split = _Splitter(stats, shape, floor, word_boundary_questions)

    # `links` lists the roots first. The links to node n's two children start at root_count + 2n.
    links = [~leaf for leaf in range(root_count)]
    sizes = np.bincount(root_of_row, minlength=root_count)
    rows_of = np.split(np.argsort(root_of_row, kind="stable"), sizes.cumsum()[:-1])
    splits: list[_Split] = []
    queue: list[tuple[float, int, _Split]] = []

    def consider(link: int) -> None:
        split = best_split(rows_of[~links[link]], min_frames)
        if split is not None and split.gain > min_gain:
            heapq.heappush(queue, (-split.gain, link, split))

    for root in range(root_count):
        if root // states_per_phone != SILENCE_PHONE:
            consider(root)
    while queue and len(rows_of) < max_states:
        _, link, split = heapq.heappop(queue)
        leaf = ~links[link]
        rows = rows_of[leaf]
        answers = split.members[stats.contexts[rows, split.key]]
        links[link] = len(splits)
        links += [~leaf, ~len(rows_of)]
        splits.append(split)
        rows_of[leaf] = rows[~answers]
        rows_of.append(rows[answers])
        consider(len(links) - 2)
        consider(len(links) - 1)

    tree = Tree(
        roots=np.array(links[:root_count], np.int32).reshape(shape),
        keys=np.array([split.key for split in splits], np.int32),
        members=np.array([split.members for split in splits], bool).reshape(-1, width),
        children=np.array(links[root_count:], np.int32).reshape(-1, 2),
    )
    leaves = np.zeros(len(stats.sums), np.int32)
    for leaf, rows in enumerate(rows_of):
        leaves[rows] = leaf
    return tree, leaves
