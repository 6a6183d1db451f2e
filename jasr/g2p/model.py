"""The model: an n-gram of graphones, each a letter with the phones that it stands for."""

import dataclasses
import hashlib
import math
import unicodedata

import numpy as np

from jasr.errors import InputError
from jasr.files.cache import Arrays, cached_arrays, text_array, texts_of
from jasr.g2p.alignment import align
from jasr.language.lexicon import GARBAGE, SILENCE, Lexicon, as_lexicon
from jasr.language.ngrams.kneser_ney import BEGIN, END, kneser_ney
from jasr.language.ngrams.trie import packed
from jasr.language.spelling import fold, is_tag

_ORDER, _LONGEST_WORD = 7, 60
# The limit on phones per letter is set so that this share of the entries fit. The rest are mostly abbreviations.
_COVERED = 0.99


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class G2pModel:
    """A grapheme-to-phoneme model, as `train_g2p` returns it.

    The model is an n-gram of graphones. A graphone is a letter together with the phones that it stands for.
    Graphones 0 and 1 mark the beginning and the end of a word.

    Attributes:
        letters: Each graphone's letter.
        phones: Each graphone's phones, which may be none.
        arrays: The n-gram, in packed form.
    """

    letters: tuple[str, ...]
    phones: tuple[tuple[str, ...], ...]
    arrays: dict[str, np.ndarray]


def letters_of(word: str) -> str:
    """A word's letters. An accent counts as a separate letter, so an unseen accent does not hide its base letter."""
    return unicodedata.normalize("NFKD", fold(word)).replace("'", "")


def _trained(entries: list[tuple[str, tuple[str, ...]]]) -> Arrays:
    letters, phones = (sorted({symbol for entry in entries for symbol in entry[side]}) for side in (0, 1))
    of_letter, of_phone = (
        {symbol: at for at, symbol in enumerate(symbols)}.get for symbols in (letters, phones)
    )
    numbered: list = [
        (tuple(map(of_letter, spelled)), tuple(map(of_phone, pronounced))) for spelled, pronounced in entries
    ]
    ratios = [len(pronounced) / len(spelled) for spelled, pronounced in entries]
    words, graphones = align(numbered, max(2, math.ceil(np.quantile(ratios, _COVERED))))
    used = np.unique(np.concatenate([rows.ravel() for rows in words]))
    # Words are modelled from right to left, because an English word's vowels depend on its suffix.
    marked = (
        np.pad(2 + np.searchsorted(used, rows[:, ::-1]), ((0, 0), (1, 1)), constant_values=(BEGIN, END))
        for rows in words
    )
    trie = kneser_ney(np.concatenate([rows.ravel() for rows in marked]), 2 + len(used), _ORDER)
    # Weights are rounded so that each can be stored in two bytes, which is precise enough.
    trie = trie._replace(weights=trie.weights.round(3).clip(-60), backoffs=trie.backoffs.round(3))
    names = [
        (letters[letter], [phones[phone] for phone in pronounced])
        for letter, pronounced in (graphones[at] for at in used)
    ]
    return packed(trie) | {"graphones": text_array([("", []), ("", []), *names])}


def train_g2p(lexicon: Lexicon) -> G2pModel:
    """Trains a joint-sequence model that guesses pronunciations from spellings (Bisani and Ney, 2008).

    EM aligns each entry's phones with its letters, and a Kneser-Ney 7-gram is estimated over the resulting
    graphones. The model of a large lexicon is cached.

    Args:
        lexicon: A `language.Lexicon`, or anything else that `jasr.train` accepts as a lexicon, such as a path.

    Returns:
        The model, for `guess_pronunciations`.
    """
    is_read = isinstance(lexicon, dict) and all(
        type(pronounced) is tuple and hasattr(pronounced[0], "phones")
        for pronounced in lexicon.values()
        if pronounced
    )
    spelled = (
        (letters_of(word), pronounced)
        for word, pronounced in (lexicon if is_read else as_lexicon(lexicon)).items()
        if not is_tag(word)
    )
    pairs = {
        (letters, entry.phones)
        for letters, pronounced in spelled
        for entry in pronounced
        if 0 < len(letters) <= _LONGEST_WORD
    }
    if not (entries := sorted(pair for pair in pairs if {SILENCE, GARBAGE}.isdisjoint(pair[1]))):
        raise InputError("the lexicon has no words to learn spellings from. Give one with a hundred or more.")
    key = hashlib.sha256(text_array(entries).data).digest()
    arrays = cached_arrays("g2p", key, lambda: _trained(entries))
    letters, phones = zip(*texts_of(arrays.pop("graphones")))
    return G2pModel(letters, tuple(map(tuple, phones)), arrays)
