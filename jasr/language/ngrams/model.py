"""Back-off n-gram language models."""

import dataclasses
import functools
import hashlib
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jasr.errors import InputError
from jasr.language.ngrams.kneser_ney import kneser_ney
from jasr.language.ngrams.trie import Level, Numbers, Trie, trie_of

BEGIN, END = "<s>", "</s>"

Table = Mapping[tuple[str, ...], float]


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class NgramModel:
    """A back-off n-gram language model, with weights as natural logs.

        log P(w | h) = probabilities[(*h, w)]           if the n-gram is listed
                     = backoffs[h] + log P(w | h[1:])   otherwise

    A model usually comes from `read_arpa`, `estimate_ngram` or `estimate_bigram`. It is stored as arrays. Reading
    `probabilities` or `backoffs` converts the arrays into a dictionary, which is slow for millions of n-grams.

    Args:
        probabilities: The log probability of each n-gram, keyed by the tuple of its words.
        backoffs: The log back-off weight of each history. A history that is not listed backs off at no cost.
    """

    _words: tuple[str, ...]
    _trie: Trie

    def __init__(self, probabilities: Table, backoffs: Table) -> None:
        ngrams = sorted({*probabilities, *backoffs} - {()}, key=len)
        numbers = {word: at for at, word in enumerate(sorted({word for ngram in ngrams for word in ngram}))}
        by_length, levels = {length: [*some] for length, some in itertools.groupby(ngrams, len)}, []
        for length in range(1, max(by_length, default=0) + 1):
            some = by_length.get(length, [])
            symbols = np.array([numbers[word] for ngram in some for word in ngram], np.int32)
            weights, costs = (
                [table.get(ngram, np.nan) for ngram in some] for table in (probabilities, backoffs)
            )
            levels.append(
                Level(symbols.reshape(-1, length), np.array(weights, float), np.array(costs, float))
            )
        vars(self).update(_words=tuple(numbers), _trie=trie_of(levels, len(numbers)))

    def __repr__(self) -> str:
        return f"<a {self.order}-gram of {len(self.vocabulary):,} words and {ngram_count(self):,} n-grams>"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, NgramModel) or not np.array_equal(self._trie.ends, other._trie.ends):
            return False
        if self is other or self._words == other._words:
            return self is other or self._checksum == other._checksum
        if set(self._words) != set(other._words):
            return False
        return (self.probabilities, self.backoffs) == (other.probabilities, other.backoffs)

    def __contains__(self, word: object) -> bool:
        return word in self._numbers and not math.isnan(self._trie.weights[1 + self._numbers[word]])

    @functools.cached_property
    def _numbers(self) -> dict:
        return dict(zip(self._words, range(len(self._words))))

    @functools.cached_property
    def _checksum(self) -> str:
        total = hashlib.sha256("\n".join(self._words).encode(errors="surrogatepass"))
        for array in self._trie[:3]:
            total.update(np.ascontiguousarray(array).data)
        return total.hexdigest()

    def _table(self, field: str) -> dict[tuple[str, ...], float]:
        words, table = np.array(self._words, object), dict[tuple[str, ...], float]()
        for level in self._trie.levels():
            given = ~np.isnan(values := getattr(level, field))
            table.update(zip(map(tuple, words[level.symbols[given]].tolist()), values[given].tolist()))
        return table

    @functools.cached_property
    def probabilities(self) -> dict[tuple[str, ...], float]:
        """The log probability of each listed n-gram, keyed by the tuple of its words."""
        return self._table("weights")

    @functools.cached_property
    def backoffs(self) -> dict[tuple[str, ...], float]:
        """The log back-off weight of each listed history, keyed by the tuple of its words."""
        return self._table("backoffs")

    @property
    def order(self) -> int:
        """The length of the longest n-grams, such as 3 for a trigram."""
        return self._trie.order

    @functools.cached_property
    def vocabulary(self) -> list[str]:
        """The model's words, sorted, without the sentence marks `<s>` and `</s>`."""
        listed = itertools.compress(self._words, ~np.isnan(self._trie.weights[1 : self._trie.ends[1]]))
        return sorted(word for word in listed if word not in (BEGIN, END))

    def log_probability(self, history: Sequence[str], word: str) -> float:
        """Returns log P(word | history), or -inf for an unknown word. `history` lists the oldest word first."""
        return log_probabilities(self, [*history[max(0, len(history) - self.order + 1) :], word])[-1]

    def sentence_log_probability(self, words: Sequence[str]) -> float:
        """Returns the log probability of `words` and then `</s>`, given `<s>`. Leave both marks out of `words`."""
        return sum(log_probabilities(self, (BEGIN, *words, END))[1:])


def from_trie(words: Iterable[str], trie: Trie) -> NgramModel:
    model = object.__new__(NgramModel)
    vars(model).update(_words=tuple(words), _trie=trie)
    return model


def arrays_of(model: NgramModel) -> tuple[tuple[str, ...], Trie]:
    """The model's words in the order of their numbers, and its trie of n-grams."""
    return model._words, model._trie


def checksum_of(model: NgramModel) -> str:
    return model._checksum


def ngram_count(model: NgramModel) -> int:
    return int(np.count_nonzero(~np.isnan(model._trie.weights)))


def numbers_of(model: NgramModel, words: Iterable[str | None]) -> Numbers:
    """Each word's number in the model, or -1 for a word that the model lacks."""
    return np.fromiter(map(model._numbers.get, words, itertools.repeat(-1)), np.int64)


def state_after(model: NgramModel, history: Sequence[str]) -> Numbers:
    """The trie's state after `history`, as an array of one element."""
    state = np.zeros(1, np.int64)
    for symbol in numbers_of(model, history):
        state = model._trie.advance(state, symbol[None])[1]
    return state


def log_probabilities(model: NgramModel, words: Sequence[str], order: int = 0) -> list[float]:
    """Each word's log probability given the words before it. With `order`, only the last `order` - 1 count."""
    symbols, states = numbers_of(model, words), np.zeros(len(words), np.int64)
    for _ in range(min(order or model.order, model.order, len(words)) - 1):
        states[1:] = model._trie.advance(states, symbols)[1][:-1]
    return model._trie.advance(states, symbols)[0].tolist()


def successor_weights(model: NgramModel, history: Sequence[str], words: Sequence[str]) -> dict[str, float]:
    """log P(word | history) for each of the words."""
    states = np.repeat(state_after(model, history), len(words))
    return dict(zip(words, model._trie.advance(states, numbers_of(model, words))[0].tolist()))


def with_words_renamed(model: NgramModel, names: Mapping[str, str]) -> NgramModel:
    """Renames the model's words. No two words may end up with one name."""
    return from_trie((names.get(word, word) for word in model._words), model._trie) if names else model


def with_unigrams(model: NgramModel, weights: Mapping[str, float]) -> NgramModel:
    """Adds unigrams for new words, which any history reaches by backing off. Nothing is renormalised."""
    new = [word for word in weights if word not in model._numbers]
    trie = model._trie.with_symbols(np.zeros(len(new)))
    larger = from_trie((*model._words, *new), trie)
    trie.weights[1 + numbers_of(larger, weights)] = list(weights.values())
    if len(new) == len(weights):
        vars(larger)["_base"] = base_of(model)
    return larger


def base_of(model: NgramModel) -> NgramModel:
    """The model to which `with_unigrams` added this one's last words, or else the model itself."""
    return vars(model).get("_base", model)


def estimate_ngram(
    sentences: Iterable[Sequence[str]], order: int = 3, vocabulary: Iterable[str] = ()
) -> NgramModel:
    """Estimates an n-gram with interpolated modified Kneser-Ney smoothing (Chen and Goodman, 1998).

    Args:
        sentences: The training text. Each sentence is a list of words, or a string that is split at white space.
        order: The length of the longest n-grams, 1 or more.
        vocabulary: Further words, which get some probability even if the text lacks them.

    Returns:
        The model.
    """
    if not isinstance(order, int) or order < 1:
        raise InputError(f"order cannot be {order!r}. Give 1 or more.")
    numbers = {BEGIN: 0, END: 1}

    def marked(sentence: Sequence[str]) -> list[int]:
        words = sentence.split() if isinstance(sentence, str) else sentence
        return [0, *(numbers.setdefault(word, len(numbers)) for word in words if word not in (BEGIN, END)), 1]

    text = np.fromiter(itertools.chain.from_iterable(map(marked, sentences)), np.int32)
    if len(numbers) == 2:
        raise InputError("the text has no words. Give a sentence on each line.")
    words = [*numbers, *sorted(set(vocabulary) - numbers.keys())]
    return from_trie(words, kneser_ney(text, len(words), order))
