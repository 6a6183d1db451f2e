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

# What one store keeps in memory. A stage holds four or five at once.
MEMORY_BYTES = 160 << 20


class SharedFile:
    """An open file, closed once no `ArrayStore` refers to it."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.lock = file, threading.Lock()
        weakref.finalize(self, file.close)


class Slot(NamedTuple):
    """Where an array lies. With no store, another host has it."""

    shape: tuple[int, ...]
    store: SharedFile | None = None
    offset: int = 0
    dtype: np.dtype = np.dtype(np.float32)

    def read(self) -> np.ndarray:
        assert self.store, "another host has these frames"
        array = np.empty(self.shape, self.dtype)
        with self.store.lock:
            self.store.file.seek(self.offset)
            size = self.store.file.readinto(array.data) if array.size else 0  # type: ignore[attr-defined]
        if size != array.nbytes:
            raise InputError(f"a file of {cache_directory()} was cut short while in use. Run again.")
        return array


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
    """Of float32 arrays that lie end to end."""
    for shape in shapes:
        yield Slot(shape, store, offset)
        offset += 4 * math.prod(shape)


def store_arrays(arrays: Iterable[np.ndarray]) -> ArrayStore:
    """Past `MEMORY_BYTES` they go to a nameless file in the cache, which vanishes with the process."""
    stored, size, store = ArrayStore(), 0, None
    for array in arrays:
        size += array.nbytes
        if size <= MEMORY_BYTES:
            stored.items.append(array)
            continue
        try:
            cache_directory().mkdir(parents=True, exist_ok=True)
            store = store or SharedFile(tempfile.TemporaryFile(dir=cache_directory()))  # noqa: SIM115
            stored.items.append(Slot(array.shape, store, store.file.tell(), array.dtype))
            store.file.write(np.ascontiguousarray(array).data)
            store.file.flush()
        except OSError as error:
            problem = f"cannot keep features in {cache_directory()}: {error.strerror}"
            raise InputError(f"{problem}. Point JASR_CACHE at a disk with free space.") from error
    return stored
