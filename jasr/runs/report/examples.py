"""A few alignments, with the spectrograms to draw them over."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jasr.alignment.aligner import Aligner
from jasr.alignment.timing import timed_tiers
from jasr.data.feature_set import FeatureSet
from jasr.data.utterance import Utterance
from jasr.features import CepstralOptions
from jasr.methods.bpc.scorer import widened
from jasr.models.model import Model
from jasr.runs.report.plots import heat_map
from jasr.scoring.timed import Span
from jasr.training.speaker_features import unadapted_features

_COUNT, _SECONDS = 3, 4.0


class Example(NamedTuple):
    system: str
    utterance: Utterance
    seconds: float
    image: bytes
    tiers: dict[str, list[Span]]


def _spectrogram(utterance: Utterance, options: CepstralOptions, frames: int) -> Float[np.ndarray, "T bins"]:
    """Log power, in windows short enough to show formants and not harmonics."""
    size, samples = options.frame_length // 3, utterance.samples(options.sample_rate)
    samples = np.diff(samples[: frames * options.frame_shift + size + 1])
    windows = np.lib.stride_tricks.sliding_window_view(samples, size)[:: max(1, options.frame_shift // 2)]
    return np.log1p(np.abs(np.fft.rfft(windows * np.hanning(size), 2 * size)) ** 2)


def example_alignments(system: str, model: Model, cepstra: FeatureSet) -> list[Example]:
    """Of different speakers, each the utterance whose length reads best. Stored features stand in for spectra."""
    if model.speaker_adaptation:
        model = dataclasses.replace(model, gmm=model.speaker_adaptation.first_pass, prediction=None)
        system = f"the first pass of {system}"
    seconds = model.front_end.frame_seconds
    cepstra = cepstra.where(lambda own: bool(own.words) and own.speed == 1)
    order = np.argsort(np.abs(cepstra.lengths * seconds - _SECONDS), kind="stable").tolist()
    by_speaker: dict[str, int] = {}
    for index in order:
        by_speaker.setdefault(cepstra.utterances[index].speaker, index)
    chosen = cepstra.take(list(by_speaker.values())[:_COUNT])
    examples = []
    for own, frames, alignment in zip(
        chosen.utterances, chosen.frames, Aligner().align(widened(model), unadapted_features(model, chosen))
    ):
        if alignment:
            frames = frames[: round(5 * _SECONDS / seconds)]
            values = (
                (frames - frames.mean(0)) / (frames.std(0) + 1e-6)
                if own.is_features
                else _spectrogram(own, model.front_end.analysis.options, len(frames))
            )
            examples.append(
                Example(system, own, len(frames) * seconds, heat_map(values), timed_tiers(model, alignment))
            )
    return examples
