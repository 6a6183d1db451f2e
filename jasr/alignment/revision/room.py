"""Deciding which words were not said: only those for which the audio has no room.

The tolerant search skips a word whenever that scores better, and so it also skips words that were said but fit the
model badly. Each place where it skips is therefore searched again, with only the freedom that the time there calls for.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Int

from jasr.alignment.revision.findings import (
    Finding,
    Freedom,
    Gap,
    Region,
    Spoken,
    Transcripts,
    as_written,
    runs,
)
from jasr.alignment.revision.relative_scores import MARGIN, WIDEST_MARGIN
from jasr.alignment.revision.tolerant import search_regions
from jasr.data import FeatureSet
from jasr.graphs.network import Pronunciations, spoken_forms
from jasr.language.written import MOST_WORDS_IN_A_NOTE, WrittenWord, in_unsaid_notes, likeliest_words
from jasr.models import Model

# The largest region that is searched.
MOST_CELLS = 1 << 24
# The seconds that a phone lasts in fast speech, in slow speech, and at the very most.
_FAST, _SLOW, _SLOWEST = 0.05, 0.15, 0.4
# The seconds that the neighbours of skipped words can always give up.
_SLACK = 0.2
# A place includes this many said words on each side, since its words may displace them.
_NEIGHBOURS = 2


def _skipped(words: Sequence[WrittenWord], hypothesis: Spoken) -> Bool[np.ndarray, " N"]:
    """Marks the words that were passed over, except for short notes."""
    notes = in_unsaid_notes(words, hypothesis.readings, MOST_WORDS_IN_A_NOTE)
    return np.array([not (reading or at in notes) for at, reading in enumerate(hypothesis.readings)], bool)


def _is_noted(region: Region, hypothesis: Spoken, skipped: Bool[np.ndarray, " N"], gap: Gap) -> bool:
    """Whether the text has notes where the gap is, and nothing else."""
    passed = range(gap.before - region.first - 1, -1, -1)
    passed_over = skipped[list(itertools.takewhile(lambda at: not hypothesis.readings[at], passed))]
    return bool(len(passed_over) and not passed_over.any())


def _places(
    region: Region, owners: Int[np.ndarray, " T"], skipped: Bool[np.ndarray, " N"], gaps: Sequence[Gap]
) -> Iterator[Region]:
    """Yields the places with `skipped` words. Skips and gaps that lie close together make one place."""
    # The said words, between marks for the region's two ends.
    said = np.array([-1, *np.unique(owners[owners >= 0]), len(skipped)])
    is_near = np.zeros(len(said), bool)
    for rank in np.unique(np.searchsorted(said, np.flatnonzero(skipped))):
        is_near[max(0, rank - _NEIGHBOURS) : rank + _NEIGHBOURS] = True
    for rank in np.searchsorted(said, [gap.before - region.first for gap in gaps]):
        is_near[rank - 1 : rank + 1] = True
    for low, high in runs(is_near):
        first, stop = max(int(said[low]), 0), min(int(said[high - 1]) + 1, len(skipped))
        if skipped[first:stop].any():
            start = region.start + (int(np.argmax(owners == first)) if low else 0)
            end = region.end - (int(np.argmax(owners[::-1] == stop - 1)) if high < len(said) else 0)
            yield Region(region.utterance, start, end, region.first + first, region.first + stop)


def _with_pauses(region: Region, finding: Finding, place: Region) -> Region:
    """Widens a place over the pauses on both sides."""
    in_gaps = (np.arange(gap.start, gap.end) for gap in finding.hypothesis.gaps)
    spoken = np.concatenate([region.start + np.flatnonzero(finding.owners >= 0), *in_gaps])
    start = spoken.max(initial=region.start - 1, where=spoken < place.start) + 1
    return place._replace(
        start=int(start), end=int(spoken.min(initial=region.end, where=spoken >= place.end))
    )


def _amended(hypothesis: Spoken, region: Region, place: Region, found: Spoken) -> Spoken:
    """Replaces the `hypothesis` in one `place` of a region with what was `found` there."""

    def replaced(old: Sequence[Gap], new: Sequence[Gap]) -> tuple[Gap, ...]:
        return tuple(sorted([*(gap for gap in old if not place.start <= gap.start < place.end), *new]))

    readings = list(hypothesis.readings)
    span = slice(place.first - region.first, place.stop - region.first)
    pairs = enumerate(zip(readings[span], found.readings), place.first)
    forced = hypothesis.forced | found.forced | {number for number, (old, new) in pairs if new and not old}
    readings[span] = found.readings
    gaps = replaced(hypothesis.gaps, found.gaps)
    noises = replaced(hypothesis.noises, found.noises)
    return Spoken(tuple(readings), gaps, noises, forced)


@dataclasses.dataclass(frozen=True)
class RegionSearch:
    """Finds what was said in regions of the `speech`. `margins` are by utterance."""

    model: Model
    pronunciations: Pronunciations
    speech: FeatureSet
    transcripts: Transcripts
    margins: Mapping[int, float]

    def _phones(self, region: Region) -> Int[np.ndarray, " N"]:
        """The fewest phones in the likeliest reading of each word."""

        def fewest(word: str) -> int:
            return min(len(unit.phones) for unit in spoken_forms(word, self.pronunciations))

        words = region.words(self.transcripts)
        return np.array([sum(map(fewest, likeliest_words([word]))) for word in words], int)

    def _doubted(self, region: Region, finding: Finding) -> Iterator[tuple[Region, Freedom]]:
        """Yields each place whose skipped words may have been said, with the freedom that its search should have."""
        hypothesis, seconds = finding.hypothesis, self.model.frame_seconds
        skipped = _skipped(region.words(self.transcripts), hypothesis)
        gaps = [gap for gap in hypothesis.gaps if not _is_noted(region, hypothesis, skipped, gap)]
        for place in _places(region, finding.owners, skipped, gaps):
            # A model that suits the speaker badly may take speech for a pause, and crowd the words beside it.
            if self.margins[region.utterance] == WIDEST_MARGIN:
                place = _with_pauses(region, finding, place)
            owners = finding.owners[place.start - region.start : place.end - region.start]
            phones = self._phones(place)
            wanted = phones[skipped[place.first - region.first : place.stop - region.first]].sum()
            sound, in_gaps = (
                sum(end - start for start, end, _ in each if place.start <= start < place.end) * seconds
                for each in (gaps, hypothesis.gaps)
            )
            # A neighbour that lasts very long may have been stretched over the skipped words.
            taken = min(np.sum(owners >= 0) * seconds, (phones.sum() - wanted) * _SLOW) + in_gaps - sound
            if wanted * _FAST <= len(owners) * seconds - taken + _SLACK:
                yield place, Freedom(skips=False, gaps=bool(sound > wanted * _SLOWEST + _SLACK))
            elif sound:
                yield place, Freedom(gaps=False)

    def _filled(self, region: Region) -> Spoken:
        """Fills a region, without a search, with as many of its words as it has room for."""
        words = region.words(self.transcripts)
        rows = self._phones(region).cumsum() / self.model.frame_seconds
        count = int(np.searchsorted(rows * _FAST, region.end - region.start, "right"))
        readings = as_written(words[:count]).readings + ((),) * (len(words) - count)
        end = region.start + int(rows[-1] * _SLOWEST)
        gaps = (Gap(end, region.end, region.stop),) * (region.end - end > _SLACK / self.model.frame_seconds)
        return Spoken(readings, gaps, (), frozenset(range(region.first, region.first + count)))

    def _searched(self, freedoms: Mapping[Region, Freedom]) -> dict[Region, Spoken]:
        """Searches the regions, and then their doubted places. The freedom shrinks each time, so this ends."""
        hypothesis = dict[Region, Spoken]()
        places = dict[Region, Freedom]()
        wholes = dict[Region, Region]()
        arguments = self.model, self.pronunciations, self.speech, self.transcripts, freedoms, self.margins
        for region, finding in search_regions(*arguments):
            hypothesis[region] = finding.hypothesis
            for place, freedom in self._doubted(region, finding) if freedoms[region].skips else ():
                places[place], wholes[place] = freedom, region
        for place, found in self._searched(places).items() if places else ():
            hypothesis[wholes[place]] = _amended(hypothesis[wholes[place]], wholes[place], place, found)
        return hypothesis

    def __call__(self, regions: Sequence[Region], freedom: Freedom) -> dict[Region, Spoken]:
        hypothesis, small = dict[Region, Spoken](), dict[Region, Freedom]()
        for region in regions:
            hypothesis[region] = as_written(region.words(self.transcripts))
            if region.cells(self.transcripts) <= MOST_CELLS:
                small[region] = freedom
            elif freedom.skips and self.margins[region.utterance] == MARGIN:
                # If the model suits the speaker, so long a region with no anchor cannot match its text.
                hypothesis[region] = self._filled(region)
        return hypothesis | self._searched(small)
