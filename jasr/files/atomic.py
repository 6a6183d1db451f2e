"""Writes that leave either the old file or the whole new one."""

import contextlib
import os
import uuid
from pathlib import Path

from jasr.errors import InputError


def write_bytes(path: Path, content: bytes) -> None:
    """Replaces `path` in one step, making its folder if need be."""
    target = Path(os.path.realpath(path))
    partial = target.parent / f".{uuid.uuid4().hex}.partial"
    try:
        if path.exists() and not path.is_file():
            path.write_bytes(content)  # A pipe or device such as /dev/stdout must not be replaced.
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror}. Choose a writable file on a disk with free space."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8"))
