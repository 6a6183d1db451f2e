"""The one place where users' text files are decoded."""

import contextlib
import gzip
import math
import re
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import charset_normalizer

from jasr import limits
from jasr.errors import InputError
from jasr.files.inputs import note_inputs
from jasr.files.reading import PLAIN, Reading

_BLOCK = 1 << 20
# The first bytes of other tools' formats, each with what to say of it.
_FOREIGN = {
    # The language models of KenLM, SRILM, IRSTLM and Sphinx, and OpenFst's graphs.
    rb"mmap lm http://kheafield|SRILM_BINARY_NGRAM|Q?blmtI? +\d+ +\d|Trie Language Model[\x01-\x09]"
    rb"|.{4}Darpa Trigram LM\0|\xd6\xfd\xb2\x7e": "a binary model. Give the ARPA file that it was made from",
    rb"ooBinaryFile": "in Praat's binary form. Open it in Praat, and save it as a text file",
    rb"(?:\xef\xbb\xbf)?#!MLF!#": "an HTK master label file (MLF), which jasr does not read. Write lines of `id words`",
    rb"(?:\0B)?<(?:TransitionModel|Nnet3?|DiagGMM)>": "a Kaldi model, which jasr does not read. Train one with jasr",
    rb"~o\s*<": "a set of HTK models, which jasr does not read. Train one with jasr",
    rb"PK\x03\x04": "a zip archive, as documents and workbooks are. Save it as plain text",
    rb"%PDF-|\{\\rtf1": "a PDF or RTF document. Save it as plain text",
    rb"\[Script Info\]": "SubStation subtitles (ASS). Convert them to SRT",
    rb"@UTF8\s": "a CHAT transcript, which jasr does not read. Export it from CLAN as a TextGrid or as EAF",
}
_FENCE = re.compile(r"```\w*(?=[\r\n])")
_LINE = re.compile(r"([^\r\n]*)(?:\r*\n|\r|\Z)")


class Row(NamedTuple):
    """The text that follows an id on a line, and that line's `file:line`."""

    text: str
    place: str


def file_of_place(place: str) -> Path:
    """Returns the file of a place, which is written as `file:line` or `file`."""
    return Path(re.sub(r":\d+$", "", place))


@contextlib.contextmanager
def _opening(path: Path) -> Iterator[None]:
    note_inputs([path])
    try:
        yield
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path} is a truncated or damaged gzip file. Fetch it again.") from error
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from error


def read_bytes(path: Path) -> bytes:
    with _opening(path):
        return path.read_bytes()


def refuse_foreign(path: Path, head: bytes) -> None:
    """Names the format of a file that starts with `head`, if it is another tool's that jasr does not read."""
    for mark, kind in _FOREIGN.items():
        if re.match(mark, head, re.DOTALL):
            raise InputError(f"{path}: this is {kind}.")


def _within_limits(path: Path) -> bytearray:
    """Reads a file in blocks, checking the size limits as it goes, since pipes and gzip files do not state a size."""
    raw, line_start = bytearray(), 0
    with _opening(path), path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        while block := stream.read(_BLOCK):
            if not raw:
                refuse_foreign(path, block)
            block_start, newline = len(raw), re.search(rb"[\r\n]", block)
            raw += block
            if block_start + (newline.start() if newline else len(block)) - line_start > limits.LINE_BYTES:
                number = raw.count(b"\n", 0, line_start) + 1
                raise InputError(
                    f"{path}:{number}: the line is over the limit of {limits.LINE_BYTES >> 20} MiB. "
                    "Give a text file with one entry on each line."
                )
            if newline:
                line_start = block_start + max(block.rfind(b"\n"), block.rfind(b"\r")) + 1
            if len(raw) > limits.TEXT_BYTES:
                raise InputError(
                    f"{path} holds over {limits.TEXT_BYTES >> 20:,} MiB of text, which is the limit. Prune or split it."
                )
    return raw


def normalized(text: str) -> str:
    """Converts text to NFC, replacing what UTF-8 cannot encode. File names and JSON escapes may hold that."""
    return unicodedata.normalize("NFC", text.encode(errors="replace").decode())


def read_verbatim(path: Path, reading: Reading = PLAIN) -> str:
    """Reads a text file, plain or gzipped, without normalising its characters."""
    raw, option = _within_limits(path), f"{reading.option_prefix}encoding"
    # UTF-16 without a byte-order mark can be valid UTF-8, but for its NUL bytes.
    encodings = ["utf_16", "utf_32", *["utf_8"] * (b"\0" not in raw), *reading.encoding.split()]
    # Judged on a sample of one byte, the first encoding that fits wins. On more, UTF-8 with IPA loses to a code page.
    match = charset_normalizer.from_bytes(
        raw, 1, 1, math.inf, encodings, preemptive_behaviour=False, enable_fallback=False
    ).best()
    if match is None or "\0" in (text := str(match)):
        line = raw.decode(errors="replace").partition("\ufffd")[0].partition("\0")[0].count("\n") + 1
        raise InputError(
            f"{path}:{line}: this is not {reading.encoding or 'utf-8'} text. Name its encoding, as in {option}=cp1252 "
            f"or {option}=gbk, or save it as UTF-8. If it has NUL bytes, it may be {option}=utf-16-le."
        )
    return text.rstrip("\x1a")  # DOS ended files with Ctrl-Z.


def tidied(text: str) -> str:
    """Converts text to NFC and removes byte-order marks, which also turn up where files were concatenated."""
    return unicodedata.normalize("NFC", text.replace("\ufeff", ""))


def _without_fence(text: str) -> str:
    """Removes a Markdown code fence that was pasted along with the text. Lines keep their numbers."""
    if (opening := _FENCE.match(text)) and (body := text[opening.end() :].rstrip()).endswith("```"):
        return body.removesuffix("```")
    return text


def read_text(path: Path, reading: Reading = PLAIN) -> str:
    """Reads a text file, plain or gzipped, and converts it to NFC."""
    return _without_fence(tidied(read_verbatim(path, reading)))


def numbered_lines(text: str, spaces: str | None = None) -> Iterator[tuple[int, str]]:
    """Yields the non-blank lines with their numbers, stripped of `spaces` or by default of all white space."""
    for number, match in enumerate(_LINE.finditer(text), start=1):
        if (line := match[1].strip(spaces)) and not line.isspace():
            yield number, line


def read_lines(path: Path, reading: Reading = PLAIN) -> list[tuple[int, str]]:
    return list(numbered_lines(read_text(path, reading)))


def rows_of(lines: list[tuple[int, str]], path: Path, reading: Reading) -> dict[str, Row]:
    """Parses lines of `id rest` into rows by id, in file order. The rest may be empty."""
    rows: dict[str, Row] = {}
    for number, line in lines:
        key, *rest = line.split(maxsplit=1)
        if key in rows:
            first = rows[key].place.rpartition(":")[2]
            reading.refuse(f"{path}:{number}: the id {key} is already on line {first}. Keep one of the two.")
        else:
            rows[key] = Row("".join(rest), f"{path}:{number}")
    return rows


def read_rows(path: Path, reading: Reading = PLAIN) -> dict[str, Row]:
    return rows_of(read_lines(path, reading), path, reading)


def read_table(path: Path, reading: Reading = PLAIN) -> dict[str, str]:
    return {key: row.text for key, row in read_rows(path, reading).items()}
