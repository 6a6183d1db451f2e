"""The best paths through a lattice."""

import heapq
import itertools

import numpy as np

from jasr.lattices.lattice import Lattice, Scores, first_links, sweep, word_numbers


def path_by(lattice: Lattice, scores: Scores) -> list[int]:
    """The path with the highest sum of `scores`."""
    onward = scores + sweep(lattice, scores, np.maximum, backwards=True)[lattice.targets]
    path, node, firsts = [], 0, first_links(lattice)
    while node < len(lattice.times) - 1:
        path.append(int(firsts[node] + onward[firsts[node] : firsts[node + 1]].argmax()))
        node = lattice.targets[path[-1]]
    return path


def best_path(lattice: Lattice) -> list[int]:
    """Finds the path with the highest total score.

    Args:
        lattice: The lattice.

    Returns:
        The indices of the path's links, in order. `Lattice.words_of` gives their words.
    """
    return path_by(lattice, lattice.scores)


def best_paths(lattice: Lattice, count: int) -> list[list[int]]:
    """Finds the N best distinct word sequences, by an A* search.

    Args:
        lattice: The lattice.
        count: The most word sequences to return.

    Returns:
        The best path of each word sequence, as a list of link indices. The best sequence comes first.
    """
    if count == 1:
        return [best_path(lattice)]
    scores = lattice.scores
    rest = sweep(lattice, scores, np.maximum, backwards=True)
    # How much each link loses against the best continuation, so that A* finds the paths best first.
    losses = (rest[lattice.sources] - scores - rest[lattice.targets]).tolist()
    firsts, targets, words = (
        row.tolist() for row in (first_links(lattice), lattice.targets, word_numbers(lattice))
    )
    prefixes, seen, ties = dict[tuple[int, int], int](), set(), itertools.count(0, -1)
    queue: list[tuple[float, int, int, int, tuple]] = [(0.0, 0, 0, 0, ())]
    paths: list[list[int]] = []
    while queue and len(paths) < count:
        loss, _, node, prefix, trail = heapq.heappop(queue)
        if (node, prefix) in seen:
            continue
        seen.add((node, prefix))
        for link in range(firsts[node], firsts[node + 1]):
            longer = prefixes.setdefault((prefix, words[link]), len(prefixes) + 1) if words[link] else prefix
            heapq.heappush(queue, (loss + losses[link], next(ties), targets[link], longer, (link, trail)))
        if node == len(rest) - 1:
            paths.append([])
            while trail:
                link, trail = trail
                paths[-1].insert(0, link)
    return paths
