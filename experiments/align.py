"""Finds the times of transcripts' words and phones: words.ctm, phones.ctm, a TextGrid each, and status.tsv.

jasr align --model=DIR --data=DATADIR --output=DIR
"""

from absl import flags

import jasr
from jasr.commands import binary
from jasr.commands.align import write_alignments
from jasr.commands.recordings import places_in_recordings
from jasr.files import refuse_file
from jasr.language import Lexicon

_MODEL = binary.define_model_flag()
_DATA = flags.DEFINE_string("data", None, "A corpus with transcripts.")
_LEXICON = flags.DEFINE_string("lexicon", None, "A lexicon in the model's phones, in place of its own.")
_OUTPUT = flags.DEFINE_string("output", None, "The folder to write to.")
_RECORDING_TIMES = flags.DEFINE_bool(
    "recording_times", False, "In CTMs, give recordings' ids and times, not segments'."
)
_UNKNOWN_WORDS = binary.define_unknown_words_flag("garbage")
_reading = binary.define_reading_flags()


def main(arguments: list[str]) -> None:
    binary.refuse_arguments(arguments)
    model, data, output = map(binary.path_of, (_MODEL, _DATA, _OUTPUT))
    refuse_file(output)
    recognizer = jasr.load(model).with_language(_LEXICON.value or None, encoding=_reading()["encoding"])
    skipped: dict[str, str] = {}
    corpus = jasr.read_corpus(data, skipped=skipped, **_reading())
    places = places_in_recordings(corpus, data, _reading()["encoding"]) if _RECORDING_TIMES.value else None
    guessed: Lexicon = {}
    alignments = recognizer.align_corpus(corpus, unknown_words=_UNKNOWN_WORDS.value, guessed=guessed)
    write_alignments(alignments, output, places, skipped, guessed)


if __name__ == "__main__":
    binary.run(main)
