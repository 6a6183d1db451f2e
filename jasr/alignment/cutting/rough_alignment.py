"""A first alignment of long recordings, from a flat start.

The model is as small as can be: one Gaussian for each phone, over frames of 30 ms. At first it tells pauses from speech
by their energy, and vowels from consonants by their spelling, and the text is spread evenly over the speech. The
blurred alignment that Baum-Welch makes of this hints at each phone's sound, and a few iterations sharpen it.
"""

import collections
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jasr.alignment.cutting.broad_classes import likely_sound
from jasr.alignment.cutting.chain import Chain, Occupancy, occupancy
from jasr.language.lexicon import GARBAGE, Lexicon
from jasr.runtime import parallel_map

_FRAME_SECONDS = 0.03
# The least mean margin of a trusted alignment, in nats a frame. Read English has about 1, or up to 0.2 with wrong text.
_LEAST_MARGIN = 0.35

# In frames: the shortest quiet run that initially counts as a pause, and about how long a state should last.
_LEAST_PAUSE, _STATE_FRAMES = 5, 3
_MOST_STATES_A_PHONE, _PHONES_AN_UNKNOWN_WORD = 3, 4
_PAUSE_PROBABILITY, _PAUSE_LOOP = 0.15, 0.9
# In nats: for passing over a phone, and for each frame of speech that a pause takes. They let a path get past
# text that was not said, and speech that was not written.
_SKIP_PENALTY, _FILLER_PENALTY = 6.0, 0.1
# Untranscribed speech is scored by a filler model: a mixture of this many of the commonest classes.
_FILLER_CLASSES = 48
# In frames: the weight of the global prior in each phone's Gaussian, and the most weight of earlier recordings.
_PRIOR_FRAMES, _EARLIER_FRAMES = 20.0, 20_000.0
_VARIANCE_FLOOR = 0.02
# Training has converged once at most this share of the frames move by more than `_FEW_STATES` states.
_MOST_ITERATIONS, _MOST_MOVING, _FEW_STATES = 15, 0.02, 3
# Bands, in states. The wide one reaches about half a minute of speech to each side, and the widest two minutes.
_NARROW, _WIDE, _WIDEST = 256, 1024, 4096
# The true path may lie outside the band if `_LOST_RUNS` nearly consecutive runs of `_RUN` words are doubtful.
_LOST_RUNS, _RUN = 3, 30

# Sums of [x, x², 1] over frames x.
Moments = Float[np.ndarray, "*classes 2*D+1"]
Powers = Float[np.ndarray, "T 2*D+1"]
# Each recording's `pooled` cepstra, of which the first is like an energy; and its words, at least one.
Frames = Sequence[Float[np.ndarray, "T D"]]
Texts = Sequence[Sequence[str]]


class RoughAlignment(NamedTuple):
    """Each word's first frame and end frame, and how well the text fits each frame.

    Gaussians learn to fit any text somewhat. So `margins` compare with a control: by how many nats the text fits
    each frame better than its phones in reverse order do.
    """

    starts: Int[np.ndarray, " words"]
    ends: Int[np.ndarray, " words"]
    margins: Float[np.ndarray, " T"]

    def margin(self, words: slice = slice(None)) -> float:
        """The mean of `margins` over the frames of some words."""
        starts, ends = self.starts[words], self.ends[words]
        totals = np.append(0, np.cumsum(self.margins[starts[0] : ends[-1]], dtype=np.float64))
        return float(
            (totals[ends - starts[0]] - totals[starts - starts[0]]).sum() / max((ends - starts).sum(), 1)
        )

    def doubtful(self, stretches: Sequence[slice]) -> Bool[np.ndarray, " stretches"]:
        """Which stretches of words fit their sound much worse than the others do."""
        margins = np.array(list(map(self.margin, stretches)))
        return margins < max(0.5 * np.quantile(margins, 0.75), 0.5 * _LEAST_MARGIN)

    def is_lost(self) -> bool:
        runs = self.doubtful([slice(first, first + _RUN) for first in range(0, len(self.starts), _RUN)])
        return bool(np.convolve(runs, np.ones(_LOST_RUNS + 1)).max() >= _LOST_RUNS)


def pool_size(frame_seconds: float) -> int:
    """How many frames make one of the rough alignment's."""
    return max(1, round(_FRAME_SECONDS / frame_seconds))


def pooled(frames: Float[np.ndarray, "T D"], size: int) -> Float[np.ndarray, "rows D"]:
    whole = np.pad(frames, ((0, -len(frames) % size), (0, 0)), "edge")
    return whole.reshape(-1, size, frames.shape[1]).mean(1)


def _quiet(energies: Float[np.ndarray, " T"]) -> Bool[np.ndarray, " T"]:
    low, high = np.quantile(energies, [0.02, 0.9])
    is_low, window = energies <= low + 0.25 * (high - low), np.ones(_LEAST_PAUSE)
    quiet = (
        np.convolve(np.convolve(is_low, window)[_LEAST_PAUSE - 1 :] == _LEAST_PAUSE, window)[: len(is_low)]
        > 0
    )
    return quiet if 0 < quiet.mean() < 1 else energies < np.quantile(energies, 0.1)


def _slopes(moments: Moments) -> Moments:
    """The weights whose dot product with [x, x², 1] is the log density of the Gaussian with these moments."""
    means, squares = np.split(moments[..., :-1] / moments[..., -1:], 2, axis=-1)
    variances = np.maximum(squares - means**2, _VARIANCE_FLOOR)
    intercepts = -0.5 * (means**2 / variances + np.log(variances)).sum(-1, keepdims=True)
    return np.concatenate([means / variances, -0.5 / variances, intercepts], axis=-1)


def _chain(words: Sequence[Sequence[int]], frames_a_state: float) -> Chain:
    """Chains the states of the `words`, given as Gaussian classes, with an optional pause between any two words."""
    classes = np.array([0, *itertools.chain.from_iterable([*word, 0] for word in words)])
    is_pause = classes == 0
    loops = np.where(is_pause, _PAUSE_LOOP, 1 - 1 / max(frames_a_state, 1.5))
    entering = np.roll(np.log1p(-loops), 1) + np.log(_PAUSE_PROBABILITY) * is_pause
    passing = np.where(np.roll(is_pause, 1), np.log1p(-_PAUSE_PROBABILITY), -_SKIP_PENALTY)
    weights = np.log(loops), entering, np.roll(np.log1p(-loops), 2) + passing
    return Chain(classes, np.array(weights, np.float32))


def _filler_scores(powers: Powers, slopes: Moments, chain: Chain) -> Float[np.ndarray, " T"]:
    counts = np.bincount(chain.classes)[1:]
    commonest = np.argsort(-counts, kind="stable")[: min(_FILLER_CLASSES, np.count_nonzero(counts))]
    scores = powers @ slopes[1 + commonest].T + np.log(counts[commonest] / counts.sum(), dtype=np.float32)
    peaks = scores.max(1)
    return peaks + np.log(np.exp(scores - peaks[:, None]).sum(1)) - _FILLER_PENALTY


class _Recording:
    """A recording that is being aligned. `states` and `quiet` hold each frame's current state and chance of quiet."""

    def __init__(self, powers: Powers, quiet: Bool[np.ndarray, " T"], words: Sequence[Sequence[int]]) -> None:
        self.powers, elapsed = powers, np.cumsum(~quiet)
        self.chain = _chain(words, elapsed[-1] / sum(map(len, words)))
        self.states, self.quiet = elapsed * len(self.chain.classes) // max(elapsed[-1], 1), 1.0 * quiet
        self.counts: Occupancy | None = None
        self.scored_by: Moments = np.zeros((0, powers.shape[1]))

    def _occupancy(self, chain: Chain, moments: Moments, band: int) -> tuple[Occupancy | None, np.ndarray]:
        """Returns the occupancy, and each frame's probability of being quiet, given that it is in a pause."""
        # The speech is standardised, so these are the moments of an average frame.
        average = 1.0 * (np.arange(moments.shape[1]) >= moments.shape[1] // 2)
        slopes = _slopes(moments + _PRIOR_FRAMES * average).astype(np.float32)
        background = self.powers @ _slopes(self.quiet @ self.powers + 1e-3 * average).astype(np.float32)
        pause_scores = np.logaddexp(background, _filler_scores(self.powers, slopes, chain))
        band = next(size for size in (_NARROW, _WIDE, band) if size >= min(band, len(chain.classes)))
        counts = occupancy(chain, self.powers, slopes, pause_scores, self.states, band)
        return counts, np.exp(background - pause_scores)

    def realign(self, moments: Moments, band: int) -> int:
        """Realigns under the Gaussians of `moments`. Returns how many frames moved by more than a few states."""
        counts, is_quiet = self._occupancy(self.chain, moments, band)
        if not counts:
            return 0
        moved = int((np.abs(counts.states - self.states) > _FEW_STATES).sum())
        self.counts, self.states, self.quiet = counts, counts.states, counts.pauses * is_quiet
        self.scored_by = moments
        return moved

    def word_frames(self) -> Int[np.ndarray, "2 words"]:
        states = np.maximum.accumulate(self.states)
        pauses = np.flatnonzero(self.chain.classes == 0)
        return np.searchsorted(states, [pauses[:-1] + 1, pauses[1:]])

    def _fit(self, counts: Occupancy) -> Float[np.ndarray, " T"]:
        """Each frame's score, less the cost of the phones passed over to reach it."""
        phones = np.cumsum(self.chain.classes > 0)[np.maximum.accumulate(counts.states)]
        skipped = np.diff(phones, prepend=0) - (self.chain.classes[counts.states] > 0)
        return counts.scores - _SKIP_PENALTY * np.maximum(skipped, 0)

    def alignment(self) -> RoughAlignment | None:
        if not self.counts:
            return None
        is_pause, backwards = self.chain.classes == 0, self.chain.classes.copy()
        backwards[~is_pause] = backwards[~is_pause][::-1]
        control, _ = self._occupancy(self.chain._replace(classes=backwards), self.scored_by, _NARROW)
        # Each parameter gains about a nat on the frames that it was fitted to, which matters if classes are many.
        frames, parameters = self.scored_by[1:, -1], self.powers.shape[1] - 1
        overfitting = parameters * (frames / (frames + _PRIOR_FRAMES)).sum() / max(frames.sum(), 1)
        margins = self._fit(self.counts) - self._fit(control or self.counts) - overfitting
        starts, ends = self.word_frames()
        return RoughAlignment(starts, ends, margins)


def _moments(recordings: Sequence[_Recording], earlier: Moments) -> Moments:
    moments = earlier.copy()
    for recording in recordings:
        if recording.counts:
            np.add.at(moments, recording.chain.classes, recording.counts.sums)
    return moments


def _train(recordings: Sequence[_Recording], moments: Moments, earlier: Moments) -> Moments:
    """Baum-Welch from the Gaussians of `moments`, until it settles. The `earlier` moments join each iteration's."""
    frames = sum(len(recording.powers) for recording in recordings)
    for iteration in range(_MOST_ITERATIONS):
        realign = functools.partial(_Recording.realign, moments=moments, band=_WIDE)
        moved = sum(parallel_map(realign, recordings))
        moments = _moments(recordings, earlier)
        if iteration and moved <= _MOST_MOVING * frames:
            break
    return moments


class RoughAligner:
    """Aligns groups of recordings in turn. It trains on each, starting from what the groups before it taught."""

    def __init__(self, lexicon: Lexicon) -> None:
        self._lexicon, self._states_a_phone = lexicon, 0
        # The class of each (phone, state). Class 0 is the pause.
        self._classes: dict[tuple[str, int], int] = collections.defaultdict(itertools.count(1).__next__)
        self._earlier: Moments | None = None

    def _phones(self, word: str) -> tuple[str, ...]:
        entries = self._lexicon.get(word)
        phones = max(entries, key=lambda entry: entry.probability).phones if entries else (GARBAGE,)
        return phones * _PHONES_AN_UNKNOWN_WORD if phones == (GARBAGE,) else phones

    def _recordings(self, frames: Frames, texts: Texts) -> list[_Recording]:
        quiets = [_quiet(each[:, 0]) for each in frames]
        spoken = [list(map(self._phones, words)) for words in texts]
        if not self._states_a_phone:
            # A character may stand for a whole syllable.
            phones = sum(len(word) for words in spoken for word in words)
            states = round(sum((~quiet).sum() for quiet in quiets) / phones / _STATE_FRAMES)
            self._states_a_phone = int(np.clip(states, 1, _MOST_STATES_A_PHONE))
        recordings, parts = [], range(self._states_a_phone)
        for each, quiet, words in zip(frames, quiets, spoken):
            standard = (each - each[~quiet].mean(0)) / (each[~quiet].std(0) + 1e-3)
            powers = np.column_stack([standard, standard**2, np.ones(len(each))]).astype(np.float32)
            classes = [[self._classes[phone, part] for phone in word for part in parts] for word in words]
            recordings.append(_Recording(powers, quiet, classes))
        return recordings

    def _hints(self, width: int) -> Moments:
        """Returns moments guessed from the phones' names, weighted so heavily that the prior does not blur them."""
        means = np.zeros((1 + len(self._classes), max(width, 2)))
        means[1:, :2] = [likely_sound(phone) for phone, _ in self._classes]
        means = means[:, :width]
        return _EARLIER_FRAMES * np.column_stack([means, 1 + means**2, np.ones(len(means))])

    def _trained_on(self, frames: Frames, texts: Texts) -> tuple[list[_Recording], Moments, Moments]:
        """Trains on a group. Returns its aligned recordings, and the moments with and without this group's speech."""
        recordings, width = self._recordings(frames, texts), frames[0].shape[1]
        earlier = np.zeros((1 + len(self._classes), 2 * width + 1))
        if self._earlier is not None:
            earlier[: len(self._earlier)] = self._earlier
        start = self._hints(width) if self._earlier is None else earlier
        return recordings, _train(recordings, start, earlier), earlier

    def word_frames(self, frames: Frames, texts: Texts) -> list[Int[np.ndarray, "2 words"] | None]:
        """Each word's first frame and end, however well it fits. None where there is no path."""
        recordings, _, _ = self._trained_on(frames, texts)
        return [recording.word_frames() if recording.counts else None for recording in recordings]

    def align(self, frames: Frames, texts: Texts) -> list[RoughAlignment | None]:
        """Aligns each recording to its text, giving None where the text fits badly."""
        recordings, moments, earlier = self._trained_on(frames, texts)
        alignments = list(parallel_map(_Recording.alignment, recordings))
        if lost := [each for each, first in zip(recordings, alignments) if not first or first.is_lost()]:
            list(parallel_map(functools.partial(_Recording.realign, moments=moments, band=_WIDEST), lost))
            moments = _train(recordings, moments, earlier)
            alignments = list(parallel_map(_Recording.alignment, recordings))
        trusted = [each if each and each.margin() >= _LEAST_MARGIN else None for each in alignments]
        if any(trusted):
            moments = _moments(list(itertools.compress(recordings, trusted)), earlier)
            self._earlier = moments * _EARLIER_FRAMES / max(moments[1:, -1].sum(), _EARLIER_FRAMES)
        return trusted
