"""Where a transcript may not match its audio: the regions between words that were surely said.

Most such anchors come from the plain alignment. Where that failed or was lost for long, short stretches of the audio
are sought in the text, and the region is divided at each that is found, as by Moreno and others (1998).
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float

from jasr.alignment.tolerant import MARGIN, MOST_CELLS, SPREAD, Region, RelativeScores, with_unknown_words
from jasr.data import FeatureSet
from jasr.decoding import Hypothesis
from jasr.decoding.viterbi import search_stacked
from jasr.graphs.network import Pronunciations
from jasr.graphs.transcripts import TranscriptCompiler
from jasr.language.written import WrittenWord, likeliest_words
from jasr.models import Model

# Doubt falls on a stretch, or on a word of several phones, whose phones' mean posterior is below these.
_STRETCH_SECONDS, _LEAST_IN_A_STRETCH = 0.5, 0.3
_LONG_WORD_PHONES, _LEAST_IN_A_WORD = 2, 0.1
# It falls too on a pause that holds so many seconds of other sound.
_MOST_SOUND_IN_A_PAUSE = 0.2
# A region takes in so many words on each side of a doubt, since a mismatch drags its neighbours along.
_NEIGHBOURS = 4

# Rows × words. A larger region is divided if it can be.
_DIVIDED_CELLS = 1 << 21
# A probe is so many seconds of audio, and is sought in so many words at a time. A region gets at most so many.
_PROBE_SECONDS, _PROBE_WORDS, _MOST_PROBES = 6.0, 800, 15
# A probe is found if it has so many words, and they fall no further behind the best states than by this margin.
_LEAST_ANCHOR_WORDS, _ANCHOR_MARGIN = 8, 0.22


def _runs(mask: Bool[np.ndarray, " N"]) -> list[list[int]]:
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()


def doubtful_regions(
    model: Model,
    utterance: int,
    transcript: Sequence[WrittenWord],
    path: Hypothesis,
    posteriors: Float[np.ndarray, " T"],
) -> list[Region]:
    """`path` has each word's likeliest reading. A word with others, and a note, is always in doubt."""
    spans = [span for span in path.spans if span[0].word is not None]
    counts = [len(word.readings[0]) if word.readings else 0 for word in transcript]
    firsts = np.cumsum([0, *counts])
    # Before each written word and after the last: where the speech so far ends, and where the next starts.
    ends = np.array([0, *(end for _, _, end in spans)])[firsts]
    starts = np.array([*(start for _, start, _ in spans), len(posteriors)])[firsts]

    size = min(max(1, round(_STRETCH_SECONDS / model.frame_seconds)), len(posteriors))
    is_poor = np.convolve(posteriors, np.ones(size) / size, "valid") < _LEAST_IN_A_STRETCH
    poor_rows = np.flatnonzero(is_poor) + size // 2
    poor_words = [
        start
        for unit, start, end in spans
        if len(unit.phones) >= _LONG_WORD_PHONES and posteriors[start:end].mean() < _LEAST_IN_A_WORD
    ]
    poor_pauses = [
        start
        for unit, start, end in path.spans
        if unit.word is None
        and (1 - posteriors[start:end]).sum() * model.frame_seconds > _MOST_SOUND_IN_A_PAUSE
    ]
    doubts = [*np.searchsorted(ends[1:], [*poor_rows, *poor_words, *poor_pauses], "right")]
    for number, word in enumerate(transcript):
        doubts += range(number, number + max(word.note_length, len(word.readings) > 1))
    if not transcript:
        return [Region(utterance, 0, len(posteriors), 0, 0)] if doubts else []
    in_doubt = np.zeros(len(transcript), bool)
    for number in set(doubts):
        in_doubt[max(0, number - _NEIGHBOURS) : number + _NEIGHBOURS + 1] = True
    return [
        Region(utterance, int(ends[first]), int(starts[stop]), first, stop) for first, stop in _runs(in_doubt)
    ]


def _probe_places() -> Iterator[float]:
    """The middle, then the quarters, then the eighths."""
    shares = (odd / 2**level for level in itertools.count(1) for odd in range(1, 2**level, 2))
    return itertools.islice(shares, _MOST_PROBES)


class Anchors:
    """Divides large regions of some speech."""

    def __init__(
        self,
        model: Model,
        pronunciations: Pronunciations,
        speech: FeatureSet,
        transcripts: Sequence[Sequence[WrittenWord]],
    ) -> None:
        self._model, self._speech, self._transcripts = model, speech, transcripts
        self._compile = TranscriptCompiler(
            model.tree, pronunciations, model.pause_probability, model.cross_word
        )

    def _sought(self, probe: Region, scores: RelativeScores) -> list[tuple[int, int]]:
        """The number and first row of each written word that starts in the probe's rows, if they fit its text."""
        model, transcript = self._model, self._transcripts[probe.utterance]
        (compiled,) = self._compile([likeliest_words(transcript[probe.first : probe.stop])])
        graph = with_unknown_words(model, compiled.weighted(model.loop_probabilities))
        anywhere = np.zeros_like(graph.initial)
        (path,) = search_stacked([graph._replace(initial=anywhere, final=anywhere)], scores, scores.lengths)
        if not path.score > -_ANCHOR_MARGIN * SPREAD * scores.is_sound[0].sum() * model.frame_seconds:
            return []
        # A word's pronunciations are neighbours among the units, in the transcript's order.
        owners = [
            (number, place)
            for number in range(probe.first, probe.stop)
            for place, spoken in enumerate(likeliest_words(transcript[number : number + 1]))
            for _ in model.lexicon.get(spoken) or [None]
        ]
        word_units = np.cumsum([unit.word is not None for unit in compiled.units]) - 1
        rows = np.flatnonzero(path.entered & (compiled.starts_unit & compiled.in_word)[path.states])
        entered = ((owners[word_units[compiled.unit_of_state[path.states[row]]]], row) for row in rows)
        return [(number, probe.start + int(row)) for (number, place), row in entered if row and not place]

    def _anchor(self, region: Region) -> tuple[int, int] | None:
        """A word's number and first row. Words that the region's text repeats serve only if no others are found."""
        words = [word.readings for word in self._transcripts[region.utterance]]
        size, repeated = round(_PROBE_SECONDS / self._model.frame_seconds), None
        for share in _probe_places():
            start = region.start + round(share * max(0, region.end - region.start - size))
            probe = region._replace(start=start, end=min(start + size, region.end))
            scores = RelativeScores(self._model, self._speech, [probe], [MARGIN])
            expected = region.first + round(share * (region.stop - region.first)) - _PROBE_WORDS // 2
            # Texts overlap by more than a probe holds, and the nearest is tried first.
            step = _PROBE_WORDS * 15 // 16
            firsts = range(expected - -(-(expected - region.first) // step) * step, region.stop, step)
            for first in sorted(firsts, key=lambda first: abs(first - expected)):
                text = probe._replace(
                    first=max(first, region.first), stop=min(first + _PROBE_WORDS, region.stop)
                )
                if len(starts := self._sought(text, scores)) < _LEAST_ANCHOR_WORDS:
                    continue
                passage, middle = words[starts[0][0] : starts[-1][0]], starts[len(starts) // 2]
                places = (at for at in range(region.first, region.stop) if words[at] == passage[0])
                if sum(words[at : at + len(passage)] == passage for at in places) == 1:
                    return middle
                repeated = repeated or middle
                break
        return repeated if region.cells > MOST_CELLS else None

    def divided(self, region: Region) -> Iterator[Region]:
        """Its parts, in order."""
        if region.cells > _DIVIDED_CELLS and (anchor := self._anchor(region)):
            number, row = anchor
            yield from self.divided(region._replace(end=row, stop=number))
            yield from self.divided(region._replace(start=row, first=number))
        else:
            yield region
