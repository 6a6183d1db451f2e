"""From utterances' audio to their raw cepstra, by way of a cache on disk."""

import hashlib
import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import safetensors
import safetensors.numpy
import soxr
from jaxtyping import Float

from jasr.corpora.utterance import Utterance
from jasr.errors import InputError
from jasr.features import CepstralOptions, mfcc, plp
from jasr.files.atomic import write_bytes
from jasr.files.audio import read_audio
from jasr.files.cache import cache_directory
from jasr.recipes.batching import batches, map_windows, parallel_map
from jasr.recipes.console import log, progress
from jasr.recipes.kernels import kernel
from jasr.recipes.speech import Speech
from jasr.recipes.transcripts import Skipped

# Part of each cache file's name. Raise it when the features change.
_CACHE_VERSION = 1
_UTTERANCES_AT_ONCE, _FRAMES_AT_ONCE = 32, 1024

KINDS = {"mfcc": kernel(mfcc, static=(1,)), "plp": kernel(plp, static=(1,))}


class Analysis(NamedTuple):
    kind: str
    options: CepstralOptions


def cepstra_of(signals: Sequence[Float[np.ndarray, " samples"]], analysis: Analysis) -> list[np.ndarray]:
    analyse, options = KINDS[analysis.kind], analysis.options
    return map_windows(
        lambda samples: analyse(samples, options),
        signals,
        options.frame_length,
        options.frame_shift,
        _FRAMES_AT_ONCE,
    )


def compute_cepstra(utterances: Sequence[Utterance], analysis: Analysis, skipped: Skipped) -> Speech:
    """Those that cannot be read, or hold less than one frame, go to `skipped` instead."""
    options = analysis.options

    def read(utterance: Utterance) -> np.ndarray | str:
        try:
            samples = read_audio(utterance.audio, options.sample_rate, utterance.start, utterance.end)
        except InputError as error:
            return str(error)
        if utterance.speed != 1:
            samples = soxr.resample(samples, utterance.speed * options.sample_rate, options.sample_rate)
        return (
            samples if options.frame_count(len(samples)) else f"{utterance.audio} is shorter than one frame"
        )

    def compute(group: Sequence[Utterance]) -> list[np.ndarray | str]:
        outcomes = [read(utterance) for utterance in group]
        signals = [outcome for outcome in outcomes if not isinstance(outcome, str)]
        cepstra = iter(cepstra_of(signals, analysis) if signals else ())
        return [outcome if isinstance(outcome, str) else next(cepstra) for outcome in outcomes]

    groups = batches(utterances, _UTTERANCES_AT_ONCE)
    outcomes = [
        own for group in progress(parallel_map(compute, groups), "features", len(groups)) for own in group
    ]
    skipped.update({own.id: reason for own, reason in zip(utterances, outcomes) if isinstance(reason, str)})
    readable = [own for own, outcome in zip(utterances, outcomes) if not isinstance(outcome, str)]
    return Speech(readable, [outcome for outcome in outcomes if not isinstance(outcome, str)])


def _identity(utterance: Utterance) -> tuple:
    try:
        status = utterance.audio.stat()
        version: tuple = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except OSError:
        version = ()
    return utterance.id, str(utterance.audio), utterance.start, utterance.end, version


def cached_cepstra(utterances: Sequence[Utterance], analysis: Analysis, skipped: Skipped) -> Speech:
    """As `compute_cepstra`. Any change to a file, a segment or an option gives another cache entry."""
    key = repr((_CACHE_VERSION, analysis, [_identity(utterance) for utterance in utterances]))
    path = cache_directory() / "features" / f"{hashlib.sha256(key.encode()).hexdigest()}.safetensors"
    try:
        stored = safetensors.numpy.load_file(path)
        unreadable = json.loads(stored["skipped"].tobytes())
        readable = [utterance for utterance in utterances if utterance.id not in unreadable]
        speech = Speech(readable, np.split(stored["cepstra"], stored["offsets"][1:-1]))
    except (OSError, KeyError, ValueError, safetensors.SafetensorError):
        unreadable = {}
        speech = compute_cepstra(utterances, analysis, unreadable)
        if speech:
            reasons = np.frombuffer(json.dumps(unreadable).encode(), np.uint8)
            stored = {"cepstra": np.concatenate(speech.frames), "offsets": speech.offsets, "skipped": reasons}
            try:
                write_bytes(path, safetensors.numpy.save(stored))
            except InputError as error:
                log.warning(f"features are not cached: {error} JASR_CACHE moves the cache.")
    skipped.update(unreadable)
    return speech
