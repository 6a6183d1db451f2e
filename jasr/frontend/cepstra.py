"""From utterances' audio to their raw cepstra, by way of a cache on disk."""

import hashlib
import json
import os
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import safetensors
import safetensors.numpy
import soxr
from jaxtyping import Float

from jasr.data.array_store import ArrayStore, Slot, Store, slots, store_arrays
from jasr.data.batching import batches, map_windows, pad_rows, parallel_map, power_of_two
from jasr.data.feature_set import FeatureSet
from jasr.data.noise import Noise, noise_samples
from jasr.data.screening import Skipped, report_skipped
from jasr.data.silence import is_silent, with_background
from jasr.data.utterance import Utterance
from jasr.errors import InputError
from jasr.features import CepstralOptions, lpcc, mfcc, plp
from jasr.files.atomic import write_bytes
from jasr.files.audio import name_of
from jasr.files.cache import cache_directory
from jasr.files.matrices import read_matrix
from jasr.runtime import hosts
from jasr.runtime.console import log, progress
from jasr.runtime.kernels import kernel
from jasr.splice import mix_noise

# Part of each cache file's name. Raise it when the features change.
_CACHE_VERSION = 3
_UTTERANCES_A_FILE, _UTTERANCES_AT_ONCE, _FRAMES_AT_ONCE = 4096, 32, 1024
_BYTES_AT_ONCE = 8 << 20

KINDS = {analyse.__name__: kernel(analyse, static=(1,)) for analyse in (mfcc, plp, lpcc)}


# How the reason ends, for an utterance that is skipped though nothing is wrong with its file.
SILENT = "is digital silence. Check the recording and its channel."


class Analysis(NamedTuple):
    """With a `stored_width`, features come from the user's files, and only the options' frame shift counts."""

    kind: str
    options: CepstralOptions
    stored_width: int = 0

    @property
    def width(self) -> int:
        return self.stored_width or self.options.cepstra


def cepstra_of(signals: Sequence[Float[np.ndarray, " samples"]], analysis: Analysis) -> list[np.ndarray]:
    analyse, options = KINDS[analysis.kind], analysis.options
    return map_windows(
        lambda samples: analyse(samples, options),
        signals,
        options.frame_length,
        options.frame_shift,
        _FRAMES_AT_ONCE,
    )


@kernel
def _mix(speech: jax.Array, noise: jax.Array, snr: float, seed: int, length: int) -> jax.Array:
    return mix_noise(speech, noise, snr, jax.random.key(seed), length)


def _with_noise(
    samples: Float[np.ndarray, " samples"], key: str, noise: Noise, sample_rate: int
) -> Float[np.ndarray, " samples"]:
    source = noise_samples(noise, sample_rate)
    # Looped to a round length, so that noises share compiled kernels.
    padded, source = (
        pad_rows(samples, power_of_two(len(samples), 1 << 16)),
        np.resize(source, power_of_two(len(source))),
    )
    seed = zlib.crc32(f"{noise.seed} {noise.path.stem} {key}".encode()) >> 1
    return np.asarray(_mix(padded, source, noise.snr, seed, len(samples)))[: len(samples)]


def _light_groups(utterances: Sequence[Utterance]) -> list[list[Utterance]]:
    """Runs whose samples fit in memory together, judging by the sizes of their files or segments."""
    groups: list[list[Utterance]] = []
    room = 0.0
    for own in utterances:
        size = sum(file_version(own.audio)[:1]) if own.end is None else 32_000 * (own.end - own.start)
        if not groups or size > room or len(groups[-1]) == _UTTERANCES_AT_ONCE:
            groups.append([])
            room = _BYTES_AT_ONCE
        groups[-1].append(own)
        room -= size
    return groups


def usable_samples(utterance: Utterance, options: CepstralOptions) -> Float[np.ndarray, " samples"]:
    samples = utterance.samples(options.sample_rate)
    if not options.frame_count(int(len(samples) / utterance.speed) - (utterance.speed != 1)):
        raise InputError(
            f"{name_of(utterance.source)} is shorter than one frame. Record it again or leave it out."
        )
    if is_silent(samples):
        raise InputError(f"{name_of(utterance.source)} {SILENT}")
    return samples


def _signal(utterance: Utterance, analysis: Analysis) -> Float[np.ndarray, " samples"]:
    if analysis.stored_width:
        raise InputError(
            f"{name_of(utterance.source)} is audio, and the model's features came from files. Give features like those."
        )
    rate = analysis.options.sample_rate
    samples = with_background(usable_samples(utterance, analysis.options), rate)
    if utterance.noise:
        samples = _with_noise(samples, utterance.id, utterance.noise, rate)
    return samples if utterance.speed == 1 else soxr.resample(samples, utterance.speed * rate, rate)


def _stored(utterance: Utterance, analysis: Analysis) -> Float[np.ndarray, "T width"]:
    frames = read_matrix(utterance.audio, utterance.offset)
    if frames.shape[1] != analysis.width:
        raise InputError(
            f"{utterance.audio} has {frames.shape[1]} features a frame, where {analysis.width} are wanted. "
            "Give them before deltas and by the model's settings, as `jasr features --model=DIR` writes them."
        )
    return frames


def compute_cepstra(utterances: Sequence[Utterance], analysis: Analysis, skipped: Skipped) -> FeatureSet:
    """Those that cannot be read, are silent, or hold less than one frame, go to `skipped` instead."""

    def read(utterance: Utterance) -> np.ndarray | str:
        try:
            return (_stored if utterance.is_features else _signal)(utterance, analysis)
        except InputError as error:
            return str(error)

    def compute(group: Sequence[Utterance]) -> list[np.ndarray | str]:
        outcomes = [read(utterance) for utterance in group]
        signals = {
            index: own for index, own in enumerate(outcomes) if not isinstance(own, str) and own.ndim == 1
        }
        cepstra = dict(zip(signals, cepstra_of(list(signals.values()), analysis) if signals else ()))
        return [cepstra.get(index, own) for index, own in enumerate(outcomes)]

    groups = _light_groups(utterances)
    outcomes = (
        own for group in progress(parallel_map(compute, groups), "features", len(groups)) for own in group
    )
    readable: list[Utterance] = []

    def sift() -> Iterator[np.ndarray]:
        for outcome, utterance in zip(outcomes, utterances):
            if isinstance(outcome, str):
                skipped[utterance.id] = outcome
            else:
                readable.append(utterance)
                yield outcome

    return FeatureSet(readable, store_arrays(sift()))


def _shared_out(
    read: Callable[[Sequence[Utterance], Analysis, Skipped], FeatureSet],
    utterances: Sequence[Utterance],
    analysis: Analysis,
    skipped: Skipped,
) -> FeatureSet:
    """Each host reads some speakers, and learns of the others only how long their utterances are."""
    numbers = {speaker: number for number, speaker in enumerate(sorted({own.speaker for own in utterances}))}
    reasons = Skipped()
    mine = read([own for own in utterances if hosts.is_mine(numbers[own.speaker])], analysis, reasons)
    reasons = hosts.merged(reasons)
    skipped.update({own.id: reasons[own.id] for own in utterances if own.id in reasons})
    here = {own.id: item for own, item in zip(mine.utterances, ArrayStore(mine.frames).items)}
    items = hosts.merged({key: Slot(item.shape) for key, item in here.items()}) | here
    readable = [own for own in utterances if own.id in items]
    return FeatureSet(readable, ArrayStore(items[own.id] for own in readable))


def shared_cepstra(utterances: Sequence[Utterance], analysis: Analysis, skipped: Skipped) -> FeatureSet:
    """As `compute_cepstra`, with each host reading its own share."""
    return _shared_out(compute_cepstra, utterances, analysis, skipped)


def read_cepstra(utterances: Sequence[Utterance], analysis: Analysis, source: object) -> FeatureSet:
    """Warns of those that are skipped, and fails if none is left."""
    cepstra = shared_cepstra(utterances, analysis, skipped := Skipped())
    report_skipped(skipped, len(cepstra), source)
    return cepstra


def file_version(path: Path) -> tuple:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return ()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _identity(utterance: Utterance) -> tuple:
    noise = utterance.noise and (utterance.noise, file_version(utterance.noise.path))
    # Any word of a command may name a file that it reads.
    named = [Path(os.path.abspath(word.strip("\"'"))) for word in utterance.command.split()]
    files = [(str(path), file_version(path)) for path in (utterance.audio, *named)]
    return utterance.id, files, utterance.start, utterance.end, utterance.channel, utterance.offset, noise


def _open_cached(path: Path) -> tuple[ArrayStore, Skipped]:
    with safetensors.safe_open(path, "numpy") as stored:
        lengths, unreadable = (
            np.diff(stored.get_tensor("offsets")),
            json.loads(stored.get_tensor("skipped").tobytes()),
        )
    store = Store(path.open("rb"))
    header = store.file.read(int.from_bytes(store.file.read(8), "little"))
    entry = json.loads(header)["cepstra"]
    shapes = ((length, entry["shape"][1]) for length in lengths.tolist())
    return ArrayStore(slots(store, 8 + len(header) + entry["data_offsets"][0], shapes)), unreadable


def _cached_file(utterances: Sequence[Utterance], analysis: Analysis, skipped: Skipped) -> FeatureSet:
    key = repr((_CACHE_VERSION, analysis, [_identity(utterance) for utterance in utterances]))
    path = cache_directory() / "features" / f"{hashlib.sha256(key.encode()).hexdigest()}.safetensors"
    try:
        frames, unreadable = _open_cached(path)
    except (OSError, KeyError, ValueError, safetensors.SafetensorError):
        speech = compute_cepstra(utterances, analysis, unreadable := {})
        frames = ArrayStore(speech.frames)
        # A command may work next time, with no file changed.
        if speech and not any(own.command and own.id in unreadable for own in utterances):
            reasons = np.frombuffer(json.dumps(unreadable).encode(), np.uint8)
            stored = {"cepstra": np.concatenate(frames), "offsets": speech.offsets, "skipped": reasons}
            try:
                write_bytes(path, safetensors.numpy.save(stored))
                frames, _ = _open_cached(path)
            except InputError as error:
                log.warning(f"features are not cached: {error} JASR_CACHE moves the cache.")
    skipped.update(unreadable)
    return FeatureSet([utterance for utterance in utterances if utterance.id not in unreadable], frames)


def _cached_files(utterances: Sequence[Utterance], analysis: Analysis, skipped: Skipped) -> FeatureSet:
    return sum(
        (_cached_file(group, analysis, skipped) for group in batches(utterances, _UTTERANCES_A_FILE)),
        FeatureSet([], []),
    )


def cached_cepstra(utterances: Sequence[Utterance], analysis: Analysis, skipped: Skipped) -> FeatureSet:
    """As `compute_cepstra`, but left on disk. Any change to a file, a segment or an option gives another entry."""
    return _shared_out(_cached_files, utterances, analysis, skipped)
