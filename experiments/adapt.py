"""Adapts a model to a speaker: to the transcripts if the data has `text`, else to what it recognises.

jasr adapt --model=DIR --data=DATADIR --output=DIR [--method=mllr+map]
"""

from absl import flags

from jasr.commands import binary
from jasr.commands.adapt import run_adaptation
from jasr.data.screening import UNKNOWN_WORD_POLICIES
from jasr.methods.adaptation import METHODS, Adapter

_MODEL = flags.DEFINE_string("model", None, "A model's folder, or a workdir for its last stage.")
_DATA = flags.DEFINE_string("data", None, "The speech to adapt to.")
_OUTPUT = flags.DEFINE_string("output", None, "The folder for the adapted model.")
_METHOD = flags.DEFINE_enum(
    "method", None, list(METHODS), "By default mllr+map with transcripts, and mllr without."
)
_TAU = flags.DEFINE_float(
    "tau", Adapter.tau, "The weight, in frames, of each Gaussian's prior in MAP.", lower_bound=0
)
_UNKNOWN_WORDS = flags.DEFINE_enum(
    "unknown_words", "skip", UNKNOWN_WORD_POLICIES, "What to do with words that the lexicon lacks."
)
_reading = binary.define_reading_flags()


def main(arguments: list[str]) -> None:
    binary.refuse_arguments(arguments)
    model, data, output = map(binary.path_of, (_MODEL, _DATA, _OUTPUT))
    run_adaptation(model, data, output, _METHOD.value, _UNKNOWN_WORDS.value, _TAU.value, _reading())


if __name__ == "__main__":
    binary.run(main)
