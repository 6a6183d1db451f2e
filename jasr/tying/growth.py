"""Growing the tree: always the split that gains the most likelihood."""

import heapq
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jasr.tying.questions import gaussian_likelihood, phone_questions
from jasr.tying.tree import LEFT, POSITION, POSITION_COUNT, RIGHT, SILENCE_PHONE, WORD_END, WORD_START, Tree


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


def _best_split(
    stats: ContextStats,
    rows: Int[np.ndarray, " n"],
    questions: dict[int, Bool[np.ndarray, "questions values"]],
    floor: Float[np.ndarray, " D"],
    min_frames: float,
) -> _Split | None:
    sums = stats.sums[rows]
    total = sums.sum(0)
    best = None
    for key, sets in questions.items():
        by_value = sum_rows(sums, stats.contexts[rows, key], sets.shape[1])
        counts = sets @ by_value[:, 0]
        sets = sets[(counts >= min_frames) & (total[0] - counts >= min_frames)]
        if not len(sets):
            continue
        yes = sets @ by_value
        gains = gaussian_likelihood(yes, floor) + gaussian_likelihood(total - yes, floor)
        gain = float(gains.max() - gaussian_likelihood(total, floor))
        if best is None or gain > best.gain:
            best = _Split(gain, key, sets[gains.argmax()])
    return best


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
    """A tree for `shape` = (phones, states per phone), and the tied state of each row.

    Every context reaches a leaf, seen or not. Silence and unseen phones are never split.
    """
    phone_count, states_per_phone = shape
    root_count, width = phone_count * states_per_phone, max(phone_count, POSITION_COUNT)
    root_of_row = stats.phones * states_per_phone + stats.states
    classes = phone_questions(sum_rows(stats.sums, root_of_row, root_count).reshape(*shape, -1), floor)
    classes = np.pad(classes, ((0, 0), (0, width - phone_count)))
    questions = {LEFT: classes, RIGHT: classes}
    if word_boundary_questions:
        positions = np.arange(width)
        flags = [positions & WORD_START > 0, positions & WORD_END > 0]
        questions[POSITION] = np.array([*flags, *(positions == value for value in range(POSITION_COUNT))])

    # Links 0..root_count-1 are the roots; node n's two follow at root_count + 2n.
    links = [~leaf for leaf in range(root_count)]
    rows_of = [np.flatnonzero(root_of_row == root) for root in range(root_count)]
    splits: list[_Split] = []
    queue: list[tuple[float, int, _Split]] = []

    def consider(link: int) -> None:
        split = _best_split(stats, rows_of[~links[link]], questions, floor, max(min_frames, 1e-3))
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
