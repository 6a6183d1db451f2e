"""CMU Sphinx corpora such as AN4: ROOT/etc/NAME.fileids, NAME.transcription, and audio under ROOT/wav."""

import os
import re
from pathlib import Path

from jasr.data.corpora.names import as_id
from jasr.data.corpora.toolkits.kaldi import with_transcripts
from jasr.data.utterance import Utterance
from jasr.files import Reading, Row, read_lines
from jasr.files.audio.samples import SUFFIXES

_MARKS = {"<s>", "</s>", "<sil>"}
# The score that Sphinx's decoders write after the id.
_SCORE = re.compile(r"\s+-\d+$")
# A line of `words (id)`, which is also NIST's TRN format.
ID_LAST = re.compile(r"(.*)\(([^()]+)\)")


def read_sphinx(fileids: Path, reading: Reading) -> list[Utterance]:
    root, utterances = Path(os.path.abspath(fileids)).parent.parent / "wav", []
    for number, line in read_lines(fileids, reading):
        name = Path(line.replace("\\", "/"))
        choices = (root / f"{name}{ending}" for suffix in SUFFIXES for ending in (suffix, suffix.upper()))
        audio = next(filter(os.path.isfile, choices), root / f"{name}.wav")
        key = as_id(name.name)
        speaker = as_id(name.parent.name) or key
        utterances.append(Utterance(key, audio, speaker=speaker, place=f"{fileids}:{number}"))
    transcription = fileids.with_suffix(".transcription")
    if not os.path.lexists(transcription):
        return utterances
    rows = transcription_rows(read_lines(transcription, reading), transcription, reading)
    ids = {utterance.id for utterance in utterances}
    return with_transcripts(utterances, rows, ids, fileids.name, reading)


def transcription_rows(lines: list[tuple[int, str]], path: Path, reading: Reading) -> dict[str, Row]:
    """Parses lines of `words (id)`, dropping sentence marks and pronunciation numbers such as (2)."""
    rows: dict[str, Row] = {}
    for number, line in lines:
        place = f"{path}:{number}"
        if not (match := ID_LAST.fullmatch(line)):
            reading.refuse(f"{place}: the line does not end with its id. Write `WORDS (id)`.")
            continue
        key = as_id(_SCORE.sub("", match[2]).replace("\\", "/").split("/")[-1])
        words = (re.sub(r"(?<=.)\(\d+\)$", "", word) for word in match[1].split())
        if key in rows:
            reading.refuse(f"{place}: the id {key} is already at {rows[key].place}. Keep one of the two.")
        else:
            rows[key] = Row(" ".join(word for word in words if word.lower() not in _MARKS), place)
    return rows
