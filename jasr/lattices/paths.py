"""The best paths through a lattice."""

import heapq
import itertools

import numpy as np

from jasr.lattices.lattice import Lattice, Scores, first_links, sweep, word_numbers


def path_by(lattice: Lattice, scores: Scores) -> list[int]:
    """The one with the highest sum of `scores`."""
    onward = scores + sweep(lattice, scores, np.maximum, backwards=True)[lattice.targets]
    path, node, firsts = [], 0, first_links(lattice)
    while node < len(lattice.times) - 1:
        path.append(int(firsts[node] + onward[firsts[node] : firsts[node + 1]].argmax()))
        node = lattice.targets[path[-1]]
    return path


def best_path(lattice: Lattice) -> list[int]:
    """The links of the path with the highest score, in order."""
    return path_by(lattice, lattice.scores)


def best_paths(lattice: Lattice, count: int) -> list[list[int]]:
    """The best path of each of the `count` best strings of words, best first."""
    if count == 1:
        return [best_path(lattice)]
    scores = lattice.scores
    rest = sweep(lattice, scores, np.maximum, backwards=True)
    # What taking each link loses, so that A* meets the paths in their order.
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
