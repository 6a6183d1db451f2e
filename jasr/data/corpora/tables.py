"""CSV and TSV, as Common Voice and spreadsheets save them."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from jasr import limits
from jasr.data.corpora.ljspeech import is_ljspeech, read_ljspeech_records
from jasr.data.corpora.manifests import SEPARATOR_HINT, Record, field_name, has_fields
from jasr.errors import InputError
from jasr.files import Reading
from jasr.files.audio.samples import SUFFIXES
from jasr.files.formulas import restored
from jasr.files.text import numbered_lines, read_text

_DELIMITERS = "\t;,|"
# A title, or Excel's `sep=;`, may come first.
_LINES_BEFORE_HEADER = 20
_OTHER_DELIMITER = re.compile(r"[^\s,;|]+[,;|]")
_QUOTED = re.compile(r'"((?:[^"]|"")*)"')


def _header(text: str, wanted: Sequence[str]) -> tuple[int, str, list[str]] | None:
    """Finds the header that names the `wanted` fields, and returns its line number, delimiter and column names.

    Bare rows of `path, text` get an implied header on the line before them.
    """
    lines = re.split(r"\r*\n|\r", text, maxsplit=_LINES_BEFORE_HEADER)[:_LINES_BEFORE_HEADER]
    candidates = [
        (number, delimiter, [cell.strip(' "') for cell in line.split(delimiter)])
        for number, line in enumerate(lines, 1)
        for delimiter in _DELIMITERS
    ]
    first = next((number for number, line in numbered_lines(text) if not SEPARATOR_HINT.fullmatch(line)), 0)
    for number, delimiter, cells in candidates:
        if "audio" in wanted and number == first and len(cells) > 1 and cells[0].lower().endswith(SUFFIXES):
            return number - 1, delimiter, ["path", "text"]
    if named := [row for row in candidates if has_fields(row[2], wanted)]:
        number, delimiter, cells = max(named, key=lambda row: (len(row[2]) > 1, -row[0], len(row[2])))
        return number, delimiter, [field_name(cell) for cell in cells]
    return None


def has_columns(path: Path, reading: Reading, wanted: Sequence[str]) -> bool:
    return is_ljspeech(path, reading) or _header(read_text(path, reading), wanted) is not None


def _unquoted_cells(line: str) -> list[str]:
    """Splits a TSV line without CSV's rules. Common Voice quotes nothing, so a quotation mark may go unclosed."""
    cells = line.rstrip("\n").split("\t")
    return [match[1].replace('""', '"') if (match := _QUOTED.fullmatch(cell)) else cell for cell in cells]


def _rows(
    text: str, header_line: int, delimiter: str, width: int, path: Path, reading: Reading
) -> Iterator[tuple[int, list[str]]]:
    lines = list(itertools.islice(io.StringIO(re.sub(r"\r*\n|\r", "\n", text)), header_line, None))
    if delimiter == "\t":
        rows = list(enumerate(map(_unquoted_cells, lines), header_line + 1))
        # Only a cell that holds a tab or a line break needs the rules of CSV, and it changes a line's width.
        if not any(len(cells) != width and any(cell.count('"') % 2 for cell in cells) for _, cells in rows):
            yield from rows
            return
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))
    reader = csv.reader(lines, delimiter=delimiter, strict=True, skipinitialspace=True)
    while True:
        number = header_line + reader.line_num + 1
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error:
            reading.refuse(
                f'{path}:{number}: the quotes do not pair up. Quote the cell, and write each " in it as "".'
            )
            continue
        later = (line.split(delimiter) for line in lines[number - header_line : reader.line_num])
        if any(
            len(row) >= width and any(cell.strip().lower().endswith(SUFFIXES) for cell in row)
            for row in later
        ):
            problem = f"{path}:{number}: a quotation mark opens a cell that takes in the rows below it"
            reading.refuse(f'{problem}. Quote the cell, and write each " in it as "".')
        else:
            yield number, cells


def read_table_records(path: Path, reading: Reading, wanted: Sequence[str] = ("audio",)) -> list[Record]:
    """Reads a table's rows as records. An empty cell counts as a missing field."""
    if is_ljspeech(path, reading):
        return read_ljspeech_records(path, reading)
    text = read_text(path, reading)
    if not (header := _header(text, wanted)):
        raise InputError(
            f"{path} has no column of audio files. Start it with a header such as `path,text,speaker`."
        )
    header_line, delimiter, names = header
    records = []
    for number, cells in _rows(text, header_line, delimiter, len(names), path, reading):
        cells = [cell.strip() for cell in cells]
        if any(cell and not name for name, cell in itertools.zip_longest(names[1:], cells[1:], fillvalue="")):
            reading.refuse(
                f"{path}:{number}: the row has more cells than the {len(names)} columns. "
                f"Quote any cell that holds {delimiter!r}, and name every column in a header."
            )
        elif any(cells) and [field_name(cell) for cell in cells] != names:
            records.append((f"{path}:{number}", {name: cell for name, cell in zip(names, cells) if cell}))
    return records


def read_bare_transcript_lines(path: Path, reading: Reading) -> list[tuple[int, str]]:
    """Reads a TSV file with no header as lines of `id words`, removing any quotes that a spreadsheet added."""
    text = restored(read_text(path, reading), path)
    rows = [
        (number, [cell.strip() for cell in cells]) for number, cells in _rows(text, 0, "\t", 2, path, reading)
    ]
    rows = [(number, [*filter(None, cells)]) for number, cells in rows if any(cells)]
    # Extra tabs may just separate words. They mean extra columns only if some cell holds several words.
    is_wide = all(len(cells) > 2 for _, cells in rows) and any(" " in "".join(cells) for _, cells in rows)
    if rows and (is_wide or all(len(cells) == 1 and _OTHER_DELIMITER.match(cells[0]) for _, cells in rows)):
        raise InputError(
            f"{path}:{rows[0][0]}: the line is not an id, a tab and words. "
            "Start the file with a header that names its columns, with `id` and `text` among them."
        )
    return [(number, " ".join(" ".join(cells).split())) for number, cells in rows]
