"""LJSpeech's layout: lines of `id|text|normalised text`, with the audio in wavs/<id>.wav."""

import os
from pathlib import Path

from jasr.data.corpora.manifests import SEPARATOR_HINT, Record, has_fields
from jasr.files import Reading, read_lines
from jasr.files.audio.samples import SUFFIXES

_AUDIO_FOLDER, _SPEAKER = "wavs", "reader"
_MOST_HEADER_LINES = 3


def _rows(path: Path, reading: Reading) -> list[tuple[int, list[str]]]:
    lines = (row for row in read_lines(path, reading) if not SEPARATOR_HINT.fullmatch(row[1]))
    rows = ((number, [cell.strip() for cell in line.split("|")]) for number, line in lines)
    return [(number, cells) for number, cells in rows if any(cells)]


def _audio(folder: Path, name: str) -> Path | None:
    return next(filter(os.path.isfile, (folder / (name + suffix) for suffix in ("", *SUFFIXES))), None)


def _header_length(rows: list[tuple[int, list[str]]], folder: Path) -> int:
    """Counts header rows before the first recording. A name with a digit is taken for a missing recording."""
    for index, (_, (name, *texts)) in enumerate(rows[: _MOST_HEADER_LINES + 1]):
        if _audio(folder, name):
            return index
        if any(texts) and any(map(str.isdigit, name)):
            return index
    return 0


def is_ljspeech(path: Path, reading: Reading) -> bool:
    folder = path.parent / _AUDIO_FOLDER
    if not (folder.is_dir() and path.is_file() and (rows := _rows(path, reading))):
        return False
    length = _header_length(rows, folder)
    name, *texts = rows[length][1]
    # An ordinary table, with a header or with whole paths, may also lie beside a wavs folder.
    is_table = any(has_fields(cells, ["audio"]) for _, cells in rows[: length + 1]) or any(
        has_fields(cells, ["id", "text"]) and (not length or any(cells[3:]))
        for _, cells in rows[: length + 1]
    )
    if not texts or is_table or {*name} & {*',;\t"'}:
        return False
    return not name.lower().endswith(SUFFIXES) or ("/" not in name and os.path.isfile(folder / name))


def read_ljspeech_records(path: Path, reading: Reading) -> list[Record]:
    """Reads the records, preferring the normalised text. The file is not CSV, so quotation marks are ordinary text."""
    records: list[Record] = []
    folder, rows = (path.parent / _AUDIO_FOLDER).absolute(), _rows(path, reading)
    length, speaker_column = _header_length(rows, folder), None
    for number, (name, *headings) in rows[:length]:
        if not has_fields([name], ["id"]):
            reading.warn(
                f"{path}:{number}: {folder} has no recording {name!r}, so the line is taken for a header. "
                "If it is none, add the recording."
            )
        named = (index for index, heading in enumerate(headings) if has_fields([heading], ["speaker"]))
        speaker_column = next(named, None)
    for number, (name, *texts) in rows[length:]:
        if not name or not texts or any(texts[2:]):
            reading.refuse(
                f"{path}:{number}: the line is not `id|text|normalised text` or `id|text`. "
                "Write it so, with no other `|`."
            )
            continue
        audio = _audio(folder, name) or folder / (name if name.lower().endswith(SUFFIXES) else f"{name}.wav")
        # One person reads such a corpus, unless its header says otherwise.
        speaker = (
            _SPEAKER if speaker_column is None or speaker_column >= len(texts) else texts.pop(speaker_column)
        )
        text = next(filter(None, reversed(texts)), None)
        records.append((f"{path}:{number}", {"audio": str(audio), "text": text, "speaker": speaker}))
    return records
