"""Finds the times of transcripts' words and phones: words.ctm, phones.ctm, a TextGrid each, and status.tsv.

jasr align --model=DIR --data=DATADIR --output=DIR
"""

from absl import flags

from jasr.commands import binary
from jasr.commands.align import run_alignment
from jasr.data.screening import UNKNOWN_WORD_POLICIES

_MODEL = flags.DEFINE_string("model", None, "A model's folder, or a workdir for its last stage.")
_DATA = flags.DEFINE_string("data", None, "A corpus with transcripts.")
_LEXICON = flags.DEFINE_string("lexicon", None, "A lexicon in the model's phones, in place of its own.")
_OUTPUT = flags.DEFINE_string("output", None, "The folder to write to.")
_UNKNOWN_WORDS = flags.DEFINE_enum(
    "unknown_words", "garbage", UNKNOWN_WORD_POLICIES, "What to do with words that the lexicon lacks."
)
_reading = binary.define_reading_flags()


def main(arguments: list[str]) -> None:
    binary.refuse_arguments(arguments)
    run_alignment(
        binary.path_of(_MODEL),
        binary.path_of(_DATA),
        binary.path_of(_OUTPUT),
        _UNKNOWN_WORDS.value,
        binary.optional_path(_LEXICON.value),
        _reading(),
    )


if __name__ == "__main__":
    binary.run(main)
