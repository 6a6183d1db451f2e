"""A model of one recording's own noise, which tells where a long noise ends beside the speech.

The detector's cues are means over seconds, so the last of a piece of music borrows the margin of the words after it.
But it still sounds like the rest of the music.
"""

import numpy as np
from jaxtyping import Float

from jasr.data.quiet import Mask, window_means
from jasr.frontend.speech_cues import Frames

# In seconds: the least noise and the least speech that are modelled, and how far a ratio is averaged to each side.
_LEAST_NOISE, _LEAST_SPEECH, _REACH = 1.5, 0.3, 0.2
# In nats a frame: the log likelihood ratio that marks noise, and the most that one frame may add. On training speakers,
# a lower bound took weak words for noise.
_ALIKE, _MOST_RATIO = 5.0, 10.0
# The weight of the whole recording's variance in each Gaussian, in frames.
_PRIOR_FRAMES = 30


def _log_densities(features: Frames, fitted: Mask) -> Float[np.ndarray, " T"]:
    """Every frame's log density, up to a constant, under a full-covariance Gaussian of the `fitted` frames."""
    centred = features - features[fitted].mean(0)
    scatter = centred[fitted].T @ centred[fitted] + _PRIOR_FRAMES * np.diag(features.var(0) + 1e-6)
    whitening = np.linalg.inv(np.linalg.cholesky(scatter / (fitted.sum() + _PRIOR_FRAMES)))
    return np.log(whitening.diagonal()).sum() - np.square(centred @ whitening.T).sum(1) / 2


def like_the_noise(cepstra: Frames, noise: Mask, speech: Mask, frame_seconds: float) -> Mask:
    """Marks the frames that sound far more like the frames of `noise` than like those of clear `speech`."""
    if noise.sum() * frame_seconds < _LEAST_NOISE or speech.sum() * frame_seconds < _LEAST_SPEECH:
        return np.zeros(len(cepstra), bool)
    features = np.hstack([cepstra, np.gradient(window_means(cepstra, 1), axis=0)])
    ratios = _log_densities(features, noise) - _log_densities(features, speech)
    return window_means(ratios.clip(-_MOST_RATIO, _MOST_RATIO), round(_REACH / frame_seconds)) > _ALIKE
