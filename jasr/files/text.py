"""The one place where users' text files are decoded."""

import codecs
import gzip
import re
import unicodedata
import zlib
from pathlib import Path

from jasr.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from error


def read_lines(path: Path) -> list[tuple[int, str]]:
    """The numbered, stripped, non-blank lines of a file, plain or gzipped, in NFC."""
    raw = read_bytes(path)
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (EOFError, OSError, zlib.error) as error:
            raise InputError(f"{path} is a truncated or damaged gzip file. Fetch it again.") from error
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}:{line}: this is not {encoding} text. Save the file as UTF-8.") from error
    if "\0" in text:
        raise InputError(f"{path} holds NUL bytes, so it is not UTF-8 text. Save the file as UTF-8.")
    # Marks also turn up mid-file, where files were concatenated.
    text = unicodedata.normalize("NFC", text.replace("\ufeff", ""))
    lines = enumerate(re.split(r"\r\n|\r|\n", text), start=1)
    return [(number, line.strip()) for number, line in lines if line.strip()]


def read_table(path: Path) -> dict[str, str]:
    """Lines of `id rest`, in file order. The rest may be empty."""
    table: dict[str, str] = {}
    first_seen: dict[str, int] = {}
    for number, line in read_lines(path):
        key, *rest = line.split(maxsplit=1)
        if key in table:
            raise InputError(
                f"{path}:{number}: the id {key} is already on line {first_seen[key]}. Keep one of the two."
            )
        table[key], first_seen[key] = "".join(rest), number
    return table
