"""Corpora and language models, from paths or from objects."""

import collections
import dataclasses
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeGuard

from jasr.data import Utterance
from jasr.data.corpora import layouts
from jasr.data.corpora.channels import on_channels
from jasr.data.utterance import words_of
from jasr.errors import InputError
from jasr.files import ALL_CHANNELS, PLAIN, Reading
from jasr.language import NgramModel
from jasr.language.arpa import read_arpa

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
) -> list[Utterance]:
    """The utterances at a path, in any layout and in the order of their ids. No samples are read yet.

    A list of `Utterance`s is checked and keeps its order, and a list of audio files gives utterances without words.
    `encoding` is for text that is not UTF-8. Channels count from 0, and by default are averaged. With
    `channel="each"`, every channel of a recording that has several is an utterance, and a speaker, of its own:
    their names end in `-ch0`, `-ch1` and so on. A segment that starts where it ends is left out with a warning,
    which a dictionary given as `skipped` also receives, under the segment's id.
    """
    return utterances_in(
        corpus, Reading(encoding, ALL_CHANNELS if channel is None else channel, skipped=skipped)
    )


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
    items = [dataclasses.replace(said, words=said.words and words_of(said.words, said.id)) for said in items]
    return on_channels(items, reading)


def as_language_model(value: PathLike | NgramModel, reading: Reading = PLAIN) -> NgramModel:
    if not isinstance(value, str | os.PathLike | NgramModel):
        raise InputError(f"{value!r:.60} is not a language model. Give an ARPA file or an NgramModel.")
    return value if isinstance(value, NgramModel) else read_arpa(Path(value).expanduser(), reading)
