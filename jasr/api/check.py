"""Finding every problem in a corpus, its lexicon and its language model, before any training."""

import collections
import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jasr.api.inputs import Corpus, PathLike, as_language_model, is_path, utterances_in
from jasr.data import Utterance
from jasr.data.screening import spelled, too_short, untranscribed
from jasr.data.utterance import features_of
from jasr.errors import InputError
from jasr.features import CepstralOptions
from jasr.files.audio.samples import sample_rate_of
from jasr.files.reading import ALL_CHANNELS, EACH_CHANNEL, Findings, Reading
from jasr.frontend.cepstra import usable_samples
from jasr.language import NgramModel
from jasr.language.lexicon import Lexicon, as_lexicon, phones_of, read_lexicon, without_stress
from jasr.language.ngrams.fitting import fitted_to, refuse_large_vocabulary
from jasr.runs import default_config
from jasr.runs.corpus_list import graphemes_for
from jasr.runtime import counted, listing, parallel_map, progress


class CorpusCheck(NamedTuple):
    """What `check_corpus` found.

    Attributes:
        errors: A message for each problem that would stop training, or make training skip an utterance.
        warnings: A message for each lesser problem.
        summary: One line on the size of the corpus and the lexicon.
    """

    errors: list[str]
    warnings: list[str]
    summary: str


@contextlib.contextmanager
def _going_on(reading: Reading) -> Iterator[None]:
    """Records an error that stops a whole file from being read, so that the other checks can continue."""
    try:
        yield
    except InputError as error:
        reading.refuse(str(error))


def _measure(utterance: Utterance) -> tuple[str, int] | InputError:
    """Returns a description of the utterance's kind of input, and its number of frames."""
    try:
        if utterance.is_features:
            frames, width = features_of(utterance).shape
            return f"{width} features a frame", frames
        rate = sample_rate_of(utterance.source)
        options = CepstralOptions(sample_rate=rate, mel_bins=1, cepstra=1, low_hz=0)
        return f"{rate} Hz", options.frame_count(len(usable_samples(utterance, options)))
    except ValueError as error:
        return InputError(f"{utterance.audio} cannot hold speech: {error}")
    except InputError as error:
        return error


def _check_recordings(utterances: Sequence[Utterance], lexicon: Lexicon, reading: Reading) -> float:
    """Checks every recording, and returns their total duration in seconds."""
    config, kinds, total = default_config(), collections.defaultdict(list), 0.0
    measurements = progress(parallel_map(_measure, utterances), "reading", len(utterances))
    for measured, utterance in zip(measurements, utterances):
        where = f"{utterance.place}: {utterance.id}"
        if isinstance(measured, InputError):
            reading.refuse(f"{where}: {measured}")
            continue
        kind, frames = measured
        kinds[kind].append(utterance.id)
        total += frames * config.features.shift_ms / 1000
        if reason := too_short(utterance, frames, lexicon, config.hmm.states_per_phone):
            reading.refuse(f"{where}: {reason}.")
    if len(kinds) > 1:
        counted = "; ".join(f"{kind}: {listing(ids, 3)}" for kind, ids in kinds.items())
        if all(kind.endswith("Hz") for kind in kinds):
            reading.warn(f"the sample rates differ ({counted}). Training resamples all to one rate.")
        else:
            reading.refuse(f"the corpus mixes kinds of input ({counted}). Give audio, or one feature size.")
    return total


def _check_words(corpus: list[Utterance], lexicon: Lexicon, lm: NgramModel | None, reading: Reading) -> None:
    places = collections.defaultdict(list)
    for utterance in corpus:
        if utterance.words is None:
            reading.refuse(f"{utterance.id}: {untranscribed(utterance)}.")
        elif not utterance.words:
            reading.warn(
                f"{utterance.place}: the transcript of {utterance.id} is empty, so training skips it."
            )
        for word in utterance.words or ():
            places[word].append(utterance.place or utterance.id)
    for word, lines in places.items():
        if lexicon and word not in lexicon:
            more = f" ({len(lines)} times in all)" if len(lines) > 1 else ""
            reading.refuse(f"{lines[0]}: the lexicon lacks {word}{more}. Add it there, or correct it.")
    if lm and (unsaid := [word for word in places if word not in lm]):
        reading.warn(
            f"{counted(unsaid, 'word')} cannot be recognised: the language model lacks {listing(unsaid)}."
        )
    used = set(phones_of({word: lexicon[word] for word in places if word in lexicon}))
    if used and (unheard := [phone for phone in phones_of(lexicon) if phone not in used]):
        hint = " See --strip_stress." if any(phone[-1] in "012" for phone in unheard) else ""
        reading.warn(f"no transcript has the phones {listing(unheard, 30)}, so they cannot be trained.{hint}")


def check_corpus(
    corpus: Corpus,
    lexicon: PathLike | Lexicon | None = None,
    lm: PathLike | NgramModel | None = None,
    *,
    strip_stress: bool = False,
    encoding: str = "",
    channel: int | str | None = None,
) -> CorpusCheck:
    """Checks a corpus, its lexicon and its language model, and reports all their problems at once.

    Args:
        corpus: Anything that `jasr.read_corpus` takes.
        lexicon: A lexicon file, or a mapping from words to pronunciations. Without a lexicon, each word is spelled in
            its letters.
        lm: An ARPA file or an `NgramModel`.
        strip_stress: Whether to remove stress marks from the lexicon's phones.
        encoding: The encoding of text that is not UTF-8.
        channel: The channel to use, as in `jasr.read_corpus`.

    Returns:
        The errors, the warnings and a summary.
    """
    findings = Findings()
    reading = Reading(encoding, ALL_CHANNELS if channel is None else channel, findings=findings)
    utterances, entries, ngrams = list[Utterance](), Lexicon(), None
    with _going_on(reading):
        utterances = utterances_in(corpus, reading)
    with _going_on(reading):
        if lexicon and is_path(lexicon):
            entries = read_lexicon(Path(lexicon).expanduser(), strip_stress, reading)
        elif lexicon:
            entries = without_stress(as_lexicon(lexicon)) if strip_stress else as_lexicon(lexicon)
    with _going_on(reading):
        ngrams = as_language_model(lm, reading) if lm else None
    entries = entries if lexicon else graphemes_for(utterances, ngrams)
    with _going_on(reading):
        if ngrams and entries:
            name = lm if is_path(lm) else "the language model"
            ngrams = fitted_to(ngrams, entries, name, reading)
            refuse_large_vocabulary(ngrams, entries)
    utterances = spelled(utterances, entries) if entries else utterances
    _check_words(utterances, entries, ngrams, reading)
    seconds = _check_recordings(utterances, entries, reading)
    speakers = len({utterance.speaker for utterance in utterances})
    are_named = findings.names_speakers or any(utterance.speaker != utterance.id for utterance in utterances)
    are_channels = channel == EACH_CHANNEL and any(
        utterance.channel != ALL_CHANNELS for utterance in utterances
    )
    if speakers > 1 and not are_named and not are_channels:
        source = corpus if is_path(corpus) else "the corpus"
        reading.warn(f"{source} names no speakers, so each utterance is one. Name them for better models.")
    summary = (
        f"{counted(utterances, 'utterance')} of {counted(speakers, 'speaker')}, {seconds / 60:.1f} minutes; "
    )
    summary += f"{len(entries)} words in {len(phones_of(entries))} {'phones' if lexicon else 'graphemes'}"
    return CorpusCheck(findings.errors, findings.warnings, summary)
