"""`jasr decode --tokens`: a CTC network's stored scores as words."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jasr
from jasr.commands.decode import refuse_clashing_flags, write_lines
from jasr.data.output_formats import check_room, file_format
from jasr.data.recordings import places_in_recordings
from jasr.files import protecting_inputs, refuse_outputs, write_output
from jasr.files.matrices import matrix_listing
from jasr.scoring import format_ctm


@protecting_inputs()
def decode_scores(
    data: Path | None,
    files: Sequence[Path],
    *,
    tokens: Path,
    lexicon: Path | None,
    lm: Path | None,
    ctm: Path | None,
    output: Path | None,
    lm_weight: float | None,
    penalty: float | None,
    recording_times: bool,
    encoding: str,
    **options: Any,
) -> None:
    if bool(data) == bool(files):
        raise jasr.InputError("give either --data=DATADIR or some .npy files.")
    refuse_clashing_flags({"output": output, "ctm": ctm}, recording_times)
    weights: dict = {
        name: value for name, value in (("lm_weight", lm_weight), ("penalty", penalty)) if value is not None
    }
    if weights and not (lm or lexicon):
        raise jasr.InputError(
            f"--{min(weights)} does nothing in greedy decoding. Give --lm or --lexicon too."
        )
    recognizer = jasr.CtcRecognizer(tokens, lexicon, lm, encoding=encoding, **weights, **options)
    corpus = jasr.read_corpus(matrix_listing(data) if data else files, encoding=encoding)
    places = places_in_recordings(corpus, data, encoding) if recording_times else None
    refuse_outputs([output, ctm])
    is_timed = file_format(output or "")
    if output:
        check_room(output, corpus, data, encoding)
    if ctm or is_timed:
        timed = recognizer.timed_words(corpus, skip_bad=True)
        if ctm:
            write_output(ctm, format_ctm(timed, places=places))
        if output and is_timed:
            return jasr.write_words(timed, output, corpus, data=data, encoding=encoding)
        texts = {key: " ".join(word.label for word in words) for key, words in timed.items()}
    else:
        texts = recognizer.transcribe_corpus(corpus, skip_bad=True)
    write_lines([f"{key} {text}" if text else key for key, text in texts.items()], output)
