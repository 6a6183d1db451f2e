"""Where the corpora that configs name are found."""

import os
import shlex
from pathlib import Path

from jasr.corpora.synthetic import VERSION, write_synthetic_corpus
from jasr.corpora.vocabularies import ENGLISH, MANDARIN
from jasr.errors import InputError
from jasr.files.cache import cache_directory

_UPSTREAM = {
    "an4": "https://github.com/cmusphinx/an4",
    "fsdd": "https://github.com/Jakobovski/free-spoken-digit-dataset",
    "speechocean762": "https://github.com/jimbozhang/speechocean762",
}
_SYNTHETIC = {"synthetic": ENGLISH, "synthetic-mandarin": MANDARIN}


def locate(name: str) -> Path:
    """The folder `name` under $JASR_DATA (default ./data). Synthetic corpora are made on first use."""
    if name in _SYNTHETIC:
        folder = cache_directory() / f"{name}-{VERSION}"
        write_synthetic_corpus(folder, _SYNTHETIC[name])
        return folder
    folder = Path(os.path.abspath(os.path.expanduser(os.environ.get("JASR_DATA") or "data"))) / name
    if os.path.isdir(folder):
        return folder
    problem = f"there is no folder {folder}. Set JASR_DATA to the folder that holds {name}"
    if name not in _UPSTREAM:
        raise InputError(f"{problem}, or put {name} there.")
    command = shlex.join(["git", "clone", "--depth", "1", _UPSTREAM[name], str(folder)])
    raise InputError(f"{problem}, or download it:\n  {command}")
