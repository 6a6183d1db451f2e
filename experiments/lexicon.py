"""Fits a model's lexicon to speech with transcripts, and gives pronunciations to the words that it lacks.

jasr lexicon --model=DIR --data=DATADIR --output=FILE [--min_tokens=10] [--variants=1]
"""

from absl import flags
from jasr.experiments.support import binary

import jasr
from jasr.files import refuse_outputs, write_output
from jasr.language import Pronunciation, format_lexicon
from jasr.methods.lexicon import learn_entries
from jasr.runtime import Table, log, print_table

_MODEL = binary.define_model_flag()
_DATA = flags.DEFINE_string("data", None, "A corpus with transcripts.")
_OUTPUT = flags.DEFINE_string("output", None, "The file for the whole lexicon.")
_MIN_TOKENS = flags.DEFINE_integer(
    "min_tokens", 10, "A known word that is said fewer times keeps its entry.", lower_bound=1
)
_VARIANTS = flags.DEFINE_integer("variants", 1, "The most pronunciations to learn for a word.", lower_bound=1)
_ROUNDS = flags.DEFINE_integer("rounds", 3, "The most times to realign and search again.", lower_bound=1)
_SEARCH = flags.DEFINE_enum(
    "search", "tree_trellis", ["tree_trellis", "emcm"], "tree_trellis is exact, and emcm is approximate."
)
_reading = binary.define_reading_flags()


def _spelled(entries: tuple[Pronunciation, ...]) -> str:
    return " | ".join(" ".join(entry.phones) for entry in entries)


def main(arguments: list[str]) -> None:
    binary.refuse_arguments(arguments)
    source, data, output = map(binary.path_of, (_MODEL, _DATA, _OUTPUT))
    corpus, model = jasr.read_corpus(data, **_reading()), jasr.load(source).model
    refuse_outputs([output])
    settings: dict = {flag.name: flag.value for flag in (_MIN_TOKENS, _VARIANTS, _ROUNDS, _SEARCH)}
    changes = learn_entries(model, corpus, **settings)
    lexicon = model.lexicon | {word: change.entries for word, change in changes.items()}
    write_output(output, format_lexicon(lexicon))
    header, rows = ["word", "tokens", "log likelihood gain", "before", "after"], []
    for word in sorted(changes, key=lambda key: (changes[key].gain is not None, -(changes[key].gain or 0))):
        (entries, tokens, gain), before = changes[word], _spelled(model.lexicon.get(word, ()))
        rows.append([word, str(tokens), "new" if gain is None else f"{gain:+.1f}", before, _spelled(entries)])
    if rows:
        print_table(Table("Entries that changed", header, rows))
    log.info(f"{len(changes)} of {len(lexicon)} entries changed: see {output}")


if __name__ == "__main__":
    binary.run(main)
