"""`jasr features` and `jasr enhance`: cepstra as files, for another program or for jasr to read back."""

from collections.abc import Sequence
from pathlib import Path

from jasr import InputError
from jasr.commands.outputs import refuse_unless_archive
from jasr.data import FeatureSet, Utterance
from jasr.files import file_name, output_folder, read_table, refuse_replacing
from jasr.files.matrices import npy_bytes, write_archive
from jasr.runtime import log


def write_features(cepstra: FeatureSet, output: Path, corpus: Sequence[Utterance] = ()) -> None:
    """A Kaldi archive if `output` ends in .ark, else a folder of .npy files. `corpus` also has what was unreadable."""
    matrices = zip((utterance.id for utterance in cepstra.utterances), cepstra.frames)
    if output.suffix == ".ark":
        script = output.with_suffix(".scp")
        listed = read_table(script).values() if script.exists() else ()
        if any(Path(entry.rpartition(":")[0]).resolve() != output.resolve() for entry in listed):
            raise InputError(f"{script} lists other files, and would be lost. Give --output another name.")
        refuse_replacing(output, {utterance.audio for utterance in (*cepstra.utterances, *corpus)})
        refuse_unless_archive(output)
        write_archive(output, script, matrices)
    else:
        with output_folder(output) as write:
            for key, frames in matrices:
                write(f"{file_name(key)}.npy", npy_bytes(frames))
    width = cepstra.frames[0].shape[1]
    log.info(f"Wrote {width} features a frame for {len(cepstra)} utterances: see {output}")
