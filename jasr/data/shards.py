"""Keeping features on the devices, where they are uploaded once and from then on only indexed.

A shard is a matrix that holds the frames of many utterances, and has one of only a few heights. Each utterance starts
at a multiple of `TILE` rows, so every tile of `TILE` rows belongs to one speaker. Kernels loop over only the tiles that
they are given.
"""

import functools
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jasr.data.array_store import ArrayStore, Slot, spilled
from jasr.numerics import take_rows
from jasr.ragged import ranges
from jasr.runtime import kernel, spread
from jasr.sizes import power_of_two

TILE = 16
# Shard heights rise fourfold from `_LEAST_ROWS` to `USUAL_ROWS`. Only a very long utterance gets a taller shard.
_LEAST_ROWS, USUAL_ROWS = 1 << 12, 1 << 18
# The memory that all shards may take: in bytes on a CPU, and as a share of an accelerator's memory.
CPU_BYTES, _SHARE = 1536 << 20, 0.5

Numbers = Int[np.ndarray, " N"]
_lock, _held = threading.RLock(), [0]


def _release(size: int) -> None:
    with _lock:
        _held[0] -= size


def find_room(owner: object, size: int) -> bool:
    """Reserves `size` bytes on each device for as long as `owner` lives. Returns False if there is no room."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    with _lock:
        if _held[0] + size > (_SHARE * limit if limit else CPU_BYTES):
            return False
        _held[0] += size
    weakref.finalize(owner, _release, size)
    return True


class Shard:
    """A matrix of frames. It is copied to each device if there is room, or else kept on disk and uploaded per use."""

    def __init__(self, rows: Float[Array | np.ndarray, "height D"], must_stay: bool = False) -> None:
        self.height: int = rows.shape[0]
        self.width: int = rows.shape[1]
        self._rows: Any = spread(rows) if must_stay or find_room(self, rows.nbytes) else None
        self._slot = spilled(jax.device_get(rows)) if self._rows is None else None
        # The cache of `utterance_sums`, keyed by an utterance's first row and its mask.
        self.sums: dict[tuple, Float[np.ndarray, "3 D"]] = {}

    def on_device(self) -> Float[Array, "height D"]:
        return spread(self._slot.read()) if self._slot else self._rows

    @functools.cached_property
    def _on_host(self) -> Float[np.ndarray, "height D"]:
        return jax.device_get(self._rows)

    @property
    def is_resident(self) -> bool:
        return self._slot is None

    def read(self, part: Slot) -> Float[np.ndarray, "T D"]:
        """Reads one utterance. For a shard, `part.offset` is in rows."""
        if self._slot:
            return self._slot._replace(
                shape=part.shape, offset=self._slot.offset + 4 * self.width * part.offset
            ).read()
        return self._on_host[part.offset : part.offset + part.shape[0]]


def excerpt(item: np.ndarray | Slot, start: int, end: int) -> np.ndarray | Slot:
    """`item[start:end]`, without reading or copying any frames."""
    if not isinstance(item, Slot):
        return item[start:end]
    (start, end, _), width = slice(start, end).indices(item.shape[0]), item.shape[1]
    offset = item.offset + start * (1 if isinstance(item.store, Shard) else width * item.dtype.itemsize)
    return item._replace(shape=(max(0, end - start), width), offset=offset, is_excerpt=True)


@kernel
def _gather(frames: Float[Array, "height D"], rows: Int[Array, "*shape"], others: Array | None) -> Array:
    """`frames[rows]`. Where a row is -1, the result has `others`, or zeros."""
    return jnp.where(
        rows[..., None] < 0, 0 if others is None else others, take_rows(frames, jnp.maximum(rows, 0))
    )


class Batch:
    """Some utterances, whose frames are gathered into any layout. Frames that are on the devices never leave them."""

    def __init__(self, items: Sequence[np.ndarray | Slot]) -> None:
        self.lengths = np.array([item.shape[0] for item in items], np.int64)
        # Source 0 is a matrix on the host, with the utterances that are in no resident shard and a row of zeros.
        numbers = dict[Shard, int]()
        on_host = [np.zeros((1, items[0].shape[1]), np.float32)]
        size = 1
        places = []
        for item in items:
            if isinstance(item, Slot) and isinstance(item.store, Shard) and item.store.is_resident:
                places.append((numbers.setdefault(item.store, len(numbers) + 1), item.offset))
            else:
                on_host.append(item.read() if isinstance(item, Slot) else item)
                places.append((0, size))
                size += item.shape[0]
        self._shards, self._on_host = numbers, np.concatenate(on_host, dtype=np.float32)
        self._sources, self._firsts = np.array(places).T

    def rows(
        self,
        owners: Int[np.ndarray, "*#shape"],
        times: Int[np.ndarray, "*#shape"],
        pads_with_zeros: bool = False,
    ) -> Float[Array, "*shape D"]:
        """The frame of the utterance `owners` at `times`. A time out of range gets the nearest frame, or zeros."""
        lengths, sources = self.lengths[owners], self._sources[owners]
        rows = (self._firsts[owners] + np.clip(times, 0, lengths - 1)).astype(np.int32)
        sources = np.where((lengths == 0) | (pads_with_zeros & (times >= lengths)), -1, sources)
        frames: Any = None
        if (sources == 0).any() or sources.max() < 0:
            frames = self._on_host.take(np.where(sources == 0, rows, 0), 0)
        for shard, number in self._shards.items():
            if (is_there := sources == number).any():
                frames = _gather(shard.on_device(), np.where(is_there, rows, -1), frames)
        return frames


def padded_frames(item: np.ndarray | Slot) -> tuple[Float[Array, "padded D"], np.int32]:
    """One utterance, padded with zeros to a power of two so that few shapes are compiled, and its true length."""
    times = np.arange(power_of_two(item.shape[0], 256))
    return Batch([item]).rows(np.zeros(1, int), times, pads_with_zeros=True), np.int32(item.shape[0])


class Placement(NamedTuple):
    """The utterances of a `FeatureSet` that lie in one shard: their `indices` in the set, first rows and lengths."""

    shard: Shard
    indices: Numbers
    firsts: Numbers
    lengths: Numbers

    @property
    def tile_counts(self) -> Numbers:
        return -(-self.lengths // TILE)

    @property
    def tiles(self) -> Numbers:
        return ranges(self.firsts // TILE, self.tile_counts)[1]

    def by_tile(self, values: np.ndarray) -> np.ndarray:
        """Expands one value per utterance to one per tile of the shard. Tiles of other utterances get zero."""
        spread_out = np.zeros((self.shard.height // TILE, *values.shape[1:]), values.dtype)
        spread_out[self.tiles] = np.repeat(values, self.tile_counts, 0)
        return spread_out

    @property
    def bounds(self) -> Int[np.ndarray, "tiles 2"]:
        """The first and the last row of each tile's utterance."""
        return self.by_tile(np.stack([self.firsts, self.firsts + self.lengths - 1], 1).astype(np.int32))

    def map_tiles(self, function: Callable, whole: Any = None, by_tile: Any = None) -> Array:
        """Joins the rows of `function(shard, rows, whole, by_tile)`, run on groups of tiles with `rows` [G, TILE]."""
        groups = np.int32(-(-(self.firsts + self.lengths).max() // _LEAST_ROWS))
        return _map_tiles(function, self.shard.on_device(), groups, whole, by_tile)


@functools.partial(kernel, static=(0,))
def _map_tiles(function: Callable, frames: Array, groups: Array, whole: Any, by_tile: Any) -> Array:
    size, most = _LEAST_ROWS // TILE, len(frames) // _LEAST_ROWS

    @jax.jit  # So that it is traced once.
    def of_group(group: Any) -> Array:
        rows = group * _LEAST_ROWS + jnp.arange(_LEAST_ROWS).reshape(size, TILE)
        given = jax.tree.map(lambda field: jax.lax.dynamic_slice_in_dim(field, group * size, size), by_tile)
        return function(frames, rows, whole, given)

    *_, width = shape = jax.eval_shape(of_group, groups).shape
    nothing = jnp.zeros((most, *shape), frames.dtype)
    filled = jax.lax.fori_loop(
        np.int32(0), groups, lambda group, output: output.at[group].set(of_group(group)), nothing
    )
    return filled.reshape(-1, width)


def is_placed(item: object) -> bool:
    return isinstance(item, Slot) and isinstance(item.store, Shard) and not item.is_excerpt


def _height(rows: int) -> int:
    height = power_of_two(rows, _LEAST_ROWS)
    return 2 * height if height < USUAL_ROWS and height.bit_length() % 2 == 0 else height


def _runs(rows: Numbers) -> Iterator[list[int]]:
    """Groups utterances into shards of about equal size, so that threads share the work evenly."""
    wanted, run, used = rows.sum() / -(-rows.sum() // USUAL_ROWS), list[int](), 0
    for index, size in enumerate(rows.tolist()):
        if run and (used >= wanted or used + size > USUAL_ROWS):
            yield run
            run, used = [], 0
        run.append(index)
        used += size
    yield run


def placed(frames: ArrayStore, like: int = 0, anew: bool = False) -> ArrayStore:
    """Moves the frames into shards, at least as tall as those of a corpus of `like` frames.

    With `anew`, utterances that lie in shards already are moved too, and so brought together.
    """
    items = list(frames.items)
    loose = [index for index, item in enumerate(items) if anew or not is_placed(item)]
    rows = np.array([max(1, -(-items[index].shape[0] // TILE)) * TILE for index in loose], np.int64)
    for run in _runs(rows) if loose else ():
        firsts = (np.cumsum(rows[run]) - rows[run]).tolist()
        height = _height(max(rows[run].sum(), min(max(rows.sum(), like), USUAL_ROWS)))
        # The last utterance owns the rest of the shard, where it is padded with zeros.
        owners = np.repeat(np.arange(len(run)), np.diff([*firsts, height]))
        batch = Batch([items[loose[number]] for number in run])
        shard = Shard(batch.rows(owners, np.arange(height) - np.take(firsts, owners), pads_with_zeros=True))
        for number, first in zip(run, firsts):
            items[loose[number]] = Slot(items[loose[number]].shape, shard, first)
    return ArrayStore(items)


def placements(frames: ArrayStore) -> list[Placement]:
    """Returns a `Placement` for each shard of frames that are already `placed`."""
    by_shard: dict[Any, list[tuple[int, int, int]]] = {}
    for index, (shape, shard, first, *_) in enumerate(frames.items):
        by_shard.setdefault(shard, []).append((index, first, shape[0]))
    return [Placement(shard, *np.array(rows).T) for shard, rows in by_shard.items()]


def _tile_sums(frames: Array, rows: Int[Array, "G L"], _: None, counted: Bool[Array, "G L"]) -> Array:
    """Each tile's mean and sum of squared deviations. Centring keeps float32 accurate when the mean is large."""
    tiles, live = tiles_of(frames, rows), counted[..., None]
    means = jnp.where(live, tiles, 0).sum(1) / jnp.maximum(live.sum(1), 1)
    return jnp.concatenate([means, jnp.where(live, (tiles - means[:, None]) ** 2, 0).sum(1)], 1)


def tiles_of(frames: Float[Array, "height D"], rows: Int[Array, "G L"]) -> Float[Array, "G L D"]:
    """`frames[rows]`, in a function that is given to `Placement.map_tiles`."""
    return jax.lax.dynamic_slice_in_dim(frames, rows[0, 0], rows.size).reshape(*rows.shape, -1)


def utterance_sums(
    places: Sequence[Placement], masks: Sequence[Bool[np.ndarray, " T"] | None]
) -> Float[np.ndarray, "U 3 D"]:
    """Each utterance's frame count, Σ x and Σ (x - its mean)² in float64, over the frames in its mask if it has one."""
    sums = np.zeros((len(masks), 3, places[0].shard.width))
    for place in places:
        known, counts, chosen = place.shard.sums, place.tile_counts, [masks[at] for at in place.indices]
        keys = [(first, mask is None or hash(mask.tobytes())) for first, mask in zip(place.firsts, chosen)]
        if not known.keys() >= set(keys):
            counted = np.zeros((place.shard.height // TILE, TILE), bool)
            for first, length, mask in zip(place.firsts, place.lengths, chosen):
                counted.ravel()[first : first + length] = True if mask is None else mask
            by_tile = jax.device_get(place.map_tiles(_tile_sums, None, counted))
            means, squares = np.split(by_tile[tiles := place.tiles].astype(np.float64), 2, 1)
            frames = counted[tiles].sum(1, keepdims=True)
            add = functools.partial(_sum_runs, counts)
            lengths, totals = np.broadcast_arrays(add(frames), add(frames * means))
            offsets = means - np.repeat(totals / np.maximum(lengths, 1), counts, 0)
            known.update(zip(keys, np.stack([lengths, totals, add(squares + frames * offsets**2)], 1)))
        sums[place.indices] = [known[key] for key in keys]
    return sums


def _sum_runs(counts: Numbers, rows: Float[np.ndarray, "N D"]) -> Float[np.ndarray, "runs D"]:
    starts = np.cumsum(counts) - counts
    return np.add.reduceat(np.pad(rows, ((0, 1), (0, 0))), starts) * (counts > 0)[:, None]
