"""The files that a command has read, which it must neither replace nor move.

The readers note each file, so no command has to know which files a corpus or a model consists of.
"""

import contextlib
import contextvars
import os
from collections.abc import Iterable, Iterator
from pathlib import Path


class _Inputs:
    def __init__(self) -> None:
        # Files are looked up only when one is in the way, since a corpus may have millions.
        self.unseen: set[Path] = set()
        self.by_inode: dict[tuple[int, int], Path] = {}


_inputs: contextvars.ContextVar[_Inputs | None] = contextvars.ContextVar("inputs", default=None)


@contextlib.contextmanager
def _using(inputs: _Inputs | None) -> Iterator[None]:
    token = _inputs.set(inputs)
    try:
        yield
    finally:
        _inputs.reset(token)


@contextlib.contextmanager
def protecting_inputs() -> Iterator[None]:
    """Marks the extent of one command. Inside another command's extent, it shares that command's inputs."""
    with _using(_inputs.get() or _Inputs()):
        yield


def apart_from_inputs() -> contextlib.AbstractContextManager[None]:
    """Suspends `protecting_inputs`, so that looking at an earlier output does not make it an input."""
    return _using(None)


def note_inputs(paths: Iterable[Path]) -> None:
    if inputs := _inputs.get():
        inputs.unseen.update(paths)


def _inode(path: Path) -> tuple[int, int] | None:
    with contextlib.suppress(OSError, ValueError):
        status = path.stat()
        return status.st_dev, status.st_ino
    return None


def is_input(path: Path) -> bool:
    """Whether `path` is a regular file that the command reads, under that name or any other."""
    if not (inputs := _inputs.get()) or not os.path.isfile(path) or not (wanted := _inode(path)):
        return False
    while inputs.unseen:
        if inode := _inode(file := inputs.unseen.pop()):
            inputs.by_inode[inode] = file
    # Looked up again, because a deleted file's number is reused.
    return wanted in inputs.by_inode and _inode(inputs.by_inode[wanted]) == wanted
