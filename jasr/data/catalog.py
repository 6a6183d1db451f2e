"""Where the corpora that configs name are found."""

import os
import shlex
from pathlib import Path
from typing import Any

from jasr.data.noise import write_synthetic_noises
from jasr.data.synthetic.corpus import TRAIN_VOICES, VERSION, write_synthetic_corpus
from jasr.data.synthetic.vocabularies import ENGLISH, MANDARIN, Language
from jasr.errors import InputError
from jasr.files import cache_directory

_UPSTREAM = {
    "an4": "https://github.com/cmusphinx/an4",
    "fsdd": "https://github.com/Jakobovski/free-spoken-digit-dataset",
    "speechocean762": "https://github.com/jimbozhang/speechocean762",
}


def _for_training(language: Language, voices: tuple[str, ...], **options: float) -> dict[str, Any]:
    return {"language": language, "train_voices": voices, "test_voices": (), **options}


_SYNTHETIC: dict[str, dict[str, Any]] = {
    "synthetic": {"language": ENGLISH},
    # Other recordings of the same words, as if by telephone.
    "synthetic-narrow": _for_training(ENGLISH, TRAIN_VOICES[1::10], seed=3, sample_rate=8000),
    "synthetic-mandarin": {"language": MANDARIN},
    # Other recordings of the Mandarin words, for training on mismatched corpora.
    "synthetic-mandarin-near": _for_training(MANDARIN, TRAIN_VOICES[1::3], seed=1, playback=1.2),
    "synthetic-mandarin-far": _for_training(MANDARIN, TRAIN_VOICES[2::3], seed=2, sample_rate=8000),
}


def locate(name: str) -> Path:
    """The folder `name` under $JASR_DATA (default ./data). Synthetic corpora are made on first use."""
    if name in (*_SYNTHETIC, "synthetic-noise"):
        folder = cache_directory() / f"{name}-{VERSION}"
        write = write_synthetic_corpus if name in _SYNTHETIC else write_synthetic_noises
        write(folder, **_SYNTHETIC.get(name, {}))
        return folder
    folder = Path(os.path.abspath(os.path.expanduser(os.environ.get("JASR_DATA") or "data"))) / name
    if os.path.isdir(folder):
        return folder
    problem = f"there is no folder {folder}. Set JASR_DATA to the folder that holds {name}"
    if name not in _UPSTREAM:
        raise InputError(f"{problem}, or put {name} there.")
    command = shlex.join(["git", "clone", "--depth", "1", _UPSTREAM[name], str(folder)])
    raise InputError(f"{problem}, or download it:\n  {command}")
