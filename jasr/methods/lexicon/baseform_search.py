"""Searching for the baseforms (pronunciations) of many words at once, padded so that few shapes are compiled."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jasr import subwords
from jasr.data.batching import map_stacked, pad_rows, stack_padded
from jasr.runtime import chunks, device_count, kernel, sharded
from jasr.runtime.devices import Device, map_devices
from jasr.sizes import bucket, power_of_two
from jasr.subwords.tree_search import best_above
from jasr.subwords.trellis import Edits, edit_scores

SEARCHES = ("tree_trellis", "emcm")

_TOKENS, _CANDIDATES = 16, 64
# The least gain in log likelihood per frame that justifies a change. Smaller gains are rounding.
LEAST_GAIN = 1e-4

Units = tuple[int, ...]
Tokens = Sequence[Float[np.ndarray, "T J"]]


class Settings(NamedTuple):
    """Fields of the config's `lexicon` section."""

    min_tokens: int = 10
    short_tokens: float = 0.3
    variants: int = 1
    variant_gain: float = 3.0
    search: str = "tree_trellis"
    megabytes: float = 8.0
    nbest: int = 10
    candidate_tokens: int = 32
    edits: int = 3


@functools.cache
def _nbest(count: int) -> Callable:
    def search(loops: jax.Array, scores: jax.Array, lengths: jax.Array) -> jax.Array:
        of_token = functools.partial(subwords.nbest_baseforms, loops=loops, count=count)
        return jax.vmap(of_token)(scores, lengths).units

    return sharded(search, (None, 0, 0))


def _for_each_job(function: Callable) -> Callable:
    """Batches `function` over jobs. The result takes the shared `loops`, then stacked scores, lengths and baseforms."""
    of_jobs = jax.vmap(function, (0, 0, None, 0))
    return sharded(lambda loops, *jobs: of_jobs(*jobs[:2], loops, jobs[2]), (None, 0, 0, 0))


_baseform_scores, _edit_scores = _for_each_job(subwords.baseform_scores), _for_each_job(edit_scores)
_tree_trellis = kernel(lambda width, *arguments: best_above(*arguments, width=width), static=(0,))


def _units(row: Int[np.ndarray, " L"]) -> Units:
    return tuple(row[row >= 0].tolist())


def _rows(baseforms: Sequence[Units], count: int) -> Int[np.ndarray, "count L"]:
    width = power_of_two(max(map(len, baseforms)), 8)
    return stack_padded([np.array(units, np.int32) + 1 for units in baseforms], (count, width)) - 1


def _stacked(tokens: Tokens, count: int, room: Callable = bucket) -> tuple[np.ndarray, np.ndarray]:
    lengths = pad_rows(np.array([*map(len, tokens)], np.int32), count)
    return stack_padded(tokens, (count, room(int(lengths.max()), 32), tokens[0].shape[1])), lengths


@dataclasses.dataclass(eq=False)
class Word:
    """A word's spoken tokens as score matrices, shortest first, and their log likelihoods under each baseform tried."""

    tokens: Tokens
    tried: dict[Units, Float[np.ndarray, " K"]] = dataclasses.field(default_factory=dict)
    fell_back: bool = False

    @functools.cached_property
    def tiles(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [_stacked(group, _TOKENS) for group in chunks(self.tokens, _TOKENS)]

    @functools.cached_property
    def least_gain(self) -> float:
        return LEAST_GAIN * sum(map(len, self.tokens))

    def total(self, baseform: Units) -> float:
        return float(self.tried[baseform].sum())

    @property
    def best(self) -> Units:
        return max(self.tried, key=self.total)


def _edited(baseform: Units, edits: Edits, least: float) -> list[Units]:
    """Returns candidates: `baseform` with the best edit, then also with the next best non-adjacent edit, and so on."""
    options: list[tuple] = [(edits.deletions[at], at, 1, ()) for at in range(len(baseform))]
    for table, removed in ((edits.insertions, 0), (edits.substitutions, 1)):
        rows = table[: len(baseform) + 1 - removed]
        options += [(row.max(), at, removed, (int(row.argmax()),)) for at, row in enumerate(rows)]
    taken: list[tuple[int, int, Units]] = []
    edited = []
    for score, place, removed, added in sorted(options, reverse=True):
        if score > least and all(abs(place - other) > 1 for other, _, _ in taken):
            taken.append((place, removed, added))
            units = baseform
            for at, cut, new in sorted(taken, reverse=True):
                units = units[:at] + new + units[at + cut :]
            edited.append(units)
    return [units for units in edited if units]


@dataclasses.dataclass(frozen=True, eq=False)
class BaseformSearch:
    loops: Float[np.ndarray, "U n"]
    settings: Settings

    def _results(self, function: Callable, jobs: Sequence[tuple], per_device: int) -> Iterator:
        return iter(map_stacked(functools.partial(function, self.loops), jobs, per_device * device_count()))

    def score(self, words: Sequence[Word], candidates: Iterable[Iterable[Units]]) -> None:
        """Tries each word's candidates on all its tokens."""
        groups, jobs = [], []
        for word, offered in zip(words, candidates):
            untried = sorted({*offered} - {*word.tried, ()}, key=lambda units: (len(units), units))
            for group in chunks(untried, _CANDIDATES):
                groups.append((word, group))
                jobs += [(*tile, _rows(group, 8 if len(group) <= 8 else _CANDIDATES)) for tile in word.tiles]
        tables = self._results(_baseform_scores, jobs, 2)
        for word, group in groups:
            table = np.concatenate([next(tables) for _ in word.tiles], 1, dtype=np.float64)
            word.tried.update(zip(group, table[:, : len(word.tokens)]))

    def _emcm(self, words: Sequence[Word]) -> None:
        samples = []
        for word in words:
            # The sample always includes the shortest token, so that some candidate fits every token.
            count = min(self.settings.candidate_tokens or len(word.tokens), len(word.tokens))
            samples.append([word.tokens[index * len(word.tokens) // count] for index in range(count)])
        sampled = itertools.chain(*samples)
        jobs = [(pad_rows(token, bucket(len(token), 32)), np.int32(len(token))) for token in sampled]
        lists = self._results(_nbest(self.settings.nbest), jobs, 16)
        self.score(words, [[_units(row) for _ in tokens for row in next(lists)] for tokens in samples])

    def _climb(self, words: Sequence[Word]) -> None:
        for _ in range(self.settings.edits):
            bests = [word.best for word in words]
            jobs = [(*tile, _rows([best], 1)[0]) for word, best in zip(words, bests) for tile in word.tiles]
            parts = self._results(_edit_scores, jobs, 1)
            candidates = []
            for word, best in zip(words, bests):
                by_tile = [next(parts) for _ in word.tiles]
                edits = Edits(*(np.sum(field, 0, np.float64) for field in zip(*by_tile)))
                candidates.append(_edited(best, edits, word.total(best) + word.least_gain))
            self.score(words, candidates)
            words = [word for word, best in zip(words, bests) if word.best != best]

    def _exact(self, word: Word, device: Device) -> list[Units]:
        count = power_of_two(len(word.tokens), _TOKENS)
        frames = power_of_two(max(map(len, word.tokens)), 32)
        width = int(self.settings.megabytes * 2**20) // (4 * count * (frames + len(self.loops)))
        if not width:
            word.fell_back = True
            return []
        scores, lengths = _stacked(word.tokens, count, power_of_two)
        scores = jax.device_put(scores, device)
        floor = word.total(word.best) + word.least_gain
        baseform, is_exact = jax.device_get(_tree_trellis(width, scores, lengths, self.loops, floor))
        word.fell_back = not is_exact
        return [_units(baseform.units)]

    def run(self, words: Sequence[Word]) -> None:
        """Runs the approximate search (EMCM), and then the exact search if the settings ask for it.

        EMCM's best baseform prunes the exact search, and is kept if that search runs out of memory.
        """
        self._emcm(words)
        self._climb(words)
        if self.settings.search == "tree_trellis":
            self.score(words, list(map_devices(self._exact, words)))
