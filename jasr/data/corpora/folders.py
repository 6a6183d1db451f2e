"""Folders of audio or .npy features, with a transcript beside each file, or one for each folder as in LibriSpeech."""

import os
import re
from dataclasses import replace
from pathlib import Path

from jasr.data.corpora import timed
from jasr.data.corpora.names import as_id, ids_of_files
from jasr.data.corpora.toolkits.kaldi import with_tables, with_transcripts
from jasr.data.utterance import Utterance
from jasr.errors import InputError
from jasr.files import Reading, normalized, read_lines, read_rows
from jasr.files.audio.samples import SUFFIXES
from jasr.files.outputs import SUPERSEDED
from jasr.runtime import parallel_map

# jasr cannot read .wv1. It is listed so that each such file is reported instead of silently ignored.
_RECORDINGS = (*SUFFIXES, ".wv1")
_SIDECARS = (".lab", ".normalized.txt", ".txt")
_LIBRISPEECH = ".trans.txt"
_TIMED = re.compile(r"(\d+)\s+(\d+)\s+(.+)")
# A timed transcript ends no sooner than this, in samples or HTK's 100 ns units. So "0 20 30" stays three words.
_LEAST_END = 4000


def files_under(root: Path) -> list[Path]:
    """Lists files recursively, following links but visiting each folder once. Skips hidden files, such as ._a.wav."""

    def fail(error: OSError) -> None:
        raise error

    seen, files = set[str](), list[Path]()
    for folder, subfolders, names in os.walk(root, onerror=fail, followlinks=True):
        is_new = (real := os.path.realpath(folder)) not in seen
        seen.add(real)
        wanted = (name for name in subfolders if is_new and name[0] != "." and name != SUPERSEDED)
        subfolders[:] = sorted(wanted)
        files += [Path(folder, name) for name in sorted(names) if is_new and name[0] != "."]
    return files


def _by_stem(files: list[Path], suffixes: tuple[str, ...]) -> dict[tuple[Path, str], Path]:
    """Indexes files by folder and stem. If a stem has several of the suffixes, the first suffix wins."""
    by_stem: dict[tuple[Path, str], Path] = {}
    for suffix in suffixes:
        for file in files:
            if file.name.lower().endswith(suffix):
                by_stem.setdefault((file.parent, normalized(file.name[: -len(suffix)])), file)
    return by_stem


def with_transcript_file(utterance: Utterance, path: Path, reading: Reading) -> Utterance | None:
    """Returns the utterance with the words of the file at `path`, or None if that file is refused."""
    try:
        lines = [line for _, line in read_lines(path, reading)]
    except InputError as error:
        reading.refuse(str(error))
        return None
    # TIMIT's and HTK's lines start with a start and an end time, and the first line starts at 0.
    stamped = [match for line in lines if (match := _TIMED.fullmatch(line))]
    if lines and len(stamped) == len(lines) and stamped[0][1] == "0" and int(stamped[-1][2]) >= _LEAST_END:
        lines = [" ".join(match[3] for match in stamped)]
    return replace(
        utterance,
        words=tuple(" ".join(lines).split()),
        place=str(path),
        lines=tuple(lines) if lines[1:] else (),
    )


def recordings_under(root: Path) -> dict[tuple[Path, str], Path]:
    """The audio files, by folder and stem."""
    return _by_stem(files_under(Path(os.path.abspath(root))), _RECORDINGS)


def read_recording(whole: Utterance, transcript: Path | None, reading: Reading) -> list[Utterance]:
    """Reads one recording with its `transcript`, which by default is the one that lies beside it."""
    if transcript:
        paths = [transcript]
    else:
        files = sorted(whole.audio.parent.iterdir())
        key = (whole.audio.parent, normalized(whole.audio.stem))
        paths = [
            path for suffix in (*_SIDECARS, *timed.SUFFIXES) if (path := _by_stem(files, (suffix,)).get(key))
        ]
    if paths and not paths[0].name.lower().removesuffix(".gz").endswith(timed.SUFFIXES):
        return [*filter(None, [with_transcript_file(whole, paths[0], reading)])]
    return timed.timed_utterances(whole, paths, timed.seconds_in(whole.audio), reading) if paths else [whole]


def read_folder(root: Path, reading: Reading) -> list[Utterance]:
    """Reads a folder of recordings. Each subfolder is a speaker, but if all files share one folder, each file is."""
    root = Path(os.path.abspath(root))
    files = files_under(root)
    recordings = _by_stem(files, _RECORDINGS) or _by_stem(files, (".npy",))
    if not recordings:
        return []
    folders = {folder for folder, _ in recordings}
    top = Path(os.path.commonpath(list(folders)))
    utterances = []
    for key, file in zip(ids_of_files(list(recordings.values())), recordings.values()):
        speaker = as_id("-".join(file.parent.relative_to(top).parts)) or key
        utterances.append(Utterance(key, file, speaker=speaker, place=str(file)))
    ids = {utterance.id for utterance in utterances}
    if chapters := [file for file in files if file.name.lower().endswith(_LIBRISPEECH)]:
        text = {key: row for file in chapters for key, row in read_rows(file, reading).items()}
        utterances = [replace(utterance, speaker=utterance.id.partition("-")[0]) for utterance in utterances]
        return with_transcripts(utterances, text, ids, str(root), reading)
    sidecars = _by_stem(files, _SIDECARS)
    used = {file.name.lower()[len(key[1]) :] for key, file in sidecars.items() if key in recordings}
    if used and (root / "text").is_file():
        reading.warn(f"{root / 'text'} counts only for recordings that have no transcript beside them.")
    # If no transcript matches a recording, the names are probably wrong. Otherwise only files with a suffix that some
    # transcript has are reported.
    is_mistaken = not used and len(sidecars) * 2 > len(recordings) and not (root / "text").is_file()
    warnings = [
        f"{file} has no recording beside it, and is ignored. Give both the same name, but for the suffix."
        for key, file in sidecars.items()
        if is_mistaken or (key[0] in folders and key not in recordings and file.suffix.lower() in used)
    ]
    reading.warn_of_each(warnings)
    transcribed = (
        with_transcript_file(utterance, sidecars[key], reading) if key in sidecars else utterance
        for key, utterance in zip(recordings, with_tables(utterances, ids, root, str(root), reading))
    )
    return [utterance for utterance in transcribed if utterance]


def with_timed_transcripts(utterances: list[Utterance], root: Path, reading: Reading) -> list[Utterance]:
    """Each recording that has no other transcript is cut up by the TextGrid or the subtitles beside it."""
    bare = [utterance for utterance in utterances if utterance.words is None and not utterance.is_features]
    files = files_under(Path(os.path.abspath(root))) if bare else []
    kinds, beside = [_by_stem(files, (suffix,)) for suffix in timed.SUFFIXES], {}
    for utterance in bare:
        key = utterance.audio.parent, normalized(utterance.audio.stem)
        if paths := [kind[key] for kind in kinds if key in kind]:
            beside[utterance] = paths
    if not beside and len(bare) == len(utterances):
        recordings, remedy = _by_stem(files, _RECORDINGS), "Give both the same name, but for the suffix"
        strays = [file for kind in kinds for key, file in kind.items() if key not in recordings]
        reading.warn_of_each(
            [f"{file} has no recording beside it, and is ignored. {remedy}." for file in strays[:1]]
        )
    durations = dict(zip(beside, parallel_map(timed.seconds_in, [utterance.audio for utterance in beside])))
    return [
        part
        for utterance in utterances
        for part in (
            timed.timed_utterances(utterance, beside[utterance], durations[utterance], reading)
            if utterance in beside
            else [utterance]
        )
    ]
