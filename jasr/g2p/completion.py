"""Giving a lexicon the words that it lacks."""

from collections.abc import Iterable, Sequence

from jasr.g2p.guessing import guess_pronunciations
from jasr.g2p.model import G2pModel
from jasr.language.lexicon import GARBAGE, Lexicon, Pronunciation
from jasr.language.ngrams.fitting import predicted_words
from jasr.language.ngrams.model import NgramModel
from jasr.language.spelling import Speller, fold, is_tag
from jasr.runtime import counted, listing, log

# The most pronunciations for a word, and the least probability of each relative to the best.
_MOST, _LEAST_SHARE = 3, 0.3


def missing_words(lexicon: Lexicon, transcripts: Iterable[Sequence[str]], lm: NgramModel | None) -> list[str]:
    """The words of the transcripts and `lm` that the lexicon lacks in any case or typography, once each."""
    speller = Speller(lexicon)
    spoken = [word for words in transcripts for word in speller(words) if word not in lexicon]
    predicted = [
        word for word in (predicted_words(lm) if lm else ()) if word not in speller and not is_tag(word)
    ]
    return sorted({fold(word): word for word in (*predicted, *spoken)}.values())


def guessed_entries(model: G2pModel, words: Iterable[str]) -> Lexicon:
    """Guesses lexicon entries. As in a reweighted lexicon, a word's best pronunciation has probability one."""
    entries = {}
    for word, guesses in guess_pronunciations(model, sorted(set(words)), _MOST).items():
        shares = ((phones, round(probability / guesses[0].probability, 2)) for phones, probability in guesses)
        entries[word] = tuple(Pronunciation(*share) for share in shares if share[1] >= _LEAST_SHARE)
    examples = [
        f"{word} ({' '.join(forms[0].phones)})"
        for word, forms in entries.items()
        if forms[0].phones != (GARBAGE,)
    ]
    log.info(
        f"Guessed the pronunciations of {counted(entries, 'word')} that the lexicon lacks: {listing(examples, 3)}"
    )
    return entries
