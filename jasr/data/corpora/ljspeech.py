"""LJSpeech's layout: lines of `id|text|normalised text`, with the audio in wavs/<id>.wav."""

import os
from pathlib import Path

from jasr.data.corpora.manifests import Record, has_fields
from jasr.files import Reading, read_lines
from jasr.files.audio import SUFFIXES

_AUDIO_FOLDER, _SPEAKER = "wavs", "reader"


def is_ljspeech(path: Path, reading: Reading) -> bool:
    folder = path.parent / _AUDIO_FOLDER
    if not (folder.is_dir() and path.is_file() and (lines := read_lines(path, reading))):
        return False
    name, *texts = cells = lines[0][1].split("|")
    # A table with a header, or with whole paths, may lie beside such a folder too.
    is_header = has_fields(cells, ["audio"]) or has_fields(cells, ["id", "text"])
    if not texts or is_header or {*name} & {*',;\t"'}:
        return False
    return not name.lower().endswith(SUFFIXES) or ("/" not in name and os.path.isfile(folder / name))


def read_ljspeech_records(path: Path, reading: Reading) -> list[Record]:
    """The normalised text, where there is one. This is not CSV: a quotation mark is only text."""
    records: list[Record] = []
    folder = (path.parent / _AUDIO_FOLDER).absolute()
    for number, line in read_lines(path, reading):
        name, *texts = (cell.strip() for cell in line.split("|"))
        if not name and not any(texts):
            continue
        if not name or not texts or any(texts[2:]):
            reading.refuse(
                f"{path}:{number}: the line is not `id|text|normalised text` or `id|text`. "
                "Write it so, with no other `|`."
            )
            continue
        names = (name + suffix for suffix in ("", *SUFFIXES))
        audio = next((file for file in names if os.path.isfile(folder / file)), None)
        audio = audio or (name if name.lower().endswith(SUFFIXES) else f"{name}.wav")
        text = next(filter(None, reversed(texts)), None)
        # One person reads such a corpus.
        fields = {"audio": str(folder / audio), "text": text, "speaker": _SPEAKER}
        records.append((f"{path}:{number}", fields))
    return records
