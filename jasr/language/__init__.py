"""Lexicons and n-gram language models: reading, estimating and writing them."""

import os
import sys
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from jasr.files.reading import Reading
from jasr.files.text import read_lines
from jasr.language import lexicon
from jasr.language.lexicon import Lexicon, Pronunciation, format_lexicon
from jasr.language.ngrams import arpa
from jasr.language.ngrams.arpa import format_arpa
from jasr.language.ngrams.bigram import estimate_bigram
from jasr.language.ngrams.model import NgramModel, estimate_ngram
from jasr.language.spelling import Speller

__all__ = ["Lexicon", "NgramModel", "Pronunciation"]
__all__ += ["estimate_bigram", "estimate_ngram", "format_arpa", "format_lexicon", "read_arpa", "read_lexicon"]


def read_lexicon(path: str | os.PathLike, *, strip_stress: bool = False, encoding: str = "") -> Lexicon:
    """Reads a pronunciation lexicon in the format of CMUdict, Kaldi, HTK or the Montreal Forced Aligner.

    Args:
        path: The lexicon file.
        strip_stress: Whether to remove stress digits from phones, so that AH0 becomes AH.
        encoding: A legacy code page, such as "cp1252", to use if the file is not Unicode.

    Returns:
        A `Lexicon`: a dictionary from each word to a tuple of its `Pronunciation` records.
    """
    return lexicon.read_lexicon(Path(path), strip_stress, Reading(encoding, option_prefix=""))


def read_arpa(path: str | os.PathLike, *, encoding: str = "") -> NgramModel:
    """Reads an n-gram language model of any order from an ARPA file.

    Args:
        path: The ARPA file, plain or gzipped.
        encoding: A legacy code page, such as "cp1252", to use if the file is not Unicode.

    Returns:
        The model, with the file's base-10 logs converted to natural logs.
    """
    return arpa.read_arpa(Path(path), Reading(encoding, option_prefix=""))


def read_sentences(path: str | os.PathLike, *, encoding: str = "") -> list[tuple[str, ...]]:
    """Reads a text file that has one sentence on each line.

    Args:
        path: The text file, plain or gzipped.
        encoding: A legacy code page, such as "cp1252", to use if the file is not Unicode.

    Returns:
        The words of each line, split at white space. Empty lines are skipped.
    """
    return [
        tuple(map(sys.intern, line.split()))
        for _, line in read_lines(Path(path), Reading(encoding, option_prefix=""))
    ]


def spelled_sentences(
    sentences: Iterable[Sequence[str]], vocabulary: Collection[str]
) -> list[tuple[str, ...]]:
    """Rewrites sentences in a vocabulary's case, punctuation and division into words.

    Training treats transcripts in this way, so use this function on the text for a language model.

    Args:
        sentences: The words of each sentence. The marks `<s>` and `</s>` are dropped.
        vocabulary: The words whose spellings to follow, such as a lexicon's.

    Returns:
        The rewritten sentences.
    """
    speller = Speller(vocabulary)
    return [speller([word for word in words if word not in ("<s>", "</s>")]) for words in sentences]
