"""Cepstra that are kept on disk from one run to the next."""

import itertools
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jasr.data import FeatureSet, Utterance
from jasr.data.array_store import ArrayStore, SharedFile, slots
from jasr.data.digests import file_version
from jasr.data.screening import Skipped
from jasr.errors import InputError
from jasr.files import cache
from jasr.frontend.cepstra import Analysis, compute_cepstra, shared_cepstra
from jasr.runtime import chunks, log

_UTTERANCES_A_FILE = 4096


def _identity(utterance: Utterance) -> tuple:
    noise = utterance.noise and (utterance.noise, file_version(utterance.noise.path))
    # Any word of a command may name a file that it reads.
    named = [Path(os.path.abspath(word.strip("\"'"))) for word in utterance.command.split()]
    files = [(str(path), file_version(path)) for path in (utterance.audio, *named)]
    return utterance.id, files, *utterance.origin[1:], noise, utterance.speed


def _open(path: Path) -> tuple[ArrayStore, Skipped] | None:
    """Opens an entry, whose cepstra follow its other arrays and stay on disk."""
    if not (file := cache.open_entry(path)):
        return None
    arrays = cache.read_arrays(file)
    frames = slots(SharedFile(file), file.tell(), map(tuple, arrays["shapes"].tolist()))
    return ArrayStore(frames), dict(cache.texts_of(arrays["skipped"]))


def _computed(utterances: Sequence[Utterance], analysis: Analysis, path: Path) -> tuple[ArrayStore, Skipped]:
    frames = ArrayStore(compute_cepstra(utterances, analysis, unreadable := Skipped()).frames)
    # A failed command is not cached, because it may succeed next time although no file has changed.
    if not frames or any(utterance.command and utterance.id in unreadable for utterance in utterances):
        return frames, unreadable
    shapes = np.array([item.shape for item in frames.items])
    head = cache.array_parts({"shapes": shapes, "skipped": cache.text_array([*unreadable.items()])})
    try:
        cache.write_entry(
            path, itertools.chain(head, (np.asarray(each, np.float32).tobytes() for each in frames))
        )
    except InputError as error:
        log.warning(f"features are not cached: {error} JASR_CACHE moves the cache.")
    return _open(path) or (frames, unreadable)


def _cached_file(utterances: Sequence[Utterance], analysis: Analysis, skipped: Skipped) -> FeatureSet:
    path = cache.entry_path("features", repr((analysis, list(map(_identity, utterances)))).encode())
    frames, unreadable = _open(path) or _computed(utterances, analysis, path)
    skipped.update(unreadable)
    return FeatureSet([utterance for utterance in utterances if utterance.id not in unreadable], frames)


def _cached_files(utterances: Sequence[Utterance], analysis: Analysis, skipped: Skipped) -> FeatureSet:
    groups = chunks(utterances, _UTTERANCES_A_FILE)
    return sum((_cached_file(group, analysis, skipped) for group in groups), FeatureSet([], []))


def cached_cepstra(utterances: Sequence[Utterance], analysis: Analysis, skipped: Skipped) -> FeatureSet:
    """As `shared_cepstra`, with a disk cache. Any change to a file, a segment or an option gives a new cache entry."""
    return shared_cepstra(utterances, analysis, skipped, _cached_files)
