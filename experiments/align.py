"""Finds the times of transcripts' words and phones: TextGrids, CTMs, JSON, CSV, SRT, review.html and status.tsv.

jasr align --model=DIR AUDIO TRANSCRIPT --output=FILE     (.TextGrid, .eaf, .srt, .vtt, .ctm or .json)
jasr align --model=DIR --data=DATADIR --output=DIR
jasr align --data=DATADIR --output=DIR [--lexicon=FILE]    (trains a model on that speech, in OUTPUT/model)
jasr align --tokens=FILE --frame_seconds=0.02 --data=DATADIR --output=DIR
"""

from pathlib import Path

from absl import flags
from jasr.experiments.support import binary
from jasr.experiments.support.align import write_alignments

import jasr
from jasr.data.output_formats import ALL_FORMATS, FORMATS, check_room, file_format
from jasr.data.recordings import places_in_recordings
from jasr.files import refuse_file, refuse_outputs
from jasr.files.matrices import matrix_listing
from jasr.language import Lexicon
from jasr.runtime import log

_MODEL = binary.define_model_flag("A model's folder, or a workdir. Without it, one is trained on --data.")
_DATA = flags.DEFINE_string(
    "data", None, "A corpus with transcripts, in place of one recording and its transcript."
)
_LEXICON = flags.DEFINE_string(
    "lexicon",
    None,
    "The lexicon to train with. With --model, it replaces that model's, and needs its phones.",
)
_LANGUAGE = flags.DEFINE_string(
    "language", None, "A code such as en or de, for reading the transcripts' numbers."
)
_OUTPUT = flags.DEFINE_string(
    "output", None, "The folder to write to, or one file whose suffix chooses the format."
)
_FORMATS = flags.DEFINE_list("formats", list(FORMATS), "What to write besides status.tsv.")
flags.register_validator(
    _FORMATS,
    lambda names: {name.lower() for name in names} <= set(ALL_FORMATS),
    f"choose from {', '.join(ALL_FORMATS)}",
)
_RECORDING_TIMES = flags.DEFINE_bool(
    "recording_times", False, "In CTMs, give recordings' ids and times, not segments'."
)
_BY_RECORDING = flags.DEFINE_bool(
    "by_recording",
    False,
    "Write a TextGrid and an SRT for each recording, on its clock, not for each segment.",
)
_TRUST_TRANSCRIPT = flags.DEFINE_bool(
    "trust_transcript",
    False,
    "Plain forced alignment: align every word, and mark no speech as untranscribed.",
)
_UNKNOWN_WORDS = binary.define_unknown_words_flag(
    None, "The default is guess if the model was trained with guesses, and otherwise garbage."
)
_ctc_options = binary.define_token_flags(
    _DATA,
    _LEXICON,
    _LANGUAGE,
    _OUTPUT,
    _FORMATS,
    _RECORDING_TIMES,
    _BY_RECORDING,
    _UNKNOWN_WORDS,
    _TRUST_TRANSCRIPT,
    needs_model=False,
)
_reading = binary.define_reading_flags()


def _trained(corpus: list[jasr.Utterance], workdir: Path | None) -> jasr.Recognizer:
    log.info(f"There is no --model, so one is trained on this speech{f', in {workdir}' if workdir else ''}.")
    return jasr.train_aligner(
        corpus,
        _LEXICON.value or None,
        workdir=workdir,
        language=_LANGUAGE.value or None,
        unknown_words=_UNKNOWN_WORDS.value or "guess",
        encoding=_reading()["encoding"],
        verbose=True,
    )


def main(arguments: list[str]) -> None:
    ctc, encoding = _ctc_options(), _reading()["encoding"]
    if len(arguments) > 2 or bool(arguments) == bool(_DATA.value):
        raise jasr.InputError("give either --data=DATADIR, or one recording and its transcript.")
    data, *transcript = map(Path, arguments) if arguments else [binary.path_of(_DATA)]
    if not (is_file := file_format(output := binary.path_of(_OUTPUT))):
        refuse_file(output)
    elif _FORMATS.present:
        raise jasr.InputError(
            f"the suffix of {output} chooses its format. Leave out --formats, or give a folder."
        )
    lexicon, guessed, recognizer = _LEXICON.value or None, Lexicon(), None
    if ctc:
        ctc_recognizer = jasr.CtcRecognizer(lexicon=lexicon, **ctc)
        data = matrix_listing(data)
    elif _MODEL.present:
        recognizer = jasr.load(binary.path_of(_MODEL)).with_language(lexicon, encoding=encoding)
    skipped: dict[str, str] = {}
    corpus = jasr.read_corpus(data, skipped=skipped, transcript=next(iter(transcript), None), **_reading())
    if is_file:
        refuse_outputs([output])
        check_room(output, corpus, data, encoding)
    clocks = {flag.name: flag.value for flag in (_RECORDING_TIMES, _BY_RECORDING)}
    if any(clocks.values()):
        places_in_recordings(corpus, data, encoding)  # So that a bad table is named before the work.
    if ctc:
        alignments = ctc_recognizer.align_corpus(
            corpus,
            unknown_words=_UNKNOWN_WORDS.value or "garbage",
            language=_LANGUAGE.value or None,
            trust_transcript=_TRUST_TRANSCRIPT.value,
        )
    else:
        alignments = (recognizer or _trained(corpus, None if is_file else output / "model")).align_corpus(
            corpus,
            unknown_words=_UNKNOWN_WORDS.value,
            guessed=guessed,
            language=_LANGUAGE.value or None,
            trust_transcript=_TRUST_TRANSCRIPT.value,
        )
    options = dict(
        formats=[name.lower() for name in _FORMATS.value], guessed=guessed, data=data, encoding=encoding
    )
    write_alignments(alignments, output, corpus, skipped, **options, **clocks)


if __name__ == "__main__":
    binary.run(main)
