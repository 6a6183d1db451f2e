"""The lattice itself, and the sweeps over it."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jasr.ragged import Numbers, starts_of

Scores = Float[np.ndarray, " N"]

# Scores that differ by less are taken for equal, since sums in another order round differently.
_ROUNDING = 1e-4
# With fewer links than this at each time, a loop in Python is faster than NumPy's calls.
_FEW_LINKS = 24


@dataclasses.dataclass(frozen=True, eq=False)
class Lattice:
    """A word lattice: an acyclic graph whose nodes are points in time, and whose links are words or pauses.

    Nodes are in order of time, from the single start node to the single end node. Links are in order of their
    source nodes. All scores are natural logs, and a link's total score is

        acoustic + lm_weight × (language + lexical - penalty)

    Attributes:
        times: Each node's time in seconds, `[nodes]`.
        words: The words that `labels` index. None stands for a pause.
        sources: The node where each link starts, `[links]`.
        targets: The node where each link ends, `[links]`.
        labels: Each link's index into `words`, `[links]`.
        acoustic: Each link's acoustic score, `[links]`.
        language: Each link's n-gram log probability, `[links]`. The last links include the end of the sentence.
        lexical: The log probability of each link's pronunciation, and of pausing or not, `[links]`.
        origins: For each link, the index of the record that the search kept of it, `[links]`.
        lm_weight: The language model's weight.
        penalty: The word insertion penalty. A pause has no penalty.
        is_partial: Whether no path reached a proper end of the sentence.
    """

    times: Float[np.ndarray, " nodes"]
    words: tuple[str | None, ...]
    sources: Int[np.ndarray, " links"]
    targets: Int[np.ndarray, " links"]
    labels: Int[np.ndarray, " links"]
    acoustic: Float[np.ndarray, " links"]
    language: Float[np.ndarray, " links"]
    lexical: Float[np.ndarray, " links"]
    origins: Int[np.ndarray, " links"]
    lm_weight: float
    penalty: float
    is_partial: bool = False

    @property
    def scores(self) -> Float[np.ndarray, " links"]:
        """Each link's total log score, `[links]`, with the language model's weight and the penalty applied."""
        is_word = np.array([word is not None for word in self.words], bool)[self.labels]
        return self.acoustic + self.lm_weight * (self.language + self.lexical - self.penalty * is_word)

    def words_of(self, path: Sequence[int]) -> list[str]:
        """Returns the words on the links of `path`, without pauses."""
        return [word for link in path if (word := self.words[self.labels[link]]) is not None]


_LINK_FIELDS = ("sources", "targets", "labels", "acoustic", "language", "lexical", "origins")


def with_links(lattice: Lattice, links: Numbers | Bool[np.ndarray, " links"]) -> Lattice:
    return dataclasses.replace(lattice, **{name: getattr(lattice, name)[links] for name in _LINK_FIELDS})


def compacted(lattice: Lattice) -> Lattice:
    """Sorts the nodes and links, and drops the nodes and words that no link uses."""
    used = np.flatnonzero(np.bincount(np.append(lattice.sources, lattice.targets)))
    used = used[np.argsort(lattice.times[used], kind="stable")]
    numbers = np.zeros(len(lattice.times), np.int32)
    numbers[used] = np.arange(len(used))
    kept, labels = np.unique(lattice.labels, return_inverse=True)
    ends = dict(sources=numbers[lattice.sources], targets=numbers[lattice.targets])
    words = tuple(lattice.words[label] for label in kept.tolist())
    renumbered = dataclasses.replace(lattice, times=lattice.times[used], words=words, labels=labels, **ends)
    return with_links(renumbered, np.argsort(ends["sources"], kind="stable"))


def _swept(
    totals: Scores, times: Scores, ends: Sequence[Numbers], scores: Scores, combine: np.ufunc, backwards: bool
) -> Scores:
    """Carries the nodes' `totals` over links that have `ends` (sources, targets), and start at ascending `times`."""
    behind, ahead = ends[::-1] if backwards else ends
    # Links that start at the same time cannot follow each other, so they are processed together.
    bounds = [0, *(np.flatnonzero(times[1:] != times[:-1]) + 1).tolist(), len(times)]
    if combine is np.maximum and len(scores) < _FEW_LINKS * len(bounds):
        best = totals.tolist()
        rows = [*zip(behind.tolist(), ahead.tolist(), scores.tolist())]
        for source, target, score in reversed(rows) if backwards else rows:
            if (total := best[source] + score) > best[target]:
                best[target] = total
        return np.array(best)
    for links in [*itertools.starmap(slice, itertools.pairwise(bounds))][:: -1 if backwards else 1]:
        combine.at(totals, ahead[links], totals[behind[links]] + scores[links])
    return totals


def sweep(
    lattice: Lattice, scores: Scores, combine: np.ufunc, backwards: bool = False
) -> Float[np.ndarray, " nodes"]:
    """Each node's score from the start, or to the end, with paths combined by `np.maximum` or `np.logaddexp`."""
    totals, ends = np.full(len(lattice.times), -np.inf), (lattice.sources, lattice.targets)
    totals[-1 if backwards else 0] = 0
    return _swept(totals, lattice.times[lattice.sources], ends, scores, combine, backwards)


def through_links(lattice: Lattice, scores: Scores, combine: np.ufunc) -> Scores:
    """The combined score of the paths through each link, minus the combined score of all paths."""
    forward, backward = (sweep(lattice, scores, combine, backwards) for backwards in (False, True))
    return forward[lattice.sources] + scores + backward[lattice.targets] - forward[-1]


def extra_costs(lattice: Lattice) -> Scores:
    """How far the best path through each link is behind the best of all, in the language model's nats."""
    return -through_links(lattice, lattice.scores, np.maximum) / lattice.lm_weight


def pruned(lattice: Lattice, beam: float) -> Lattice:
    """Removes the links that lie on no path close to the best path.

    Args:
        lattice: The lattice.
        beam: A link is kept if a path through it scores within `beam * lattice.lm_weight` of the best path.

    Returns:
        A new lattice, with its nodes and links renumbered.
    """
    return all_pruned([lattice], beam)[0]


def all_pruned(lattices: Sequence[Lattice], beam: float) -> list[Lattice]:
    """`pruned` for each lattice. They are swept side by side, which shares NumPy's calls among them."""
    if not lattices:
        return []
    nodes, links = np.array([(len(each.times), len(each.labels)) for each in lattices]).T
    owners, firsts = np.repeat(np.arange(len(links)), links), starts_of(nodes)
    fields = zip(*((each.times[each.sources], each.sources, each.targets, each.scores) for each in lattices))
    times, sources, targets, scores = map(np.concatenate, fields)
    order = np.argsort(times, kind="stable")
    ends = np.array([sources, targets]) + firsts[owners]
    forward, backward = totals = np.full((2, nodes.sum()), -np.inf)
    forward[firsts] = backward[firsts + nodes - 1] = 0
    for row, backwards in zip(totals, (False, True)):
        row[:] = _swept(row, times[order], [*ends[:, order]], scores[order], np.maximum, backwards)
    through = forward[ends[0]] + scores + backward[ends[1]]
    widths = (beam + _ROUNDING) * np.array([each.lm_weight for each in lattices])
    is_kept = np.isfinite(through) & (through >= (backward[firsts] - widths)[owners])
    return [compacted(with_links(*pair)) for pair in zip(lattices, np.split(is_kept, np.cumsum(links)[:-1]))]


def concatenated(lattices: Sequence[Lattice]) -> Lattice:
    """Joins lattices in time, so that each starts where the previous one ends."""
    joined = {name: [getattr(lattice, name) for lattice in lattices] for name in _LINK_FIELDS}
    times, words = [np.zeros(1)], list[str | None]()
    for number, lattice in enumerate(lattices):
        nodes = sum(map(len, times)) - 1
        for name, offset in ("sources", nodes), ("targets", nodes), ("labels", len(words)):
            joined[name][number] = joined[name][number] + offset
        times.append(times[-1][-1] + lattice.times[1:])
        words += lattice.words
    fields: dict = {name: np.concatenate(parts) for name, parts in joined.items()}
    is_partial = any(lattice.is_partial for lattice in lattices)
    return dataclasses.replace(
        lattices[0], times=np.concatenate(times), words=tuple(words), is_partial=is_partial, **fields
    )


def word_numbers(lattice: Lattice) -> Int[np.ndarray, " links"]:
    """Numbers each link's word, giving all pronunciations of a word one number. A pause has 0."""
    numbers: dict[str | None, int] = {None: 0}
    return np.array([numbers.setdefault(word, len(numbers)) for word in lattice.words], int)[lattice.labels]


def first_links(lattice: Lattice) -> Int[np.ndarray, " nodes+1"]:
    return np.searchsorted(lattice.sources, np.arange(len(lattice.times) + 1))
