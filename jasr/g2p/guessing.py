"""A beam search for many words' pronunciations at once."""

import collections
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jasr.errors import InputError
from jasr.g2p.model import G2pModel, letters_of
from jasr.language.lexicon import GARBAGE, Lexicon
from jasr.language.ngrams.kneser_ney import BEGIN, END
from jasr.language.ngrams.trie import Numbers, Trie, unpacked
from jasr.language.spelling import Speller, is_tag
from jasr.runtime import chunks, listing, log, parallel_map

_WIDTH, _BEAM, _WORDS_AT_ONCE = 24, 12.0, 256
# The search tries only this many of each letter's commonest graphones. The rest are mostly alignment errors.
_MOST_GRAPHONES = 40


class Guess(NamedTuple):
    """One guessed pronunciation of a word.

    Attributes:
        phones: The phones, in order.
        probability: The pronunciation's probability, given the spelling.
    """

    phones: tuple[str, ...]
    probability: float


def unseen_letters(model: G2pModel, words: Iterable[str]) -> list[str]:
    """Lists the letters of some words that the model never saw in training. Guesses give such letters no phones.

    Args:
        model: A model from `train_g2p`.
        words: The words to check. Tags such as `[noise]` are ignored.

    Returns:
        The unseen letters, sorted.
    """
    return sorted(
        {letter for word in words if not is_tag(word) for letter in letters_of(word)} - set(model.letters)
    )


def _warn_of_unseen(model: G2pModel, words: Sequence[str]) -> None:
    if letters := unseen_letters(model, words):
        named = listing([f"{letter} (U+{ord(letter):04X})" for letter in letters], 20)
        having = listing(
            [word for word in words if not is_tag(word) and set(letters_of(word)) & set(letters)], 5
        )
        log.warning(
            f"the lexicon never has the letters {named}, so they get no sound in {having}. Check those."
        )


def _best_of_words(words: Numbers, scores: np.ndarray, width: int) -> Numbers:
    order = np.lexsort((-scores, words))
    firsts = np.searchsorted(words[order], words[order])
    return order[(np.arange(len(order)) - firsts < width) & (scores[order] > scores[order][firsts] - _BEAM)]


def _search(
    trie: Trie, choices: np.ndarray, spellings: np.ndarray, width: int
) -> tuple[Numbers, np.ndarray, np.ndarray]:
    """Searches words of one length. Returns each path's word, score and graphones.

    `choices` has a row of graphones for each letter, padded with -1.
    """
    words = np.arange(len(spellings))
    scores = np.zeros(len(spellings))
    paths = spellings[:, :0]
    states = trie.advance(0 * words, 0 * words + BEGIN)[1]
    for letters in spellings.T[::-1]:
        rows, columns = np.nonzero(choices[letters[words]] >= 0)
        graphones = choices[letters[words[rows]], columns]
        weights, states = trie.advance(states[rows], graphones)
        kept = _best_of_words(words[rows], scores := scores[rows] + weights, width)
        words, scores, states = words[rows[kept]], scores[kept], states[kept]
        paths = np.column_stack([graphones[kept], paths[rows[kept]]])
    return words, scores + trie.advance(states, 0 * words + END)[0], paths


def guess_pronunciations(
    model: G2pModel, words: Sequence[str], count: int = 1, lexicon: Lexicon | None = None
) -> dict[str, list[Guess]]:
    """Guesses the pronunciations of words from their spellings, by a beam search.

    Case and apostrophes are ignored.

    Args:
        model: A model from `train_g2p`.
        words: A list of words.
        count: The most guesses for one word.
        lexicon: If given, a word that is in this lexicon gets all its entries there in place of guesses.

    Returns:
        Each word's guesses, the likeliest first. Every word gets at least one: a tag such as `[noise]`, or a word
        in which no letter has a sound, gets the phone `<garbage>`.
    """
    if isinstance(words, str) or count < 1:
        raise InputError(
            f"cannot make {count} guesses for {words!r:.60}. Give a list of words, and 1 or more."
        )
    if lexicon:
        spellings = dict(zip(words, map(Speller(lexicon).find, words)))
        guessed = guess_pronunciations(model, [word for word in words if not spellings[word]], count)
        return {
            word: sorted((Guess(*entry) for entry in lexicon[known]), key=lambda guess: -guess.probability)
            if known
            else guessed[word]
            for word, known in spellings.items()
        }
    _warn_of_unseen(model, words)
    return _guesses(model, words, count)


def _guesses(model: G2pModel, words: Sequence[str], count: int) -> dict[str, list[Guess]]:
    trie, by_letter = unpacked(model.arrays), collections.defaultdict(list)
    for graphone in np.argsort(-trie.weights[1 : trie.ends[1]], kind="stable").tolist():
        by_letter[model.letters[graphone]].append(graphone)
    numbers = {letter: number for number, letter in enumerate(by_letter)}
    choices = np.array(
        [(graphones + [-1] * _MOST_GRAPHONES)[:_MOST_GRAPHONES] for graphones in by_letter.values()]
    )
    spellings = {
        word: tuple(numbers[letter] for letter in letters_of(word) if letter in numbers)
        for word in words
        if not is_tag(word)
    }
    by_length = collections.defaultdict(list)
    for spelling in filter(None, dict.fromkeys(spellings.values())):
        by_length[len(spelling)].append(spelling)

    def guess(some: Sequence[tuple[int, ...]]) -> dict[tuple[int, ...], list[Guess]]:
        owners, scores, paths = _search(trie, choices, np.array(some), max(_WIDTH, 3 * count))
        np.maximum.at(peaks := np.full(len(some), -np.inf), owners, scores)
        shares = [collections.defaultdict[tuple[str, ...], float](float) for _ in some]
        for owner, share, path in zip(
            owners.tolist(), np.exp(scores - peaks[owners]).tolist(), paths.tolist()
        ):
            if phones := tuple(phone for graphone in path for phone in model.phones[graphone]):
                shares[owner][phones] += share
        ranked = (sorted(forms.items(), key=lambda item: -item[1]) for forms in shares)
        return {
            spelling: [
                Guess(phones, share / sum(each for _, each in forms)) for phones, share in forms[:count]
            ]
            for spelling, forms in zip(some, ranked)
        }

    batches = [batch for same in by_length.values() for batch in chunks(same, _WORDS_AT_ONCE)]
    guesses = {spelling: forms for some in parallel_map(guess, batches) for spelling, forms in some.items()}
    return {word: guesses.get(spellings.get(word, ())) or [Guess((GARBAGE,), 1.0)] for word in words}
