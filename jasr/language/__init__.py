"""Lexicons and n-gram language models: reading, estimating and writing them."""

import os
import sys
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from jasr.files.reading import Reading
from jasr.files.text import read_lines
from jasr.language import arpa, lexicon
from jasr.language.arpa import format_arpa
from jasr.language.bigram import estimate_bigram
from jasr.language.lexicon import Lexicon, Pronunciation, format_lexicon
from jasr.language.ngram import NgramModel, estimate_ngram
from jasr.language.spelling import Speller

__all__ = ["Lexicon", "NgramModel", "Pronunciation"]
__all__ += ["estimate_bigram", "estimate_ngram", "format_arpa", "format_lexicon", "read_arpa", "read_lexicon"]
__all__ += ["read_sentences", "spelled_sentences"]


def read_lexicon(path: str | os.PathLike, *, strip_stress: bool = False, encoding: str = "") -> Lexicon:
    """Reads a lexicon as CMUdict, Kaldi, HTK or the Montreal Forced Aligner write it. `strip_stress` makes AH0 AH."""
    return lexicon.read_lexicon(Path(path), strip_stress, Reading(encoding, option_prefix=""))


def read_arpa(path: str | os.PathLike, *, encoding: str = "") -> NgramModel:
    """Reads an ARPA file of any order, plain or gzipped. Its weights become natural logs."""
    return arpa.read_arpa(Path(path), Reading(encoding, option_prefix=""))


def read_sentences(path: str | os.PathLike, *, encoding: str = "") -> list[tuple[str, ...]]:
    """The words of each line that has any, from a file that is plain or gzipped."""
    return [
        tuple(map(sys.intern, line.split()))
        for _, line in read_lines(Path(path), Reading(encoding, option_prefix=""))
    ]


def spelled_sentences(
    sentences: Iterable[Sequence[str]], vocabulary: Collection[str]
) -> list[tuple[str, ...]]:
    """In the vocabulary's case, punctuation and division into words, as transcripts are read for training."""
    speller = Speller(vocabulary)
    return [speller([word for word in words if word not in ("<s>", "</s>")]) for words in sentences]
