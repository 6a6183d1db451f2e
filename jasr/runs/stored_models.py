"""Finding the model that a path names, and refusing to overwrite stored models."""

import contextlib
from pathlib import Path

from jasr.errors import InputError
from jasr.files import read_manifest, refuse_file
from jasr.files.inputs import apart_from_inputs
from jasr.files.text import refuse_foreign
from jasr.models import storage
from jasr.runs.workdir import MANIFEST, SWEEP_MANIFEST, Workdir

_FOREIGN = {"final.mdl": "a Kaldi", "hmmdefs": "an HTK", "mdef": "a Sphinx"}


def refuse_overwriting(output: Path, source: Path | None = None) -> None:
    """Raises `InputError` if saving a model into a folder would destroy something.

    A model may not replace a workdir, a stage of a workdir, the model at `source`, or files that are not a jasr
    model's.

    Args:
        output: The folder to save into.
        source: The path of the model that the new model was made from, if any.
    """
    refuse_file(output)
    target = output.resolve()
    sources = (source.resolve(), find_model(source).resolve()) if source else ()
    is_stage = (target.parent / MANIFEST).is_file() and target.name in Workdir(target.parent).models
    advice = "Choose another --output." if source else "Choose another folder."
    if is_stage or (target / MANIFEST).exists() or target in sources:
        raise InputError(f"{output} holds a trained model, which would be overwritten. {advice}")
    if taken := [name for name in storage.FILES if (target / name).exists()]:
        try:
            with apart_from_inputs():
                read_manifest(target / storage.MANIFEST, "model", 1 << 30)
        except InputError as error:
            raise InputError(f"{output} holds a {taken[0]} that is not a jasr model's. {advice}") from error


def find_model(path: Path) -> Path:
    """Returns the folder of the model that `path` names: itself, a sweep's best, or a workdir's last finished stage."""
    if (path / storage.MANIFEST).is_file():
        return path
    if (path / SWEEP_MANIFEST).is_file() and (path / "best").is_dir():
        return path / "best"
    if not (path / MANIFEST).is_file():
        if path.is_file():
            with contextlib.suppress(OSError), path.open("rb") as file:
                refuse_foreign(path, file.read(64))
        foreign = (
            f"holds {kind} model, which jasr does not read"
            for name, kind in _FOREIGN.items()
            if (path / name).exists()
        )
        problem = next(foreign, "holds no model") if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}. Give the workdir of `jasr train`, or one of its stages.")
    if not (models := Workdir(path).models):
        raise InputError(f"no stage has finished in {path}. Run `jasr train` on it again.")
    return path / models[-1]
