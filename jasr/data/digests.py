"""Digests of the inputs that a result was made from.

Workdirs store the digests, so they must stay the same across releases and machines.
"""

import contextlib
import functools
import hashlib
import json
import zlib
from collections.abc import Container, Sequence
from pathlib import Path

import numpy as np

from jasr.data import FeatureSet, Noise, Utterance
from jasr.files.audio.samples import Waveform
from jasr.files.cache import cached_json
from jasr.language.ngrams.model import NgramModel, arrays_of, checksum_of
from jasr.runtime import hosts

_NGRAMS_AT_ONCE = 1 << 16


def digest(value: object) -> str:
    """Returns a short hash of any value that JSON can hold."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def language_digest(lm: NgramModel) -> str:
    """The `digest` of the model's probabilities and back-offs as sorted (n-gram, weight) lists, computed in blocks.

    Weights are rounded, since logarithms differ in their last bits between machines.
    """
    compute = functools.partial(_language_digest, lm)
    is_large = len(arrays_of(lm)[1].keys) > _NGRAMS_AT_ONCE
    return cached_json("digests", checksum_of(lm).encode(), compute) if is_large else compute()


def _language_digest(lm: NgramModel) -> str:
    words, trie = arrays_of(lm)
    levels, order = list(trie.levels()), sorted(range(len(words)), key=words.__getitem__)
    # Each word's alphabetical rank, from 1. Shorter n-grams are padded with 0, so that they sort first.
    ranks = np.argsort(order).astype(np.int32) + 1
    ngrams = np.vstack(
        [np.pad(ranks[level.symbols], ((0, 0), (0, trie.order - n))) for n, level in enumerate(levels, 1)]
    )
    by_rank = [json.dumps(words[number]) for number in order]
    sequence = np.lexsort(ngrams.T[::-1])
    firsts, others = (np.array(["", *(lead + word for word in by_rank)], object) for lead in (", [[", ", "))
    total = hashlib.sha256()
    for opening, field in (b"[[", "weights"), (b"], [", "backoffs"):
        total.update(opening)
        values = np.concatenate([getattr(level, field) for level in levels])
        listed = sequence[~np.isnan(values[sequence])]
        for start in range(0, len(listed), _NGRAMS_AT_ONCE):
            rows = listed[start : start + _NGRAMS_AT_ONCE]
            rounded = json.dumps([round(weight, 4) for weight in values[rows].tolist()])[1:-1].split(", ")
            ends = np.array([f"], {weight}]" for weight in rounded], object)
            text = "".join(np.column_stack([firsts[ngrams[rows, 0]], others[ngrams[rows, 1:]], ends]).ravel())
            total.update((text if start else text[2:]).encode())
    total.update(b"]]")
    return total.hexdigest()[:16]


def file_version(path: Path | Waveform) -> tuple:
    """Returns the file's size, followed by values that change when its content does."""
    if isinstance(path, Waveform):
        return path.samples.nbytes, path.checksum
    try:
        status = path.stat()
    except (OSError, ValueError):
        return ()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


@functools.lru_cache(maxsize=1 << 16)
def _file_checksum(path: Path, version: tuple) -> int:
    total = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            total = zlib.crc32(block, total)
    return total


def _checksum(audio: Path | Waveform) -> int:
    return audio.checksum if isinstance(audio, Waveform) else _file_checksum(audio, file_version(audio))


def copies_among(utterances: Sequence[Utterance], others: Sequence[Utterance]) -> list[str]:
    """The ids of the `utterances` that are one of the `others`, in the same file or in a copy of it."""

    def content(utterance: Utterance, sizes: Container[tuple]) -> tuple:
        size = file_version(utterance.audio)[:1]
        with contextlib.suppress(OSError):
            if size and size in sizes and not utterance.command:
                return size, _checksum(utterance.audio), *utterance.origin[1:]
        return utterance.origin

    # Only files of the same size are read.
    ours, theirs = (
        {file_version(utterance.audio)[:1] for utterance in each} for each in (utterances, others)
    )
    known = {content(utterance, ours) for utterance in others}
    return [utterance.id for utterance in utterances if content(utterance, theirs) in known]


def noise_identity(noise: Noise) -> tuple:
    return _checksum(noise.path), noise.name, noise.for_test, noise.seed


def speech_digests(speech: FeatureSet, name: str) -> dict[str, str]:
    """Digests of transcripts, speakers and audio. Audio files are hashed, as features vary between JAX versions."""
    local, utterances = speech.local, speech.utterances

    def identity(index: int, utterance: Utterance) -> tuple:
        if utterance.command or utterance.is_features:
            return (zlib.crc32(np.ascontiguousarray(local.frames[index]).data),)
        stretch = float(utterance.start), utterance.end, utterance.channel, utterance.speed
        return _checksum(utterance.audio), *stretch, utterance.noise and noise_identity(utterance.noise)

    audio = hosts.merged({pair[1].id: identity(*pair) for pair in enumerate(local.utterances)})
    return {
        f"the {name} transcripts": digest([(utterance.id, utterance.words) for utterance in utterances]),
        f"the {name} speakers": digest([utterance.speaker for utterance in utterances]),
        f"the {name} audio": digest([audio[utterance.id] for utterance in utterances]),
    }
