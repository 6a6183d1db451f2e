"""`jasr features` and `jasr enhance`: cepstra for another program, or for jasr to read back."""

from pathlib import Path

from ml_collections import ConfigDict

from jasr.data.corpora.layouts import read_corpus
from jasr.errors import InputError
from jasr.files.matrices import npy_bytes, write_archive
from jasr.files.outputs import file_name, output_folder, refuse_replacing
from jasr.files.reading import PLAIN, Reading
from jasr.files.text import read_table
from jasr.frontend.cepstra import read_cepstra
from jasr.frontend.front_end import FrontEnd, analysis_for
from jasr.runs.config_checks import check_values
from jasr.runs.stored_models import open_model
from jasr.runtime.console import log


def _script_for(archive: Path) -> Path:
    script = archive.with_suffix(".scp")
    if script.exists() and any(
        Path(own.rpartition(":")[0]).resolve() != archive.resolve() for own in read_table(script).values()
    ):
        raise InputError(f"{script} lists other files, and would be lost. Give --output another name.")
    return script


def _export(
    source: FrontEnd | ConfigDict, data: Path, output: Path, reading: Reading, enhance: bool = False
) -> None:
    utterances = read_corpus(data, reading)
    script = _script_for(output) if output.suffix == ".ark" else None
    if script:
        refuse_replacing(output, {own.audio for own in utterances})
    analysis = source.analysis if isinstance(source, FrontEnd) else analysis_for(source.features, utterances)
    cepstra = read_cepstra(utterances, analysis, data)
    cepstra = source.enhanced(cepstra) if enhance else cepstra
    matrices = zip((own.id for own in cepstra.utterances), cepstra.frames)
    if script:
        write_archive(output, script, matrices)
    else:
        with output_folder(output) as write:
            for key, frames in matrices:
                write(f"{file_name(key)}.npy", npy_bytes(frames))
    log.info(f"Wrote {analysis.width} features a frame for {len(cepstra)} utterances: see {output}")


def run_features(source: Path | ConfigDict, data: Path, output: Path, reading: Reading) -> None:
    """By a model's settings, or a config's."""
    if isinstance(source, ConfigDict):
        check_values(source)
    _export(open_model(source).front_end if isinstance(source, Path) else source, data, output, reading)


def run_enhance(model_path: Path, data: Path, output: Path, reading: Reading = PLAIN) -> None:
    front_end = open_model(model_path).front_end
    if front_end.bank is None:
        raise InputError(f"{model_path} has no bank of environments. Give it one with `jasr splice`.")
    _export(front_end, data, output, reading, enhance=True)
