"""Where the corpora that configs name are found."""

import os
import shlex
from pathlib import Path

from jasr.errors import InputError

_UPSTREAM = {
    "an4": "https://github.com/cmusphinx/an4",
    "fsdd": "https://github.com/Jakobovski/free-spoken-digit-dataset",
    "speechocean762": "https://github.com/jimbozhang/speechocean762",
}


def locate(name: str) -> Path:
    """The folder `name` under $JASR_DATA (default ./data). Synthetic corpora are made on first use."""
    folder = Path(os.path.abspath(os.path.expanduser(os.environ.get("JASR_DATA") or "data"))) / name
    if os.path.isdir(folder):
        return folder
    problem = f"there is no folder {folder}. Set JASR_DATA to the folder that holds {name}"
    if name not in _UPSTREAM:
        raise InputError(f"{problem}, or put {name} there.")
    command = shlex.join(["git", "clone", "--depth", "1", _UPSTREAM[name], str(folder)])
    raise InputError(f"{problem}, or download it:\n  {command}")
