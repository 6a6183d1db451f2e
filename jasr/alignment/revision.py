"""Aligning what was said, where that is not just the transcript in its likeliest reading.

The plain alignment comes first. The tolerant search revises the regions that it leaves in doubt, and the words between
the gaps are then aligned plainly again. So a right transcript keeps the very path that training would give it.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jasr.alignment.aligner import Aligner
from jasr.alignment.confidence import phone_posteriors, spoken_rows
from jasr.alignment.regions import Anchors, doubtful_regions
from jasr.alignment.tolerant import Gap, Heard, Region, as_written, margin_for, search_regions
from jasr.data import FeatureSet
from jasr.decoding import Hypothesis
from jasr.decoding.pieces import cut_rows, joined
from jasr.graphs.network import Unit, pronunciations_of
from jasr.language.written import WrittenWord
from jasr.models import Model
from jasr.models.scoring import corpus_scorer
from jasr.tying.tree import GARBAGE_PHONE, SILENCE_PHONE, WORD_END, WORD_START

# In a path, a gap is a word of one garbage phone. No word of a transcript holds a space.
GAP = Unit("a gap", (GARBAGE_PHONE,))
_ROUNDS, _LEAST_MOVE, _ROWS_AT_ONCE = 2, 2, 2048
# A transcript that is too long for its audio is believed only if so many of its words were said.
_LEAST_WORDS = 2

Transcripts = Sequence[Sequence[WrittenWord]]


class _Piece(NamedTuple):
    """Some rows, and their words; or None for a gap."""

    start: int
    end: int
    words: tuple[str, ...] | None


class Aligned(NamedTuple):
    """`path` covers all the utterance's rows, with the readings that were `heard` and a `GAP` for each gap."""

    heard: Heard
    path: Hypothesis | None
    posteriors: Float[np.ndarray, " T"]


def _gap_path(model: Model, rows: int) -> Hypothesis:
    context = np.array([[SILENCE_PHONE, SILENCE_PHONE, WORD_START + WORD_END]])
    (states,) = model.tree.tied_states(np.array([GARBAGE_PHONE]), context)
    tied_states, firsts = states[np.arange(rows).clip(max=len(states) - 1)], model.tree.starts_phone
    starts_phone = None if firsts is None else firsts[tied_states]
    return Hypothesis(0.0, (GAP,), tied_states, np.arange(rows) < len(states), starts_phone=starts_phone)


def _pieces(model: Model, heard: Heard, rows: int, ratio: float) -> list[_Piece]:
    """Words and gaps by turns. `ratio` is the model's rows for each of the gaps' own."""
    pieces, start, first = list[_Piece](), 0, 0
    for gap in (*heard.gaps, None):
        end, stop = (int(gap.start * ratio), gap.before) if gap else (rows, len(heard.readings))
        words = tuple(itertools.chain(*heard.readings[first:stop]))
        if words or end - start >= model.tree.least_frames or not heard.gaps:
            pieces.append(_Piece(start, end, words))
        elif gap:
            end = start  # No pause would fit, so the gap takes those rows.
        else:
            pieces[-1] = pieces[-1]._replace(end=rows)
        if gap:
            start, first = min(int(gap.end * ratio), rows), stop
            pieces.append(_Piece(end, start, None))
    return pieces


def _best_states(model: Model, speech: FeatureSet, spans: Sequence[tuple[int, int, int]]) -> list[np.ndarray]:
    """Each row's likeliest tied state, in each (utterance, start, end)."""
    states = np.flatnonzero(model.tree.phones != GARBAGE_PHONE)
    parts = [
        (index, first, min(first + _ROWS_AT_ONCE, end))
        for index, start, end in spans
        for first in range(start, end, _ROWS_AT_ONCE)
    ]
    score = corpus_scorer(model, cut_rows(model, speech, parts))
    best = [states[score([part], [states])[0].argmax(1)] for part in range(len(parts))]
    return np.split(np.concatenate(best), np.cumsum([end - start for _, start, end in spans])[:-1])


def _merged(transcript: Sequence[WrittenWord], findings: Iterable[tuple[Region, Heard]]) -> Heard:
    """Outside the regions, which are in order, the transcript stands."""
    readings, gaps = list(as_written(transcript).readings), list[Gap]()
    for region, heard in findings:
        readings[region.first : region.stop] = heard.readings
        for gap in heard.gaps:
            is_continued = gaps and not any(readings[gaps[-1].before : gap.before])
            gaps.append(gap._replace(start=gaps.pop().start) if is_continued else gap)
    return Heard(tuple(readings), tuple(gaps))


def _is_believable(transcript: Sequence[WrittenWord], heard: Heard, path: Hypothesis) -> bool:
    """Of a transcript that is too long for its audio: whether it accounts for most of the speech."""
    if all(reading or not word.readings for word, reading in zip(transcript, heard.readings)):
        return True
    spoken = [end - start for unit, start, end in path.spans if unit.word is not None and unit != GAP]
    return len(spoken) >= _LEAST_WORDS and sum(spoken) > sum(gap.end - gap.start for gap in heard.gaps)


class Reviser:
    """Aligns raw `cepstra` to their written `transcripts`. The utterances' words are the likeliest readings.

    `speech` holds the features, and `aligned` each utterance's result, as they stand.
    """

    def __init__(self, model: Model, cepstra: FeatureSet, transcripts: Transcripts) -> None:
        self._model, self._cepstra, self._transcripts = model, cepstra, transcripts
        self._aligner, self._pronunciations = Aligner(), pronunciations_of(model.lexicon, model.phones)
        self._adapts = False
        self.speech = model.features(cepstra, self._align_plainly)
        paths = self._aligner.align(model, self.speech)
        results = map(as_written, transcripts), paths, phone_posteriors(model, self.speech, paths)
        self.aligned = list(map(Aligned, *results))
        self._plain = list(self.aligned)

    def _align_plainly(self, model: Model, speech: FeatureSet) -> list[Hypothesis | None]:
        self._adapts = True  # Only a front end that is fitted to what was said asks for this.
        return self._aligner.align(model, speech)

    def _paths(
        self, heard: Sequence[Heard], model: Model, speech: FeatureSet, *, to_adapt: bool = False
    ) -> list[Hypothesis | None]:
        """`to_adapt`, a gap's rows take their best states, so that a speaker's transform learns nothing false there."""
        ratio, lengths = self._model.subsampling / model.subsampling, model.score_lengths(speech).tolist()
        pieces = [_pieces(model, each, rows, ratio) for each, rows in zip(heard, lengths)]
        listed = [(index, *piece) for index, each in enumerate(pieces) for piece in each]
        spoken, gaps = (
            [row for row in listed if row[3] is not None],
            [row[:3] for row in listed if row[3] is None],
        )
        cut = cut_rows(model, speech, [row[:3] for row in spoken])
        said = [dataclasses.replace(whole, words=row[3]) for whole, row in zip(cut.utterances, spoken)]
        word_paths = iter(
            self._aligner.align(model, dataclasses.replace(cut, utterances=said)) if said else ()
        )
        gap_paths = [_gap_path(model, end - start) for _, start, end in gaps]
        if to_adapt and gaps:
            best = zip(gap_paths, _best_states(model, speech, gaps))
            gap_paths = [dataclasses.replace(path, tied_states=states) for path, states in best]
        in_gaps = iter(gap_paths)
        return [
            joined([next(in_gaps if piece.words is None else word_paths) for piece in each])
            for each in pieces
        ]

    def _margins(self) -> dict[int, float]:
        """Each utterance's is its speaker's."""
        margins = {}
        for indices in self.speech.by_speaker().values():
            results = ((self.aligned[index].path, self.aligned[index].posteriors) for index in indices)
            rows = [posteriors[spoken_rows(self._model, path)] for path, posteriors in results if path]
            margins |= dict.fromkeys(indices, margin_for(self._model, np.concatenate([[], *rows])))
        return margins

    def _regions(self) -> list[Region]:
        anchors = Anchors(self._model, self._pronunciations, self.speech, self._transcripts)
        lengths, regions = self._model.score_lengths(self.speech).tolist(), list[Region]()
        for index, (transcript, (_, path, posteriors)) in enumerate(zip(self._transcripts, self._plain)):
            whole = Region(index, 0, lengths[index], 0, len(transcript))
            regions += doubtful_regions(self._model, index, transcript, path, posteriors) if path else [whole]
        return [part for region in regions if region.end > region.start for part in anchors.divided(region)]

    def _realign(self, heard: dict[int, Heard]) -> None:
        """Those utterances; and the rest of their speakers', if the transforms are fitted anew."""
        model, indices = self._model, sorted(heard)
        if self._adapts:
            speakers = self.speech.by_speaker().values()
            indices = sorted(
                index for rows in speakers if not heard.keys().isdisjoint(rows) for index in rows
            )
        wanted, speech = (
            [heard.get(index, self.aligned[index].heard) for index in indices],
            self.speech.take(indices),
        )
        if self._adapts:
            align = functools.partial(self._paths, wanted, to_adapt=True)
            speech = model.features(self._cepstra.take(indices), align)
            places = {index: len(self.speech) + place for place, index in enumerate(indices)}
            self.speech = (self.speech + speech).take(
                places.get(index, index) for index in range(len(self.speech))
            )
        paths = self._paths(wanted, model, speech)
        for index, *result in zip(indices, wanted, paths, phone_posteriors(model, speech, paths)):
            self.aligned[index] = Aligned(*result)

    def revise(self) -> None:
        """Twice: the second search has transforms and margins that the mismatches no longer spoil."""
        regions, findings = self._regions(), dict[Region, Heard]()
        for _ in range(_ROUNDS):
            found = search_regions(
                self._model, self._pronunciations, self.speech, self._transcripts, regions, self._margins()
            )
            findings.update(zip(regions, found))
            by_utterance = itertools.groupby(findings.items(), lambda finding: finding[0].utterance)
            heard = {index: _merged(self._transcripts[index], each) for index, each in by_utterance}
            changed = {
                index: each for index, each in heard.items() if _differ(each, self.aligned[index].heard)
            }
            if not changed:
                break
            self._realign(changed)
            regions = [region for region in regions if region.utterance in changed]
        for index, (plain, (heard_now, path, _)) in enumerate(zip(self._plain, self.aligned)):
            if not path or not (plain.path or _is_believable(self._transcripts[index], heard_now, path)):
                self.aligned[index] = plain


def _differ(new: Heard, old: Heard) -> bool:
    """A gap's edge that moves by a row or two is no reason to align again."""
    if new.readings != old.readings or len(new.gaps) != len(old.gaps):
        return True
    moves = np.abs(np.array(new.gaps) - np.array(old.gaps))
    return bool(new.gaps) and bool(moves[:, :2].max() > _LEAST_MOVE or moves[:, 2].any())
