"""Keeping compiled kernels in jasr's cache."""

from pathlib import Path
from typing import NamedTuple

from jasr.files.cache import CODE, cache_directory, entry_in, read_entry, try_writing
from jasr.runtime.programs import keep_programs


class _Entries(NamedTuple):
    folder: Path
    prefix: bytes

    def get(self, key: str) -> bytes | None:
        return read_entry(entry_in(self.folder, self.prefix + key.encode()))

    def put(self, key: str, value: bytes) -> None:
        try_writing(entry_in(self.folder, self.prefix + key.encode()), [value])


def keep_compiled_kernels() -> None:
    """A program's key covers its whole text, so it outlasts an upgrade of jasr. A shortcut's does not."""
    folder = cache_directory() / "kernels"
    keep_programs(_Entries(folder, b""), _Entries(folder, CODE))
