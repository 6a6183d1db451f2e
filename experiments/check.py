"""Lists every fault of a corpus, its lexicon and its language model, and fails if training would suffer.

jasr check --data=DATADIR [--lexicon=FILE] [--lm=ARPA]
"""

from absl import flags

from jasr.commands import binary
from jasr.commands.check import run_check
from jasr.files.reading import Findings

_DATA = flags.DEFINE_string("data", None, "A corpus with transcripts.")
_LEXICON = flags.DEFINE_string("lexicon", None, "Without one, words are spelled in graphemes.")
_STRIP_STRESS = flags.DEFINE_bool("strip_stress", False, "As --config.data.strip_stress will in training.")
_LM = flags.DEFINE_string("lm", None, "An ARPA language model.")
_reading = binary.define_reading_flags()


def main(arguments: list[str]) -> None:
    binary.refuse_arguments(arguments)
    lexicon, lm = binary.optional_path(_LEXICON.value), binary.optional_path(_LM.value)
    run_check(binary.path_of(_DATA), lexicon, lm, _reading(Findings()), _STRIP_STRESS.value)


if __name__ == "__main__":
    binary.run(main)
