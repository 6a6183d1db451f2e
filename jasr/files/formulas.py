"""Keeping a spreadsheet from running the cells of a CSV or TSV file as formulas."""

import re
from collections.abc import Callable
from pathlib import Path

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
# Text that already starts with the mark is marked again, so that the original can be told.
_FORMULA = re.compile(r"'*\s*[-+=@－＋＝＠]")
_NUMBER = re.compile(r"[-+](\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII | re.IGNORECASE)


def _with_cells(text: str, path: Path, change: Callable[[str], str]) -> str:
    if not (delimiter := _DELIMITERS.get(path.suffix.lower())):
        return text

    def changed(cell: re.Match[str]) -> str:
        if cell[1] is not None:
            return f'"{change(cell[1])}"'
        return '"' + change(cell[0][1:]) if cell[0].startswith('"') else change(cell[0])

    return re.sub(rf'"((?:[^"]|"")*+)"(?![^{delimiter}\r\n])|[^{delimiter}\r\n]+', changed, text)


def _needs_mark(cell: str) -> bool:
    return bool(_FORMULA.match(cell)) and not _NUMBER.fullmatch(cell)


def defused(text: str, path: Path) -> str:
    """Puts `'` before each cell that would start a formula, if `path` is named as a table. Numbers stay numbers."""
    return _with_cells(text, path, lambda cell: "'" * _needs_mark(cell) + cell)


def restored(text: str, path: Path) -> str:
    """Undoes `defused`. A table that it cannot have written is left alone, since `'@` may be a stressed vowel."""
    original = _with_cells(text, path, lambda cell: cell[cell.startswith("'") and _needs_mark(cell[1:]) :])
    return original if defused(original, path) == text else text
