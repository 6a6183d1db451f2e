"""Another lexicon or language model, or more words, for a trained model."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jasr.api.inputs import PathLike, as_language_model, is_path
from jasr.data import Utterance
from jasr.errors import InputError
from jasr.files import Reading
from jasr.g2p import G2pModel, train_g2p
from jasr.g2p.completion import guessed_entries, missing_words
from jasr.language import NgramModel
from jasr.language.lexicon import Lexicon, as_lexicon, phones_of, read_added_words, read_lexicon_in
from jasr.language.ngrams.fitting import fitted_to
from jasr.language.ngrams.model import with_unigrams
from jasr.language.spelling import Speller
from jasr.language.written import TranscriptReader, Transcripts, has_digits
from jasr.models import Model
from jasr.runtime import hosts, listing, log, warn

# A file, some words, or words with their pronunciations, which may be empty.
AddedWords = PathLike | Iterable[str] | Mapping[str, Any]

# An added word gets the average word's probability, but at least this, since the user expects it to be said.
_LEAST_PROBABILITY = 1e-4


def _in_phones(model: Model, lexicon: Any) -> Lexicon:
    entries = as_lexicon(lexicon)
    if strange := sorted(set(phones_of(entries)) - set(model.phones)):
        known = listing(model.phones[2:], 50)
        raise InputError(f"the lexicon has phones that the model lacks: {listing(strange)}. Use {known}.")
    return entries


@hosts.on_first
def with_lexicon(model: Model, lexicon: PathLike | Lexicon, reading: Reading) -> Model:
    """Replaces the lexicon. An entry with phones the model lacks is dropped from a file, and refused in a mapping."""
    if is_path(lexicon):
        return model.replace(lexicon=read_lexicon_in(Path(lexicon).expanduser(), model.phones, reading))
    return model.replace(lexicon=_in_phones(model, lexicon))


def fitted_lm(
    model: Model, lm: PathLike | NgramModel, unit: str, encoding: str, name: object = None
) -> NgramModel:
    vocabulary = model.phones if unit == "phone" else model.lexicon
    name = name or (lm if is_path(lm) else "the language model")
    return fitted_to(as_language_model(lm, Reading(encoding)), vocabulary, name)


def g2p_of(model: Model) -> G2pModel:
    """Returns the model's stored G2P model, or trains one on the lexicon if none is stored or the phones changed."""
    if model.g2p and {phone for phones in model.g2p.phones for phone in phones} <= set(model.phones):
        return model.g2p
    return train_g2p(model.lexicon)


def _with_entries_for(model: Model, words: Sequence[str], guessed: Lexicon | None) -> Model:
    if not words:
        return model
    entries = guessed_entries(g2p := g2p_of(model), words)
    if guessed is not None:
        guessed.update(entries)
    return model.replace(lexicon=model.lexicon | entries, g2p=g2p)


def with_guesses(
    model: Model, corpus: Sequence[Utterance], lm: NgramModel | None, guessed: Lexicon | None
) -> Model:
    """Adds guessed pronunciations for the unknown words of the transcripts and `lm`, and copies them to `guessed`."""
    return _with_entries_for(
        model, missing_words(model.lexicon, (utterance.words or () for utterance in corpus), lm), guessed
    )


def written_transcripts(lexicon: Lexicon, corpus: Sequence[Utterance], language: str | None) -> Transcripts:
    """Finds the spoken forms of each transcript. If no `language` is given, logs how any numbers are read."""
    read = TranscriptReader(lexicon, language)
    transcripts = {utterance.id: read(utterance.words) for utterance in corpus if utterance.words is not None}
    if read.numbers and language is None:
        numbers = f"numbers ({listing(read.numbers, 3)})"
        if read.number_reader:
            log.info(f"Reading {numbers} in English, as the lexicon suggests. --language names another.")
        else:
            warn(
                f"{numbers} count as unknown words. To have them read, name their language, as in --language=de."
            )
    return transcripts


def with_guessed_readings(model: Model, transcripts: Transcripts, guessed: Lexicon | None) -> Model:
    """Adds guessed pronunciations for the unknown words of every spoken form, except for words with digits."""
    written = {word for transcript in transcripts.values() for word in transcript}
    words = {word for each in written for reading in each.readings for word in reading}
    unknown = [word for word in words if word not in model.lexicon and not has_digits(word)]
    return _with_entries_for(model, sorted(unknown), guessed)


def _added_words(model: Model, words: Any, reading: Reading) -> Lexicon:
    if is_path(words):
        return read_added_words(Path(words).expanduser(), model.phones, reading)
    given = dict(words) if isinstance(words, Mapping) else dict.fromkeys(words)
    if strange := [word for word in given if not isinstance(word, str) or word.split() != [word]]:
        raise InputError(f"cannot add {strange[0]!r:.60}. Give single words.")
    spelled_out = {word: forms for word, forms in given.items() if forms}
    return dict.fromkeys(given, ()) | (_in_phones(model, spelled_out) if spelled_out else {})


def with_words(model: Model, words: AddedWords, reading: Reading, guessed: Lexicon | None) -> Model:
    """Adds words to the lexicon and the language model. Given pronunciations are added to any that a word has."""
    lexicon, lm, added = dict(model.lexicon), model.word_lm, list[str]()
    known = Speller({*lexicon, *lm.vocabulary})
    for given, entries in _added_words(model, words, reading).items():
        added.append(word := known.find(given) or given)
        if merged := (old := lexicon.get(word, ())) + tuple(
            new for new in entries if new.phones not in dict(old)
        ):
            lexicon[word] = merged
    model = _with_entries_for(
        model.replace(lexicon=lexicon), [word for word in added if word not in lexicon], guessed
    )
    weight = math.log(max(_LEAST_PROBABILITY, 1 / (1 + len(lm.vocabulary))))
    new = {word: weight for word in added if word not in lm}
    log.info(f"Of {len(set(added))} added words, {len(new)} are new to the language model.")
    return model.replace(word_lm=with_unigrams(lm, new)) if new else model
