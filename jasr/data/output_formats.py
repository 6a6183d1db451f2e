"""The formats in which timed words are written, and how an output's name chooses one."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path

from jasr.data.recordings import places_in_recordings
from jasr.data.utterance import Utterance
from jasr.errors import InputError

# What a folder gets by default.
FORMATS = ("textgrid", "ctm", "json", "csv", "srt", "html")
ALL_FORMATS = (*FORMATS, "vtt", "eaf")
# The formats that hold one recording, with their suffixes.
OF_RECORDINGS = {"textgrid": ".TextGrid", "eaf": ".eaf", "srt": ".srt", "vtt": ".vtt"}


def file_format(output: str | os.PathLike[str]) -> str:
    """The format that the suffix of `output` chooses, or "" for a folder or any other file."""
    kind = (path := Path(output).expanduser()).suffix.lower()[1:]
    return kind if kind in (*OF_RECORDINGS, "ctm", "json") and not path.is_dir() else ""


def refuse_several(recordings: Collection[str], output: Path) -> None:
    if len(recordings) > 1:
        problem = f"{output} can hold one recording, and there are {len(recordings)}"
        raise InputError(f"{problem}. Give them one at a time, or write to a .ctm or .json file.")


def check_room(output: Path, corpus: Sequence[Utterance], data: Path | None, encoding: str) -> None:
    """Raises an error, before the work, if the format of `output` holds one recording and the corpus has more."""
    if file_format(output) in OF_RECORDINGS:
        refuse_several(
            {place.recording for place in places_in_recordings(corpus, data, encoding).values()}, output
        )
