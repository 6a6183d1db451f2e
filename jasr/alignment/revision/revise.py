"""Aligning speech that departs from the likeliest reading of its transcript.

An ordinary forced alignment comes first. The tolerant search then revises the regions that are in doubt, and the words
between the gaps get an ordinary alignment again. So a correct transcript keeps exactly the path that training would
give it, unless that path lays a word on a noise.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jasr.alignment.aligner import Aligner
from jasr.alignment.confidence import phone_posteriors, spoken_rows
from jasr.alignment.revision.findings import (
    FORCED,
    FREE,
    MOST_WORDS,
    Gap,
    Region,
    Spoken,
    Transcripts,
    as_written,
)
from jasr.alignment.revision.regions import Anchors, doubtful_regions, sure_pauses
from jasr.alignment.revision.relative_scores import margin_for
from jasr.alignment.revision.room import RegionSearch
from jasr.data import FeatureSet, screening
from jasr.decoding import Hypothesis
from jasr.decoding.segments import joined
from jasr.graphs.network import PAUSE, Unit, pronunciations_of
from jasr.graphs.trees.tree import GARBAGE_PHONE, SILENCE_PHONE
from jasr.hmm.beam.graph import WORD_END, WORD_START
from jasr.language.written import WrittenWord
from jasr.models import Model
from jasr.models.scoring import ModelScores, cut_rows

# In a path, a gap is a word of one garbage phone. No word of a transcript holds a space.
GAP = Unit("a gap", (GARBAGE_PHONE,))
_ROUNDS = 2
# Smaller changes are ignored: a gap's edge moving by this many rows, and a speaker's margin narrowing by this much.
_LEAST_MOVE, _LEAST_NARROWING = 2, 0.03
# A noise matters only if words lie on more seconds of it than this.
_LEAST_PULL = 0.05
# A speaker's transform is fitted anew if a revision gives another phone to more than this share of their rows.
_MOST_CORRECTED = 0.05
# An utterance with at most this many rows × words (about a minute) is searched whole if it has a mismatch.
_WHOLE_CELLS = 1 << 20
# A transcript that is too long for its audio is believed only if so many of its words were said.
_LEAST_WORDS = 2
# A long transcript with more words than this for each second of its audio is not searched at all.
_MOST_WORDS_A_SECOND = 200


class _Run(NamedTuple):
    """A range of rows of scores, and the words said in it. `unit` is `GAP` for a gap, and `PAUSE` for a noise."""

    start: int
    end: int
    words: tuple[str, ...] = ()
    unit: Unit | None = None


class Aligned(NamedTuple):
    """`path` covers all the utterance's rows, with the readings of the `hypothesis` and a `GAP` for each gap."""

    hypothesis: Spoken
    path: Hypothesis | None
    posteriors: Float[np.ndarray, " T"]


def _gap_path(model: Model, unit: Unit, rows: int) -> Hypothesis:
    context = np.array([[SILENCE_PHONE, SILENCE_PHONE, WORD_START + WORD_END]])
    (states,) = model.tree.tied_states(np.array(unit.phones), context)
    tied_states, firsts = states[np.arange(rows).clip(max=len(states) - 1)], model.tree.starts_phone
    starts_phone = None if firsts is None else firsts[tied_states]
    return Hypothesis(0.0, (unit,), tied_states, np.arange(rows) < len(states), starts_phone=starts_phone)


def _segments(model: Model, hypothesis: Spoken, cuts: Sequence[Gap], rows: int, ratio: float) -> list[_Run]:
    """Splits the rows into word runs and gaps. `cuts` are empty gaps, and `ratio` converts gaps' rows to `model`'s."""
    segments, start, first = list[_Run](), 0, 0
    for gap in (*sorted([*hypothesis.gaps, *hypothesis.noises, *cuts]), None):
        end, stop = (int(gap.start * ratio), gap.before) if gap else (rows, len(hypothesis.readings))
        words = tuple(itertools.chain(*hypothesis.readings[first:stop]))
        if words or end - start >= model.tree.least_frames or not (hypothesis.gaps or hypothesis.noises):
            segments.append(_Run(start, end, words))
        elif gap:
            end = start  # No pause would fit, so the gap takes those rows.
        else:
            segments[-1] = segments[-1]._replace(end=rows)
        if gap:
            start, first = min(int(gap.end * ratio), rows), stop
            segments += (
                [_Run(end, start, unit=GAP if gap in hypothesis.gaps else PAUSE)] if start > end else []
            )
    return segments


def _best_allowed(scores: Float[Array, "*T J"], is_allowed: Bool[Array, " J"]) -> Int[Array, "*T"]:
    return jnp.where(is_allowed, scores, -jnp.inf).argmax(-1)


def _best_states(model: Model, speech: FeatureSet, spans: Sequence[tuple[int, int, int]]) -> list[np.ndarray]:
    """Each row's likeliest tied state, in each (utterance, start, end)."""
    scores = ModelScores(model, cut_rows(model, speech, spans))
    return scores.summaries(_best_allowed, model.tree.phones != GARBAGE_PHONE)


def _merged(transcript: Sequence[WrittenWord], findings: Iterable[tuple[Region, Spoken]]) -> Spoken:
    """Merges the findings of the regions, which are in order. Outside them, the transcript is taken as written."""
    readings, gaps = list(as_written(transcript).readings), list[Gap]()
    noises, forced = list[Gap](), set[int]()
    for region, hypothesis in findings:
        readings[region.first : region.stop] = hypothesis.readings
        noises += hypothesis.noises
        forced |= hypothesis.forced
        for gap in hypothesis.gaps:
            is_continued = gaps and not any(readings[gaps[-1].before : gap.before])
            gaps.append(gap._replace(start=gaps.pop().start) if is_continued else gap)
    # Two gaps that were joined may have had a noise between them.
    noises = [
        each for each in noises if not any(gap.start < each.end and each.start < gap.end for gap in gaps)
    ]
    return Spoken(tuple(readings), tuple(gaps), tuple(noises), frozenset(forced))


def _is_mismatch(words: Sequence[WrittenWord], hypothesis: Spoken) -> bool:
    return bool(hypothesis.gaps or hypothesis.forced) or any(
        word.readings and not reading for word, reading in zip(words, hypothesis.readings)
    )


def _is_believable(transcript: Sequence[WrittenWord], hypothesis: Spoken, path: Hypothesis) -> bool:
    """Whether a transcript that is too long for its audio still accounts for most of the speech."""
    if all(reading or not word.readings for word, reading in zip(transcript, hypothesis.readings)):
        return True
    rows = np.array([end - start for unit, start, end in path.spans if unit not in (PAUSE, GAP)], int)
    fits = np.array(
        [at not in hypothesis.forced for at, reading in enumerate(hypothesis.readings) for _ in reading], bool
    )
    unexplained = rows[~fits].sum() + sum(gap.end - gap.start for gap in hypothesis.gaps)
    return fits.sum() >= _LEAST_WORDS and rows[fits].sum() > unexplained


class Reviser:
    """Aligns raw `cepstra` to their written `transcripts`. The utterances' words are the likeliest readings.

    `speech` holds the current features, and `aligned` each utterance's current result. With `trust_transcript`, no
    word is skipped and only notes take other sound, so the search chooses just the readings and the notes' noises.
    """

    def __init__(
        self, model: Model, cepstra: FeatureSet, transcripts: Transcripts, *, trust_transcript: bool = False
    ) -> None:
        self._freedom = FORCED if trust_transcript else FREE
        self._model, self._cepstra, self._transcripts = model, cepstra, transcripts
        self._aligner, self._pronunciations = Aligner(), pronunciations_of(model.lexicon, model.phones)
        self._adapts, self._cuts = False, dict[str, list[Gap]]()
        self.speech = model.features(cepstra, self._align_plainly)
        paths = self._align(model, self.speech)
        results = map(as_written, transcripts), paths, phone_posteriors(model, self.speech, paths)
        self.aligned = list(map(Aligned, *results))
        self._plain = list(self.aligned)

    def _align_plainly(self, model: Model, speech: FeatureSet) -> list[Hypothesis | None]:
        self._adapts = True  # Only a front end that is fitted to what was said asks for this.
        return self._align(model, speech)

    def _align(self, model: Model, speech: FeatureSet) -> list[Hypothesis | None]:
        """Aligns plainly. No graph is built for a transcript that cannot fit, since it may be a whole book."""
        fitting = [
            index
            for index, (utterance, rows) in enumerate(zip(speech.utterances, model.score_lengths(speech)))
            if not screening.too_short(utterance, rows, model.lexicon, model.tree.least_frames)
        ]
        paths = dict(zip(fitting, self._aligner.align(model, speech.take(fitting)) if fitting else ()))
        return [paths.get(index) for index in range(len(speech))]

    def _paths(
        self, hypothesis: Sequence[Spoken], model: Model, speech: FeatureSet, *, to_adapt: bool = False
    ) -> list[Hypothesis | None]:
        """Aligns each `hypothesis`. With `to_adapt`, gap rows get their best states, so as not to bias a transform."""
        ratio, lengths = self._model.subsampling / model.subsampling, model.score_lengths(speech).tolist()
        segments = [
            _segments(model, each, self._cuts.get(utterance.id, ()), rows, ratio)
            for each, utterance, rows in zip(hypothesis, speech.utterances, lengths)
        ]
        listed = [(index, segment) for index, each in enumerate(segments) for segment in each]
        spoken, gaps = ([row for row in listed if bool(row[1].unit) == is_gap] for is_gap in (False, True))
        cut = cut_rows(model, speech, [(index, *segment[:2]) for index, segment in spoken])
        utterances = [
            dataclasses.replace(whole, words=row[1].words) for whole, row in zip(cut.utterances, spoken)
        ]
        word_paths = iter(self._align(model, dataclasses.replace(cut, utterances=utterances)))
        gap_paths = [_gap_path(model, unit, end - start) for _, (start, end, _, unit) in gaps if unit]
        if to_adapt and gaps:
            best = zip(
                gap_paths, _best_states(model, speech, [(index, *segment[:2]) for index, segment in gaps])
            )
            gap_paths = [dataclasses.replace(path, tied_states=states) for path, states in best]
        in_gaps = iter(gap_paths)
        return [
            joined([next(in_gaps if segment.unit else word_paths) for segment in each]) for each in segments
        ]

    def _margins(self) -> dict[int, float]:
        """Each utterance's margin for the tolerant search, which is chosen per speaker."""
        margins: dict[int, float] = {}
        for indices in self.speech.by_speaker().values():
            results = ((self.aligned[index].path, self.aligned[index].posteriors) for index in indices)
            rows = [posteriors[spoken_rows(self._model, path)] for path, posteriors in results if path]
            margins |= dict.fromkeys(indices, margin_for(self._model, np.concatenate([[], *rows])))
        return margins

    def _is_searched(self, region: Region) -> bool:
        count, rows = region.stop - region.first, region.end - region.start
        if not rows or count > max(MOST_WORDS, _MOST_WORDS_A_SECOND * rows * self._model.frame_seconds):
            return False
        words = region.words(self._transcripts)
        return self._freedom == FREE or any(word.note_length or word.readings[1:] for word in words)

    def _regions(self) -> list[Region]:
        anchors = Anchors(self._model, self._pronunciations, self.speech, self._transcripts)
        lengths = self._model.score_lengths(self.speech).tolist()
        regions = list[Region]()
        for index, (transcript, (_, path, posteriors)) in enumerate(zip(self._transcripts, self._plain)):
            whole = Region(index, 0, lengths[index], 0, len(transcript))
            doubtful = doubtful_regions(self._model, index, transcript, path, posteriors) if path else [whole]
            regions += doubtful
            if path:
                self._cuts[self.speech.utterances[index].id] = sure_pauses(
                    self._model, transcript, path, doubtful
                )
        return [part for region in regions if self._is_searched(region) for part in anchors.divided(region)]

    def _refit(self, indices: list[int], hypothesis: Sequence[Spoken]) -> None:
        """Refits the speaker transforms, and recomputes the features. `indices` must cover whole speakers."""
        align = functools.partial(self._paths, hypothesis, to_adapt=True)
        refitted = self._model.features(self._cepstra.take(indices), align)
        count = len(self.speech)
        places = {index: count + place for place, index in enumerate(indices)}
        self.speech = (self.speech + refitted).take(places.get(index, index) for index in range(count))

    def _spoilt(self, paths: dict[int, Hypothesis | None]) -> list[int]:
        """All utterances of each speaker whose transform was fitted to many phones that the new `paths` correct."""
        phones, lengths = self._model.tree.phones, self._model.score_lengths(self.speech)
        corrected = np.zeros(len(lengths))
        for index, path in paths.items():
            if path and (old := self.aligned[index].path):
                corrected[index] = np.sum(phones[path.tied_states] != phones[old.tied_states])
            elif path:
                corrected[index] = lengths[index]
        speakers = self.speech.by_speaker().values() if self._adapts else ()
        spoilt = (rows for rows in speakers if corrected[rows].sum() > _MOST_CORRECTED * lengths[rows].sum())
        return sorted(itertools.chain.from_iterable(spoilt))

    def _realign(self, hypothesis: dict[int, Spoken]) -> None:
        """Realigns the utterances in `hypothesis`, and all others of any speaker whose transform is refitted."""

        def paths_of(indices: list[int]) -> Iterable[tuple[int, Hypothesis | None]]:
            return zip(
                indices, self._paths([wanted[at] for at in indices], self._model, self.speech.take(indices))
            )

        wanted = [hypothesis.get(index, aligned.hypothesis) for index, aligned in enumerate(self.aligned)]
        paths = dict(paths_of(list(hypothesis)))
        if spoilt := self._spoilt(paths):
            self._refit(spoilt, [wanted[index] for index in spoilt])
            paths.update(paths_of(spoilt))
        refitted = set(spoilt)
        earlier = [None if index in refitted else self.aligned[index][1:] for index in paths]
        posteriors = phone_posteriors(self._model, self.speech.take(paths), list(paths.values()), earlier)
        for (index, path), values in zip(paths.items(), posteriors):
            self.aligned[index] = Aligned(wanted[index], path, values)

    def _search(self, regions: Sequence[Region], margins: dict[int, float]) -> dict[Region, Spoken]:
        search = RegionSearch(self._model, self._pronunciations, self.speech, self._transcripts, margins)
        return search(regions, self._freedom)

    def _widened(self, findings: dict[Region, Spoken], margins: dict[int, float]) -> dict[Region, Spoken]:
        """A short utterance with a mismatch is searched whole, since words that seemed sure may be displaced too."""
        lengths = self._model.score_lengths(self.speech).tolist()
        wholes = dict[int, Region]()
        for (index, _, _, first, stop), hypothesis in findings.items():
            transcript = self._transcripts[index]
            whole = Region(index, 0, lengths[index], 0, len(transcript))
            if (
                whole.cells(self._transcripts) <= _WHOLE_CELLS
                and whole not in findings
                and _is_mismatch(transcript[first:stop], hypothesis)
            ):
                wholes[index] = whole
                self._cuts.pop(self.speech.utterances[index].id, None)
        kept = {
            region: hypothesis for region, hypothesis in findings.items() if region.utterance not in wholes
        }
        return kept | self._search(list(wholes.values()), margins)

    def revise(self) -> None:
        """Searches the doubtful regions, then searches again with transforms and margins from the corrected paths."""
        regions = self._regions()
        findings = dict[Region, Spoken]()
        margins = self._margins()
        for _ in range(_ROUNDS):
            findings |= self._search(regions, margins)
            findings = self._widened(findings, margins)
            by_utterance = itertools.groupby(findings.items(), lambda finding: finding[0].utterance)
            hypothesis = {index: _merged(self._transcripts[index], each) for index, each in by_utterance}
            changed = {
                at: each for at, each in hypothesis.items() if _differ(self._model, each, self.aligned[at])
            }
            for index in hypothesis.keys() - changed.keys():
                old = self.aligned[index]
                self.aligned[index] = old._replace(
                    hypothesis=old.hypothesis._replace(forced=hypothesis[index].forced)
                )
            if not changed:
                break
            self._realign(changed)
            earlier, margins = margins, self._margins()
            regions = [
                region
                for region, (readings, gaps, _, forced) in findings.items()
                if gaps
                or forced
                or not all(readings)
                or margins[region.utterance] < earlier[region.utterance] - _LEAST_NARROWING
            ]
        for index, (plain, revised) in enumerate(zip(self._plain, self.aligned)):
            if not revised.path or not (
                plain.path or _is_believable(self._transcripts[index], revised.hypothesis, revised.path)
            ):
                self.aligned[index] = plain


def _differ(model: Model, new: Spoken, aligned: Aligned) -> bool:
    old, path, _ = aligned
    is_word = spoken_rows(model, path) if path else np.zeros(0, bool)
    if any(is_word[start:end].sum() * model.frame_seconds > _LEAST_PULL for start, end, _ in new.noises):
        return True
    if new.readings != old.readings or len(new.gaps) != len(old.gaps):
        return True
    moves = np.abs(np.array(new.gaps) - np.array(old.gaps))
    return bool(new.gaps) and bool(moves[:, :2].max() > _LEAST_MOVE or moves[:, 2].any())
