"""Giving a lexicon the words that it lacks."""

from collections.abc import Iterable, Sequence

from jasr.g2p.guessing import guess_pronunciations, unseen_letters
from jasr.g2p.model import G2pModel, letters_of
from jasr.language.fitting import predicted_words
from jasr.language.lexicon import GARBAGE, Lexicon, Pronunciation
from jasr.language.ngram import NgramModel
from jasr.language.spelling import Speller, fold, is_tag
from jasr.runtime import listing, log

# The most pronunciations for a word, and the least probability of each relative to the best.
_MOST, _LEAST_SHARE = 3, 0.3


def warn_of_unseen(model: G2pModel, words: list[str]) -> None:
    """Logs a warning that names the `unseen_letters` of the words, if any, and some words that contain them.

    Args:
        model: A model from `train_g2p`.
        words: The words to check.
    """
    if letters := unseen_letters(model, words):
        named = listing([f"{letter} (U+{ord(letter):04X})" for letter in letters], 20)
        having = listing(
            [word for word in words if not is_tag(word) and set(letters_of(word)) & set(letters)], 5
        )
        log.warning(
            f"the lexicon never has the letters {named}, so they get no sound in {having}. Check those."
        )


def missing_words(lexicon: Lexicon, transcripts: Iterable[Sequence[str]], lm: NgramModel | None) -> list[str]:
    """The words of the transcripts and `lm` that the lexicon lacks in any case or typography, once each."""
    speller = Speller(lexicon)
    said = [word for words in transcripts for word in speller(words) if word not in lexicon]
    predicted = [
        word for word in (predicted_words(lm) if lm else ()) if word not in speller and not is_tag(word)
    ]
    return sorted({fold(word): word for word in (*predicted, *said)}.values())


def guessed_entries(model: G2pModel, words: Iterable[str]) -> Lexicon:
    """Guesses lexicon entries. As in a reweighted lexicon, a word's best pronunciation has probability one."""
    warn_of_unseen(model, wanted := sorted(set(words)))
    entries = {}
    for word, guesses in guess_pronunciations(model, wanted, _MOST).items():
        shares = ((phones, round(probability / guesses[0].probability, 2)) for phones, probability in guesses)
        entries[word] = tuple(Pronunciation(*share) for share in shares if share[1] >= _LEAST_SHARE)
    examples = [
        f"{word} ({' '.join(said[0].phones)})"
        for word, said in entries.items()
        if said[0].phones != (GARBAGE,)
    ]
    log.info(
        f"Guessed the pronunciations of {len(entries)} words that the lexicon lacks: {listing(examples, 3)}"
    )
    return entries
