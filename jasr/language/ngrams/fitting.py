"""The language model for a search: the user's model fitted to the lexicon, or one estimated from the transcripts."""

from collections.abc import Collection, Container, Mapping, Sequence

from jasr import limits
from jasr.errors import InputError
from jasr.files import PLAIN, Reading
from jasr.files.text import tidied
from jasr.language import NgramModel, estimate_bigram
from jasr.language.ngrams.interpolation import interpolate, interpolation_weights
from jasr.language.ngrams.model import with_words_renamed
from jasr.language.ngrams.word_pair import estimate_word_pairs
from jasr.language.spelling import Speller
from jasr.runtime import counted, listing, log

Words = Sequence[str]
# Sentences by corpus.
Texts = Mapping[str, list[Words]]

GRAMMARS = {"bigram": estimate_bigram, "word_pair": estimate_word_pairs}
# A lexicon with more words than this outside the transcripts is a general dictionary, such as CMUdict. Including
# those words would slow every search to no purpose.
_MOST_UNSAID_WORDS = 20_000
# The least share of words that a lexicon and a language model must have in common, relative to the smaller of them.
_LEAST_OVERLAP = 0.05


def _listed_words(lm: NgramModel) -> list[str]:
    return [word for word in lm.vocabulary if word.lower() != "<unk>"]


def predicted_words(lm: NgramModel) -> list[str]:
    """The model's words that can occur in a transcript. A word with a no-break space, for example, cannot."""
    return [word for word in _listed_words(lm) if tidied(word).split() == [word]]


def refuse_large_vocabulary(lm: NgramModel, lexicon: Container[str]) -> None:
    if (size := sum(word in lexicon for word in lm.vocabulary)) > limits.VOCABULARY:
        excess = f"{size:,} words, over the limit of {limits.VOCABULARY:,}"
        raise InputError(f"the lexicon and the language model share {excess}. Keep the commonest in either.")


def fitted_to(lm: NgramModel, lexicon: Collection[str], path: object, reading: Reading = PLAIN) -> NgramModel:
    """Respells the model's words in the lexicon's case. Words that the lexicon lacks stay, but are not searched."""
    speller = Speller(lexicon)
    words = _listed_words(lm)
    renamed = dict[str, str]()
    missing = []
    taken = set(words)
    # If several words differ only in Unicode form, the one that is already normalised gets the lexicon's spelling.
    for word in sorted(
        (word for word in words if word not in lexicon), key=lambda word: word != tidied(word)
    ):
        if (spelling := speller.find(word)) and spelling not in taken:
            renamed[word] = spelling
            taken.add(spelling)
        else:
            missing.append(word)
    if len(missing) == len(words):
        raise InputError(f"{path} has none of the lexicon's words. Give a language model that matches it.")
    shared = len(words) - len(missing)
    if shared < _LEAST_OVERLAP * min(len(words), len(lexicon)):
        problem = (
            f"only {shared:,} of the {len(words):,} words of {path} are among the lexicon's {len(lexicon):,}"
        )
        raise InputError(f"{problem}: it lacks {listing(missing, 5)}. Give a language model that matches it.")
    recased = f"The lexicon's case or typography is used for {counted(renamed, 'word')} of {path}."
    if missing:
        left_out = f"the lexicon lacks {counted(missing, 'word')} of {path}, left out: {listing(missing)}."
        remedy = f"To keep them, give {reading.option_prefix}unknown_words=guess."
        reading.warn(" ".join([left_out, remedy, *[recased] * bool(renamed)]))
    elif renamed:
        log.info(recased)
    return with_words_renamed(lm, renamed)


def training_bigrams(
    train: Texts, held_out: Texts, lexicon: Collection[str], grammar: str
) -> tuple[NgramModel, NgramModel]:
    """Estimates two bigrams, with and without the held-out sentences.

    Each corpus gets a bigram, and these are interpolated with the weights that best fit the held-out sentences.
    """
    whole = {name: train.get(name, []) + held_out.get(name, []) for name in sorted({*train, *held_out})}
    said = {word for sentences in whole.values() for words in sentences for word in words if word in lexicon}
    if len(lexicon) - len(said) > _MOST_UNSAID_WORDS:
        remedy = f"To recognise more of the lexicon's {len(lexicon):,}, give a language model"
        log.info(f"The bigram keeps to the {len(said):,} words of the transcripts. {remedy}.")
        lexicon = sorted(said)
    final = [GRAMMARS[grammar](whole[name], lexicon) for name in sorted(whole)]
    unbiased = [GRAMMARS[grammar](train[name], lexicon) for name in sorted(train)]
    if len(final) == 1:
        return final[0], unbiased[0]
    weights = interpolation_weights(unbiased, [words for text in held_out.values() for words in text])
    return interpolate(final, weights), interpolate(unbiased, weights)
