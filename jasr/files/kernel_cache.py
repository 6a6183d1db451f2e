"""Keeping traced and compiled kernels from one run to the next."""

import contextlib
import importlib
import os
import warnings
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jasr.files.cache import CODE, cache_directory, entry_in, read_entry, try_writing
from jasr.runtime.traces import keep_traces


class _Kernels:
    """Stands in for JAX's store, which writes in place, never mends a damaged entry, and shares no size limit.

    JAX's key covers the whole program and its compiler. A trace's key needs jasr's source too, as a `prefix`.
    """

    def __init__(self, folder: Path, prefix: bytes = b"") -> None:
        self._path, self._prefix = folder, prefix

    def get(self, key: str) -> bytes | None:
        return read_entry(entry_in(self._path, self._prefix + key.encode()))

    def put(self, key: str, value: bytes) -> None:
        try_writing(entry_in(self._path, self._prefix + key.encode()), [value])


def keep_compiled_kernels() -> None:
    """Keeps kernels in jasr's cache. Their compiled code goes to JAX's own folder, if the user has given it one."""
    folder = cache_directory() / "kernels"
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        return
    keep_traces(_Kernels(folder, CODE))
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # JAX has no public way to replace its store. If this one ever goes, JAX's own store still works.
    with contextlib.suppress(ImportError):
        module = importlib.import_module("jax._src.compilation_cache")
        vars(module)["get_file_cache"] = lambda path: (_Kernels(Path(path)), path)
    # If JAX has compiled anything yet, it has already noted that it has no cache.
    compilation_cache.reset_cache()
    # A kernel that cannot be stored or loaded is compiled again, which is harmless.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
