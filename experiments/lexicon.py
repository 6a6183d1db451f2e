"""Fits a model's lexicon to speech with transcripts, and gives pronunciations to the words that it lacks.

jasr lexicon --model=DIR --data=DATADIR --output=FILE [--min_tokens=10] [--variants=1]
"""

from absl import flags

import jasr
from jasr.commands import binary
from jasr.commands.lexicon import run_lexicon

_MODEL = binary.define_model_flag()
_DATA = flags.DEFINE_string("data", None, "A corpus with transcripts.")
_OUTPUT = flags.DEFINE_string("output", None, "The file for the whole lexicon.")
_MIN_TOKENS = flags.DEFINE_integer(
    "min_tokens", 10, "Known words said less often keep their entries.", lower_bound=1
)
_VARIANTS = flags.DEFINE_integer("variants", 1, "The most pronunciations to learn for a word.", lower_bound=1)
_ROUNDS = flags.DEFINE_integer("rounds", 3, "The most times to realign and search again.", lower_bound=1)
_SEARCH = flags.DEFINE_enum("search", "tree_trellis", ["tree_trellis", "emcm"], "Exact, or approximate.")
_reading = binary.define_reading_flags()


def main(arguments: list[str]) -> None:
    binary.refuse_arguments(arguments)
    model, data, output = map(binary.path_of, (_MODEL, _DATA, _OUTPUT))
    settings = {flag.name: flag.value for flag in (_MIN_TOKENS, _VARIANTS, _ROUNDS, _SEARCH)}
    run_lexicon(model, data, jasr.read_corpus(data, **_reading()), output, **settings)


if __name__ == "__main__":
    binary.run(main)
