"""Real speech with a paper's kind of variation planted in it, for the positive controls.

Planted speakers get new names, since a workdir identifies speech by its audio and speakers, not by its features.
"""

import dataclasses
import zlib

import numpy as np
from jaxtyping import Float, Int

from jasr import Utterance
from jasr.alignment import Aligner
from jasr.data import FeatureSet
from jasr.frontend import Analysis, read_cepstra
from jasr.models import Model

Frames = Float[np.ndarray, "T D"]
_TELEPHONE_HERTZ, _MU = (300, 3400), 255


def _with_frames(cepstra: FeatureSet, frames: list[Frames], mark: str) -> FeatureSet:
    renamed = [
        dataclasses.replace(utterance, speaker=f"{utterance.speaker}+{mark}")
        for utterance in cepstra.utterances
    ]
    return FeatureSet(renamed, [rows.astype(np.float32) for rows in frames])


def _phone_states(model: Model, cepstra: FeatureSet) -> list[Int[np.ndarray, " T"]]:
    """Returns `phone * states_per_phone + state` for each frame. Speech that does not align counts as silence."""
    numbers = model.tree.phones * model.tree.roots.shape[1] + model.tree.phone_states
    paths = Aligner().align(model, model.front_end.features(cepstra))
    return [
        numbers[path.tied_states] if path else np.zeros(length, int)
        for path, length in zip(paths, cepstra.lengths)
    ]


def with_state_biases(
    model: Model, cepstra: FeatureSet, deviations: Float[np.ndarray, " D"], conditions: int = 0
) -> FeatureSet:
    """Jiang and Deng's variation: the model's features, with a Gaussian bias for each condition and state of a phone.

    Each speaker is a condition. If `conditions` is given, speakers are pooled into that many, and renamed after them.
    """
    if not cepstra:
        return cepstra
    speech = model.front_end.features(cepstra)
    shape = (model.tree.roots.size, len(deviations))
    names = {
        name: f"condition{at % conditions}" if conditions else name
        for at, name in enumerate(speech.by_speaker())
    }
    biases = {
        name: deviations * np.random.default_rng(zlib.crc32(name.encode())).normal(size=shape)
        for name in names.values()
    }
    utterances = [
        dataclasses.replace(utterance, speaker=names[utterance.speaker]) for utterance in speech.utterances
    ]
    rows = zip(utterances, speech.frames, _phone_states(model, cepstra), strict=True)
    planted = [frames + biases[utterance.speaker][states] for utterance, frames, states in rows]
    return _with_frames(FeatureSet(utterances, speech.frames), planted, f"biases{deviations[0]:.2g}")


def with_merged_phones(model: Model, cepstra: FeatureSet, share: float) -> FeatureSet:
    """Simulates an accent, as in Chen, Lee and Jang: similar phones are paired, and each moves towards its partner.

    Each utterance draws how far its phones move towards their partners: from not at all, to `share` of the way.
    """
    states, (phones, places) = _phone_states(model, cepstra), model.tree.roots.shape
    labels, frames = np.concatenate(states), np.concatenate(cepstra.frames)
    counts = np.bincount(labels, minlength=phones * places)
    sums = np.stack([np.bincount(labels, column, len(counts)) for column in frames.T], 1)
    means = (sums / np.maximum(counts, 1)[:, None]).reshape(phones, places, -1)
    distances = (((means[:, None] - means) / frames.std(0)) ** 2).sum((2, 3))
    free = {
        phone
        for phone, name in enumerate(model.phones)
        if counts[phone * places] and not name.startswith("<")
    }
    shifts = np.zeros_like(means)
    for one, other in zip(*np.unravel_index(np.argsort(distances, None), distances.shape)):
        if one != other and {one, other} <= free:
            free -= {one, other}
            shifts[[one, other]] = means[[other, one]] - means[[one, other]]
    by_state = shifts.reshape(len(counts), -1)
    shares = np.random.default_rng(0).uniform(0, share, len(cepstra))
    planted = [rows + moved * by_state[at] for rows, moved, at in zip(cepstra.frames, shares, states)]
    return _with_frames(cepstra, planted, f"merged{share:g}")


def with_region_biases(cepstra: FeatureSet, centres: Frames, biases: Frames) -> FeatureSet:
    """SPLICE's own model of noise: a frame moves by the bias of the nearest of the `centres`."""
    nearest = (((frames[:, None] - centres) ** 2).sum(2).argmin(1) for frames in cepstra.frames)
    return _with_frames(
        cepstra, [frames + biases[at] for frames, at in zip(cepstra.frames, nearest)], "regions"
    )


def through_affine_map(cepstra: FeatureSet, matrix: Float[np.ndarray, "D D"], bias: np.ndarray) -> FeatureSet:
    return _with_frames(cepstra, [frames @ matrix.T + bias for frames in cepstra.frames], "affine")


def through_telephone(cepstra: FeatureSet, analysis: Analysis) -> FeatureSet:
    """Recomputes the cepstra from audio that is filtered to the telephone band and quantised to 8-bit μ-law."""
    rate, (low, high) = analysis.options.sample_rate, _TELEPHONE_HERTZ

    def call(utterance: Utterance) -> Utterance:
        samples = utterance.samples(rate)
        size = 1 << len(samples).bit_length()
        hertz = np.fft.rfftfreq(size, 1 / rate).clip(1)
        gains = 1 / np.sqrt((1 + (low / hertz) ** 8) * (1 + (hertz / high) ** 16))
        narrow = np.fft.irfft(np.fft.rfft(samples, size) * gains)[: len(samples)] / 32768
        levels = np.round(127 * np.log1p(_MU * np.abs(narrow)) / np.log1p(_MU))
        decoded = np.sign(narrow) * np.expm1(levels / 127 * np.log1p(_MU)) / _MU
        return Utterance(
            utterance.id,
            decoded,
            utterance.words,
            utterance.speaker,
            sample_rate=rate,
            corpus=utterance.corpus,
        )

    return read_cepstra(list(map(call, cepstra.utterances)), analysis)
