"""Where the corpora that configs name are found."""

import os
import shlex
from pathlib import Path
from typing import Any

from jasr.data.noise import write_synthetic_noises
from jasr.data.synthetic.corpus import TRAIN_VOICES, VERSION, write_synthetic_corpus
from jasr.data.synthetic.vocabularies import ENGLISH, MANDARIN
from jasr.errors import InputError
from jasr.files.cache import cache_directory

_UPSTREAM = {
    "an4": "https://github.com/cmusphinx/an4",
    "fsdd": "https://github.com/Jakobovski/free-spoken-digit-dataset",
    "speechocean762": "https://github.com/jimbozhang/speechocean762",
}
_SYNTHETIC: dict[str, dict[str, Any]] = {
    "synthetic": {"language": ENGLISH},
    # Other recordings of the same words, as if by telephone.
    "synthetic-narrow": {
        "language": ENGLISH,
        "seed": 3,
        "train_voices": TRAIN_VOICES[1::10],
        "test_voices": (),
        "sample_rate": 8000,
    },
    "synthetic-mandarin": {"language": MANDARIN},
    # Other recordings of the Mandarin words, for training on mismatched corpora.
    "synthetic-mandarin-near": {
        "language": MANDARIN,
        "seed": 1,
        "train_voices": TRAIN_VOICES[1::3],
        "test_voices": (),
        "playback": 1.2,
    },
    "synthetic-mandarin-far": {
        "language": MANDARIN,
        "seed": 2,
        "train_voices": TRAIN_VOICES[2::3],
        "test_voices": (),
        "sample_rate": 8000,
    },
}


def locate(name: str) -> Path:
    """The folder `name` under $JASR_DATA (default ./data). Synthetic corpora are made on first use."""
    if name == "synthetic-noise":
        write_synthetic_noises(folder := cache_directory() / f"{name}-{VERSION}")
        return folder
    if name in _SYNTHETIC:
        folder = cache_directory() / f"{name}-{VERSION}"
        write_synthetic_corpus(folder, **_SYNTHETIC[name])
        return folder
    folder = Path(os.path.abspath(os.path.expanduser(os.environ.get("JASR_DATA") or "data"))) / name
    if os.path.isdir(folder):
        return folder
    problem = f"there is no folder {folder}. Set JASR_DATA to the folder that holds {name}"
    if name not in _UPSTREAM:
        raise InputError(f"{problem}, or put {name} there.")
    command = shlex.join(["git", "clone", "--depth", "1", _UPSTREAM[name], str(folder)])
    raise InputError(f"{problem}, or download it:\n  {command}")
