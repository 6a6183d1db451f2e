"""Lists of arrays that may lie on disk, each read only when it is asked for."""

import math
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from jasr.errors import InputError
from jasr.files import cache_directory

# The most that one store keeps in memory. A stage holds four or five stores at once.
MEMORY_BYTES = 160 << 20


class SharedFile:
    """An open file, closed once no `ArrayStore` refers to it."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.lock = file, threading.Lock()
        weakref.finalize(self, file.close)

    def read(self, part: "Slot") -> np.ndarray:
        """Reads one array. For a file, `part.offset` is in bytes."""
        array = np.empty(part.shape, part.dtype)
        with self.lock:
            self.file.seek(part.offset)
            size = self.file.readinto(array.data) if array.size else 0  # type: ignore[attr-defined]
        if size != array.nbytes:
            raise InputError(f"a file of {cache_directory()} was cut short while in use. Run again.")
        return array


class Slot(NamedTuple):
    """Where an array is stored. If `store` is None, the array is on another host."""

    shape: tuple[int, ...]
    store: Any = None  # A `SharedFile` or a `Shard`.
    offset: int = 0
    dtype: np.dtype = np.dtype(np.float32)
    # Whether the array is only a part of one that a shard holds, and so may start in the middle of a tile.
    is_excerpt: bool = False

    def read(self) -> np.ndarray:
        assert self.store, "another host has these frames"
        return self.store.read(self)


class ArrayStore(Sequence[np.ndarray]):
    def __init__(self, items: Iterable[np.ndarray | Slot] = ()) -> None:
        self.items: list[np.ndarray | Slot] = list(items.items if isinstance(items, ArrayStore) else items)

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return ArrayStore(self.items[index])
        item = self.items[index]
        return item.read() if isinstance(item, Slot) else item

    def is_here(self, index: int) -> bool:
        item = self.items[index]
        return not isinstance(item, Slot) or item.store is not None


def slots(store: SharedFile, offset: int, shapes: Iterable[tuple[int, ...]]) -> Iterator[Slot]:
    """Yields the slots of float32 arrays that lie end to end in `store`, starting at `offset`."""
    for shape in shapes:
        yield Slot(shape, store, offset)
        offset += 4 * math.prod(shape)


def spilled(array: np.ndarray, store: SharedFile | None = None) -> Slot:
    """Appends the array to `store`, by default a new temporary file in the cache, and returns its slot."""
    try:
        cache_directory().mkdir(parents=True, exist_ok=True)
        store = store or SharedFile(tempfile.TemporaryFile(dir=cache_directory()))  # noqa: SIM115
        slot = Slot(array.shape, store, store.file.tell(), array.dtype)
        store.file.write(np.ascontiguousarray(array).data)
        store.file.flush()
    except OSError as error:
        problem = f"cannot keep features in {cache_directory()}: {error.strerror}"
        raise InputError(f"{problem}. Point JASR_CACHE at a disk with free space.") from error
    return slot


def store_arrays(arrays: Iterable[np.ndarray]) -> ArrayStore:
    """Keeps the first `MEMORY_BYTES` of the arrays in memory, and writes the rest to a temporary file."""
    stored, size, store = ArrayStore(), 0, None
    for array in arrays:
        size += array.nbytes
        if size <= MEMORY_BYTES:
            stored.items.append(array)
        else:
            stored.items.append(slot := spilled(array, store))
            store = slot.store
    return stored
