"""Lexicons and n-gram language models: reading, estimating and writing them."""

import os
from pathlib import Path

from jasr.files.reading import Reading
from jasr.language import arpa, lexicon
from jasr.language.arpa import format_arpa
from jasr.language.bigram import estimate_bigram
from jasr.language.lexicon import Pronunciation, format_lexicon
from jasr.language.ngram import NgramModel

__all__ = [
    "Lexicon",
    "NgramModel",
    "Pronunciation",
    "estimate_bigram",
    "format_arpa",
    "format_lexicon",
    "read_arpa",
    "read_lexicon",
]


class Lexicon(lexicon.Lexicon):
    """A dict from each word to a tuple of its `Pronunciation`s. A plain dict of those serves as well."""


def read_lexicon(path: str | os.PathLike, *, strip_stress: bool = False, encoding: str = "") -> Lexicon:
    """Reads a lexicon as CMUdict, Kaldi, HTK or the Montreal Forced Aligner write it. `strip_stress` makes AH0 AH."""
    return Lexicon(lexicon.read_lexicon(Path(path), strip_stress, Reading(encoding, option_prefix="")))


def read_arpa(path: str | os.PathLike, *, encoding: str = "") -> NgramModel:
    """Reads an ARPA file of any order, plain or gzipped. Its weights become natural logs."""
    return arpa.read_arpa(Path(path), Reading(encoding, option_prefix=""))
