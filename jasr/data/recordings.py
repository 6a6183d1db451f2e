"""Where utterances lie in whole recordings, for outputs that give the recordings' names and times."""

import collections
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jasr.data.utterance import Utterance
from jasr.errors import InputError
from jasr.files.reading import Reading
from jasr.files.text import normalized, read_rows

_SIDES = "reco2file_and_channel"
_SIDE = re.compile(r"(\S+)\s+([ABab]|[0-9])")


class Place(NamedTuple):
    """Where an utterance starts, in seconds. A CTM counts channels from 1, unless the corpus names them."""

    recording: str
    channel: int | str
    start: float


def _names(files: set[Path]) -> dict[Path, str]:
    """Names each file by its stem, and tells files of one stem apart by their folders, or else by their suffixes."""
    namesakes = collections.defaultdict(list)
    for file in files:
        namesakes[file.stem].append(file)
    names = {}
    for stem, group in namesakes.items():
        root = os.path.commonpath([file.absolute().parent for file in group])
        sharing = collections.Counter(file.parent for file in {file.absolute() for file in group})
        for file in group:
            folder = file.absolute().parent
            name = stem + file.suffix * (sharing[folder] > 1)
            names[file] = normalized("_".join("-".join([*folder.relative_to(root).parts, name]).split()))
    return names


def _kaldi_folder(data: Path | None) -> Path | None:
    if data and data.suffix == ".scp":
        return data.parent
    return data if data and any((data / name).is_file() for name in ("wav.scp", "feats.scp")) else None


def _segments(path: Path, encoding: str) -> dict[str, tuple[str, float]]:
    """Reads each segment's recording and start, which an `Utterance` of precomputed features does not keep."""
    segments = {}
    for key, (text, place) in read_rows(path, Reading(encoding)).items():
        try:
            recording, start, *_ = text.split()
            segments[key] = recording, float(start)
        except ValueError as error:
            remedy = "Write `utterance recording start end`"
            raise InputError(f"{place}: {key} is followed by {text!r}. {remedy}.") from error
    return segments


def _sides(path: Path, encoding: str) -> dict[str, tuple[str, str]]:
    """Reads reco2file_and_channel, which maps each Kaldi recording to the file and channel that an STM names."""
    sides = {}
    for key, (text, place) in read_rows(path, Reading(encoding)).items():
        if not (match := _SIDE.fullmatch(text)):
            remedy = "Write `recording file channel`, as in `call-A call A`"
            raise InputError(f"{place}: {key} is followed by {text!r}. {remedy}.")
        sides[key] = match[1], match[2]
    return sides


def places_in_recordings(
    corpus: Sequence[Utterance], data: Path | None, encoding: str = ""
) -> dict[str, Place]:
    """Returns each utterance's `Place`, by id. A recording has its id in the corpus, or else its file's name."""
    folder = _kaldi_folder(data)
    segments = _segments(folder / "segments", encoding) if folder and (folder / "segments").is_file() else {}
    sides = _sides(folder / _SIDES, encoding) if folder and (folder / _SIDES).is_file() else {}
    # Only audio files give their names to recordings. Archives, commands and arrays do not.
    unnamed = (
        utterance.audio
        for utterance in corpus
        if not (utterance.recording or utterance.command or utterance.is_features)
    )
    files = {audio for audio in unnamed if isinstance(audio, Path)}
    names, places = _names(files), {}
    for utterance in corpus:
        name = utterance.recording or names.get(utterance.audio, utterance.id)
        recording, start = segments.get(utterance.id) or (name, utterance.start)
        channel = (
            max(utterance.channel, 0) if utterance.recording_channel is None else utterance.recording_channel
        )
        places[utterance.id] = Place(
            *sides.get(recording, (recording, channel if isinstance(channel, str) else channel + 1)), start
        )
    return places
