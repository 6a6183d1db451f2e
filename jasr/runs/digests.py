"""Short names for what an output was made from. Workdirs store them, so they must hold across releases and machines."""

import functools
import hashlib
import json
import zlib
from pathlib import Path

import numpy as np

from jasr.data.feature_set import FeatureSet
from jasr.data.noise import Noise
from jasr.frontend.cepstra import file_version
from jasr.language.ngram import NgramModel
from jasr.runtime import hosts


def digest(value: object) -> str:
    """Of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def language_digest(lm: NgramModel) -> str:
    """Rounded, since logarithms differ in their last bits between machines."""
    return digest(
        [
            sorted((ngram, round(own, 4)) for ngram, own in table.items())
            for table in (lm.probabilities, lm.backoffs)
        ]
    )


@functools.lru_cache(maxsize=1 << 16)
def _checksum(path: Path, version: tuple) -> int:
    total = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            total = zlib.crc32(block, total)
    return total


def noise_identity(noise: Noise) -> tuple:
    return _checksum(noise.path, file_version(noise.path)), noise.name, noise.for_test, noise.seed


def speech_digests(speech: FeatureSet, name: str) -> dict[str, str]:
    """Audio counts by its file's bytes, since its features differ in rounding from one JAX to the next."""
    mine = speech.own

    def identity(index: int) -> tuple:
        own = mine.utterances[index]
        if own.command or own.is_features:
            return (zlib.crc32(np.ascontiguousarray(mine.frames[index]).data),)
        content = _checksum(own.audio, file_version(own.audio))
        return (
            content,
            float(own.start),
            own.end,
            own.channel,
            own.speed,
            own.noise and noise_identity(own.noise),
        )

    audio = hosts.merged({own.id: identity(index) for index, own in enumerate(mine.utterances)})
    return {
        f"the {name} transcripts": digest([(own.id, own.words) for own in speech.utterances]),
        f"the {name} speakers": digest([own.speaker for own in speech.utterances]),
        f"the {name} audio": digest([audio[own.id] for own in speech.utterances]),
    }
