"""Lexicons and n-gram language models: reading, estimating and writing them."""

import os
from pathlib import Path

from jasr.files.reading import Reading
from jasr.language import arpa, lexicon
from jasr.language.arpa import format_arpa
from jasr.language.bigram import estimate_bigram
from jasr.language.lexicon import Lexicon, Pronunciation, format_lexicon
from jasr.language.ngram import NgramModel

__all__ = ["Lexicon", "NgramModel", "Pronunciation"]
__all__ += ["estimate_bigram", "format_arpa", "format_lexicon", "read_arpa", "read_lexicon"]


def read_lexicon(path: str | os.PathLike, *, strip_stress: bool = False, encoding: str = "") -> Lexicon:
    """Reads a lexicon as CMUdict, Kaldi, HTK or the Montreal Forced Aligner write it. `strip_stress` makes AH0 AH."""
    return lexicon.read_lexicon(Path(path), strip_stress, Reading(encoding, option_prefix=""))


def read_arpa(path: str | os.PathLike, *, encoding: str = "") -> NgramModel:
    """Reads an ARPA file of any order, plain or gzipped. Its weights become natural logs."""
    return arpa.read_arpa(Path(path), Reading(encoding, option_prefix=""))
