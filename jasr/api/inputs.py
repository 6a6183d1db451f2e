"""Corpora and language models, from paths or from objects."""

import collections
import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeGuard

from jasr.data import Utterance
from jasr.data.corpora import layouts
from jasr.data.corpora.channels import on_channels
from jasr.data.utterance import words_of
from jasr.errors import InputError
from jasr.files import ALL_CHANNELS, PLAIN, Reading
from jasr.files.outputs import id_fault
from jasr.language import NgramModel
from jasr.language.ngrams.arpa import read_arpa

PathLike = str | os.PathLike[str]
Corpus = PathLike | Iterable[Utterance] | Iterable[PathLike]


def is_path(value: object) -> TypeGuard[PathLike]:
    return isinstance(value, str | os.PathLike)


def read_corpus(
    corpus: Corpus,
    *,
    encoding: str = "",
    channel: int | str | None = None,
    skipped: dict[str, str] | None = None,
    transcript: PathLike | None = None,
) -> list[Utterance]:
    """Reads a corpus into a list of utterances, without reading any audio samples yet.

    Args:
        corpus: The path of a corpus in any supported layout, such as a folder of audio with transcripts, a Kaldi
            directory, a NeMo or Lhotse manifest, or a CSV file. A list of `Utterance`s is checked and returned, and a
            list of audio files gives utterances without transcripts. The path of one recording is a corpus too.
        encoding: The encoding of text that is not UTF-8.
        channel: The channel to use, counted from 0. By default, the channels are averaged. With `"each"`, every channel
            of a multi-channel recording becomes a separate utterance and speaker, whose names end in `-ch0`, `-ch1` and
            so on.
        skipped: A dictionary that receives a reason for each segment that is left out, by id. A segment is left out,
            with a warning, if it starts where it ends.
        transcript: If `corpus` is one recording, the file with its words: plain text, a TextGrid, EAF, STM or
            subtitles. By default, it is the file of the same name beside the recording.

    Returns:
        The utterances: sorted by id if `corpus` is a path, and in the given order if it is a list.
    """
    reading = Reading(encoding, ALL_CHANNELS if channel is None else channel, skipped=skipped)
    if transcript is None:
        return utterances_in(corpus, reading)
    if not is_path(corpus):
        raise InputError("a transcript goes with one recording. Give that recording's path as the corpus.")
    return layouts.read_corpus(Path(corpus).expanduser(), reading, Path(transcript).expanduser())


def utterances_in(corpus: Corpus, reading: Reading) -> list[Utterance]:
    if is_path(corpus):
        return layouts.read_corpus(Path(corpus).expanduser(), reading)
    items: list[Any] = (
        list(corpus) if isinstance(corpus, Iterable) and not isinstance(corpus, Mapping) else [corpus]
    )
    if items and all(map(is_path, items)):
        if listings := [path for path in map(Path, items) if layouts.is_listing(path)]:
            raise InputError(f"{listings[0]} is not one recording. Give it as --data={listings[0]}.")
        return on_channels(layouts.utterances_from_files([*map(Path, items)]), reading)
    strange = [type(item).__name__ for item in items if not isinstance(item, Utterance)]
    if strange or not items:
        held = strange[0] if strange else "nothing"
        raise InputError(f"the corpus holds {held}. Give a path, or a list of jasr.Utterance or audio files.")
    key, count = collections.Counter(item.id for item in items).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} utterances have the id {key}. Give each its own.")
    if fault := next(
        filter(None, (id_fault(utterance.id) or id_fault(utterance.speaker) for utterance in items)), ""
    ):
        raise InputError(fault)
    layouts.note_files_of(items)
    items = [
        dataclasses.replace(utterance, words=utterance.words and words_of(utterance.words, utterance.id))
        for utterance in items
    ]
    return on_channels(items, reading)


def as_language_model(value: PathLike | NgramModel, reading: Reading = PLAIN) -> NgramModel:
    if not isinstance(value, str | os.PathLike | NgramModel):
        raise InputError(f"{value!r:.60} is not a language model. Give an ARPA file or an NgramModel.")
    return value if isinstance(value, NgramModel) else read_arpa(Path(value).expanduser(), reading)


def chosen_search(search: str | None, **settings: float | None) -> tuple[str | None, dict[str, Any]]:
    """Checks the arguments of `with_search`. Returns the search that they select, if any, and the settings given."""
    given = {name: value for name, value in settings.items() if value is not None}
    if search not in (None, "exact", "beam"):
        raise InputError(f"search cannot be {search!r}. Choose from exact, beam.")
    if given and search == "exact":
        raise InputError(f"{min(given)} is for the beam search. Leave it out, or choose that search.")
    return "beam" if given else search, given


def check_list_size(nbest: int, minimum_risk: bool) -> None:
    if nbest < 1:
        raise InputError(f"nbest cannot be {nbest}. Give 1 or more.")
    if minimum_risk and nbest > 1:
        raise InputError("minimum-risk decoding gives one result. Leave out nbest.")


def one_utterance(audio: Any, sample_rate: int | None, channel: int | str | None) -> Utterance:
    if not isinstance(audio, Utterance):
        audio = Utterance(Path(audio).stem if is_path(audio) else "audio", audio, sample_rate=sample_rate)
    utterance, *others = read_corpus([audio], channel=channel)
    if others:
        remedy = 'Choose one, or use transcribe_corpus(jasr.read_corpus([audio], channel="each"))'
        raise InputError(f"{audio.audio} has {1 + len(others)} channels, and this takes one. {remedy}.")
    return utterance


def one_of(name: str, value: str, choices: Sequence[str]) -> str:
    if value not in choices:
        raise InputError(f"{name} cannot be {value!r}. Choose from {', '.join(choices)}.")
    return value


def checked_unit(unit: str) -> str:
    return one_of("unit", unit, ("word", "phone"))
