"""Finding the files that a corpus lists, and naming utterances after them."""

import collections
import os
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from jasr.files import normalized
from jasr.files.audio.samples import SUFFIXES


def as_id(text: str) -> str:
    """Normalises an id or a speaker's name, so that it can be written as one field of UTF-8 text."""
    return "_".join(normalized(text).split())


def find_files(names: Sequence[str], listing: Path) -> list[Path]:
    """Resolves all the relative names against one folder, so that a missing file is never taken from another corpus.

    That is the first to hold any of them, among the listing's folder, its `clips`, its parents and the current folder.
    """
    given, real = Path(os.path.abspath(listing.parent)), listing.parent.resolve()
    bases = list(dict.fromkeys([given, given / "clips", *given.parents, real, *real.parents, Path.cwd()]))
    names = [os.path.expanduser(name) for name in names]
    relative = [name for name in dict.fromkeys(names) if not os.path.isabs(name)]
    base = next((base for base in bases if any(_find(name, base) for name in relative)), given)
    files = {name: _find(name, base) or base / name for name in dict.fromkeys(names)}
    return [files[name] for name in names]


def _find(name: str, base: Path) -> Path | None:
    # Lines are read in NFC, but macOS stores names in NFD; Windows writes backslashes.
    spellings = [*dict.fromkeys([name, unicodedata.normalize("NFD", name), name.replace("\\", "/")])]
    if not os.path.splitext(name)[1]:
        spellings += [name + suffix for suffix in SUFFIXES]
    return next((base / file for file in spellings if os.path.isfile(base / file)), None)


def ids_of_files(paths: Sequence[Path]) -> list[str]:
    """Names each file by its stem. Equal stems are told apart by their folders or, in one folder, by their suffixes."""
    by_stem = collections.defaultdict(list)
    for path in dict.fromkeys(paths):
        by_stem[as_id(path.stem) or "_"].append(path)
    ids = {}
    for stem, files in by_stem.items():
        shared = len(os.path.commonprefix([file.parent.parts for file in files]))
        folders = collections.Counter(file.parent for file in files)
        for file in files:
            name = stem + file.suffix * (folders[file.parent] > 1)
            ids[file] = as_id("-".join((*file.parent.parts[shared:], name)))
    return [ids[path] for path in paths]
