"""Back-off n-gram language models."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence

BEGIN, END = "<s>", "</s>"
NEVER = -99 * math.log(10)  # As ARPA files have it.


@dataclasses.dataclass(frozen=True)
class NgramModel:
    """Natural logs, by n-gram and by history. A history that is not listed backs off at no cost."""

    probabilities: dict[tuple[str, ...], float]
    backoffs: dict[tuple[str, ...], float]

    @functools.cached_property
    def order(self) -> int:
        longest_history = max(map(len, self.backoffs), default=0)
        return max(longest_history + 1, max(map(len, self.probabilities), default=0))

    @functools.cached_property
    def vocabulary(self) -> list[str]:
        """Sorted, without the sentence marks."""
        return sorted({ngram[0] for ngram in self.probabilities if len(ngram) == 1} - {BEGIN, END})

    def log_probability(self, history: Sequence[str], word: str) -> float:
        """log P(word | history); -inf for an unknown word."""
        cost = 0.0
        for start in range(max(0, len(history) - self.order + 1), len(history) + 1):
            context = tuple(history[start:])
            if (weight := self.probabilities.get((*context, word))) is not None:
                return cost + weight
            cost += self.backoffs.get(context, 0.0)
        return -math.inf

    def sentence_log_probability(self, words: Sequence[str]) -> float:
        """Of the words and the sentence's end, given its beginning."""
        marked = (BEGIN, *words, END)
        return sum(
            self.log_probability(marked[max(0, index - self.order + 1) : index], marked[index])
            for index in range(1, len(marked))
        )


def with_words_renamed(model: NgramModel, names: Mapping[str, str]) -> NgramModel:
    """No two words may end up with the same name."""

    def respelled(table: Mapping[tuple[str, ...], float]) -> dict[tuple[str, ...], float]:
        return {tuple(names.get(word, word) for word in ngram): weight for ngram, weight in table.items()}

    return NgramModel(respelled(model.probabilities), respelled(model.backoffs)) if names else model
