"""Everything that a config's `data` section names, read and checked once."""

import dataclasses
import hashlib
import math
import zlib
from collections.abc import Collection
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from jasr.corpora.catalog import locate
from jasr.corpora.fsdd import DIGIT_PRONUNCIATIONS
from jasr.corpora.layouts import read_corpus
from jasr.corpora.utterance import Utterance
from jasr.errors import InputError
from jasr.language.arpa import read_arpa
from jasr.language.bigram import estimate_bigram
from jasr.language.lexicon import Lexicon, Pronunciation, grapheme_lexicon, read_lexicon
from jasr.language.ngram import NgramModel
from jasr.recipes.cepstra import cached_cepstra
from jasr.recipes.console import listing, log
from jasr.recipes.front_end import FrontEnd, cepstral_options, new_front_end
from jasr.recipes.speech import Speech
from jasr.recipes.transcripts import Skipped, long_enough, report_skipped, transcribed


@dataclasses.dataclass(frozen=True, eq=False)
class TestSet:
    """`references` also holds the utterances that could not be read, whose words count as deleted."""

    cepstra: Speech
    references: dict[str, tuple[str, ...]]


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """`train` and `held_out` are raw cepstra of different speakers. `tuning_lm` never saw the latter's text."""

    front_end: FrontEnd
    train: Speech
    held_out: Speech
    lexicon: Lexicon
    word_lm: NgramModel
    tuning_lm: NgramModel
    skipped: Skipped

    def digests(self) -> dict[str, str]:
        """What a stage's result depends on besides the config. Moving the files changes nothing."""
        return {
            **speech_digests(self.train + self.held_out, "training"),
            "the lexicon": _digest(self.lexicon),
            "the language model": _digest((self.word_lm.probabilities, self.word_lm.backoffs)),
        }


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def speech_digests(speech: Speech, name: str) -> dict[str, str]:
    audio = [zlib.crc32(np.ascontiguousarray(frames).data) for frames in speech.frames]
    return {
        f"the {name} transcripts": _digest([(own.id, own.words) for own in speech.utterances]),
        f"the {name} speakers": _digest([own.speaker for own in speech.utterances]),
        f"the {name} audio": _digest(audio),
    }


def data_path(data: ConfigDict, field: str) -> Path:
    """Under the named corpus; but a path that is absolute, or exists only from here, stands as it is."""
    path = Path(data[field]).expanduser()
    if not data.corpus or path.is_absolute():
        return path
    inside = locate(data.corpus) / path
    return path if path.exists() and not inside.exists() else inside


def hold_out(speech: Speech, fraction: float, most_speakers: int, seed: int) -> tuple[Speech, Speech]:
    """Parts the speech by speaker, or by utterance where there are too few speakers to spare one."""
    groups = list(speech.by_speaker().values())
    if len(groups) < 3:
        groups = [[index] for index in range(len(speech))]
    count = min(math.ceil(fraction * len(groups)), len(groups) - 1)
    if len(groups) < len(speech):
        count = min(count, most_speakers)
    chosen = {
        index
        for group in np.random.default_rng(seed).permutation(len(groups))[:count]
        for index in groups[group]
    }
    return speech.take(index for index in range(len(speech)) if index not in chosen), speech.take(
        sorted(chosen)
    )


def _lexicon(data: ConfigDict, utterances: list[Utterance], lm: NgramModel | None) -> Lexicon:
    if data.lexicon:
        return read_lexicon(data_path(data, "lexicon"), data.strip_stress)
    if data.corpus == "fsdd":
        return {word: tuple(map(Pronunciation, entries)) for word, entries in DIGIT_PRONUNCIATIONS.items()}
    log.info("No lexicon is given, so words are spelled out in graphemes.")
    words = {word for utterance in utterances for word in utterance.words or ()}
    predicted = {word for word in lm.vocabulary if word.lower() != "<unk>"} if lm else set()
    return grapheme_lexicon(sorted(words | predicted))


def check_language_model(lm: NgramModel, lexicon: Collection[str], path: Path) -> None:
    words = [word for word in lm.vocabulary if word.lower() != "<unk>"]
    missing = [word for word in words if word not in lexicon]
    if len(missing) == len(words):
        raise InputError(f"{path} has none of the lexicon's words. Spell and case them alike.")
    if missing:
        log.warning(
            f"{len(missing)} words of {path} are not in the lexicon, and are left out: {listing(missing)}."
        )
    if lm.order > 2:
        log.warning(f"the search uses only the unigrams and bigrams of {path}.")


def _own_bigram(speech: Speech, lexicon: Lexicon) -> NgramModel:
    return estimate_bigram([utterance.words or () for utterance in speech.utterances], lexicon)


def read_task(config: ConfigDict) -> Task:
    data, source = config.data, data_path(config.data, "train")
    utterances = read_corpus(source)
    lm = read_arpa(data_path(data, "lm")) if data.lm else None
    lexicon = _lexicon(data, utterances, lm)
    if lm:
        check_language_model(lm, lexicon, data_path(data, "lm"))
    skipped: Skipped = {}
    usable = transcribed(utterances, lexicon, data.unknown_words, "--config.data.unknown_words", skipped)
    options = cepstral_options(config.features, usable)
    speech = long_enough(
        cached_cepstra(usable, options, skipped), lexicon, config.hmm.states_per_phone, skipped
    )
    report_skipped(skipped, len(speech), source)
    if not any(utterance.words for utterance in speech.utterances):
        raise InputError(f"every transcript of {source} is empty. Write the words after each id.")
    train, held_out = hold_out(speech, config.tuning.held_out, config.tuning.most_speakers, config.seed)
    return Task(
        front_end=new_front_end(config.features, options, speech),
        train=train,
        held_out=held_out,
        lexicon=lexicon,
        word_lm=lm or _own_bigram(speech, lexicon),
        tuning_lm=lm if lm and not data.lm_saw_training_text else _own_bigram(train, lexicon),
        skipped=skipped,
    )


def read_test_set(source: Path, front_end: FrontEnd) -> TestSet:
    utterances = read_corpus(source)
    references = {utterance.id: utterance.words for utterance in utterances if utterance.words is not None}
    skipped = {utterance.id: "it has no transcript" for utterance in utterances if utterance.words is None}
    cepstra = cached_cepstra([own for own in utterances if own.id in references], front_end.options, skipped)
    report_skipped(skipped, len(cepstra), source)
    return TestSet(cepstra, references)
