"""From utterances' audio to their raw cepstra."""

import contextlib
import dataclasses
import functools
import statistics
import threading
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
import soxr
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from jasr.data import FeatureSet, Noise, Utterance
from jasr.data.array_store import ArrayStore, Slot, store_arrays
from jasr.data.batching import map_tiles, pad_rows
from jasr.data.digests import file_version
from jasr.data.noise import noise_samples
from jasr.data.quiet import Timeline, without_long_silence
from jasr.data.screening import Skipped, report_skipped
from jasr.data.silence import is_silent, with_background
from jasr.data.utterance import features_of
from jasr.errors import InputError
from jasr.features import CepstralOptions, lpcc, mfcc, plp
from jasr.files.audio.samples import Waveform, name_of, sample_rate_of
from jasr.runtime import core_count, device_count, hosts, kernel, parallel_map, progress, sharded
from jasr.sizes import power_of_two, sizes
from jasr.splice import mix_noise

Samples = Float[np.ndarray, " samples"]
Timelines = dict[str, Timeline]

KINDS = {"mfcc": mfcc, "plp": plp, "lpcc": lpcc}
# The end of the skip reason for a silent utterance, whose file is otherwise valid.
SILENT = "is digital silence. Check the recording and its channel."

_UTTERANCES_AT_ONCE, _BYTES_AT_ONCE = 32, 8 << 20
# Speech has little that matters above 8 kHz, so wider recordings are resampled.
_HIGHEST_RATE = 16_000
# An array with a sample rate is surely audio if it has fewer columns than this, or lasts a second.
_FEWEST_FEATURES = 9
# On a CPU, an FFT may wait in one of XLA's threads for help from the others. With one in each, JAX 0.11.2 hangs.
_fft_turns = threading.Semaphore(max(1, core_count() - 1))


class Analysis(NamedTuple):
    """How raw cepstra are computed from audio.

    Attributes:
        kind: `"mfcc"`, `"plp"` or `"lpcc"`.
        options: The sample rate, framing and filter bank.
        stored_width: If above 0, features of this size are read from the user's files, and only the frame shift of
            `options` matters.
        pause: The length, in seconds, to which long digital silence is cut down before and after sound. With 0,
            nothing is cut.
    """

    kind: str
    options: CepstralOptions
    stored_width: int = 0
    pause: float = 0.0

    @property
    def width(self) -> int:
        """The number of values in a frame of raw cepstra."""
        return self.stored_width or self.options.cepstra

    @property
    def frame_seconds(self) -> float:
        """The time from one frame to the next, in seconds."""
        return self.options.frame_shift / self.options.sample_rate

    @property
    def uncut(self) -> "Analysis":
        """The same analysis without the cutting of silence, so that frame numbers are proportional to time."""
        return self._replace(pause=0.0)

    def cepstra(self, signals: Sequence[Samples]) -> list[Float[np.ndarray, "T width"]]:
        """Computes the cepstra of several signals.

        Args:
            signals: Arrays of samples on the 16-bit scale, at `options.sample_rate`. Each is at least one frame long.

        Returns:
            An array `[T, width]` for each signal.
        """

        def analyse(*tiles: np.ndarray) -> np.ndarray:
            with _fft_turns:
                return np.asarray(_analyse(self, *tiles))

        window, shift = self.options.frame_length, self.options.frame_shift
        size = sizes().cepstra_tiles * device_count()
        return map_tiles(analyse, signals, size=size, window=window, shift=shift)


@functools.partial(sharded, in_axes=(0, 0), static=1)
def _analyse(analysis: Analysis, tiles: Float[Array, "G samples"], _: Array) -> Float[Array, "G T width"]:
    return jax.vmap(lambda samples: KINDS[analysis.kind](samples, analysis.options))(tiles)


def analysis_for(
    settings: ConfigDict, utterances: Sequence[Utterance], lowest_rate: bool = False
) -> Analysis:
    """Chooses the cepstral analysis for a corpus.

    Args:
        settings: The section `config.features`. If it sets no sample rate, the lowest rate among the utterances is
            used, up to 16 kHz, but neither a single file nor fewer than a tenth can lower it.
        utterances: The corpus. If it holds stored features, their most common size becomes `stored_width`.
        lowest_rate: Whether even a single file can lower the sample rate.

    Returns:
        The analysis.
    """
    rates, widths = list[int](), []
    for utterance in utterances:
        # An unreadable utterance is reported and skipped later, when its features are computed.
        with contextlib.suppress(InputError):
            if utterance.is_features:
                widths.append(features_of(utterance).shape[1])
            elif not settings.sample_rate:
                rates.append(sample_rate_of(utterance.source))
    names = [field.name for field in dataclasses.fields(CepstralOptions) if field.name in settings]
    given: dict = {name: settings[name] for name in names}
    lowest = sorted(rates)[0 if lowest_rate else max(len(rates) // 10, len(rates) > 2) :][:1]
    given["sample_rate"] = settings.sample_rate or min([_HIGHEST_RATE, *lowest])
    width = statistics.mode(widths or [0])
    try:
        return Analysis(settings.kind, CepstralOptions(**given), width, 0.0 if width else settings.pause)
    except ValueError as error:
        raise InputError(f"config.features.{error}") from error


@kernel
def _mix(speech: Array, noise: Array, snr: float, seed: int, length: int) -> Array:
    return mix_noise(speech, noise, snr, jax.random.key(seed), length)


def _with_noise(samples: Samples, key: str, noise: Noise, rate: int) -> Samples:
    source = noise_samples(noise, rate)
    # The noise is looped up to a power of two, so that different noises share compiled kernels.
    source = np.resize(source, power_of_two(len(source)))
    padded = pad_rows(samples, power_of_two(len(samples), 1 << 16))
    seed = zlib.crc32(f"{noise.seed} {noise.path.stem} {key}".encode()) >> 1
    return np.asarray(_mix(padded, source, noise.snr, seed, len(samples)))[: len(samples)]


def _light_groups(utterances: Sequence[Utterance]) -> list[list[Utterance]]:
    """Groups consecutive utterances whose samples fit in memory together, judging by file or segment size."""
    groups: list[list[Utterance]] = []
    room = 0.0
    for utterance in utterances:
        start, end = utterance.start, utterance.end
        size = sum(file_version(utterance.audio)[:1]) if end is None else 32_000 * (end - start)
        if not groups or size > room or len(groups[-1]) == _UTTERANCES_AT_ONCE:
            groups.append([])
            room = _BYTES_AT_ONCE
        groups[-1].append(utterance)
        room -= size
    return groups


def usable_samples(utterance: Utterance, options: CepstralOptions) -> Samples:
    samples, name = utterance.samples(options.sample_rate), name_of(utterance.source)
    if not options.frame_count(int(len(samples) / utterance.speed) - (utterance.speed != 1)):
        raise InputError(f"{name} is shorter than one frame. Record it again or leave it out.")
    if is_silent(samples):
        raise InputError(f"{name} {SILENT}")
    return samples


def _signal(utterance: Utterance, analysis: Analysis, timelines: Timelines) -> Samples:
    if analysis.stored_width:
        problem = f"{name_of(utterance.source)} is audio, and the model's features came from files"
        raise InputError(f"{problem}. Give features like those.")
    if (
        isinstance(audio := utterance.audio, Waveform)
        and audio.samples.shape[1] >= max(analysis.width, _FEWEST_FEATURES)
        and len(audio.samples) < audio.sample_rate
    ):
        problem = f"{audio} has {audio.samples.shape[1]} columns, which could be channels or features"
        raise InputError(f"{problem}. For features, leave out sample_rate; for audio, give one channel.")
    rate = analysis.options.sample_rate
    samples = usable_samples(utterance, analysis.options)
    if analysis.pause:
        # Silence is cut before noise is mixed in, so that a noisy copy keeps the same frames as the clean one.
        samples, timeline = without_long_silence(samples, rate, analysis.options.frame_shift, analysis.pause)
        if utterance.speed == 1:
            timelines[utterance.id] = timeline
    samples = with_background(samples, rate)
    if utterance.noise:
        samples = _with_noise(samples, utterance.id, utterance.noise, rate)
    return samples if utterance.speed == 1 else soxr.resample(samples, utterance.speed * rate, rate)


def _stored(utterance: Utterance, analysis: Analysis) -> Float[np.ndarray, "T width"]:
    frames = features_of(utterance)
    if frames.shape[1] != analysis.width:
        sizes = f"{utterance.audio} has {frames.shape[1]} features a frame, where {analysis.width} are wanted"
        remedy = "before deltas and by the model's settings, as `jasr features --model=DIR` writes them"
        audio = " If it is audio, give its sample_rate." if isinstance(utterance.audio, Waveform) else ""
        raise InputError(f"{sizes}. Give them {remedy}.{audio}")
    end = len(frames) if utterance.end is None else round(utterance.end / analysis.frame_seconds)
    if not len(segment := frames[round(utterance.start / analysis.frame_seconds) : end]):
        problem = f"{utterance.audio} has {len(frames)} frames, and none is in the segment {utterance.id}"
        raise InputError(f"{problem}. Correct its times, or the model's frame shift.")
    return segment


def compute_cepstra(
    utterances: Sequence[Utterance], analysis: Analysis, skipped: Skipped, timelines: Timelines | None = None
) -> FeatureSet:
    """Computes raw cepstra. Utterances that are unreadable, silent or shorter than a frame go to `skipped`.

    For each utterance whose silence could be cut, `timelines` receives which frames were kept.
    """
    timelines = {} if timelines is None else timelines

    def read(utterance: Utterance) -> np.ndarray | str:
        try:
            return (
                _stored(utterance, analysis)
                if utterance.is_features
                else _signal(utterance, analysis, timelines)
            )
        except InputError as error:
            return str(error)

    def compute(group: Sequence[Utterance]) -> list[np.ndarray | str]:
        outcomes = list(map(read, group))
        arrays = {index: outcome for index, outcome in enumerate(outcomes) if not isinstance(outcome, str)}
        signals = {index: array for index, array in arrays.items() if array.ndim == 1}
        cepstra = dict(zip(signals, analysis.cepstra(list(signals.values()))))
        return [cepstra.get(index, outcome) for index, outcome in enumerate(outcomes)]

    groups, readable = _light_groups(utterances), list[Utterance]()

    def sift() -> Iterator[np.ndarray]:
        for outcomes, group in zip(progress(parallel_map(compute, groups), "features", len(groups)), groups):
            for outcome, utterance in zip(outcomes, group):
                if isinstance(outcome, str):
                    skipped[utterance.id] = outcome
                else:
                    readable.append(utterance)
                    yield outcome

    frames = store_arrays(sift())
    return FeatureSet(readable, frames)


def shared_cepstra(
    utterances: Sequence[Utterance], analysis: Analysis, skipped: Skipped, compute: Callable = compute_cepstra
) -> FeatureSet:
    """Divides the speakers among the hosts to compute cepstra. For other hosts' utterances, only shapes are kept."""
    speakers = sorted({utterance.speaker for utterance in utterances})
    reasons = Skipped()
    here = {speaker for number, speaker in enumerate(speakers) if hosts.is_mine(number)}
    local = compute([utterance for utterance in utterances if utterance.speaker in here], analysis, reasons)
    reasons = hosts.merged(reasons)
    skipped.update(
        {utterance.id: reasons[utterance.id] for utterance in utterances if utterance.id in reasons}
    )
    items = {utterance.id: item for utterance, item in zip(local.utterances, ArrayStore(local.frames).items)}
    items = hosts.merged({key: Slot(item.shape) for key, item in items.items()}) | items
    readable = [utterance for utterance in utterances if utterance.id in items]
    return FeatureSet(readable, ArrayStore(items[utterance.id] for utterance in readable))


def read_cepstra(utterances: Sequence[Utterance], analysis: Analysis) -> FeatureSet:
    """Reads the utterances' audio, and computes their raw cepstra.

    Args:
        utterances: The corpus.
        analysis: How to compute the cepstra, such as `model.front_end.analysis`.

    Returns:
        The cepstra. Utterances that cannot be read are logged and left out.

    Raises:
        InputError: If no utterance can be read.
    """
    cepstra = shared_cepstra(utterances, analysis, skipped := Skipped())
    report_skipped(skipped, len(cepstra))
    return cepstra
