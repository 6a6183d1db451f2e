"""Telling speech from silence and noise, by the likelihoods of a few Gaussians. `docs/training.md` gives the method."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jasr.data.quiet import Mask, window_means, window_sums
from jasr.gmm import Gmm

if TYPE_CHECKING:
    from jasr.frontend.detector import SpeechDetector

Frames = Float[np.ndarray, "T D"]
Scores = Float[np.ndarray, " N"]

# In seconds: the step between the frames that are scored, and how far each kind of window reaches to either side.
_STEP, SYLLABLE, _WORD, _PHRASE, SENTENCE, _PASSAGE = 0.03, 0.12, 0.4, 1.0, 1.5, 3.0
# The share of the training speech's variance that lies within a phrase, and its weight beside a recording's variance.
_WITHIN_PHRASE, _PRIOR_WEIGHT = 0.8, 0.15
# The least variance of the model of noise, as a share of a phone's.
_NOISE_FLOOR = 0.2
# The weight of a frame that is left out. It is not 0, so that every window has a mean.
_LEFT_OUT = 1e-3
# Log likelihood ratios are in nats per frame of this many features, and so are the next two bounds.
_FEATURES = 40
# A syllable whose fit falls this far behind its sentence's is left out when the sentence is normalised again.
_OUTLIER = 2.5
# Silence is sure where it beats every phone by this much throughout a syllable.
_SURELY_SILENCE = 2.0
# A passage that the model fits this much better than noise is speech, even if the regressions never met its like.
_SURE_FIT = 4.0

# Four logistic regressions, each against its own kinds of noise. Each has a weight for a cue's mean over a word, a
# sentence and a passage. `python -m tests.untidy.fit` prints them.
# fmt: off
BIASES = [1.51, 12.87, 13.78, -5.38]
WEIGHTS = {
    "first_fit": [[0.3, 0.22, 0.18], [0.18, 0.03, -0.24], [-0.01, -0.08, -0.12], [0.14, 0.11, -0.21]],
    "fit": [[0.02, 0.07, 0.1], [0.52, 0.2, -0.11], [0.13, 0.02, 0.27], [0.23, 0.28, -0.16]],
    "asymmetry": [[0.24, 0.23, 0.36], [-0.09, -0.05, -0.33], [0.34, 0.46, 0.4], [0.34, -0.01, -0.27]],
    "odds": [[0.11, 0.42, 0.74], [0.52, 0.36, 0.45], [0.04, -0.07, 0.65], [0.29, 0.31, 0.04]],
    "jump": [[3.57, 0.43, -0.54], [1.14, 0.39, 1.01], [0.59, -0.29, 1.46], [4.12, -0.15, -3.03]],
    "rise": [[0.88, -1.19, -1.24], [-5.2, -5.19, -5.12], [-6.88, -2.37, -5.41], [-7.02, -7.92, 9.33]],
    "falls": [[-1.67, 3.1, 5.52], [-1.64, 7.14, -4.77], [-0.12, -0.13, 5.46], [-10.13, -0.55, 5.85]],
    "length": [[4.16, 0.8, -0.04], [4.25, -1.42, -0.31], [-4.86, -1.04, 0.92], [7.12, 3.35, 1.31]],
    "log_length": [[1.37, 0.18, -4.34], [-0.75, -2.83, -1.7], [1.95, 1.71, -5.68], [-4.02, -1.88, -1.2]],
    "spread": [[-1.38, -1.07, -2.55], [1.34, 1.07, -0.92], [1.63, 2.82, -0.03], [0.54, -0.23, -1.74]],
}
# fmt: on


def _best_scores(gaussians: Gmm, features: Frames) -> Scores:
    """Each frame's log(weight × density) under the best Gaussian of one mixture, without the term in 2π."""
    weights, means, variances = (field[0] for field in gaussians)
    constants = 2 * np.log(weights) - (means**2 / variances + np.log(variances)).sum(1)
    slopes = np.hstack([2 * means / variances, -1 / variances])
    return (np.hstack([features, features**2]) @ slopes.T + constants).max(1) / 2


class _Scored(NamedTuple):
    """Log likelihoods of the steps under the best state, and the log odds of the best phone against silence."""

    features: Frames
    best: Scores
    odds: Scores


class Judge:
    """Scores one utterance's cepstra, one frame in each `step`, under several normalisations."""

    def __init__(
        self, detector: "SpeechDetector", cepstra: Frames, variance: Float[np.ndarray, " D"]
    ) -> None:
        projection, speech, silence = detector.projection, detector.speech, detector.silence
        assert projection is not None and speech and silence
        if not detector.unit_variance:
            projection = projection * np.resize(np.sqrt(variance, dtype=np.float32), projection.shape[1])
        self._projection, self._variance, self._speech, self._silence = projection, variance, speech, silence
        self._cepstra, self.step = cepstra, max(1, round(_STEP / detector.frame_seconds))
        self._seconds, self._unit = self.step * detector.frame_seconds, _FEATURES / len(projection)
        context, rows = projection.shape[1] // cepstra.shape[1] // 2, np.arange(len(cepstra))
        self._spliced = (rows[:: self.step, None] + np.arange(-context, context + 1)).clip(0, rows[-1])

    def _by_frame(self, values: np.ndarray) -> np.ndarray:
        return values.repeat(self.step, 0)[: len(self._cepstra)]

    def _around(self, values: np.ndarray, seconds: float, weights: Scores | None = None) -> np.ndarray:
        return window_means(values, round(seconds / self._seconds), weights)

    def _scored(self, normalized: Frames) -> _Scored:
        spliced = normalized.astype(np.float32)[self._spliced].reshape(len(self._spliced), -1)
        features = spliced @ self._projection.T
        speech, silence = (
            self._unit * _best_scores(each, features) for each in (self._speech, self._silence)
        )
        return _Scored(features, np.maximum(speech, silence), speech - silence)

    def _fit(self, scored: _Scored) -> Scores:
        """The log likelihood ratio of the model against noise: one Gaussian, fitted to the surrounding second."""
        features, floor = scored.features, _NOISE_FLOOR * self._speech.variances[0].mean(0)
        means, squares = np.hsplit(self._around(np.hstack([features, features**2]), _PHRASE / 2), 2)
        variances = np.maximum(squares - means**2, floor)
        return scored.best + self._unit / 2 * ((features - means) ** 2 / variances + np.log(variances)).sum(1)

    def _centred(self, weights: Scores) -> Frames:
        return self._cepstra - self._by_frame(self._around(self._cepstra[:: self.step], _PHRASE, weights))

    def _scaled(self, deviations: Frames, variance: np.ndarray) -> Frames:
        return deviations / np.sqrt((1 - _PRIOR_WEIGHT) * variance + _PRIOR_WEIGHT * self._variance)

    def cues(self, guess: Mask) -> tuple[Bool[np.ndarray, " N"], Float[np.ndarray, "N cues windows"]]:
        """Which steps are not silence, and the cues in the order of `WEIGHTS`. `guess` marks likely speech."""
        # The first look takes the variance of training, which a loud noise cannot inflate.
        weights = (self._around(guess[:: self.step], SYLLABLE) > 0) + _LEFT_OUT
        first = self._scored(self._centred(weights) / np.sqrt(_WITHIN_PHRASE * self._variance))
        sound = weights * ((first.odds > 0) + _LEFT_OUT)
        of_syllable = self._around(first_fit := self._fit(first), SYLLABLE, sound)
        weights[of_syllable < self._around(of_syllable, SENTENCE, sound) - _OUTLIER] = _LEFT_OUT
        # The second takes the sentence's own, which steady noise under the speech has shrunk.
        deviations = self._centred(weights)
        own = self._by_frame(self._around(deviations[:: self.step] ** 2, SENTENCE, weights))
        second = self._scored(normalized := self._scaled(deviations, own))
        is_sound = self._around(second.odds, _STEP) > 0
        # Speech fits far better than it does with its spectrum upside down, and noise does not.
        normalized[:, 1:] *= -1
        ratios = np.clip([first_fit, self._fit(second), second.best - self._scored(normalized).best], -25, 25)
        # A knock starts at once and dies away, with little change of spectrum.
        smooth = window_means(self._cepstra / np.sqrt(self._variance), 1)[:: self.step]
        changes, shape = np.diff(smooth, axis=0, prepend=smooth[:1]), smooth[:, 1:5]
        jump, level = np.log(0.01 + (changes[:, 1:] ** 2).mean(1)), changes[:, 0]
        by_step = [*ratios, second.odds.clip(-10, 10), jump, level.clip(0) ** 2, level < 0]
        columns = np.column_stack([*by_step, (shape**2).mean(1), shape])

        def over(seconds: float) -> np.ndarray:
            means = self._around(columns, seconds, is_sound + _LEFT_OUT)
            means, squares, centre = np.hsplit(means, [len(by_step), len(by_step) + 1])
            length = window_sums(is_sound, round(seconds / self._seconds)) * self._seconds
            spread = (squares[:, 0] - (centre**2).mean(1)).clip(0)
            return np.column_stack([means, length, np.log(_STEP + length), np.log(0.01 + spread)])

        return is_sound, np.stack([*map(over, (_WORD, SENTENCE, _PASSAGE))], 2)

    def sounds(self, guess: Mask) -> tuple[Mask, Float[np.ndarray, " T"]]:
        """Which frames are not silence, and the log odds that each is speech and no kind of noise."""
        is_sound, cues = self.cues(guess)
        against = np.einsum("ncw,ckw->nk", cues, np.array([*WEIGHTS.values()])) + BIASES
        fit = cues[:, list(WEIGHTS).index("fit"), 1:].min(1) - _SURE_FIT
        margins = np.maximum(-np.logaddexp.reduce(-against, 1), np.where(fit > 0, 2 * fit, -np.inf))
        return self._by_frame(is_sound), self._by_frame(margins)

    def surely_silent(self, counted: Mask) -> Mask:
        """Where silence wins by a wide margin, under the normalisation that the recogniser will use."""
        speech = self._cepstra[counted]
        odds = self._scored(self._scaled(self._cepstra - speech.mean(0), speech.var(0))).odds
        return self._by_frame(self._around(odds, SYLLABLE) < -_SURELY_SILENCE)
