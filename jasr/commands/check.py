"""`jasr check`: every fault of a corpus, its lexicon and its language model, before any training."""

import collections
import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from jasr.data.batching import parallel_map
from jasr.data.corpora.layouts import read_corpus
from jasr.data.screening import spelled, too_short, untranscribed
from jasr.data.utterance import Utterance
from jasr.errors import InputError
from jasr.features import CepstralOptions
from jasr.files.audio import sample_rate_of
from jasr.files.matrices import read_matrix
from jasr.files.reading import Reading
from jasr.frontend.cepstra import usable_samples
from jasr.language.arpa import read_arpa
from jasr.language.fitting import fitted_to, refuse_large_vocabulary
from jasr.language.lexicon import Lexicon, phones_of, read_lexicon
from jasr.language.ngram import NgramModel
from jasr.runs.config import default_config
from jasr.runs.corpus_list import graphemes_for
from jasr.runtime.console import listing, progress

# A flat start shares an utterance evenly among its phones, which is far off in a long one.
_LONG_SECONDS = 120


@contextlib.contextmanager
def _going_on(reading: Reading) -> Iterator[None]:
    """After a fault that ends the reading of one whole file."""
    try:
        yield
    except InputError as error:
        reading.refuse(str(error))


def _measure(utterance: Utterance) -> tuple[str, int] | InputError:
    """What kind of input it is, and its frames."""
    try:
        if utterance.is_features:
            frames, width = read_matrix(utterance.audio, utterance.offset).shape
            return f"{width} features a frame", frames
        rate = sample_rate_of(utterance.source)
        options = CepstralOptions(sample_rate=rate, mel_bins=1, cepstra=1, low_hz=0)
        return f"{rate} Hz", options.frame_count(len(usable_samples(utterance, options)))
    except ValueError as error:
        return InputError(f"{utterance.audio} cannot hold speech: {error}")
    except InputError as error:
        return error


def _check_recordings(utterances: Sequence[Utterance], lexicon: Lexicon, reading: Reading) -> float:
    """Returns their seconds."""
    config, kinds, total = default_config(), collections.defaultdict(list), 0.0
    for measured, own in zip(
        progress(parallel_map(_measure, utterances), "reading", len(utterances)), utterances
    ):
        if isinstance(measured, InputError):
            reading.refuse(f"{own.place}: {own.id}: {measured}")
            continue
        kind, frames = measured
        kinds[kind].append(own.id)
        total += (seconds := frames * config.features.shift_ms / 1000)
        if reason := too_short(own, frames, lexicon, config.hmm.states_per_phone):
            reading.refuse(f"{own.place}: {own.id}: {reason}.")
        elif seconds > _LONG_SECONDS:
            reading.warn(
                f"{own.place}: {own.id} lasts {seconds:.0f} s. To train on it, cut it into segments."
            )
    if len(kinds) > 1:
        counted = "; ".join(f"{kind}: {listing(ids, 3)}" for kind, ids in kinds.items())
        if all(kind.endswith("Hz") for kind in kinds):
            reading.warn(f"the sample rates differ ({counted}). Training resamples to the lowest.")
        else:
            reading.refuse(
                f"the corpus mixes kinds of input ({counted}). Give audio, or features of one size."
            )
    return total


def _check_words(
    utterances: Sequence[Utterance], lexicon: Lexicon, lm: NgramModel | None, reading: Reading
) -> None:
    places = collections.defaultdict(list)
    for own in utterances:
        if own.words is None:
            reading.refuse(f"{own.id}: {untranscribed(own)}.")
        elif not own.words:
            reading.warn(f"{own.place}: the transcript of {own.id} is empty, so it is taken for silence.")
        for word in own.words or ():
            places[word].append(own.place)
    for word, own_places in places.items():
        if lexicon and word not in lexicon:
            more = f" ({len(own_places)} times in all)" * (len(own_places) > 1)
            reading.refuse(f"{own_places[0]}: the lexicon lacks {word}{more}. Add it there, or correct it.")
    if lm and (unsaid := [word for word in places if (word,) not in lm.probabilities]):
        reading.warn(
            f"{len(unsaid)} words cannot be recognised, since the language model lacks {listing(unsaid)}."
        )
    used = set(phones_of({word: lexicon[word] for word in places if word in lexicon}))
    if used and (unheard := [phone for phone in phones_of(lexicon) if phone not in used]):
        hint = " See --strip_stress." if any(phone[-1] in "012" for phone in unheard) else ""
        reading.warn(
            f"no transcript has a word with the phones {listing(unheard, 30)}, so they cannot be trained."
            + hint
        )


def run_check(
    data: Path, lexicon_path: Path | None, lm_path: Path | None, reading: Reading, strip_stress: bool = False
) -> None:
    """`reading` has `findings`. An error is what would stop training or cost it an utterance."""
    assert reading.findings
    utterances, lexicon, lm = list[Utterance](), Lexicon(), None
    with _going_on(reading):
        utterances = read_corpus(data, reading)
    with _going_on(reading):
        lexicon = read_lexicon(lexicon_path, strip_stress, reading) if lexicon_path else {}
    with _going_on(reading):
        lm = read_arpa(lm_path, reading) if lm_path else None
    lexicon = lexicon if lexicon_path else graphemes_for(utterances, lm)
    if lm and lm_path and lexicon:
        with _going_on(reading):
            refuse_large_vocabulary(lm := fitted_to(lm, lexicon, lm_path, reading), lexicon)
    utterances = spelled(utterances, lexicon) if lexicon else utterances
    _check_words(utterances, lexicon, lm, reading)
    seconds = _check_recordings(utterances, lexicon, reading)
    speakers = len({own.speaker for own in utterances})
    if speakers == len(utterances) > 1:
        reading.warn(
            f"{data} names no speakers, so each utterance is one. Naming them makes models more accurate."
        )
    errors, warnings = reading.findings.errors, reading.findings.warnings
    for kind, messages in (("warning", warnings), ("error", errors)):
        for message in messages:
            print(f"{kind}: {message}")
    print(
        f"{len(utterances)} utterances of {speakers} speakers, {seconds / 60:.1f} minutes; "
        f"{len(lexicon)} words in {len(phones_of(lexicon))} {'phones' if lexicon_path else 'graphemes'}; "
        f"{len(errors)} errors, {len(warnings)} warnings",
        flush=True,
    )
    if errors:
        raise InputError(f"the check found {len(errors)} error(s). Mend them, and check again.")
