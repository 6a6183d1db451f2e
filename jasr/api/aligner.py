"""Training a model to align with, on the speech that is to be aligned."""

import dataclasses
import itertools
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

from ml_collections import ConfigDict

from jasr.api.inputs import Corpus, PathLike, is_path, read_corpus
from jasr.api.recognizer import Recognizer
from jasr.api.training import announce, train_in
from jasr.data import Utterance
from jasr.data.screening import UNKNOWN_WORD_POLICIES, transcribed
from jasr.errors import InputError
from jasr.files import Reading
from jasr.language.lexicon import GARBAGE, Lexicon, Pronunciation, as_lexicon, grapheme_lexicon, read_lexicon
from jasr.language.spelling import is_tag
from jasr.language.written import TranscriptReader, WrittenWord, has_digits
from jasr.runs import default_config, keep_weights
from jasr.runs.corpus_list import graphemes_for
from jasr.runs.pipeline import NoWorkdir, train_stages
from jasr.runs.reading import read_training_data
from jasr.runs.workdir import Workdir, open_workdir
from jasr.runtime import log, showing_progress, warn
from jasr.training import TrainingData

# Seconds of speech needed for each distinct phone or letter: to train at all, and to align well.
_LEAST_SECONDS, _AMPLE_SECONDS = 1.0, 5.0
# With more phones than this, they are syllables or the like, whose contexts are too many and matter little.
_MOST_TIED_PHONES, _GAUSSIANS_A_PHONE = 300, 12
# The word that replaces, in training, a note such as [laughs] or a number that cannot be read out.
_ANY_SOUND = "<unk>"


def _in_letters(words: Iterable[str]) -> Lexicon:
    """Spells words in their letters. Tags, numbers and signs are left out, since their characters are not sounds."""
    lexicon: Lexicon = {}
    for word, (entry,) in grapheme_lexicon(
        word for word in words if not (is_tag(word) or has_digits(word))
    ).items():
        letters = (
            unit for unit in entry.phones if unit != "hash" and unicodedata.category(unit[0])[0] in "LM"
        )
        # A Hangul syllable is two or three letters, which Unicode can take apart.
        parted = (unicodedata.normalize("NFD", unit) if "가" <= unit <= "힣" else [unit] for unit in letters)
        if phones := tuple(itertools.chain.from_iterable(parted)):
            lexicon[word] = (Pronunciation(phones),)
    return lexicon


def _as_spoken(
    corpus: Sequence[Utterance], lexicon: Lexicon | None, language: str | None, unknown_words: str
) -> tuple[list[Utterance], Lexicon]:
    """Rewrites each word as its likeliest spoken form. A lexicon that is made here also covers the other forms."""
    entries = lexicon or _in_letters(graphemes_for(corpus, None))
    read = TranscriptReader(entries, language)
    transcripts = {utterance.id: read(utterance.words) for utterance in corpus if utterance.words}
    if not lexicon:
        log.info("No lexicon is given, so words are spelled out in their letters.")
        readings = {reading for words in transcripts.values() for word in words for reading in word.readings}
        entries = _in_letters(sorted({word for reading in readings for word in reading})) | entries
        if transcripts and not entries:
            raise InputError(
                "the transcripts hold no letters. Name the language of their numbers, or give a lexicon."
            )

    def spoken(written: WrittenWord) -> Iterable[str]:
        for word in written.readings[0] if written.readings else [_ANY_SOUND]:
            has_no_spelling = word not in entries and (has_digits(word) or not lexicon)
            yield _ANY_SOUND if has_no_spelling and unknown_words in ("guess", "garbage") else word

    texts = {
        key: tuple(word for each in words for word in spoken(each)) for key, words in transcripts.items()
    }
    utterances = [
        dataclasses.replace(utterance, words=texts.get(utterance.id, utterance.words)) for utterance in corpus
    ]
    if _ANY_SOUND not in entries and any(_ANY_SOUND in words for words in texts.values()):
        entries = entries | {_ANY_SOUND: (Pronunciation((GARBAGE,)),)}
    return utterances, entries


def _duration(seconds: float) -> str:
    return f"{int(seconds)} seconds" if seconds < 120 else f"{seconds / 60:.1f} minutes"


def _amount(data: TrainingData) -> tuple[float, int]:
    """The seconds of transcribed speech, and how many different phones are said in it."""
    speech = data.train.where(lambda utterance: bool(utterance.words))
    options = data.front_end.analysis.options
    words = {word for utterance in speech.utterances for word in utterance.words or ()}
    phones = {phone for word in words for entry in data.lexicon.get(word, ())[:1] for phone in entry.phones}
    return speech.offsets[-1] * options.frame_shift / options.sample_rate, len(phones - {GARBAGE})


def _check_amount(seconds: float, phones: int, has_lexicon: bool) -> None:
    if not phones:
        raise InputError("the lexicon has no word of the transcripts. Give one in their language, or none.")
    amount = f"{_duration(seconds)} of transcribed speech"
    units = f"{phones} phones" if has_lexicon else f"{phones} letters"
    least, ample = _LEAST_SECONDS * phones, _AMPLE_SECONDS * phones
    remedy = "Add speech, or align with a trained model (--model)"
    if phones > _MOST_TIED_PHONES and not has_lexicon:
        remedy += ". With a lexicon (--lexicon), far less would do"
    if seconds < least:
        needed = f"at least {_duration(least)}, and {_duration(ample)} to align well"
        raise InputError(f"{amount} is too little to train on: its {units} need {needed}. {remedy}.")
    if seconds < ample:
        problem = f"{amount} is little to train on, so times will be rough"
        warn(f"{problem}: its {units} need {_duration(ample)} to align well. {remedy}.")


def _config(unknown_words: str) -> ConfigDict:
    """Returns the aligner's config. Nothing is held out, since alignment has no weights to tune.

    Trees and mixtures grow with the amount of speech.
    """
    config = default_config().lock()
    config.data.unknown_words, config.stages, config.mono.start = unknown_words, ("mono",), "rough"
    config.tuning.held_out, config.hmm.sized_for_hours = 0.0, 5.0
    config.tri.update(components=12, gaussians=15_000, iterations=12, growth_iterations=8, realign=(5, 9))
    config.tri.tree.states = 2000
    keep_weights(config)
    return config


def _choose_stages(config: ConfigDict, seconds: float, phones: int) -> None:
    """Adds `tri` if there is enough speech. Later stages recognise better, but their spliced frames blur boundaries."""
    if phones <= _MOST_TIED_PHONES and seconds >= _AMPLE_SECONDS * phones:
        config.stages += ("tri",)
    else:
        # Monophones are then the whole model, and need all the speech.
        config.mono.update(frames=0, gaussians=max(config.mono.gaussians, _GAUSSIANS_A_PHONE * phones))


def train_aligner(
    corpus: Corpus,
    lexicon: PathLike | Lexicon | None = None,
    *,
    workdir: PathLike | None = None,
    language: str | None = None,
    unknown_words: str = "guess",
    encoding: str = "",
    verbose: bool = False,
) -> Recognizer:
    """Trains a model for aligning a corpus, using only that corpus.

    Args:
        corpus: Anything that `jasr.read_corpus` takes, with transcripts. The recordings may be single sentences or
            whole chapters.
        lexicon: A lexicon file, or a mapping from words to pronunciations. Without a lexicon, each word is spelled in
            its letters.
        workdir: A folder in which the model is stored, so that a second call resumes.
        language: The language in which numbers are read out, as a code such as `"de"`.
        unknown_words: What to do with a word that the lexicon lacks: `"guess"` its pronunciation, use the `"garbage"`
            model, `"skip"` its utterance, or raise an `"error"`.
        encoding: The encoding of text that is not UTF-8.
        verbose: Whether to show progress.

    Returns:
        A recogniser, whose `align_corpus` can then align the corpus.

    Raises:
        InputError: If the corpus has too little speech to train on.
    """
    if unknown_words not in UNKNOWN_WORD_POLICIES:
        raise InputError(
            f"unknown_words cannot be {unknown_words!r}. Choose from {', '.join(UNKNOWN_WORD_POLICIES)}."
        )
    with showing_progress(verbose):
        utterances = sorted(read_corpus(corpus, encoding=encoding), key=lambda utterance: utterance.id)
        if is_path(lexicon):
            given: Lexicon | None = read_lexicon(Path(lexicon).expanduser(), reading=Reading(encoding))
        else:
            given = None if lexicon is None else as_lexicon(lexicon)
        utterances, entries = _as_spoken(utterances, given, language, unknown_words)
        if unknown_words == "error":
            # Check here, so that the error names this function's option and not the config's field.
            transcribed(utterances, entries, unknown_words, "--unknown_words", {})
        # An empty lexicon cannot train a G2P model. Use garbage, and let `read_training_data` report the problem.
        config = _config(unknown_words if entries else "garbage")
        inherited = None if workdir is None else Workdir(Path(workdir).expanduser()).inherited
        data = read_training_data(config, utterances, entries, inherited=inherited)
        seconds, phones = _amount(data)
        _check_amount(seconds, phones, given is not None)
        _choose_stages(config, seconds, phones)
        announce(config, data, verbose)
        if workdir is None:
            return Recognizer([*train_stages(config, data, NoWorkdir())][-1].model)
        with open_workdir(Path(workdir).expanduser()) as folder:
            return Recognizer(
                train_in(folder, config, data, config.stages[-1], evaluate=False, verbose=False)
            )
