"""Detecting a corpus's layout from its path, and reading its utterances."""

import collections
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from jasr.data.corpora import timed
from jasr.data.corpora.channels import on_channels
from jasr.data.corpora.folders import (
    files_under,
    read_folder,
    read_recording,
    recordings_under,
    with_timed_transcripts,
)
from jasr.data.corpora.fsdd import holds_fsdd, read_fsdd
from jasr.data.corpora.ljspeech import is_ljspeech
from jasr.data.corpora.manifests import is_nemo, read_json_records, utterances_of
from jasr.data.corpora.names import ids_of_files
from jasr.data.corpora.tables import read_table_records
from jasr.data.corpora.toolkits import lhotse
from jasr.data.corpora.toolkits.kaldi import read_archive, read_script
from jasr.data.corpora.toolkits.sphinx import read_sphinx
from jasr.data.corpora.toolkits.stm import read_stm_corpus
from jasr.data.utterance import Utterance
from jasr.errors import InputError
from jasr.files import PLAIN, Reading, note_inputs, read_text
from jasr.files.audio.samples import SUFFIXES
from jasr.files.outputs import id_fault
from jasr.files.text import file_of_place

JSON, TABLES = (".json", ".jsonl"), (".csv", ".tsv")
_LAYOUTS = (
    "Give a Kaldi directory, a folder of audio with a .lab, .txt, TextGrid, EAF, .srt or .vtt beside each file, "
    "a JSON-lines manifest, a CSV, TSV or STM file, or a Sphinx .fileids file."
)


def note_files_of(utterances: Sequence[Utterance]) -> None:
    """Notes a corpus's files as inputs, including those that are read only later, or by another thread."""
    note_inputs(utterance.audio for utterance in utterances if isinstance(utterance.audio, Path))
    note_inputs(file_of_place(utterance.place) for utterance in utterances if utterance.place)
    # Any word of a command may name a file that it reads.
    note_inputs(Path(word.strip("\"'")) for utterance in utterances for word in utterance.command.split())


def read_corpus(path: Path, reading: Reading = PLAIN, transcript: Path | None = None) -> list[Utterance]:
    """Reads a corpus's utterances, sorted by id. docs/formats.md lists the layouts."""
    try:
        listed = _read_recording(path, transcript, reading) if transcript else _read_layout(path, reading)
    except OSError as error:
        raise InputError(f"cannot read the corpus {path}: {error.strerror}. Check the path.") from error
    if not listed:
        raise InputError(f"the corpus {path} has no utterances. List at least one recording in it.")
    note_files_of(listed)
    utterances: dict[str, Utterance] = {}
    for utterance in listed:
        key, place = utterance.id, utterance.place
        if fault := id_fault(key) or id_fault(utterance.speaker):
            reading.refuse(f"{place}: {fault}")
        elif key in utterances:
            reading.refuse(
                f"{place}: the id {key} is already at {utterances[key].place}. Keep one of the two."
            )
        else:
            utterances[key] = utterance
    return sorted(on_channels(list(utterances.values()), reading), key=lambda utterance: utterance.id)


def utterances_from_files(paths: Sequence[Path]) -> list[Utterance]:
    """Untranscribed utterances in the given order, each its own speaker and named after its file."""
    files = [Path(os.path.abspath(path)) for path in paths]
    copies, utterances = collections.Counter[str](), []
    for file, key in zip(files, ids_of_files(files)):
        copies[key] += 1
        key = key if copies[key] == 1 else f"{key}({copies[key]})"
        utterances.append(Utterance(key, file))
    note_inputs(files)
    return utterances


def suffix_of(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def is_listing(path: Path) -> bool:
    """Whether the path is a folder, or has the suffix of a file that lists a corpus."""
    return path.is_dir() or suffix_of(path) in (".scp", ".ark", ".fileids", ".stm", *JSON, *TABLES)


def _is_fsdd_split(path: Path) -> bool:
    return path.name in ("train", "test") and not path.exists() and holds_fsdd(path.parent / "recordings")


def is_named_corpus(path: Path) -> bool:
    """Whether the path names a corpus but no file: a Sphinx .fileids file without its suffix, or a split of FSDD."""
    return (not path.exists() and os.path.lexists(f"{path}.fileids")) or _is_fsdd_split(path)


def _read_recording(path: Path, transcript: Path | None, reading: Reading) -> list[Utterance]:
    if not path.exists() or is_listing(path) or suffix_of(path) in (".txt", ".lab", *timed.SUFFIXES):
        problem = "is not a recording" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}. Give one audio file, and then its transcript.")
    (whole,) = utterances_from_files([path])
    if transcript and suffix_of(transcript) in (*SUFFIXES, ".ctm", *JSON):
        raise InputError(
            f"{transcript} is not a transcript. Give plain text, a TextGrid, EAF, STM or subtitles."
        )
    if transcript and suffix_of(transcript) == ".stm":
        return read_stm_corpus([transcript], [], reading, whole.audio)
    return read_recording(replace(whole, place=str(whole.audio)), transcript, reading)


def _read_file(path: Path, reading: Reading) -> list[Utterance]:
    suffix = suffix_of(path)
    if suffix in (*SUFFIXES, ".npy"):
        return _read_recording(path, None, reading)
    if suffix in timed.SUFFIXES:
        raise InputError(
            f"{path} is one transcript, not a corpus. Give its folder, with the audio beside it."
        )
    if suffix == ".stm":
        # TED-LIUM keeps its audio in a folder beside that of the STM files.
        beside = (path.absolute().parent.parent / name for name in ("sph", "wav", "audio"))
        return read_stm_corpus([path], [path.parent, *filter(Path.is_dir, beside)], reading)
    if suffix in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path} is a workbook. Save its sheet as CSV, and give that.")
    if reader := {".scp": read_script, ".ark": read_archive, ".fileids": read_sphinx}.get(suffix):
        return reader(path, reading)
    if path.name in ("text", "segments", "utt2spk"):
        raise InputError(f"{path} is not a corpus. Did you mean {path.parent}?")
    if suffix in JSON or (suffix not in TABLES and read_text(path, reading).lstrip().startswith("{")):
        records = read_json_records(path, reading)
        if lhotse.is_lhotse(records):
            return utterances_of(lhotse.flat_records(records, path, reading), path, reading)
        return utterances_of(records, path, reading, is_nemo=is_nemo(records))
    return utterances_of(read_table_records(path, reading), path, reading)


def _did_you_mean(choices: list[Path]) -> str:
    return f"Did you mean {' or '.join(map(str, sorted(choices)[:4]))}?" if choices else _LAYOUTS


def _read_layout(path: Path, reading: Reading) -> list[Utterance]:
    if path.exists() and not path.is_dir():
        return _read_file(path, reading)
    for listing in (path / "wav.scp", path / "metadata.jsonl", Path(f"{path}.fileids")):
        if os.path.lexists(listing):
            return _read_file(listing, reading)
    if os.path.lexists(path / "feats.scp") and not recordings_under(path):
        return read_script(path / "feats.scp", reading)
    for recordings in (path / "recordings", path):
        # Only a folder called `recordings` counts as FSDD. Elsewhere, such file names may not stand for digits.
        if recordings.absolute().name == "recordings" and holds_fsdd(recordings):
            return read_fsdd(recordings)
    if _is_fsdd_split(path):
        return read_fsdd(path.parent / "recordings", path.name)
    near = path if path.exists() else path.parent
    corpora = [scp.parent for scp in near.glob("*/wav.scp")]
    corpora += [*near.glob("*.fileids"), *near.glob("etc/*.fileids")]
    manifests = [file for file in near.glob("[!.]*") if suffix_of(file) in (*JSON, *TABLES, ".ark")]
    if not path.exists():
        raise InputError(f"the corpus {path} does not exist. {_did_you_mean(corpora + manifests)}")
    # A folder of several corpora is refused, or its test set would be trained on.
    utterances = [] if corpora else read_folder(path, reading)
    is_untranscribed = all(utterance.words is None for utterance in utterances)
    if is_untranscribed and not corpora and is_ljspeech(path / "metadata.csv", reading):
        return _read_file(path / "metadata.csv", reading)
    if not utterances:
        raise InputError(f"{path} is not a corpus. {_did_you_mean(corpora + manifests)}")
    utterances = with_timed_transcripts(utterances, path, reading)
    is_bare = all(utterance.words is None for utterance in utterances)
    if is_bare and (segments := [file for file in files_under(path) if suffix_of(file) == ".stm"]):
        return read_stm_corpus(segments, [path], reading)
    if manifests and utterances and is_bare:
        reading.warn(f"{path} is read as a folder of audio, without transcripts. {_did_you_mean(manifests)}")
    return utterances
