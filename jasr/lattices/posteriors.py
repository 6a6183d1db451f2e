"""How likely a lattice's words are, and the path that risks the fewest errors."""

from collections.abc import Sequence

import numpy as np

from jasr.lattices.lattice import Lattice, Scores, through_links, word_numbers
from jasr.lattices.paths import path_by

# Wessel's α, for 10 ms: how far a word's risk is by the word and not by the frame.
_BY_WORD = 0.05


def link_posteriors(lattice: Lattice) -> Scores:
    """With scores divided by the language model's weight."""
    return np.exp(through_links(lattice, lattice.scores / lattice.lm_weight, np.logaddexp))


def confidences(lattice: Lattice, path: Sequence[int]) -> list[float]:
    """For each word of the path, the posterior of all paths that have that word at its middle."""
    posteriors, words = link_posteriors(lattice), word_numbers(lattice)
    starts, ends = lattice.times[lattice.sources], lattice.times[lattice.targets]
    middles = ((words[link], (starts[link] + ends[link]) / 2) for link in path if words[link])
    return [
        min(1.0, float(posteriors @ ((words == word) & (starts <= at) & (at < ends)))) for word, at in middles
    ]


def minimum_risk_path(lattice: Lattice) -> list[int]:
    """With the least expected time under a wrong word (Wessel, Schlüter and Ney, 2001), which tracks word errors."""
    posteriors, words = link_posteriors(lattice), word_numbers(lattice)
    ends = lattice.times[np.stack([lattice.sources, lattice.targets])]
    # Each word's posterior is a step function of time. They are laid end to end, and integrated.
    places, numbers = np.unique(ends + words * (lattice.times[-1] + 1), return_inverse=True)
    starts, stops = numbers.reshape(2, -1)
    levels = np.cumsum(
        np.bincount(starts, posteriors, len(places)) - np.bincount(stops, posteriors, len(places))
    )
    areas, durations = np.cumsum([0, *(levels[:-1] * np.diff(places))]), ends[1] - ends[0]
    risks = (durations - (areas[stops] - areas[starts])) / (
        1 + _BY_WORD * np.maximum(durations / 0.01 - 1, 0)
    )
    return path_by(lattice, -risks)
