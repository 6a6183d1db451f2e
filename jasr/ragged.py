"""Lists of lists as flat arrays, so that a whole corpus's graphs are built with no loop over their arcs."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

Numbers = Int[np.ndarray, " N"]


def starts_of(sizes: Numbers) -> Numbers:
    return np.cumsum(sizes) - sizes


def ranges(starts: Numbers, sizes: Numbers) -> tuple[Numbers, Numbers]:
    """Concatenates every `range(start, start + size)`. Returns the index of each number's range, and the numbers."""
    owners = np.repeat(np.arange(len(sizes)), sizes)
    return owners, np.arange(len(owners)) + (starts - starts_of(sizes))[owners]


class Lists:
    """`count` sorted lists of distinct integers, stored flat. `owners[i]` is the list that `values[i]` belongs to."""

    def __init__(self, owners: Numbers, values: Numbers, count: int) -> None:
        span = int(values.max(initial=0)) + 1
        codes = np.sort(owners.astype(np.int64) * span + values)
        self.owners, self.values = np.divmod(codes[np.diff(codes, prepend=-1) > 0], span)
        self.sizes = np.bincount(self.owners, minlength=count)
        self.starts = starts_of(self.sizes)

    @classmethod
    def from_lists(cls, lists: Sequence[Sequence[int]]) -> "Lists":
        owners = np.repeat(np.arange(len(lists)), list(map(len, lists)))
        return cls(owners, np.fromiter(itertools.chain.from_iterable(lists), np.int64), len(lists))

    def places(self, owners: Numbers) -> tuple[Numbers, Numbers]:
        """Concatenates the lists of `owners`. Returns each element's index into `owners`, and into `values`."""
        return ranges(self.starts[owners], self.sizes[owners])

    def of(self, owners: Numbers) -> tuple[Numbers, Numbers]:
        """As `places`, but returns the values in place of their indices."""
        rows, places = self.places(owners)
        return rows, self.values[places]

    def kinds(self) -> Numbers:
        """Numbers the owners so that two get one number exactly when their lists are equal."""
        kinds, longer = np.zeros(len(self.sizes), np.int64), np.arange(len(self.sizes))
        for rank in range(self.sizes.max(initial=0)):
            longer = longer[self.sizes[longer] > rank]
            kinds[longer] = (
                kinds.max() + 1 + distinct(kinds[longer], self.values[self.starts[longer] + rank])[1]
            )
        return kinds


def distinct(*columns: Numbers) -> tuple[Numbers, Numbers]:
    """Numbers the distinct rows in sorted order. Returns the index of one example of each, and every row's number."""
    codes, span = np.zeros(len(columns[0]), np.int64), 1
    for column in columns:
        width = int(column.max(initial=0)) + 1
        if span * width >= 1 << 63:
            codes, span = distinct(codes)[1], len(codes)
        codes, span = codes * width + column, span * width
    found, numbers = np.unique(codes, return_inverse=True)
    examples = np.empty(len(found), np.int64)
    examples[numbers] = np.arange(len(numbers))
    return examples, numbers
