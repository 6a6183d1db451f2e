"""Kaldi data directories: wav.scp, and optionally text, utt2spk and segments."""

import logging
import math
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from jasr.corpora.utterance import Utterance
from jasr.errors import InputError
from jasr.files.atomic import write_text
from jasr.files.text import read_lines, read_table

_Span = tuple[Path, float, float | None]


def read_kaldi_directory(directory: Path) -> list[Utterance]:
    """Audio files need not exist: whoever reads them reports or skips each by name."""
    recordings = _read_recordings(directory / "wav.scp")
    listing = directory / "wav.scp"
    spans: dict[str, _Span] = {key: (audio, 0.0, None) for key, audio in recordings.items()}
    # lexists, so that a broken link is reported and not taken for an absent file.
    if os.path.lexists(directory / "segments"):
        listing = directory / "segments"
        spans = _read_segments(listing, recordings)
    text = read_table(directory / "text") if os.path.lexists(directory / "text") else {}
    if unheard := [key for key in text if key not in spans]:
        logging.getLogger("jasr").warning(
            f"{directory / 'text'}: ignoring {len(unheard)} of {len(text)} transcripts whose ids are not in "
            f"{listing.name}, such as {', '.join(unheard[:3])}. Add their audio or correct the ids."
        )
    speakers = _read_speakers(directory / "utt2spk", list(spans))
    return [
        Utterance(key, audio, speakers[key], tuple(text[key].split()) if key in text else None, start, end)
        for key, (audio, start, end) in spans.items()
    ]


def write_kaldi_directory(utterances: Sequence[Utterance], directory: Path) -> None:
    """Audio paths are written as they are, so relative ones should start from `directory` or a parent."""
    ordered = sorted(utterances, key=lambda u: u.id)
    for before, u in zip([None, *ordered], ordered):
        if u.id.split() != [u.id] or u.speaker.split() != [u.speaker] or (before and before.id == u.id):
            raise InputError(
                f"cannot write utterance {u.id!r} of speaker {u.speaker!r} to {directory}. "
                "Give each utterance its own id, and keep spaces out of ids and speakers."
            )
    by_speaker: dict[str, list[str]] = {}
    recordings: dict[Path, str] = {}  # Each is named after its first utterance.
    for u in ordered:
        by_speaker.setdefault(u.speaker, []).append(u.id)
        recordings.setdefault(u.audio, u.id)
    tables = {
        "text": [" ".join((u.id, *u.words)) for u in ordered if u.words is not None],
        "utt2spk": [f"{u.id} {u.speaker}" for u in ordered],
        "spk2utt": [" ".join((speaker, *ids)) for speaker, ids in sorted(by_speaker.items())],
        "segments": [],
        "wav.scp": [f"{u.id} {u.audio}" for u in ordered],
    }
    if any(u.start or u.end is not None for u in ordered):
        tables["wav.scp"] = [f"{key} {audio}" for audio, key in recordings.items()]
        tables["segments"] = [
            f"{u.id} {recordings[u.audio]} {u.start} {-1 if u.end is None else u.end}" for u in ordered
        ]
    for name, lines in tables.items():
        if lines or name == "wav.scp":
            write_text(directory / name, "".join(line + "\n" for line in lines))
        else:
            (directory / name).unlink(missing_ok=True)  # A stale one would be read with the new files.


def _error(path: Path, key: str, problem: str) -> InputError:
    number = next(number for number, line in read_lines(path) if line.split()[0] == key)
    return InputError(f"{path}:{number}: {key} {problem}")


def _read_recordings(path: Path) -> dict[str, Path]:
    names = {}
    for key, name in read_table(path).items():
        if not name:
            raise _error(path, key, "has no audio path. Write each line as `id path`.")
        if name.endswith("|"):
            raise _error(
                path,
                key,
                "gives a command, and jasr never runs commands from data files. "
                "Give the audio file's path: WAV, FLAC, Opus and uncompressed SPHERE are read at any rate.",
            )
        if re.search(r"\.ark:\d+$", name):
            raise _error(path, key, "points into a Kaldi archive. Extract the audio and give its path.")
        quoted = len(name) > 2 and name[0] == name[-1] and name[0] in "\"'"
        names[key] = os.path.expanduser(name[1:-1] if quoted else name)

    given, real = Path(os.path.abspath(path.parent)), path.parent.resolve()
    bases = list(dict.fromkeys([given, *given.parents, real, *real.parents, Path.cwd()]))
    found = {key: _find(name, bases) for key, name in names.items()}
    # A missing file is named where its neighbours are, which is where the user will look for it.
    usual = next((hit[0] for key, hit in found.items() if hit and not os.path.isabs(names[key])), given)
    return {key: hit[0] / hit[1] if hit else usual / names[key] for key, hit in found.items()}


def _find(name: str, bases: list[Path]) -> tuple[Path, str] | None:
    # Lines are read in NFC, but macOS stores names in NFD; Windows writes backslashes.
    spellings = dict.fromkeys([name, unicodedata.normalize("NFD", name), name.replace("\\", "/")])
    return next(((base, s) for s in spellings for base in bases if os.path.isfile(base / s)), None)


def _read_segments(path: Path, recordings: dict[str, Path]) -> dict[str, _Span]:
    spans: dict[str, _Span] = {}
    for key, rest in read_table(path).items():
        try:
            recording, first, last = rest.split()
            start, end = float(first), float(last)
        except ValueError:
            raise _error(
                path,
                key,
                f"is followed by {rest!r}. Write `utterance recording start end`, as in `a b 0.5 2.25`.",
            ) from None
        if recording not in recordings:
            raise _error(path, key, f"is cut from {recording}, which is not in wav.scp. Add it there.")
        if not (math.isfinite(start + end) and start >= 0 and (end > start or end == -1)):
            raise _error(
                path,
                key,
                f"runs from {first} to {last}. Give seconds with 0 <= start < end, or end -1 for the rest.",
            )
        spans[key] = (recordings[recording], start, None if end == -1 else end)
    if recordings and not spans:
        raise InputError(f"{path} is empty. List the segments, or delete it to use whole recordings.")
    return spans


def _read_speakers(path: Path, ids: list[str]) -> dict[str, str]:
    if not os.path.lexists(path):
        return {key: key for key in ids}
    speakers = read_table(path)
    for key in ids:
        if key not in speakers:
            raise InputError(
                f"{path} has no line for {key}. Add one, or delete the file to make each utterance a speaker."
            )
        if len(speakers[key].split()) != 1:
            raise _error(path, key, "needs one speaker, without spaces. Write each line as `id speaker`.")
    return speakers
