"""Writes that leave either the old file or the whole new one."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from jasr.errors import InputError

_PARTIAL = ".jasr-{}.partial"
PARTIAL_NAME = r"\.jasr-[0-9a-f]{32}\.partial"


@contextlib.contextmanager
def replacing(path: Path, *, durable: bool = True) -> Iterator[IO[bytes]]:
    """Yields a temporary file that atomically replaces `path` once it is complete. Missing folders are created."""
    target = Path(os.path.realpath(path))
    partial = target.parent / _PARTIAL.format(uuid.uuid4().hex)
    try:
        if path.exists() and not path.is_file():
            with path.open("wb") as file:  # A pipe or device such as /dev/stdout must not be replaced.
                yield file
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            if durable:
                os.fsync(file.fileno())
        partial.replace(target)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror}. Free some space or choose a writable place, and run again."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)


def write_text(path: Path, text: str) -> None:
    # A message may quote a file's name that is not UTF-8.
    write_bytes(path, text.encode("utf-8", "backslashreplace"))


def remove_partial_files(folder: Path) -> None:
    """Deletes a killed run's temporary files in `folder` and one level down. No other run may be writing there."""
    pattern = _PARTIAL.format("[0-9a-f]" * 32)
    for partial in (*folder.glob(pattern), *folder.glob(f"*/{pattern}")):
        with contextlib.suppress(OSError):
            partial.unlink()
