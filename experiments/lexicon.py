"""Fits a model's lexicon to speech with transcripts, and gives pronunciations to the words that it lacks.

jasr lexicon --model=DIR --data=DATADIR --output=FILE [--min_tokens=10] [--variants=1]
"""

from absl import flags

from jasr.commands import binary
from jasr.commands.lexicon import run_lexicon
from jasr.methods.lexicon.baseform_search import SEARCHES, SearchSettings
from jasr.methods.lexicon.update import Settings

_MODEL = flags.DEFINE_string("model", None, "A model's folder, or a workdir for its last stage.")
_DATA = flags.DEFINE_string("data", None, "A corpus with transcripts.")
_OUTPUT = flags.DEFINE_string("output", None, "The file for the whole lexicon.")
_MIN_TOKENS = flags.DEFINE_integer(
    "min_tokens",
    Settings().min_tokens,
    "Known words that are said less often keep their entries.",
    lower_bound=1,
)
_VARIANTS = flags.DEFINE_integer(
    "variants", Settings().variants, "The most pronunciations to learn for a word.", lower_bound=1
)
_ROUNDS = flags.DEFINE_integer(
    "rounds", 3, "The most times to realign the words and search again.", lower_bound=1
)
_SEARCH = flags.DEFINE_enum(
    "search", SearchSettings().search, SEARCHES, "The exact search, or its approximation."
)
_reading = binary.define_reading_flags()


def main(arguments: list[str]) -> None:
    binary.refuse_arguments(arguments)
    model, data, output = map(binary.path_of, (_MODEL, _DATA, _OUTPUT))
    settings = Settings(min_tokens=_MIN_TOKENS.value, variants=_VARIANTS.value)
    run_lexicon(model, data, output, _ROUNDS.value, settings, SearchSettings(_SEARCH.value), _reading())


if __name__ == "__main__":
    binary.run(main)
