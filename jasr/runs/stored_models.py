"""Finding the model that a command names, and keeping its outputs off its inputs."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

from jasr.data.utterance import Utterance
from jasr.errors import InputError
from jasr.files.bundle import read_manifest
from jasr.files.outputs import refuse_file
from jasr.files.reading import PLAIN, Reading
from jasr.language.lexicon import phones_of, read_lexicon
from jasr.models.model import FILES as MODEL_FILES
from jasr.models.model import MANIFEST as MODEL_MANIFEST
from jasr.models.model import Model, load_model
from jasr.runs.workdir import MANIFEST, SWEEP_MANIFEST, Workdir
from jasr.runtime import hosts
from jasr.runtime.console import listing

_KALDI_TABLES = ("wav.scp", "feats.scp", "segments", "text", "utt2spk")


def refuse_overwriting(source: Path, output: Path) -> None:
    """A model made from another may replace neither that one, nor one that a workdir counts on."""
    refuse_file(output)
    target = output.resolve()
    is_stage = (target.parent / MANIFEST).is_file() and target.name in Workdir(target.parent).models
    if is_stage or (target / MANIFEST).exists() or target in (source.resolve(), find_model(source).resolve()):
        raise InputError(
            f"{output} holds a trained model, which would be overwritten. Choose another --output."
        )
    if taken := [name for name in MODEL_FILES if (target / name).exists()]:
        try:
            read_manifest(target / MODEL_MANIFEST, "model", 1 << 30)
        except InputError as error:
            raise InputError(
                f"{output} holds a {taken[0]} that is not a jasr model's. Choose another --output."
            ) from error


def find_model(path: Path) -> Path:
    """A model's own folder, or a workdir's last finished stage."""
    if (path / MODEL_MANIFEST).is_file():
        return path
    if (path / SWEEP_MANIFEST).is_file() and (path / "best").is_dir():
        return path / "best"
    if not (path / MANIFEST).is_file():
        problem = "holds no model" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}. Give the workdir of `jasr train`, or one of its stages.")
    models = Workdir(path).models
    if not models:
        raise InputError(f"no stage has finished in {path}. Run `jasr train` on it again.")
    return path / models[-1]


def input_files(model: Path, data: Path | None, utterances: Sequence[Utterance]) -> set[Path]:
    """What a command on a model and a corpus reads."""
    tables = []
    if data:
        folder = data if data.is_dir() else data.parent
        tables = [data, Path(f"{data}.fileids"), *(folder / name for name in _KALDI_TABLES)]
    places = {Path(re.sub(r":\d+$", "", own.place)) for own in utterances}
    stored = [model / MANIFEST, *(find_model(model) / name for name in MODEL_FILES)]
    return {*tables, *places, *stored, *(own.audio for own in utterances)}


@hosts.on_first
def open_model(path: Path, lexicon: Path | None = None, reading: Reading = PLAIN) -> Model:
    """As `find_model` finds it, with another lexicon in its phones if one is given."""
    model = load_model(find_model(path))
    if lexicon is None:
        return model
    entries = read_lexicon(lexicon, reading=reading)
    if not set(phones_of(entries)) <= set(model.phones):
        entries = read_lexicon(lexicon, strip_stress=True, reading=reading)
    if strange := sorted(set(phones_of(entries)) - set(model.phones)):
        raise InputError(
            f"{lexicon} has phones that the model lacks: {listing(strange)}. Use {listing(model.phones[2:], 50)}."
        )
    return dataclasses.replace(model, lexicon=entries)
