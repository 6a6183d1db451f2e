"""CMU Sphinx corpora such as AN4: ROOT/etc/NAME.fileids, NAME.transcription, and audio under ROOT/wav."""

import os
import re
from pathlib import Path

from jasr.corpora.utterance import Utterance
from jasr.errors import InputError
from jasr.files.text import read_lines

_SUFFIXES = (".wav", ".flac", ".sph", ".WAV", ".FLAC", ".SPH")
_MARKS = {"<s>", "</s>", "<sil>"}


def read_sphinx(fileids: Path) -> list[Utterance]:
    root = Path(os.path.abspath(fileids)).parent.parent / "wav"
    names = [(number, Path(line.replace("\\", "/"))) for number, line in read_lines(fileids)]
    transcription = fileids.with_suffix(".transcription")
    lines = read_lines(transcription) if os.path.lexists(transcription) else None
    if lines is not None and len(lines) != len(names):
        raise InputError(
            f"{fileids} has {len(names)} lines but {transcription} has {len(lines)}. "
            "Give each recording one line in both, in the same order."
        )
    utterances: dict[str, Utterance] = {}
    for index, (number, name) in enumerate(names):
        key = "_".join(name.name.split())
        if key in utterances:
            raise InputError(f"{fileids}:{number}: the id {key} is used twice. Rename or remove one.")
        words = None
        if lines is not None:
            words = _words(lines[index][1], f"{transcription}:{lines[index][0]}", name, f"{fileids}:{number}")
        choices = [root / f"{name}{suffix}" for suffix in _SUFFIXES]
        audio = next(filter(os.path.isfile, choices), choices[0])
        utterances[key] = Utterance(key, audio, "_".join(name.parent.name.split()) or key, words)
    return list(utterances.values())


def _words(line: str, place: str, name: Path, name_place: str) -> tuple[str, ...]:
    match = re.fullmatch(r"(.*)\(([^()]*)\)", line)
    if not match:
        raise InputError(f"{place}: the line does not end with its id. Write `WORDS ({name.name})`.")
    if match[2].strip().replace("\\", "/").split("/")[-1] != name.name:
        raise InputError(
            f"{place}: the id is {match[2]}, but {name_place} has {name.name}. "
            "List the same recordings in the same order in both files."
        )
    words = (re.sub(r"(?<=.)\(\d+\)$", "", word) for word in match[1].split())
    return tuple(word for word in words if word.lower() not in _MARKS)
