"""Finds the times of transcripts' words and phones: words.ctm, phones.ctm, a TextGrid each, and status.tsv.

jasr align --model=DIR --data=DATADIR --output=DIR
jasr align --tokens=FILE --frame_seconds=0.02 --data=DATADIR --output=DIR
"""

import functools

from absl import flags

import jasr
from jasr.commands import binary
from jasr.commands.align import write_alignments
from jasr.commands.recordings import places_in_recordings
from jasr.files import refuse_file
from jasr.files.matrices import matrix_listing
from jasr.language import Lexicon

_MODEL = binary.define_model_flag()
_DATA = flags.DEFINE_string("data", None, "A corpus with transcripts.")
_LEXICON = flags.DEFINE_string("lexicon", None, "A lexicon in the model's phones, in place of its own.")
_OUTPUT = flags.DEFINE_string("output", None, "The folder to write to.")
_RECORDING_TIMES = flags.DEFINE_bool(
    "recording_times", False, "In CTMs, give recordings' ids and times, not segments'."
)
_UNKNOWN_WORDS = binary.define_unknown_words_flag("garbage")
_ctc_options = binary.define_token_flags(_DATA, _LEXICON, _OUTPUT, _RECORDING_TIMES, _UNKNOWN_WORDS)
_reading = binary.define_reading_flags()


def main(arguments: list[str]) -> None:
    binary.refuse_arguments(arguments)
    ctc = _ctc_options()
    data, output = map(binary.path_of, (_DATA, _OUTPUT))
    refuse_file(output)
    lexicon, guessed = _LEXICON.value or None, Lexicon()
    if ctc:
        align, data = jasr.CtcRecognizer(lexicon=lexicon, **ctc).align_corpus, matrix_listing(data)
    else:
        recognizer = jasr.load(binary.path_of(_MODEL)).with_language(lexicon, encoding=_reading()["encoding"])
        align = functools.partial(recognizer.align_corpus, guessed=guessed)
    skipped: dict[str, str] = {}
    corpus = jasr.read_corpus(data, skipped=skipped, **_reading())
    places = places_in_recordings(corpus, data, _reading()["encoding"]) if _RECORDING_TIMES.value else None
    alignments = align(corpus, unknown_words=_UNKNOWN_WORDS.value)
    write_alignments(alignments, output, places, skipped, guessed)


if __name__ == "__main__":
    binary.run(main)
