"""Guesses pronunciations from spellings, as lines of "word probability phones", which is also a lexicon.

jasr g2p (--model=DIR | --lexicon=FILE) [--nbest=3] [--output=FILE] (WORD... | --words=FILE)
"""

import sys

from absl import flags
from jasr.experiments.support import binary

import jasr
from jasr.files import normalized, refuse_outputs, write_output
from jasr.g2p import guess_pronunciations, train_g2p
from jasr.language import read_lexicon, read_sentences

_MODEL = binary.define_model_flag()
_LEXICON = flags.DEFINE_string("lexicon", None, "A lexicon to learn from, in place of a model's.")
_STRIP_STRESS = flags.DEFINE_bool("strip_stress", False, "Read the lexicon's AH0 as AH.")
_WORDS = flags.DEFINE_string("words", None, "A file of words, in place of arguments.")
_NBEST = flags.DEFINE_integer("nbest", 3, "The most guesses for each word.", 1, 100)
_OUTPUT = flags.DEFINE_string("output", None, "The file to write, in place of standard output.")
_ENCODING = flags.DEFINE_string("encoding", "", "The encoding of text that is not UTF-8, such as cp1252.")


def main(arguments: list[str]) -> None:
    model, source, listed, output = (
        binary.optional_path(flag.value) for flag in (_MODEL, _LEXICON, _WORDS, _OUTPUT)
    )
    lines = [normalized(argument).split() for argument in arguments]
    if not (
        words := [
            *dict.fromkeys(
                word
                for line in [*lines, *(read_sentences(listed, encoding=_ENCODING.value) if listed else ())]
                for word in line
            )
        ]
    ):
        raise jasr.InputError("give some words, or --words=FILE.")
    if model and not source:
        lexicon, g2p = (recognizer := jasr.load(model)).model.lexicon, recognizer.g2p()
    elif source and not model:
        g2p = train_g2p(
            lexicon := read_lexicon(source, strip_stress=_STRIP_STRESS.value, encoding=_ENCODING.value)
        )
    else:
        raise jasr.InputError("give either --model=DIR or --lexicon=FILE.")
    refuse_outputs([output])
    by_word = guess_pronunciations(g2p, words, _NBEST.value, lexicon)
    rows = ((word, max(guess.probability, 1e-4), guess.phones) for word in words for guess in by_word[word])
    text = "".join(f"{word}\t{probability:.4f}\t{' '.join(phones)}\n" for word, probability, phones in rows)
    if output:
        write_output(output, text)
    else:
        sys.stdout.write(text)


if __name__ == "__main__":
    binary.run(main)
