"""Kaldi data directories: wav.scp or feats.scp, and optionally text, utt2spk and segments."""

import dataclasses
import math
import os
import re
from collections.abc import Container, Sequence
from pathlib import Path

from jasr.data.corpora.names import find_files
from jasr.data.utterance import Utterance
from jasr.errors import InputError
from jasr.files import Reading, Row, read_rows, write_text
from jasr.files.audio.commands import REFUSAL, commands_allowed
from jasr.files.audio.samples import SUFFIXES
from jasr.files.matrices import MatrixRange, archive_index, matrix_range

_IN_ARCHIVE = re.compile(r"(.+):(\d+)")
_WITH_RANGE = re.compile(r"(.+)\[([^\[\]]*)\]")
# Utterances by id. None marks a refused id, so that its lines in the other files are not reported as well.
_Listed = dict[str, Utterance | None]


def read_script(path: Path, reading: Reading) -> list[Utterance]:
    """Reads a .scp file and the tables beside it. Missing audio or features are reported later, when they are read."""
    listed = _read_sources(path, reading)
    # lexists, so that a broken link is reported and not taken for an absent file.
    segments = path.parent / "segments"
    if os.path.lexists(segments) and not any(source and source.is_features for source in listed.values()):
        path, listed = segments, _read_segments(segments, listed, reading)
    return with_tables(list(filter(None, listed.values())), listed, path.parent, path.name, reading)


def read_archive(path: Path, reading: Reading) -> list[Utterance]:
    index = archive_index(path)
    utterances = [Utterance(key, path.absolute(), offset=offset, place=str(path)) for key, offset in index]
    return with_tables(utterances, {key for key, _ in index}, path.parent, path.name, reading)


def with_tables(
    utterances: list[Utterance], listed: Container[str], directory: Path, listing: str, reading: Reading
) -> list[Utterance]:
    """Adds speakers from the directory's `utt2spk` and words from its `text`, if those files exist."""
    if os.path.lexists(directory / "utt2spk"):
        utterances = _with_speakers(utterances, directory / "utt2spk", reading)
    if os.path.lexists(text := directory / "text") and not text.is_dir():
        utterances = with_transcripts(utterances, read_rows(text, reading), listed, listing, reading)
    return utterances


def with_transcripts(
    utterances: list[Utterance], text: dict[str, Row], listed: Container[str], listing: str, reading: Reading
) -> list[Utterance]:
    warnings = [
        f"{row.place}: {key} is not in {listing}, so its transcript is ignored. Add its audio, or correct the id."
        for key, row in text.items()
        if key not in listed
    ]
    reading.warn_of_each(warnings)
    return [
        dataclasses.replace(utterance, words=tuple(row.text.split()), place=row.place)
        if (row := text.get(utterance.id))
        else utterance
        for utterance in utterances
    ]


def _location(entry: str, script: Path) -> tuple[str, int | MatrixRange | None]:
    """Parses `file` or `file:offset`, each with an optional `[range]`, into the file and the place within it."""
    name, span, offset = entry, None, None
    is_features = script.name == "feats.scp"
    if (ranged := _WITH_RANGE.fullmatch(entry)) and (is_features or _IN_ARCHIVE.fullmatch(ranged[1])):
        name, span = ranged.groups()
    if in_archive := _IN_ARCHIVE.fullmatch(name):
        if script.name == "wav.scp":
            raise InputError("points into a Kaldi archive. Extract the audio and give its path.")
        name, offset = in_archive[1], int(in_archive[2])
    elif len(name) > 2 and name[0] == name[-1] and name[0] in "\"'":
        name = name[1:-1]
    if offset is None and is_features and not name.lower().endswith((".npy", *SUFFIXES)):
        offset = 0  # A file of one Kaldi matrix.
    return name, offset if span is None else matrix_range(offset, span)


def _read_sources(path: Path, reading: Reading) -> _Listed:
    rows = read_rows(path, reading)
    listed: _Listed = dict.fromkeys(rows)
    files: dict[str, tuple[str, int | MatrixRange | None]] = {}
    for key, (name, place) in rows.items():
        if not name:
            reading.refuse(f"{place}: {key} has no audio path. Write each line as `id path`.")
        elif name.endswith("|") and path.name == "feats.scp":
            reading.refuse(
                f"{place}: {key} gives a command. Write its features to an archive, and list that."
            )
        elif name.endswith("|") and not commands_allowed():
            reading.refuse(f"{place}: {key} {REFUSAL}")
        elif name.endswith("|"):
            listed[key] = Utterance(
                key, path.absolute(), command=name[:-1].strip(), place=place, recording=key
            )
        else:
            try:
                files[key] = _location(name, path)
            except InputError as error:
                reading.refuse(f"{place}: {key} {error}")
    paths = find_files([name for name, _ in files.values()], path)
    for (key, (_, offset)), file in zip(files.items(), paths):
        listed[key] = Utterance(key, file, offset=offset, place=rows[key].place, recording=key)
    return listed


def empty_segment(place: str, name: str, seconds: float) -> str:
    """Returns the warning for a segment of zero length. Rounded times cause these, so they are not errors."""
    return f"{place}: {name} starts and ends at {seconds:g} s, so it is skipped. Correct its times, or delete it."


def _read_segments(path: Path, recordings: _Listed, reading: Reading) -> _Listed:
    listed: _Listed = {}
    empty = {}
    for key, (rest, place) in read_rows(path, reading).items():
        listed[key] = None
        try:
            name, first, last, *channel = rest.split()
            start, end = float(first), float(last)
            # Kaldi allows a fifth field, the channel.
            (number,) = map(int, channel or ["-1"])
        except ValueError:
            reading.refuse(
                f"{place}: {key} is followed by {rest!r}. Write `utterance recording start end`, as in `a b 0.5 2.25`."
            )
            continue
        if name not in recordings:
            reading.refuse(f"{place}: {key} is cut from {name}, which is not in wav.scp. Add it there.")
        elif 0 <= start == end < math.inf:
            empty[key] = empty_segment(place, key, start)
        elif not (math.isfinite(start + end) and start >= 0 and (end > start or end == -1)):
            reading.refuse(
                f"{place}: {key} runs from {first} to {last}. "
                "Give seconds with 0 <= start < end, or end -1 for the rest."
            )
        elif recording := recordings[name]:
            until = None if end == -1 else end
            listed[key] = dataclasses.replace(
                recording, id=key, speaker=key, start=start, end=until, channel=number, place=place
            )
    reading.skip(empty)
    if recordings and not listed:
        reading.refuse(f"{path} is empty. List the segments, or delete it to use whole recordings.")
    return listed


def _with_speakers(utterances: list[Utterance], path: Path, reading: Reading) -> list[Utterance]:
    rows, labelled = read_rows(path, reading), []
    for utterance in utterances:
        key = utterance.id
        if key not in rows:
            reading.refuse(
                f"{utterance.place}: {path} has no line for {key}. "
                "Add one, or delete that file to make each utterance a speaker."
            )
        elif len(rows[key].text.split()) != 1:
            reading.refuse(
                f"{rows[key].place}: {key} needs one speaker, without spaces. Write each line as `id speaker`."
            )
        else:
            utterance = dataclasses.replace(utterance, speaker=rows[key].text)
        labelled.append(utterance)
    return labelled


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
    recordings: dict[Path, str] = {}  # A recording takes its first utterance's id.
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
            (directory / name).unlink(missing_ok=True)  # A stale table would be read with the new ones.
