"""Features and scores in files: Kaldi archives, and NumPy's .npy."""

import contextlib
import functools
import io
import re
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped
from kaldiio import matio

from jasr.errors import InputError
from jasr.files.outputs import output_file, refuse_outputs, write_output

_LONGEST_KEY = 1024
_MALFORMED = (AssertionError, EOFError, MemoryError, OverflowError, RuntimeError, ValueError, struct.error)
_SPAN = r"\s*(?:(\d+)\s*:\s*(\d+)|:?)\s*"
_RANGE = re.compile(f"{_SPAN}(?:,{_SPAN})?")
# A range may end this many rows past its matrix, as in Kaldi: ranges come from rounded times, and frames stop short of
# the audio's end.
_OVERSHOOT_ROWS = 3


class MatrixRange(NamedTuple):
    """Part of the matrix at `offset`. Spans hold the first and the last index, as in Kaldi, and None is all."""

    offset: int | None
    rows: tuple[int, int] | None = None
    columns: tuple[int, int] | None = None


def matrix_range(offset: int | None, text: str) -> MatrixRange:
    """Parses a range as Kaldi writes it in brackets: `0:9` for ten rows, `0:9,0:12` with columns, or `:,0:12`."""
    if match := _RANGE.fullmatch(text):
        spans = [(int(match[at]), int(match[at + 1])) if match[at] else None for at in (1, 3)]
        if all(first <= last for first, last in filter(None, spans)):
            return MatrixRange(offset, *spans)
    raise InputError(
        f"has the range [{text}]. Give the first and last row, as in [0:99], or with columns, [0:99,0:12]."
    )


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
    # kaldiio's general loaders are avoided, because they would run a command or unpickle an object that they met.
    is_binary = file.read(2) == b"\0B"
    file.seek(-2, io.SEEK_CUR)
    return matio.read_matrix_or_vector(file) if is_binary else matio.read_ascii_mat(file)


def _read_array(path: Path, offset: int | None) -> Shaped[np.ndarray, "..."]:
    with _opened(path) as file:
        file.seek(offset or 0)
        return np.lib.format.read_array(file, allow_pickle=False) if offset is None else _next_matrix(file)


# Cached, because ranges of one matrix are read one after another, and the matrix may hold hours of frames.
@functools.lru_cache(maxsize=2)
def _recent_array(path: Path, offset: int | None, version: tuple[int, ...]) -> Shaped[np.ndarray, "..."]:
    return _read_array(path, offset)


def _read_range(path: Path, part: MatrixRange) -> Shaped[np.ndarray, "..."]:
    with _opened(path):
        status = path.stat()
    matrix = _recent_array(path, part.offset, (status.st_ino, status.st_size, status.st_ctime_ns))
    if matrix.ndim != 2:
        return matrix
    height, width = matrix.shape
    (top, bottom), (left, right) = part.rows or (0, height - 1), part.columns or (0, width - 1)
    if top >= height or bottom >= height + _OVERSHOOT_ROWS or right >= width:
        raise InputError(
            f"{path} holds a matrix of {height} rows and {width} columns, which has no range "
            f"[{top}:{bottom},{left}:{right}]. Correct the range, which counts from 0 and includes its ends."
        )
    return matrix[top : bottom + 1, left : right + 1]


def read_array(path: Path, offset: int | MatrixRange | None = None) -> Shaped[np.ndarray, "..."]:
    """Reads the array at `offset` in a Kaldi archive, or a .npy file if `offset` is None, or a range of either."""
    return _read_range(path, offset) if isinstance(offset, MatrixRange) else _read_array(path, offset)


def read_matrix(path: Path, offset: int | MatrixRange | None = None) -> Float[np.ndarray, "T D"]:
    """Like `read_array`, but checks that the array is a matrix of finite features, and returns float32."""
    return checked_matrix(read_array(path, offset), path)


def checked_matrix(matrix: np.ndarray, name: object) -> Float[np.ndarray, "T D"]:
    if (
        matrix.ndim != 2
        or (matrix.dtype.kind not in "fiu" and matrix.dtype.name != "bfloat16")
        or not matrix.size
        or not np.isfinite(matrix).all()
    ):
        raise InputError(
            f"{name} holds an array of shape {matrix.shape} that is not frames × features of finite numbers. "
            "Compute it again or leave it out."
        )
    return np.array(matrix, np.float32, order="C")


def matrix_listing(corpus: Path) -> Path:
    """Returns a Kaldi directory's feats.scp, even if it has a wav.scp too. Any other corpus's path is unchanged."""
    return corpus / "feats.scp" if (corpus / "feats.scp").is_file() else corpus


def archive_index(path: Path) -> list[tuple[str, int]]:
    """Lists each id in a Kaldi archive with the offset of its matrix."""
    index = []
    with _opened(path) as file:
        while (head := file.read(_LONGEST_KEY)).strip():
            key = head.split()[0]
            file.seek(head.index(key) + len(key) + 1 - len(head), io.SEEK_CUR)
            index.append((key.decode(), file.tell()))
            _next_matrix(file)
    return index


def write_archive(path: Path, script: Path, matrices: Iterable[tuple[str, Float[np.ndarray, "T D"]]]) -> None:
    """Writes a Kaldi archive to `path`, and its index (a .scp file) to `script`."""
    refuse_outputs([path, script])
    lines = []
    with output_file(path) as file:
        for key, matrix in matrices:
            file.write(f"{key} ".encode())
            lines.append(f"{key} {path.absolute()}:{file.tell()}\n")
            matio.write_array(file, matrix)
    write_output(script, "".join(lines))


def npy_bytes(matrix: Float[np.ndarray, "T D"]) -> bytes:
    np.save(file := io.BytesIO(), matrix)
    return file.getvalue()
