"""Finding where a transcript may not match its audio: the regions between *anchors*, which were surely said.

Most anchors come from the ordinary forced alignment. Where that alignment failed or was lost for long, short stretches
of the audio are searched for in the text, and the region is divided at each match, as in Moreno et al. (1998).
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from jasr.alignment.revision.findings import MOST_WORDS, Gap, Region, as_written, runs
from jasr.alignment.revision.relative_scores import MARGIN, SPREAD, RelativeScores, with_unknown_words
from jasr.alignment.revision.room import MOST_CELLS
from jasr.data import FeatureSet
from jasr.decoding import Hypothesis
from jasr.decoding.exact import search_stacked
from jasr.graphs.compiler.compilation import SearchGraph
from jasr.graphs.compiler.transcripts import TranscriptCompiler
from jasr.graphs.network import Pronunciations
from jasr.graphs.trees.tree import SILENCE_PHONE
from jasr.hmm import Path
from jasr.language.written import MOST_WORDS_IN_A_NOTE, SpokenForm, WrittenWord, likeliest_words
from jasr.models import Model
from jasr.ragged import Numbers

# A stretch, or a word of several phones, is in doubt if its mean phone posterior is less than this above chance.
_STRETCH_SECONDS, _LEAST_IN_A_STRETCH = 0.5, 0.275
_LONG_WORD_PHONES, _LEAST_IN_A_WORD = 2, 0.075
# A pause is in doubt if it holds more seconds of other sound than this.
_MOST_SOUND_IN_A_PAUSE = 0.2
# So is the first or last phone, which may have been stretched to a knock or a cough.
_MOST_SOUND_AT_AN_EDGE = 0.1
# A run of `_RUN` phones is in doubt if this many of them are as short as the model allows.
_RUN, _SQUEEZED_IN_A_RUN = 9, 7
# A region includes this many words on each side of a doubt, since a mismatch also displaces its neighbours.
_NEIGHBOURS = 4
# A long region is divided amid so many words in a row, if each has this mean posterior and all last so long.
_SURE_WORDS, _SURE_POSTERIOR, _SURE_SECONDS = 4, 0.6, 0.8
_LEAST_PART_WORDS = 24
_LEAST_CUT_PAUSE_SECONDS, _LEAST_SEGMENT_SECONDS = 0.2, 20.0

# A region with more rows of scores × words than this is divided at an anchor, if one is found.
_DIVIDED_CELLS = 1 << 21
# A probe is a short stretch of audio that is sought in the text. These are its length, the words that are searched
# at a time, and the most probes for one region.
_PROBE_SECONDS, _PROBE_WORDS, _MOST_PROBES = 6.0, 800, 15
# A probe matches if it covers this many spoken words, whose score is within this margin of the frames' best states.
_LEAST_ANCHOR_WORDS, _ANCHOR_MARGIN = 8, 0.22
# A match must also lose at most this share of what wrong words (the same text reversed) lose to the best states.
_SHARE_OF_CHANCE = 0.5


def _doubtful_rows(model: Model, path: Hypothesis, posteriors: Float[np.ndarray, " T"]) -> list[int]:
    size = min(max(1, round(_STRETCH_SECONDS / model.frame_seconds)), len(posteriors))
    # Among few phones, a wrong one is often right by chance.
    chance = 1 / max(2, len(model.phones) - 2)
    means = np.convolve(posteriors, np.ones(size) / size, "valid")
    rows = (np.flatnonzero(means < chance + _LEAST_IN_A_STRETCH) + size // 2).tolist()
    for unit, start, end in path.spans:
        if unit.word is None:
            is_doubtful = (1 - posteriors[start:end]).sum() * model.frame_seconds > _MOST_SOUND_IN_A_PAUSE
        else:
            is_doubtful = (
                len(unit.phones) >= _LONG_WORD_PHONES
                and posteriors[start:end].mean() < chance + _LEAST_IN_A_WORD
            )
        rows += [start] * int(is_doubtful)
    bounds, spoken = path.phone_bounds, np.flatnonzero(np.array(path.phones) != SILENCE_PHONE)
    for at in (*spoken[:1], *spoken[-1:]):
        other = (1 - posteriors[bounds[at] : bounds[at + 1]]).sum() * model.frame_seconds
        rows += [int(bounds[at])] * int(other > _MOST_SOUND_AT_AN_EDGE)
    if len(spoken) >= _RUN:
        counts = np.convolve(np.diff(bounds)[spoken] == model.tree.least_frames, np.ones(_RUN), "valid")
        rows += bounds[spoken[np.flatnonzero(counts >= _SQUEEZED_IN_A_RUN) + _RUN // 2]].tolist()
    return rows


def _between_words(transcript: Sequence[WrittenWord], path: Hypothesis) -> tuple[np.ndarray, np.ndarray]:
    """Before each written word and after the last: the row where the speech so far ends, and where the next starts."""
    spans = [span for span in path.spans if span[0].word is not None]
    firsts = np.cumsum([0, *map(len, as_written(transcript).readings)])
    ends = np.array([0, *(end for _, _, end in spans)])
    starts = np.array([*(start for _, start, _ in spans), len(path.entered)])
    return ends[firsts], starts[firsts]


def _sure_places(
    model: Model, ends: Numbers, starts: Numbers, posteriors: Float[np.ndarray, " T"]
) -> Numbers:
    """The numbers of the written words that stand in the middle of a run that fits its sound well."""
    totals, rows = np.append(0, np.cumsum(posteriors, dtype=np.float64)), (ends[1:] - starts[:-1]).clip(0)
    fits = (rows > 0) & (totals[ends[1:]] - totals[starts[:-1]] >= _SURE_POSTERIOR * rows)
    counts, lengths = (np.convolve(each, np.ones(_SURE_WORDS)) for each in (fits, rows))
    lasts = np.flatnonzero((counts == _SURE_WORDS) & (lengths * model.frame_seconds >= _SURE_SECONDS))
    return lasts + 1 - _SURE_WORDS // 2


def doubtful_regions(
    model: Model,
    utterance: int,
    transcript: Sequence[WrittenWord],
    path: Hypothesis,
    posteriors: Float[np.ndarray, " T"],
) -> list[Region]:
    """Finds the regions in doubt. `path` has only the likeliest readings, so notes and ambiguous words always count."""
    ends, starts = _between_words(transcript, path)
    doubts = np.searchsorted(ends[1:], _doubtful_rows(model, path, posteriors), "right").tolist()
    for number, word in enumerate(transcript):
        length = min(word.note_length, MOST_WORDS_IN_A_NOTE)
        doubts += range(number, number + max(length, len(word.readings) > 1))
    if not transcript:
        return [Region(utterance, 0, len(posteriors), 0, 0)] if doubts else []
    in_doubt = np.zeros(len(transcript), bool)
    for number in set(doubts):
        in_doubt[max(0, number - _NEIGHBOURS) : number + _NEIGHBOURS + 1] = True
    sure, regions = _sure_places(model, ends, starts, posteriors), []
    for first, stop in runs(in_doubt):
        start = int(ends[first])
        # A search's time grows with rows × words, and a speaker whom the model suits badly is in doubt throughout.
        for number in sure[(sure > first) & (sure <= stop - _LEAST_PART_WORDS)].tolist():
            if number >= first + _LEAST_PART_WORDS:
                row = int(ends[number] + starts[number]) // 2
                regions.append(Region(utterance, start, row, first, number))
                start, first = row, number
        regions.append(Region(utterance, start, int(starts[stop]), first, stop))
    return regions


def sure_pauses(
    model: Model, transcript: Sequence[WrittenWord], path: Hypothesis, doubtful: Sequence[Region]
) -> list[Gap]:
    """Finds pauses at which a recording can be cut without moving a word. Segments align far faster than the whole."""
    (ends, starts), cuts = _between_words(transcript, path), list[Gap]()
    is_sure = (starts - ends) * model.frame_seconds >= _LEAST_CUT_PAUSE_SECONDS
    is_sure[[0, -1]] = False
    for region in doubtful:
        is_sure[region.first : region.stop + 1] = False
    for number in np.flatnonzero(is_sure).tolist():
        row = int(ends[number] + starts[number]) // 2
        if (row - (cuts[-1].end if cuts else 0)) * model.frame_seconds >= _LEAST_SEGMENT_SECONDS:
            cuts.append(Gap(row, row, number))
    return cuts


def _probe_places(count: int) -> Iterator[float]:
    """Where to probe, as fractions of a region: the middle, then the quarters, then the eighths, and so on."""
    shares = (odd / 2**level for level in itertools.count(1) for odd in range(1, 2**level, 2))
    return itertools.islice(shares, min(count, _MOST_PROBES))


class Anchors:
    """Divides large regions at anchors, which it finds by searching for short stretches of the audio in the text."""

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

    def _best_path(self, words: SpokenForm, scores: RelativeScores) -> tuple[SearchGraph, Path]:
        """Aligns a probe, a short stretch of audio, which may start and end anywhere in the words."""
        (compiled,) = self._compile([words])
        graph = with_unknown_words(self._model, compiled.weighted(self._model.loop_probabilities))
        anywhere = np.zeros_like(graph.initial)
        (path,) = search_stacked([graph._replace(initial=anywhere, final=anywhere)], scores)
        return compiled, path

    def _sought(self, probe: Region, scores: RelativeScores) -> list[tuple[int, int]]:
        """The number and first row of each written word that starts in the probe's rows, if they fit its text."""
        model, transcript = self._model, self._transcripts[probe.utterance]
        words = likeliest_words(transcript[probe.first : probe.stop])
        compiled, path = self._best_path(words, scores)
        if not path.score > -_ANCHOR_MARGIN * SPREAD * scores.is_sound[0].sum() * model.frame_seconds:
            return []
        # The same words backwards show how well so much text fits by chance.
        if path.score < _SHARE_OF_CHANCE * self._best_path(words[::-1], scores)[1].score:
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
        """Finds an anchor, as a word's number and first row. A passage that the text repeats is only a last resort."""
        words = [word.readings for word in self._transcripts[region.utterance]]
        size, repeated = round(_PROBE_SECONDS / self._model.frame_seconds), None
        for share in _probe_places(-(-(region.end - region.start) // size)):
            start = region.start + round(share * max(0, region.end - region.start - size))
            probe = region._replace(start=start, end=min(start + size, region.end))
            scores = RelativeScores(self._model, self._speech, [probe], [MARGIN])
            expected = region.first + round(share * (region.stop - region.first)) - _PROBE_WORDS // 2
            # Windows of text overlap by more words than a probe holds. The one nearest `expected` is tried first.
            step = _PROBE_WORDS * 15 // 16
            firsts = range(expected - -(-(expected - region.first) // step) * step, region.stop, step)
            for first in sorted(firsts, key=lambda first: abs(first - expected)):
                text = probe._replace(
                    first=max(first, region.first), stop=min(first + _PROBE_WORDS, region.stop)
                )
                if len(starts := self._sought(text, scores)) < 2:
                    continue
                passage, middle = words[starts[0][0] : starts[-1][0]], starts[len(starts) // 2]
                if 1 + sum(len(readings[0]) for readings in passage if readings) < _LEAST_ANCHOR_WORDS:
                    continue
                places = (at for at in range(region.first, region.stop) if words[at] == passage[0])
                if sum(words[at : at + len(passage)] == passage for at in places) == 1:
                    return middle
                repeated = repeated or middle
                break
        return repeated if region.cells(self._transcripts) > MOST_CELLS else None

    def divided(self, region: Region) -> Iterator[Region]:
        """Divides a large region at anchors, and yields the parts in order."""
        is_large = region.cells(self._transcripts) > _DIVIDED_CELLS or region.stop - region.first > MOST_WORDS
        if is_large and (anchor := self._anchor(region)):
            number, row = anchor
            yield from self.divided(region._replace(end=row, stop=number))
            yield from self.divided(region._replace(start=row, first=number))
        else:
            yield region
