"""Finding an utterance's speech, so that normalisation and speaker transforms are estimated from nothing else."""

import dataclasses
import functools
import weakref
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jasr.data import FeatureSet
from jasr.data.array_store import ArrayStore, Slot
from jasr.data.feature_set import Activity
from jasr.data.quiet import Mask, first_to_last, window_means, window_sums, with_pauses
from jasr.frontend.noise_model import like_the_noise
from jasr.frontend.speech_cues import SENTENCE, SYLLABLE, Frames, Judge
from jasr.frontend.transforms import FeatureTransform, Listener
from jasr.gmm import Gmm
from jasr.runtime import register

# The first guess takes a frame for speech if the cepstra around it vary by this share of what the training speech's do,
# or by this share of the most that the recording's do.
_SHARE_OF_TRAINING, _SHARE_OF_RECORDING = 0.03, 0.12
# Added to the log odds of speech, since a lost word is worse than an inserted one.
_CAUTION = 0.5
# Speech is clear at this margin, or within the second value of the recording's best.
CLEAR, _NEAR_BEST = 5.0, 3.0
# Even in loud noise, speech reaches this margin somewhere in each sentence.
_LIKELY = 3.0
# A shorter recording gives too little evidence against its best stretch, which is then taken for clear speech.
_LEAST_SECONDS = 1.2
# Sound under the first margin is left out for a second look, which counts where it reaches the second.
SURELY_NOISE, _CLEAR_ALONE = -3.0, 4.0
# No speech keeps one spectrum for this many seconds, however well a phone fits it.
_LONGEST_STEADY = 0.6


def _with_ends(marked: Mask, pause: float) -> Mask:
    """Adds the pauses, and no more than one at each end, so that padding a recording changes little."""
    return with_pauses(marked, pause) & first_to_last(window_sums(marked, round(pause)) > 0)


@register("speech_detector")
class SpeechDetector(FeatureTransform):
    """Marks each utterance's speech for the transforms that follow, and leaves the features unchanged.

    Speech is what a small copy of the acoustic model fits better than silence and better than noise. The model of noise
    is a single Gaussian that is fitted to the surrounding second. Each phrase is normalised by itself, so the result
    does not depend on how loud the phrase is, on sound that is seconds away, or on other utterances.

    Attributes:
        frame_seconds: The time from one frame to the next.
        pause: The seconds of silence on each side of speech that are counted with it. With 0, every frame is counted.
        variance: The variance of the training speech's cepstra, `[D]`. If it is None, each recording's stands in.
        projection: The map from spliced cepstra of mean 0 to the features of the Gaussians.
        unit_variance: Whether the projection takes cepstra of variance 1, and not of `variance`.
        speech: A single mixture, with a Gaussian for each state of each phone. It is None until there is a model, and
            any sound that changes is then taken for speech.
        silence: A single mixture, of the Gaussians of silence.
    """

    frame_seconds: float
    pause: float
    variance: Float[np.ndarray, " D"] | None = None
    projection: Float[np.ndarray, "E spliced"] | None = None
    unit_variance: bool = True
    speech: Gmm | None = None
    silence: Gmm | None = None

    def __call__(self, features: Float[Array, "T D"], length: Any = None) -> Float[Array, "T D"]:
        return features

    @functools.cached_property
    def _known(self) -> weakref.WeakKeyDictionary[Any, dict[tuple, Activity]]:
        """The results for frames that lie in files or shards, since every stage of training asks for them again."""
        return weakref.WeakKeyDictionary()

    def apply(self, speech: FeatureSet, listener: Listener | None = None) -> FeatureSet:
        """Attaches each utterance's `Activity`, unless a trained detector has already judged it."""

        def activity_of(item: Frames | Slot, earlier: Activity) -> Activity:
            if earlier.margins is not None:
                return earlier
            if not isinstance(item, Slot):
                return self.activity(item)
            known, place = self._known.setdefault(item.store, {}), (item.offset, item.shape)
            return known.get(place) or known.setdefault(place, self.activity(item.read()))

        return dataclasses.replace(
            speech, activity=[*map(activity_of, ArrayStore(speech.frames).items, speech.activity)]
        )

    def activity(self, cepstra: Frames) -> Activity:
        """Judges the frames of one utterance's raw cepstra, `[T, D]`."""
        cepstra = cepstra - cepstra.mean(0, dtype=np.float64)
        guess, pause = self._changing(cepstra), self.pause / self.frame_seconds
        if not self.speech:
            return Activity(kept := with_pauses(guess, pause), None, kept) if pause else Activity()
        # Steady sound is left out, so that a word is judged alike however much of it lies around.
        changes = self._near(guess, _LONGEST_STEADY / 2)
        is_sound, margins = np.zeros(len(guess), bool), np.full(len(guess), SURELY_NOISE)
        variance = cepstra[guess].var(0) + 1e-6 if self.variance is None else self.variance
        is_sound[changes], margins[changes] = self._sounds(cepstra[changes], variance, guess[changes])
        if len(guess) * self.frame_seconds < _LEAST_SECONDS:
            margins[changes] += max(0, CLEAR - margins.max())
        margins = np.where(self._near(margins > _LIKELY, SENTENCE), margins, margins.clip(max=-_CAUTION))
        best = margins[is_sound].max(initial=0)
        margins = margins.clip(-99, 99).astype(np.float16)
        if not (spoken := is_sound & (margins > np.clip(best - _NEAR_BEST, 0, CLEAR))).any():
            return Activity(with_pauses(guess, pause), margins)
        is_noise = is_sound & (margins < 0)
        silent = Judge(self, cepstra, variance).surely_silent(with_pauses(spoken, pause) & ~is_noise)
        audible = spoken | (changes & ~silent)
        spoken |= is_sound & audible & ~is_noise & self._near(spoken, SENTENCE)
        return Activity(_with_ends(spoken, pause) & ~is_noise, margins, _with_ends(audible, pause))

    def _sounds(
        self, cepstra: Frames, variance: np.ndarray, guess: Mask
    ) -> tuple[Mask, Float[np.ndarray, " T"]]:
        """A long noise outweighs a lone word in every window, so such a word gets a second look without the noise."""
        is_sound, margins = Judge(self, cepstra, variance).sounds(guess)
        rest = window_means(margins, round(SYLLABLE / self.frame_seconds)) > SURELY_NOISE
        lone = rest & ~self._near(margins > CLEAR, SENTENCE)
        if (is_sound & guess & ~rest).any() and (lone & guess).any():
            is_sound_alone, again = Judge(self, cepstra[rest], variance).sounds(guess[rest])
            is_clear = lone[rest] & (again > _CLEAR_ALONE)
            rows = np.flatnonzero(rest)[is_clear]
            is_sound[rows], margins[rows] = is_sound_alone[is_clear], again[is_clear]
        is_sound, margins = is_sound & guess, margins + _CAUTION
        alike = like_the_noise(
            cepstra, guess & (margins < 0), is_sound & (margins > CLEAR), self.frame_seconds
        )
        return is_sound, np.where(alike & (margins < CLEAR), np.minimum(margins, SURELY_NOISE - 1), margins)

    def _near(self, marked: Mask, seconds: float) -> Mask:
        return window_sums(marked, round(seconds / self.frame_seconds)) > 0

    def _changing(self, cepstra: Frames) -> Mask:
        """The first guess at speech, which needs no model: the frames around which the spectrum changes."""
        smooth = window_means(cepstra, reach := round(SYLLABLE / self.frame_seconds))
        spread = window_means(smooth**2, 2 * reach) - window_means(smooth, 2 * reach) ** 2
        ratios = spread.clip(0) / (cepstra.var(0) + 1e-6 if self.variance is None else self.variance)
        # The level counts as much as all the cepstra together, as steady noise hardly moves it.
        change = (ratios[:, 0] + ratios.mean(1)) / 2
        return change >= min(_SHARE_OF_TRAINING, _SHARE_OF_RECORDING * change.max())
