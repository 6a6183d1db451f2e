"""A few alignments, with the spectrograms to draw them over."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jasr.alignment import Aligner
from jasr.alignment.timing import timed_tiers
from jasr.data import FeatureSet, Utterance
from jasr.data.quiet import without_long_silence
from jasr.frontend import Analysis
from jasr.models import Model
from jasr.runs.report.spectrogram import heat_map, log_spectrogram
from jasr.scoring import Span

_COUNT, _SECONDS = 3, 4.0


class Example(NamedTuple):
    system: str
    utterance: Utterance
    seconds: float
    image: bytes
    tiers: dict[str, list[Span]]


def _spectrogram(utterance: Utterance, analysis: Analysis, frames: int) -> Float[np.ndarray, "T bins"]:
    options = analysis.options
    size, samples = options.frame_length // 3, utterance.samples(options.sample_rate)
    if analysis.pause:
        samples, _ = without_long_silence(samples, options.sample_rate, options.frame_shift, analysis.pause)
    return log_spectrogram(samples[: frames * options.frame_shift], size, max(1, options.frame_shift // 2))


def example_alignments(system: str, model: Model, cepstra: FeatureSet) -> list[Example]:
    """Aligns a few utterances of different speakers, each as near as possible to `_SECONDS` long.

    An utterance with no audio is drawn over its stored features instead of a spectrogram.
    """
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
            examples.append(Example(system, utterance, len(frames) * seconds, heat_map(values, "png"), tiers))
    return examples
