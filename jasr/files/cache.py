"""The on-disk cache of results that can be recomputed.

An entry is one file, named after its key, that ends with a checksum. It is locked against eviction while it is open.
"""

import atexit
import contextlib
import hashlib
import importlib.metadata
import io
import json
import os
import re
import shutil
import sys
import weakref
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import IO, Any

import filelock
import numpy as np

from jasr.errors import InputError
from jasr.runtime.atomic import PARTIAL_NAME, replacing

if sys.platform != "win32":
    import fcntl

Arrays = dict[str, np.ndarray]

# Smaller arrays are not cached, since computing them is as fast as reading them.
_LEAST_BYTES = 1 << 18
_DEFAULT_GB, _BLOCK, _CHECKSUM_BYTES = 32, 1 << 20, 4
# Eviction stops at this share of the limit, so that a full cache is not listed again for each new entry.
_SHARE_KEPT = 0.9
_SUFFIX = ".jasr-cache"
# Only files with such names are evicted, since the folder may hold the user's files too.
_OURS = re.compile(rf"[0-9a-f]{{32}}{re.escape(_SUFFIX)}|{PARTIAL_NAME}")
_LIBRARIES = (
    "av",
    "charset-normalizer",
    "espeakng-loader",
    "jax",
    "jaxlib",
    "kaldiio",
    "num2words",
    "numpy",
    "soxr",
)

_open_entries: "weakref.WeakSet[IO[bytes]]" = weakref.WeakSet()
_folders_in_use: dict[Path, IO[bytes]] = {}
# The size of each cache that this process has written to, as far as it knows.
_sizes: dict[Path, int] = {}


def cache_directory() -> Path:
    """$JASR_CACHE, else $XDG_CACHE_HOME/jasr, else ~/.cache/jasr. It may not exist yet."""
    chosen, shared = os.environ.get("JASR_CACHE"), os.environ.get("XDG_CACHE_HOME")
    return Path(os.path.abspath(os.path.expanduser(chosen or Path(shared or "~/.cache", "jasr"))))


def size_limit() -> float:
    """The most bytes that the cache keeps, from $JASR_CACHE_GB."""
    text = os.environ.get("JASR_CACHE_GB") or _DEFAULT_GB
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text) * 1e9
    raise InputError(f"JASR_CACHE_GB cannot be {text!r}. Give a number of gigabytes, such as {_DEFAULT_GB}.")


def versions_of(*libraries: str) -> dict[str, str]:
    """Returns the versions of those libraries that are installed."""
    versions = {}
    for name in libraries:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions


def _code_digest(package: Path) -> bytes:
    total = hashlib.sha256(repr((sys.version_info[:2], versions_of(*_LIBRARIES))).encode())
    for path in sorted(package.rglob("[!.]*.py")):
        total.update(os.fsencode(path.relative_to(package)) + b"\0" + path.read_bytes() + b"\0")
    return total.digest()


# Taken on import, so that it describes the code that runs even if jasr is upgraded meanwhile.
CODE = _code_digest(Path(__file__).parents[1])


def entry_in(folder: Path, key: bytes) -> Path:
    return folder / f"{hashlib.sha256(key).hexdigest()[:32]}{_SUFFIX}"


def entry_path(kind: str, key: bytes) -> Path:
    """Names the entry of a result of jasr's code. `key` must cover all the result's inputs."""
    return entry_in(cache_directory() / kind, CODE + key)


def _checksum(file: IO[bytes], size: int, total: int = 0) -> int:
    while block := file.read(min(size, _BLOCK)):
        total, size = zlib.crc32(block, total), size - len(block)
    return total


def _is_locked_out(file: IO[bytes], *, alone: bool) -> bool:
    """Takes a lock, if it can. Windows needs none, since it deletes no open file."""
    if sys.platform != "win32":
        try:
            fcntl.flock(file, (fcntl.LOCK_EX if alone else fcntl.LOCK_SH) | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)  # Any other error means a file system without locks.
    return False


def _opened(path: Path) -> IO[bytes] | None:
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        size = os.fstat(file.fileno()).st_size - _CHECKSUM_BYTES
        if size < 0 or _is_locked_out(file, alone=False):
            return None
        # The name is summed too, so that an entry cannot pass for another.
        total = _checksum(file, size, zlib.crc32(path.name.encode()))
        if file.read() == total.to_bytes(_CHECKSUM_BYTES):
            file.seek(0)
            stack.pop_all()
            return file
    return None


def open_entry(path: Path) -> IO[bytes] | None:
    """Opens an entry and marks it as used, unless it is missing or damaged."""
    if file := _opened(path):
        _open_entries.add(file)
        with contextlib.suppress(OSError):
            os.utime(path)
    return file


def read_entry(path: Path) -> bytes | None:
    if not (file := open_entry(path)):
        return None
    with file:
        return file.read()[:-_CHECKSUM_BYTES]


def write_entry(path: Path, parts: Iterable[bytes | memoryview]) -> None:
    """Writes an entry, and makes room for it. Raises `InputError` if it cannot be written."""
    limit, root, total = size_limit(), path.parents[1], zlib.crc32(path.name.encode())
    # No need to wait for the disk, since an entry that a crash leaves incomplete fails its check.
    with replacing(path, durable=False) as file:
        for part in parts:
            file.write(part)
            total = zlib.crc32(part, total)
        file.write(total.to_bytes(_CHECKSUM_BYTES))
        size = file.tell()
    if root not in _sizes:
        atexit.register(_trim_at_exit, root, limit)
    size += sum(length for length, _ in _listing(path).values())
    if root in _sizes and _sizes[root] + size <= limit:
        _sizes[root] += size
    else:
        _sizes[root] = trim(root, limit, spared=path)


def _listing(entry: Path) -> dict[str, list[int]]:
    """Returns the size and checksum of each file, if the entry lists a folder of `cached_folder`."""
    if not os.path.isdir(entry.with_suffix("")) or not (file := _opened(entry)):
        return {}
    with file:
        return json.loads(file.read()[:-_CHECKSUM_BYTES])


def _fingerprint(path: Path) -> list[int]:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return [size := os.fstat(file.fileno()).st_size, _checksum(file, size)]
    return []


def _evict(entry: Path) -> bool:
    """Deletes an entry, with the files that it lists and that are still as written, unless a run is using it."""
    folder, listing = entry.with_suffix(""), _listing(entry)
    with contextlib.suppress(OSError), entry.open("r+b") as file:
        if _is_locked_out(file, alone=True):
            return False
        if sys.platform == "win32":
            file.close()
        entry.unlink()
        for name, fingerprint in listing.items():
            if _fingerprint(folder / name) == fingerprint:
                (folder / name).unlink()
        for parent in sorted({parent for name in listing for parent in Path(name).parents}, reverse=True):
            with contextlib.suppress(OSError):
                (folder / parent).rmdir()
    return not os.path.exists(entry)


def trim(root: Path, limit: float, spared: Path | None = None) -> int:
    """Evicts the least recently used entries if the cache is over `limit` bytes. Returns the size that is left."""
    entries = []
    with contextlib.suppress(OSError):
        for path in root.glob("*/*"):
            if _OURS.fullmatch(path.name) and not path.is_symlink():
                with contextlib.suppress(OSError):
                    status = path.stat()
                    listed = sum(size for size, _ in _listing(path).values())
                    entries.append((status.st_mtime_ns, path, status.st_size + listed))
    total = sum(size for *_, size in entries)
    for _, path, size in sorted(entries) if total > limit else ():
        if total > _SHARE_KEPT * limit and path != spared and _evict(path):
            total -= size
    return total


def _trim_at_exit(root: Path, limit: float) -> None:
    """Evicts what had to be spared while this process was using it, and counts what other processes have added."""
    for file in list(_open_entries):
        file.close()
    trim(root, limit)


def try_writing(path: Path, parts: Iterable[bytes | memoryview]) -> None:
    """Writes an entry if the cache is writable."""
    size_limit()  # A bad limit is the user's to mend, so its error is not suppressed.
    with contextlib.suppress(InputError):
        write_entry(path, parts)


def array_parts(arrays: Arrays) -> Iterable[bytes | memoryview]:
    """Yields contiguous arrays, without copying them, in the form that `read_arrays` reads."""
    for array in (text_array(list(arrays)), *arrays.values()):
        np.lib.format.write_array_header_1_0(
            head := io.BytesIO(), np.lib.format.header_data_from_array_1_0(array)
        )
        yield from (head.getvalue(), array.reshape(-1).view(np.uint8).data)


def read_arrays(file: IO[bytes]) -> Arrays:
    return {name: np.lib.format.read_array(file) for name in texts_of(np.lib.format.read_array(file))}


def cached_arrays(kind: str, key: bytes, make: Callable[[], Arrays]) -> Arrays:
    """Returns `make()`, cached on disk. `key` must cover all the inputs of `make`."""
    if file := open_entry(path := entry_path(kind, key)):
        with file:
            return read_arrays(file)
    arrays = {name: np.ascontiguousarray(array) for name, array in make().items()}
    if sum(array.nbytes for array in arrays.values()) >= _LEAST_BYTES:
        try_writing(path, array_parts(arrays))
    return arrays


def cached_json(kind: str, key: bytes, make: Callable[[], Any]) -> Any:
    """Like `cached_arrays`, for a value that JSON can hold, however small. Tuples come back as lists."""
    if (content := read_entry(path := entry_path(kind, key))) is None:
        try_writing(path, [content := json.dumps(make()).encode()])
    return json.loads(content)


def cached_folder(kind: str, write: Callable[[Path], object]) -> Path:
    """Returns a folder with the files that `write` makes. It is not evicted until the process ends."""
    entry = entry_path(kind, b"")
    folder, staging = entry.with_suffix(""), entry.with_name(".jasr-staging")

    def is_whole() -> bool:
        if file := open_entry(entry):
            if earlier := _folders_in_use.get(folder):
                earlier.close()
            _folders_in_use[folder] = file
        listing = _listing(entry)
        return bool(listing) and all(_fingerprint(folder / name) == listing[name] for name in listing)

    if is_whole():  # Before locking, so that a read-only cache works.
        return folder
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(entry.with_name(".jasr.lock")):
            if not is_whole():
                # Written elsewhere first, so that the listing holds no file that the user put in the folder.
                shutil.rmtree(staging, ignore_errors=True)
                write(staging)
                files = {path.relative_to(staging).as_posix(): path for path in staging.rglob("[!.]*")}
                listing = {name: _fingerprint(path) for name, path in files.items() if path.is_file()}
                for name in listing:
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    files[name].replace(folder / name)
                shutil.rmtree(staging, ignore_errors=True)
                write_entry(entry, [json.dumps(listing).encode()])
                is_whole()
    except OSError as error:
        raise InputError(
            f"cannot write {folder}: {error.strerror}. Point JASR_CACHE at a writable folder."
        ) from error
    return folder


def text_array(value: Sequence) -> np.ndarray:
    """Encodes lists of strings and numbers as an array of JSON bytes, so that they can be cached."""
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def texts_of(array: np.ndarray) -> list:
    return json.loads(array.tobytes())
