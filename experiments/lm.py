"""Estimates a Kneser-Ney language model from text with a sentence on each line, and writes it as an ARPA file.

jasr lm --output=FILE [--order=3] [--lexicon=FILE] (TEXT... | --data=DATADIR)
"""

import gzip
from pathlib import Path

from absl import flags
from jasr.experiments.support import binary

import jasr
from jasr.files import refuse_outputs, write_output
from jasr.language import estimate_ngram, format_arpa, read_lexicon, read_sentences, spelled_sentences
from jasr.runtime import log

_DATA = flags.DEFINE_string("data", None, "A corpus, whose transcripts join the text.")
_LEXICON = flags.DEFINE_string(
    "lexicon", None, "Spell the text as this lexicon does, and give each of its words some probability."
)
_ORDER = flags.DEFINE_integer("order", 3, "The longest n-grams.", 1, 20)
_OUTPUT = flags.DEFINE_string("output", None, "The file to write. It is gzipped if its name ends in .gz.")
_reading = binary.define_reading_flags()


def main(arguments: list[str]) -> None:
    output, data, lexicon = (
        binary.path_of(_OUTPUT),
        *(binary.optional_path(flag.value) for flag in (_DATA, _LEXICON)),
    )
    texts = [Path(name).expanduser() for name in arguments]
    encoding = _reading()["encoding"]
    if not (texts or data):
        raise jasr.InputError("give some text files, or --data=DATADIR.")
    corpus = jasr.read_corpus(data, **_reading()) if data else []
    sentences = [words for path in texts for words in read_sentences(path, encoding=encoding)]
    sentences += [utterance.words for utterance in corpus if utterance.words]
    vocabulary = read_lexicon(lexicon, encoding=encoding) if lexicon else {}
    refuse_outputs([output])
    model = estimate_ngram(
        spelled_sentences(sentences, vocabulary) if lexicon else sentences, _ORDER.value, vocabulary
    )
    content = format_arpa(model).encode()
    write_output(output, gzip.compress(content, 6, mtime=0) if output.suffix == ".gz" else content)
    log.info(f"{len(sentences):,} sentences give {repr(model)[1:-1]}: see {output}")


if __name__ == "__main__":
    binary.run(main)
