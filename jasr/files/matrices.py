"""Features in files: Kaldi archives, and NumPy's .npy."""

import contextlib
import io
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import numpy as np
from jaxtyping import Float
from kaldiio import matio

from jasr.errors import InputError
from jasr.files.atomic import replacing, write_text

_LONGEST_KEY = 1024
_MALFORMED = (AssertionError, EOFError, MemoryError, OverflowError, RuntimeError, ValueError, struct.error)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"cannot read the features {path}: {error.strerror}. Check the path.") from error
    except _MALFORMED as error:
        raise InputError(
            f"{path} is truncated, or holds no matrices of numbers. Write it again, as a Kaldi archive or .npy."
        ) from error


def _next_matrix(file: IO[bytes]) -> np.ndarray:
    # Not kaldiio's own loaders, which would run a command or unpickle an object that they met.
    is_binary = file.read(2) == b"\0B"
    file.seek(-2, io.SEEK_CUR)
    return matio.read_matrix_or_vector(file) if is_binary else matio.read_ascii_mat(file)


def read_matrix(path: Path, offset: int | None = None) -> Float[np.ndarray, "T D"]:
    """At `offset` in an archive, or else the whole of a .npy file."""
    with _opened(path) as file:
        file.seek(offset or 0)
        matrix = np.lib.format.read_array(file, allow_pickle=False) if offset is None else _next_matrix(file)
    if matrix.ndim != 2 or matrix.dtype.kind not in "fiu" or not matrix.size or not np.isfinite(matrix).all():
        raise InputError(
            f"{path} holds an array of shape {matrix.shape} that is not frames × features of finite numbers. "
            "Compute it again or leave it out."
        )
    return np.array(matrix, np.float32, order="C")


def archive_index(path: Path) -> list[tuple[str, int]]:
    """Each id, and the offset of its matrix."""
    index = []
    with _opened(path) as file:
        while (head := file.read(_LONGEST_KEY)).strip():
            key = head.split()[0]
            file.seek(head.index(key) + len(key) + 1 - len(head), io.SEEK_CUR)
            index.append((key.decode(), file.tell()))
            _next_matrix(file)
    return index


def write_archive(path: Path, script: Path, matrices: Iterable[tuple[str, Float[np.ndarray, "T D"]]]) -> None:
    """`script` gets the index that Kaldi calls a .scp file."""
    lines = []
    with replacing(path) as file:
        for key, matrix in matrices:
            file.write(f"{key} ".encode())
            lines.append(f"{key} {path.absolute()}:{file.tell()}\n")
            matio.write_array(file, matrix)
    write_text(script, "".join(lines))


def npy_bytes(matrix: Float[np.ndarray, "T D"]) -> bytes:
    np.save(file := io.BytesIO(), matrix)
    return file.getvalue()
