"""Where the corpora that configs name are found."""

import os
import shlex
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from jasr.data.noise import write_impulsive_noises, write_synthetic_noises
from jasr.data.synthetic.characters import write_character_corpus
from jasr.data.synthetic.corpus import TRAIN_VOICES, write_synthetic_corpus
from jasr.data.synthetic.vocabularies import ENGLISH, MANDARIN, Language
from jasr.errors import InputError
from jasr.files.cache import cached_folder

_UPSTREAM = {
    "an4": "https://github.com/cmusphinx/an4",
    "fsdd": "https://github.com/Jakobovski/free-spoken-digit-dataset",
    "speechocean762": "https://github.com/jimbozhang/speechocean762",
}
_OPENSLR = "https://www.openslr.org/resources"
_ALL_OF_LIBRISPEECH = "train-960", ("train-clean-100", "train-clean-360", "train-other-500")
# LibriSpeech comes in parts: sets of speech, and files of its language. Each has its number at OpenSLR.
_SPEECH = dict.fromkeys(("dev-clean", "dev-other", "test-clean", "test-other", *_ALL_OF_LIBRISPEECH[1]), 12)
_SPEECH |= dict.fromkeys(("train-clean-5", "dev-clean-2"), 31)
_LANGUAGE = ("librispeech-lexicon.txt", "3-gram.pruned.1e-7.arpa.gz", "3-gram.pruned.3e-7.arpa.gz")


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
_OTHER_SYNTHETIC: dict[str, Callable[..., object]] = {
    "synthetic-characters": write_character_corpus,
    "synthetic-noise": write_synthetic_noises,
    "synthetic-impulses": write_impulsive_noises,
}


def _root() -> Path:
    return Path(os.path.abspath(os.path.expanduser(os.environ.get("JASR_DATA") or "data")))


def locate(name: str) -> Path:
    """The folder `name` under $JASR_DATA (default ./data). Synthetic corpora are made on first use."""
    if name in (*_SYNTHETIC, *_OTHER_SYNTHETIC):
        write = write_synthetic_corpus if name in _SYNTHETIC else _OTHER_SYNTHETIC[name]
        return cached_folder(name, lambda folder: write(folder, **_SYNTHETIC.get(name, {})))
    folder = _root() / name
    if os.path.isdir(folder):
        return folder
    problem = f"there is no folder {folder}. Set JASR_DATA to the folder that holds {name}"
    if name not in _UPSTREAM:
        raise InputError(f"{problem}, or put {name} there.")
    command = shlex.join(["git", "clone", "--depth", "1", _UPSTREAM[name], str(folder)])
    raise InputError(f"{problem}, or download it:\n  {command}")


def _librispeech_parts(name: str) -> tuple[str, ...]:
    return _ALL_OF_LIBRISPEECH[1] if name == _ALL_OF_LIBRISPEECH[0] else (name,)


def parts_of_set(path: Path) -> list[Path]:
    """The folders that a set is made of, which for `train-960` are three."""
    return [path] if path.exists() else [path.parent / part for part in _librispeech_parts(path.name)]


def inside(name: str, path: Path) -> Path:
    """Resolves `path` in a corpus's folder, or in the subfolder that LibriSpeech's archives unpack into."""
    folder = _root() / name if name == "librispeech" else locate(name)
    is_unpacked = name == "librispeech" and parts_of_set(folder / "LibriSpeech" / path)[0].exists()
    return folder / "LibriSpeech" / path if is_unpacked and not (folder / path).exists() else folder / path


def refuse_missing_downloads(name: str, paths: Iterable[Path]) -> None:
    """Raises one error that lists the commands to download all the missing LibriSpeech `paths`."""
    folder, commands = _root() / name, []
    missing = [
        part for path in paths for part in parts_of_set(path) if not part.exists() and folder in part.parents
    ]
    for part in missing if name == "librispeech" else ():
        if part.name in _LANGUAGE:
            commands.append(shlex.join(["curl", "-fLo", str(part), f"{_OPENSLR}/11/{part.name}"]))
        elif part.name in _SPEECH:
            unpack = shlex.join(["tar", "-xz", "--strip-components=1", "-C", str(part.parent)])
            commands.append(f"curl -fL {_OPENSLR}/{_SPEECH[part.name]}/{part.name}.tar.gz | {unpack}")
    if commands:
        problem = f"{folder} lacks {', '.join(part.name for part in missing)}"
        remedy = (
            f"Set JASR_DATA to the folder that holds {name}, name other files in the config, or download them"
        )
        raise InputError(
            "\n  ".join([f"{problem}. {remedy}:", shlex.join(["mkdir", "-p", str(folder)]), *commands])
        )
