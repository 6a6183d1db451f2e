"""Whether the words that a search found were said at all.

Normalised by itself, noise is as varied as speech, and the best path through it often holds words. But their states
fit it little better than silence does, and worse than one Gaussian that is fitted to the noise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jasr.data import FeatureSet
from jasr.data.batching import map_batches
from jasr.graphs.hypothesis import Hypothesis
from jasr.models import GaussianScorer, Model
from jasr.models.scoring import corpus_scorer
from jasr.tying.tree import SILENCE_PHONE

# In nats a frame, tuned on held-out speakers. Speech is above one of these, even in noise at 10 dB.
_LEAST_OVER_SILENCE, _LEAST_OVER_NOISE = 4.5, 1.5
# The sum of the two at which a word is as likely said as not, and the step that multiplies its odds by e.
_EVEN_ODDS, _STEP = 12.0, 3.0
# The frames that one Gaussian is fitted to, at most; and the stretches that are scored at once.
_STRETCH, _AT_ONCE = 1024, 32


class Evidence(NamedTuple):
    """For each word of a hypothesis, its frames, and its mean log likelihood ratios against silence and noise."""

    frames: Float[np.ndarray, " words"]
    over_silence: Float[np.ndarray, " words"]
    over_noise: Float[np.ndarray, " words"]

    @property
    def is_noise(self) -> bool:
        weak = self.frames @ (self.over_silence - _LEAST_OVER_SILENCE) < 0
        return bool(weak and self.frames @ (self.over_noise - _LEAST_OVER_NOISE) < 0)

    @property
    def chances(self) -> Float[np.ndarray, " words"]:
        """Of each word being speech."""
        return 0.5 + 0.5 * np.tanh((self.over_silence + self.over_noise - _EVEN_ODDS) / _STEP / 2)


def _noise_scores(frames: Float[np.ndarray, "T D"]) -> Float[np.ndarray, " T"]:
    """Less Akaike's penalty for the fit, doubled because neighbouring frames overlap."""
    variances = frames.var(0) + 1e-4
    squares = (frames - frames.mean(0)) ** 2 / variances
    return -0.5 * (squares + np.log(2 * np.pi * variances)).sum(1) - 4 * frames.shape[1] / len(frames)


def evidence_for(
    model: Model, cepstra: FeatureSet, paths: Sequence[Hypothesis | None]
) -> list[Evidence | None]:
    """None where there are no words, or the scores are not the likelihoods of Gaussians.

    It is weighed before any adaptation to the speaker, which would fit noise to the words too.
    """
    model = model.unadapted()
    heard = [(index, path) for index, path in enumerate(paths) if path and path.words]
    evidence: list[Evidence | None] = [None] * len(paths)
    if not heard or not isinstance(model.scorer, GaussianScorer) or model.subsampling != 1:
        return evidence
    spans, states = [], []
    for index, path in heard:
        for rows in np.array_split(np.arange(len(path.entered)), -(-len(path.entered) // _STRETCH)):
            spans.append((index, int(rows[0]), int(rows[-1]) + 1))
            states.append(path.tied_states[rows])
    stretches = model.front_end.features(cepstra).cut(spans)
    score, silence = corpus_scorer(model, stretches), np.flatnonzero(model.tree.phones == SILENCE_PHONE)

    def ratios(_: None, numbers: Sequence[int]) -> list[Float[np.ndarray, "T 2"]]:
        wanted, by_stretch = [np.union1d(states[number], silence) for number in numbers], []
        for number, columns, scores in zip(numbers, wanted, score(numbers, wanted)):
            on_path = scores[np.arange(len(scores)), np.searchsorted(columns, states[number])]
            rivals = (
                scores[:, np.searchsorted(columns, silence)].max(1),
                _noise_scores(stretches.frames[number]),
            )
            by_stretch.append(on_path[:, None] - np.stack(rivals, 1))
        return by_stretch

    by_frame = np.concatenate(map_batches(ratios, [None] * len(spans), _AT_ONCE))
    for (index, path), rows in zip(
        heard, np.split(by_frame, np.cumsum([len(path.entered) for _, path in heard]))
    ):
        words = [rows[start:end] for unit, start, end in path.spans if unit.word is not None]
        evidence[index] = Evidence(
            np.array([*map(len, words)]), *np.array([word.mean(0) for word in words]).T
        )
    return evidence
