"""The scores of a corpus, which are computed on the devices a chunk at a time, and stay there."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jasr.data import FeatureSet
from jasr.data.array_store import ArrayStore, Slot
from jasr.data.batching import map_batches, pad_rows, positions_by_key
from jasr.data.shards import Batch, Shard, excerpt, padded_frames
from jasr.errors import InputError
from jasr.frontend.transform_tables import joint_classes, transform_table
from jasr.models.acoustics import SEGMENT, Acoustics, score, state_blocks, state_table
from jasr.models.model import Model
from jasr.models.scorers import ClassScorer, Scorer, check_shape
from jasr.ragged import ranges, starts_of
from jasr.runtime import device_count, kernel, sharded, spread
from jasr.sizes import power_of_two, round_up, sizes

Numbers = Int[np.ndarray, " N"]
Columns = Sequence[Int[np.ndarray, " columns"]]

# The frames of each utterance that are scored in one call.
CHUNK = 64
# Work that needs no search takes utterances in groups that fill about this many calls.
_CALLS_A_GROUP = 8
# A scorer that needs whole utterances gets longer ones in segments of this many rows.
_MOST_ROWS = 1 << 13

_score = sharded(score, (None, 0, 0, 0))
_taken = sharded(lambda scores, columns: jnp.take_along_axis(scores, columns, 2), (0, 0))


@functools.partial(sharded, in_axes=(None, 0, 0), static=1)
def _score_side_by_side(rows: int, acoustics: Acoustics, frames: Array, ids: Array) -> list[Array]:
    """Scores for a search whose innermost axis is the batch, as chunks `[1, rows, J, B]`."""
    return jnp.split(score(acoustics, frames, ids).transpose(1, 2, 0)[None], frames.shape[1] // rows, 1)


@functools.partial(sharded, in_axes=(None, 0, 0, None), static=1)
def _summaries(
    summarize: Callable, acoustics: Acoustics, frames: Array, ids: Array, arguments: tuple
) -> Array:
    return summarize(score(acoustics, frames, ids), *arguments)


@dataclasses.dataclass(frozen=True)
class ScoreBatch:
    """Some utterances, with all that `acoustics.score` needs to score any of their frames."""

    frames: Batch
    acoustics: Acoustics
    transform_ids: Numbers
    columns: Int[np.ndarray, "U N"] | None = None

    def inputs(
        self, owners: Numbers, starts: Numbers | int, rows: int = CHUNK
    ) -> tuple[Acoustics, Array, np.ndarray]:
        """The first arguments of `score`, for a chunk from each of the utterances `owners`."""
        owners, times = owners[:, None], np.reshape(starts, (-1, 1)) + np.arange(rows)
        return self.acoustics, self.frames.rows(owners, times), self.transform_ids[owners]

    def read(self, owners: Numbers, starts: Numbers | int, rows: int = CHUNK) -> Float[Array, "B rows N"]:
        """Scores a chunk from each of the utterances `owners`. A chunk that holds only padding may score anything."""
        is_wanted = (owners >= 0) & (starts < self.frames.lengths[owners])
        columns = None if self.columns is None else np.where(is_wanted[:, None], self.columns[owners], -1)
        return _score(*self.inputs(owners, starts, rows), columns)

    def owners(self, size: int) -> Numbers:
        """The utterance in each of `size` batch elements, or -1 in a spare one."""
        return np.where(np.arange(size) < len(self.transform_ids), np.arange(size), -1)

    def lengths(self, size: int) -> Numbers:
        return pad_rows(self.frames.lengths.astype(np.int32), size)

    def starts(self, rows: int = CHUNK, beyond: int = 0) -> range:
        """The first row of each chunk, up to so many rows `beyond` the longest utterance."""
        return range(0, max(1, self.frames.lengths.max() + beyond), rows)

    def chunks(self, size: int, beyond: int = 0) -> Iterator[Float[Array, "size CHUNK N"]]:
        return (self.read(self.owners(size), start) for start in self.starts(beyond=beyond))

    def side_by_side(self, size: int, rows: int) -> Iterator[Float[Array, "devices rows J size/devices"]]:
        """As `chunks`, in chunks of `rows` whose last axis is each device's share of the batch."""
        scored = (
            _score_side_by_side(rows, *self.inputs(self.owners(size), start)) for start in self.starts()
        )
        return itertools.islice(itertools.chain.from_iterable(scored), len(self.starts(rows=rows)))

    @property
    def _chunk_counts(self) -> Numbers:
        return np.maximum(-(-self.frames.lengths // CHUNK), 1)

    def packed(self, size: int) -> Iterator[tuple[Numbers, Numbers]]:
        """The owners and the starts of all the chunks, `size` for each device at a time. Spare chunks have owner -1."""
        owners, numbers = ranges(np.zeros_like(self._chunk_counts), self._chunk_counts)
        size *= device_count()
        rows = np.pad([owners, CHUNK * numbers], ((0, 0), (0, -len(owners) % size)), constant_values=-1)
        return zip(rows[0].reshape(-1, size), rows[1].reshape(-1, size))

    def fetched(self, function: Callable[[Numbers, Numbers], Array]) -> list[np.ndarray]:
        """Calls `function(owners, starts)` on all the `packed` chunks, and joins each utterance's rows."""
        whole = np.concatenate(
            jax.device_get([function(*call) for call in self.packed(sizes().scored_chunks)])
        )
        whole = whole.reshape(-1, *whole.shape[2:])
        firsts = CHUNK * starts_of(self._chunk_counts)
        return [whole[first:][:length] for first, length in zip(firsts, self.frames.lengths)]

    def along(self, paths: Int[np.ndarray, "T N"]) -> Float[np.ndarray, "T N"]:
        """The scores of the tied states that some `paths` through the batch's only utterance take at each frame."""
        padded = np.pad(
            paths.astype(np.int32), ((0, 0), (0, power_of_two(paths.shape[1], 32) - paths.shape[1]))
        )

        def of_chunks(owners: Numbers, starts: Numbers) -> Array:
            states = padded.take(starts[:, None] + np.arange(CHUNK), 0, mode="clip")
            return _taken(self.read(owners, starts), states)

        return self.fetched(of_chunks)[0][:, : paths.shape[1]]

    def summaries(self, summarize: Callable[..., Array], *arguments: Any) -> list[np.ndarray]:
        """Each utterance's rows of `summarize(scores, *arguments)`, a pure function that reduces the last axis."""
        return self.fetched(lambda *chunks: _summaries(summarize, *self.inputs(*chunks), arguments))


class Scores:
    """The scores of some utterances. This base class holds matrices that were computed elsewhere."""

    def __init__(self, matrices: Sequence[Float[np.ndarray, "T J"]]) -> None:
        self._items = ArrayStore(matrices).items
        self.lengths = np.array([item.shape[0] for item in self._items], np.int64)
        self.width: int = self._items[0].shape[1] if self._items else 0

    def key(self, index: int) -> Hashable:
        """A batch is cheapest to score if all its utterances have one key."""
        return None

    def batch(self, indices: Sequence[int], columns: Int[np.ndarray, "U N"] | None = None) -> ScoreBatch:
        """Prepares to score some utterances: all tied states, or each one's `columns` from `padded_columns`."""
        frames = Batch([self._items[index] for index in indices])
        return ScoreBatch(frames, Acoustics(), np.zeros(len(indices), np.int32), columns)

    def _in_groups(self, function: Callable[[Sequence[int]], list], indices: Sequence[int]) -> list:
        groups = np.cumsum(self.lengths[list(indices)]) // (_CALLS_A_GROUP * sizes().scored_chunks * CHUNK)
        keys = [(self.key(index), group) for index, group in zip(indices, groups.tolist())]
        return map_batches(lambda _, numbers: function(numbers), keys, len(indices))

    def summaries(self, summarize: Callable[..., Array], *arguments: Any) -> list[np.ndarray]:
        """`ScoreBatch.summaries` of all the utterances."""
        return self._in_groups(
            lambda some: self.batch(some).summaries(summarize, *arguments), range(len(self.lengths))
        )

    def matrices(self, indices: Sequence[int], wanted: Columns) -> list[Float[np.ndarray, "T columns"]]:
        """Fetches the `wanted` columns of some utterances, for the algorithms that run on the host."""

        def of_group(numbers: Sequence[int]) -> list[np.ndarray]:
            columns = [wanted[number] for number in numbers]
            batch = self.batch([indices[number] for number in numbers], padded_columns(columns))
            return [matrix[:, : len(row)] for matrix, row in zip(batch.fetched(batch.read), columns)]

        return self._in_groups(of_group, indices)


def padded_columns(wanted: Columns, least: int = 2 * SEGMENT) -> Int[np.ndarray, "U N"]:
    columns = np.full((len(wanted), power_of_two(max(map(len, wanted)), least)), -1, np.int32)
    for row, states in zip(columns, wanted):
        row[: len(states)] = states
    return columns


@functools.partial(kernel, static=(0,))
def _score_whole(states: int, scorer: Scorer, frames: Array, length: Array, columns: Array | None) -> Array:
    check_shape(scorer, frames, states)
    return (
        scorer(frames, length)
        if columns is None
        else scorer.score_columns(frames, jnp.maximum(columns, 0), length)
    )


@functools.partial(kernel, static=(0,))
def _empty(shape: tuple[int, int], like: Array) -> tuple[Array, Array]:
    return jnp.zeros_like(like, jnp.float32, shape), jnp.ones_like(like, bool, ())


@functools.partial(kernel, donated=(0,))
def _written(matrix: Array, is_valid: Array, scores: Array, places: Array) -> tuple[Array, Array]:
    """Writes rows of scores to their `places`, unless those are -1, and notes whether they hold NaN or +inf."""
    scores, places = scores.reshape(-1, matrix.shape[1]).astype(matrix.dtype), places.ravel()
    is_valid &= ((scores < jnp.inf) | (places < 0)[:, None]).all()
    return matrix.at[places].set(scores, mode="drop", wrap_negative_indices=False), is_valid


def cut_rows(model: Model, speech: FeatureSet, spans: Iterable[tuple[int, int, int]]) -> FeatureSet:
    """As `speech.cut`, where `spans` count rows of scores."""
    step = model.subsampling
    return speech.cut([(index, start * step, end * step) for index, start, end in spans])


def utterance_scorer(model: Model, speech: FeatureSet, index: int, scorer: Scorer | None = None) -> Scorer:
    """Returns one utterance's scorer, with its speaker's model and phone transform, as a pure function."""
    scorer = scorer or model.speaker_scorers.get(speech.utterances[index].speaker, model.scorer)
    if transform := speech.transforms[index]:
        return ClassScorer(scorer, transform, transform.classes[model.tree.phones], model.subsampling)
    return scorer


class ModelScores(Scores):
    """A model's scores of its features, under each speaker's scorer and transform.

    A scorer that has `mixtures` scores each chunk when it is needed. Any other may need the frames around a chunk, so
    it scores a batch's whole utterances in advance, into one matrix on the devices.
    """

    def __init__(self, model: Model, speech: FeatureSet) -> None:
        super().__init__(speech.frames)
        self._model, self._speech, self.lengths = model, speech, model.score_lengths(speech)
        self.classes = joint_classes(speech.transforms, np.zeros(len(model.phones), np.int32))
        scorers = dict[str | None, Scorer]([(None, model.scorer), *model.speaker_scorers.items()])
        classes, self.width = self.classes[model.tree.phones], model.tree.size

        # These do not refer to `self`, so the tables are freed with it and need not wait for the garbage collector.
        @functools.lru_cache(4)
        def table(speaker: str | None, is_for_all: bool) -> Any:
            gmm = scorers[speaker].mixtures()
            return gmm and (state_blocks if is_for_all else state_table)(spread(gmm), classes)

        self.scorer, self._table = scorers.__getitem__, table
        self._on_device = functools.lru_cache(4)(lambda speaker: spread(scorers[speaker]))

    def key(self, index: int) -> str | None:
        speaker = self._speech.utterances[index].speaker
        return speaker if speaker in self._model.speaker_scorers else None

    def features(self, indices: Sequence[int], gaussians: Any = None, columns: Any = None) -> ScoreBatch:
        """A batch of the features themselves, with their speakers' transforms and the `gaussians` to score them by."""
        frames = Batch([self._items[index] for index in indices])
        if not any(self._speech.transforms):
            return ScoreBatch(frames, Acoustics(gaussians), np.zeros(len(indices), np.int32), columns)
        transforms = [self._speech.transforms[index] for index in indices]
        dim = self._items[indices[0]].shape[1]
        table, ids = transform_table(transforms, self.classes, dim)
        return ScoreBatch(
            frames, Acoustics(gaussians, *spread((table, np.unique(self.classes)))), ids, columns
        )

    def gaussians(self, indices: Sequence[int], is_for_all: bool = False) -> Any:
        """The table of Gaussians that scores all these utterances, or None if there is no such table."""
        speaker, *others = {*map(self.key, indices)}
        return None if others else self._table(speaker, is_for_all)

    def batch(self, indices: Sequence[int], columns: Int[np.ndarray, "U N"] | None = None) -> ScoreBatch:
        if gaussians := self.gaussians(indices, columns is None):
            return self.features(indices, gaussians, columns)
        return self.scored(indices, columns)

    def scored(self, indices: Sequence[int], columns: Int[np.ndarray, "U N"] | None = None) -> ScoreBatch:
        """As `batch`, but computes all the scores now, and keeps them on the devices."""
        lengths = self.lengths[list(indices)]
        firsts = starts_of(lengths)
        width = self._model.tree.size if columns is None else columns.shape[1]
        matrix, is_valid = _empty(
            (min(power_of_two(lengths.sum(), 1024), round_up(1 + lengths.sum(), 1 << 14)), width),
            spread(np.zeros(())),
        )
        for numbers in positions_by_key([*map(self.key, indices)]).values():
            chosen = [indices[number] for number in numbers]
            for owners, times, scores in self._parts(chosen, None if columns is None else columns[numbers]):
                owners, is_real = np.take(numbers, owners), owners >= 0
                places = np.where(is_real & (times < lengths[owners]), firsts[owners] + times, -1)
                matrix, is_valid = _written(matrix, is_valid, scores, places.astype(np.int32))
        if not jax.device_get(is_valid):
            problem = f"the scorer {self.scorer(self.key(indices[0])).part_name} gives NaN or +inf"
            raise InputError(f"{problem}. Give finite scores, or -inf.")
        shard = Shard(matrix, must_stay=True)
        frames = Batch([Slot((length, width), shard, first) for length, first in zip(lengths, firsts)])
        columns = None if columns is None else np.tile(np.arange(width, dtype=np.int32), (len(indices), 1))
        return ScoreBatch(frames, Acoustics(), np.zeros(len(indices), np.int32), columns)

    def _parts(
        self, indices: Sequence[int], columns: Int[np.ndarray, "U N"] | None
    ) -> Iterator[tuple[Any, Any, Array]]:
        """Scores utterances of one key in parts. Yields each row's place in `indices`, its time, and its scores."""
        if gaussians := self.gaussians(indices, columns is None):
            batch = self.features(indices, gaussians, columns)
            for owners, starts in batch.packed(sizes().scored_chunks // 2):
                yield owners[:, None], starts[:, None] + np.arange(CHUNK), spread(batch.read(owners, starts))
            return
        step, states = self._model.subsampling, self._model.tree.size
        for number, index in enumerate(indices):
            scorer = utterance_scorer(self._model, self._speech, index, self._on_device(self.key(index)))
            wanted = None if columns is None else columns[number]
            for start in range(0, self.lengths[index], _MOST_ROWS):
                frames = excerpt(self._items[index], start * step, (start + _MOST_ROWS) * step)
                scores = _score_whole(states, scorer, *padded_frames(frames), wanted)
                rows = np.arange(len(scores))
                yield np.where(rows < _MOST_ROWS, number, -1), start + rows, scores
