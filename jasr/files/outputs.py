"""The one way to write a file for the user, which destroys nothing that the user made.

An input of the command is refused as an output. Any other file in the way moves to `superseded`, unless the folder's
ledger says that jasr wrote those very bytes.
"""

import contextlib
import hashlib
import itertools
import logging
import os
import re
import urllib.parse
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO

from jasr.errors import InputError
from jasr.files.bundle import Damaged, read_manifest, write_manifest
from jasr.files.formulas import defused
from jasr.files.inputs import is_input
from jasr.runtime.atomic import replacing, write_bytes
from jasr.runtime.console import counted

SUPERSEDED = "superseded"
_LEDGER, _VERSION = ".jasr-outputs.json", 1
_LONGEST_NAME = 200
_NOT_TEXT = re.compile("[\0\ud800-\udfff]")


def id_fault(name: str) -> str:
    """Says why an id can be neither a file's name nor a field of a text file. Empty if it can."""
    match = _NOT_TEXT.search(name)
    return f"the id {name!r} holds {match[0]!r}, which no file name can. Take it out." if match else ""


def file_name(utterance_id: str) -> str:
    """Makes a file name from an id, escaping forbidden characters and shortening an id that is too long."""
    if fault := id_fault(utterance_id):
        raise InputError(fault)
    name = re.sub(
        r'[%/\\:*?"<>|\x01-\x1f]', lambda match: urllib.parse.quote(match[0], safe=""), utterance_id
    )
    if len(name.encode()) <= _LONGEST_NAME:
        return name
    return f"{name[: _LONGEST_NAME // 5]}-{checksum(name.encode())}"


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _checksum_of_file(path: Path) -> str:
    """Returns the file's `checksum`, or "" if it cannot be read."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return ""


def set_aside(folder: Path, *names: str) -> Path:
    """Moves those files or folders that exist into the first of superseded/1, superseded/2... with room for all."""
    present = [name for name in names if (folder / name).exists()]
    places = (folder / SUPERSEDED / str(number) for number in itertools.count(1))
    place = next(place for place in places if not any(os.path.lexists(place / name) for name in present))
    for name in present:
        try:
            (place / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).rename(place / name)
        except OSError as error:
            raise InputError(
                f"cannot move {folder / name} out of the way, to {place}: {error.strerror}. Write somewhere else."
            ) from error
    return place


def refuse_file(folder: Path) -> None:
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give a folder to write to.")


def refuse_outputs(paths: Iterable[Path | None]) -> None:
    """Raises an error unless each path may be written as a file. Call it once the inputs are read, before the work."""
    for path in filter(None, paths):
        if os.path.isdir(path):
            raise InputError(f"{path} is a folder. Give the name of a file to write.")
        if path.name == _LEDGER:
            raise InputError(f"{path} is jasr's record of its outputs. Write to another file.")
        if is_input(path):
            raise InputError(
                f"{path} is one of this command's inputs, and would be lost. Write somewhere else."
            )


def unread_name(path: Path) -> Path:
    """Returns `path` or, if that is an input, the first of NAME.2.EXT, NAME.3.EXT... that is not."""
    others = (path.with_stem(f"{path.stem}.{number}") for number in itertools.count(2))
    return next(itertools.filterfalse(is_input, itertools.chain([path], others)))


def _ledger(folder: Path) -> dict[str, str] | None:
    """Returns None for a damaged ledger."""
    if not (os.path.isfile(folder / _LEDGER) and os.access(folder / _LEDGER, os.R_OK)):
        return {}
    with contextlib.suppress(Damaged):
        files = read_manifest(folder / _LEDGER, "outputs", _VERSION).get("files")
        return files if isinstance(files, dict) else None
    return None


def written_files(folder: Path) -> dict[str, str]:
    """Returns, by name, the checksum that each of jasr's files in `folder` had when it was written."""
    return _ledger(folder) or {}


def set_aside_stale(folder: Path, names: Collection[str]) -> None:
    """Sets aside any files with these `names`, which could be mistaken for outputs of this run. Inputs stay."""
    files = (path for path in folder.glob("*") if path.name in names and path.is_file())
    if stale := sorted(path.name for path in files if not is_input(path)):
        place = set_aside(folder, *stale)
        logging.getLogger("jasr").warning(
            f"{counted(stale, 'file')} that this run does not write, such as {stale[0]}, moved to {place}."
        )


class _Writer:
    """Writes files into one folder."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.earlier = folder, written_files(folder)
        self.written: dict[str, str] = {}
        self.moved: list[Path] = []
        # Files that are written again as they were, such as references that a perfect recogniser reproduces.
        self.still_theirs: set[str] = set()

    def make_way(self, files: Mapping[str, bytes | None]) -> None:
        """Sets all these files aside together, if any of them is the user's and would change."""
        refuse_outputs(self.folder / name for name in files)
        found = {
            name: _checksum_of_file(self.folder / name)
            for name in files
            if os.path.isfile(self.folder / name)
        }
        # Nothing is lost with an empty file, such as `mktemp` makes.
        theirs = {
            name
            for name in found
            if found[name] not in (checksum(b""), self.earlier.get(name), self.written.get(name))
        }
        if any(found[name] != checksum(files[name] or b"") for name in theirs):
            place = set_aside(self.folder, *found)
            self.moved += [place / name for name in found]
        else:
            self.still_theirs |= theirs

    def record(self, name: str, total: str) -> None:
        if name not in self.still_theirs:
            self.written[name] = total

    def __call__(self, name: str, content: bytes | str) -> None:
        content = _encoded(content, self.folder / name)
        self.make_way({name: content})
        write_bytes(self.folder / name, content)
        self.record(name, checksum(content))

    def close(self) -> None:
        # A lost record costs only a needless backup, so a folder with another user's ledger still takes outputs.
        with contextlib.suppress(InputError):
            if self.written:
                # Read again, since other jobs may be writing into the same folder.
                if (ledger := _ledger(self.folder)) is None:
                    set_aside(self.folder, _LEDGER)
                files = (ledger or {}) | self.written
                write_manifest(self.folder / _LEDGER, "outputs", _VERSION, {"files": files})
        if self.moved:
            others = f", and so are {len(self.moved) - 1} more" if self.moved[1:] else ""
            logging.getLogger("jasr").warning(
                f"a file that jasr has no record of writing was in the way, and is kept as {self.moved[0]}{others}."
            )


def _encoded(content: bytes | str, path: Path) -> bytes:
    # A message may quote a file's name that is not UTF-8.
    return defused(content, path).encode("utf-8", "backslashreplace") if isinstance(content, str) else content


def output_folder(folder: Path) -> contextlib.closing[_Writer]:
    """Gives `write(name, content)`, in a `with` statement. An interrupted run's files are recorded too."""
    refuse_file(folder)
    return contextlib.closing(_Writer(folder))


def write_together(folder: Path, files: Mapping[str, bytes]) -> None:
    """Writes files that are of no use apart, such as a model's, in order. A backup of any has all of them."""
    with output_folder(folder) as write:
        write.make_way(files)
        for name, content in files.items():
            write(name, content)


@contextlib.contextmanager
def output_file(path: Path, content: bytes | None = None, *, claimed: bool = False) -> Iterator[IO[bytes]]:
    """Yields a file that takes the place of `path`, which may be a link, a pipe or a device.

    Args:
        path: Where to write.
        content: What will be written, if that is known.
        claimed: Whether the folder's manifest reserves this name for jasr, so that a file with no record is jasr's.
    """
    refuse_outputs([path])
    if path.exists() and not path.is_file():
        with replacing(path) as file:
            yield file
        return
    target = Path(os.path.realpath(path)) if path.is_symlink() else path
    with output_folder(target.parent) as writer:
        if target.name in writer.earlier or not claimed:
            writer.make_way({target.name: content})
        with replacing(target) as file:
            yield file
        writer.record(target.name, _checksum_of_file(target))


def write_output(path: Path, content: bytes | str, *, claimed: bool = False) -> None:
    """Writes one file, as `output_file` does. In text that is named as a table, no cell starts a formula."""
    with output_file(path, encoded := _encoded(content, path), claimed=claimed) as file:
        file.write(encoded)
