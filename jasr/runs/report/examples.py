"""A few alignments, with the spectrograms to draw them over."""

import io
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jasr.alignment import Aligner
from jasr.alignment.timing import timed_tiers
from jasr.data import FeatureSet, Utterance
from jasr.data.quiet import without_long_quiet
from jasr.frontend import Analysis
from jasr.models import Model
from jasr.scoring import Span

_COUNT, _SECONDS = 3, 4.0


class Example(NamedTuple):
    system: str
    utterance: Utterance
    seconds: float
    image: bytes
    tiers: dict[str, list[Span]]


def _spectrogram(utterance: Utterance, analysis: Analysis, frames: int) -> Float[np.ndarray, "T bins"]:
    """Log power, in windows short enough to show formants and not harmonics."""
    options = analysis.options
    size, samples = options.frame_length // 3, utterance.samples(options.sample_rate)
    if analysis.pause:
        samples, _ = without_long_quiet(samples, options.sample_rate, options.frame_shift, analysis.pause)
    samples = np.diff(samples[: frames * options.frame_shift + size + 1])
    windows = np.lib.stride_tricks.sliding_window_view(samples, size)[:: max(1, options.frame_shift // 2)]
    return np.log1p(np.abs(np.fft.rfft(windows * np.hanning(size), 2 * size)) ** 2)


def _heat_map(values: Float[np.ndarray, "T bins"]) -> bytes:
    """A PNG. Time runs to the right, and the first bin is at the bottom."""
    import matplotlib.image  # Slow to load, and most commands draw nothing.

    low, high = np.quantile(values, [0.2, 0.999])
    matplotlib.image.imsave(image := io.BytesIO(), values.T, low, high, "gray_r", "png", "lower")
    return image.getvalue()


def example_alignments(system: str, model: Model, cepstra: FeatureSet) -> list[Example]:
    """Of different speakers, each the utterance whose length reads best. Stored features stand in for spectra."""
    if model.unadapted().scorer is not model.scorer:
        model, system = model.unadapted(), f"the first pass of {system}"
    seconds, analysis = model.frame_seconds / model.subsampling, model.front_end.analysis
    cepstra = cepstra.where(lambda utterance: bool(utterance.words) and utterance.speed == 1)
    by_speaker: dict[str, int] = {}
    for index in np.argsort(np.abs(cepstra.lengths * seconds - _SECONDS), kind="stable").tolist():
        by_speaker.setdefault(cepstra.utterances[index].speaker, index)
    chosen, examples = cepstra.take(list(by_speaker.values())[:_COUNT]), []
    paths = Aligner().align(model.plain(), model.front_end.features(chosen.resident(cepstra)))
    for utterance, whole, path in zip(chosen.utterances, chosen.frames, paths):
        if path:
            frames = whole[: round(5 * _SECONDS / seconds)]
            standard = (frames - frames.mean(0)) / (frames.std(0) + 1e-6)
            values = standard if utterance.is_features else _spectrogram(utterance, analysis, len(frames))
            tiers = timed_tiers(model, path)
            examples.append(Example(system, utterance, len(frames) * seconds, _heat_map(values), tiers))
    return examples
