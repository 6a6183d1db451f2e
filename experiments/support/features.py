"""`jasr features` and `jasr enhance`: cepstra as files, for another program or for jasr to read back."""

from collections.abc import Sequence
from pathlib import Path

from jasr import Utterance
from jasr.data import FeatureSet
from jasr.files import file_name, note_inputs, output_folder, protecting_inputs, refuse_outputs
from jasr.files.matrices import npy_bytes, write_archive
from jasr.files.outputs import set_aside_stale, written_files
from jasr.runtime import counted, log


def _npy_name(key: str) -> str:
    return f"{file_name(key)}.npy"


def _stale_names(kept: Sequence[Utterance], corpus: Sequence[Utterance], output: Path) -> set[str]:
    """Returns the old files that could pass for this run's output, sparing the user's other files."""
    earlier = {name for name in written_files(output) if name.endswith(".npy")}
    return earlier.union(_npy_name(utterance.id) for utterance in corpus) - {
        _npy_name(utterance.id) for utterance in kept
    }


@protecting_inputs()
def write_features(cepstra: FeatureSet, output: Path, corpus: Sequence[Utterance] = ()) -> None:
    """Writes a Kaldi archive if `output` ends in .ark, and otherwise a folder of .npy files.

    `corpus` lists all the utterances, including those that could not be read.
    """
    note_inputs(
        utterance.audio for utterance in (*cepstra.utterances, *corpus) if isinstance(utterance.audio, Path)
    )
    matrices = zip((utterance.id for utterance in cepstra.utterances), cepstra.frames)
    if output.suffix == ".ark":
        write_archive(output, output.with_suffix(".scp"), matrices)
    else:
        refuse_outputs(output / _npy_name(utterance.id) for utterance in cepstra.utterances)
        set_aside_stale(output, _stale_names(cepstra.utterances, corpus, output))
        with output_folder(output) as write:
            for key, frames in matrices:
                write(_npy_name(key), npy_bytes(frames))
    width = cepstra.frames[0].shape[1]
    log.info(f"Wrote {width} features a frame for {counted(cepstra, 'utterance')}: see {output}")
