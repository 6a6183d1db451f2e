"""The tolerant search, which finds how each word was read, which words were omitted, and what else was said.

Between any two words, the path may enter a *gap* at a cost. A gap matches silence or any sound, and from a gap the path
may jump to a later gap. "Any sound" scores a fixed margin below each frame's best state. Correct words fall behind that
state by less than the margin, and wrong words by more. `room.py` decides which of the jumps to believe.
"""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jasr.data import FeatureSet
from jasr.data.shards import Batch
from jasr.decoding.exact import search_stacked
from jasr.decoding.noise import noise_rows
from jasr.graphs.compiler.compilation import compile_network
from jasr.graphs.network import PAUSE, Link, Pronunciations, Unit, Weighted, WordNetwork, spoken_forms
from jasr.graphs.trees.tree import GARBAGE_PHONE, SILENCE_PHONE
from jasr.hmm import Graph, Path
from jasr.language.written import MOST_WORDS_IN_A_NOTE, SpokenForm, WrittenWord
from jasr.models import Model
from jasr.models.scoring import CHUNK, ModelScores, ScoreBatch, cut_rows
from jasr.numerics import einsum
from jasr.runtime import chunks, sharded

# Scores are scaled so that a frame's median state falls this far behind its best one in a second of speech, as it does
# under a usual model of Gaussians. So the costs below suit any scorer. They were chosen on training speakers.
SPREAD = 4000.0
# Margins are fractions of SPREAD. Right words fall about 0.1 behind, wrong ones 0.4, and silence over speech 0.6. Under
# a model that suits the speaker badly, right words fall 0.3 behind, so the margin widens as confidence falls.
MARGIN, _WIDEST_MARGIN, _CONFIDENCES = 0.27, 0.48, (0.35, 0.65)
# A speaker's confidence is this quantile among stretches of so many seconds, so that mismatches hardly lower it.
_QUANTILE, _STRETCH_SECONDS = 0.75, 1.5
# Where the speech detector hears noise, a gap has only this margin.
_IN_NOISE = 0.1
# A word that the lexicon lacks also matches any sound, at this extra margin, so that long stretches go to a gap.
_UNKNOWN_WORD = 0.02
_GAP_COST, _NOTE_COST, _JUMP_COST = 200.0, 60.0, 10.0
# Knocks and coughs are common before and after the speech, and a gap there must cost less than a word on them.
_EDGE_COST = 20.0
# The numbers of words that one jump can skip. A path can make one jump per frame.
# From the first gap, a jump can skip any number.
_JUMPS = (1, 4, 16, 64, 256)
# A bonus for each word before a gap. If a passage is spoken twice, this tie-break gives all its words to the first.
_LATER_GAP_GAIN = 1e-2
# A gap with less sound than this is only a pause, or a noise in one. The speech threshold rises with the margin,
# from the first value to the second, since language learners add syllables to words.
_LEAST_NOISE_SECONDS, _LEAST_SPEECH_SECONDS = 0.05, (0.2, 0.8)
# The most seconds that the words inside a note may take for each phone.
_SLOWEST_IN_A_NOTE = 0.3
_REGIONS_AT_ONCE = 512
# The most written words in one graph.
MOST_WORDS = 2000

Transcripts = Sequence[Sequence[WrittenWord]]
# A node of a word's lattice of readings, as the set of all the ways to go on from it.
_Endings = frozenset[SpokenForm]


@functools.lru_cache(maxsize=1024)
def _lattice(readings: tuple[SpokenForm, ...]) -> dict[_Endings, list[tuple[str, _Endings]]]:
    """The smallest lattice of the readings, as each node's arcs. A node comes before those that it leads to."""
    arcs, pending = dict[_Endings, list[tuple[str, _Endings]]](), [frozenset(readings)]
    for node in pending:
        if node not in arcs:
            words = sorted({ending[0] for ending in node if ending})
            arcs[node] = [
                (word, frozenset(each[1:] for each in node if each[:1] == (word,))) for word in words
            ]
            pending += [target for _, target in arcs[node]]
    return dict(sorted(arcs.items(), key=lambda item: -max(map(len, item[0]), default=0)))


def _offered(word: WrittenWord) -> tuple[SpokenForm, ...]:
    return word.readings or tuple(word.spoken_inside)


def graph_words(word: WrittenWord) -> int:
    """The number of spoken words that a written one adds to the graph."""
    readings = _offered(word)
    return len(readings[0]) if len(readings) == 1 else len(set().union(*_lattice(readings).values()))


class Region(NamedTuple):
    """The rows of scores from `start` to `end` of an utterance, and its written words from `first` to `stop`."""

    utterance: int
    start: int
    end: int
    first: int
    stop: int

    def words(self, transcripts: Transcripts) -> Sequence[WrittenWord]:
        return transcripts[self.utterance][self.first : self.stop]

    def searched_words(self, transcripts: Transcripts) -> Sequence[WrittenWord]:
        """The words, of which those in the middle of a very long text lose their readings, to bound the graph."""
        words, half = list(self.words(transcripts)), MOST_WORDS // 2
        words[half:-half] = [WrittenWord("", ())] * len(words[half:-half])
        return words

    def cells(self, transcripts: Transcripts) -> int:
        """The size of the region's search, as rows × spoken words. Each cell takes about 40 bytes."""
        return (self.end - self.start) * sum(map(graph_words, self.searched_words(transcripts)))


class Freedom(NamedTuple):
    """Whether a search may skip words, and whether it may leave sound to no word. Notes always may."""

    skips: bool = True
    gaps: bool = True


FREE, FORCED = Freedom(), Freedom(skips=False, gaps=False)


class Gap(NamedTuple):
    """Rows of scores whose sound belongs to no word. They lie just before the written word numbered `before`."""

    start: int
    end: int
    before: int


class Spoken(NamedTuple):
    """The reading of each written word, which is empty if it was not said, and the gaps.

    `noises` are gaps with too little sound for speech. `forced` numbers the words that a search would have skipped.
    """

    readings: tuple[SpokenForm, ...]
    gaps: tuple[Gap, ...] = ()
    noises: tuple[Gap, ...] = ()
    forced: frozenset[int] = frozenset()


class Finding(NamedTuple):
    """What a search heard in a region. `owners` numbers each row's word within the region, or is -1."""

    heard: Spoken
    owners: Int[np.ndarray, " T"]


def as_written(transcript: Sequence[WrittenWord]) -> Spoken:
    return Spoken(tuple(word.readings[0] if word.readings else () for word in transcript))


def margin_for(model: Model, posteriors: Float[np.ndarray, " T"]) -> float:
    """Chooses a speaker's margin from the posteriors of the aligned phones. Lower confidence widens the margin."""
    if not len(posteriors):
        return (MARGIN + _WIDEST_MARGIN) / 2
    count = max(1, round(len(posteriors) * model.frame_seconds / _STRETCH_SECONDS))
    confidence = np.quantile([stretch.mean() for stretch in np.array_split(posteriors, count)], _QUANTILE)
    return float(np.interp(confidence, _CONFIDENCES, (_WIDEST_MARGIN, MARGIN)))


def _medians(scores: Float[Array, "N T"]) -> Float[Array, " T"]:
    """Each column's median, to within 2⁻²⁰ of its range. Bisection is many times faster than sorting."""
    scores = jax.lax.optimization_barrier(scores)

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        is_low = einsum("n,nt->t", jnp.ones(len(scores)), 1.0 * (scores > middle)) > len(scores) / 2
        return jnp.where(is_low, middle, bounds[0]), jnp.where(is_low, bounds[1], middle)

    highest = scores.max(0)
    return jax.lax.fori_loop(0, 20, halve, (jnp.where(scores > -jnp.inf, scores, highest).min(0), highest))[1]


def _landmarks(scores: Float[Array, "*T J"], phones: Int[Array, " J"]) -> Float[Array, "*T 3"]:
    """Each frame's best score, how far above that silence scores, and how far below it the median state does."""
    best = scores.max(-1, where=phones != GARBAGE_PHONE, initial=-jnp.inf)
    silence = scores.max(-1, where=phones == SILENCE_PHONE, initial=-jnp.inf)
    sample = scores[..., :: 1 + len(phones) // 256].reshape(best.size, -1).T
    return jnp.stack([best, silence - best, best - _medians(sample).reshape(best.shape)], -1)


@functools.partial(sharded, in_axes=(0, 0, 0))
def _relative(
    scores: Float[Array, "B C J"], by_row: Float[Array, "B C 5"], columns: Int[Array, "B N"]
) -> Array:
    """`by_row` has each frame's best score, the scale, and the three extra columns."""
    relative = jnp.concatenate([(scores - by_row[..., :1]) * by_row[..., 1:2], by_row[..., 2:]], 2)
    return jnp.take_along_axis(jax.lax.optimization_barrier(relative), columns[:, None], 2, mode="clip")


@dataclasses.dataclass(frozen=True, kw_only=True)
class _RelativeBatch(ScoreBatch):
    by_row: Batch

    def read(self, owners: np.ndarray, starts: np.ndarray | int, rows: int = CHUNK) -> Array:
        places = owners[:, None], np.reshape(starts, (-1, 1)) + np.arange(rows)
        return _relative(
            self.frames.rows(*places), self.by_row.rows(*places), np.asarray(self.columns)[owners]
        )


class RelativeScores(ModelScores):
    """Scores regions relative to each frame's best state.

    The extra columns are J for a gap, J + 1 for an unknown word, and J + 2 for a gap that takes only silence and noise.
    """

    def __init__(
        self, model: Model, speech: FeatureSet, regions: Sequence[Region], margins: Sequence[float]
    ) -> None:
        super().__init__(model, cut_rows(model, speech, [region[:3] for region in regions]))
        self._margins, self.width = margins, self.width + 3
        self.is_noise = [noise_rows(model, speech, each.utterance)[each.start : each.end] for each in regions]
        # The rows that silence fits badly, in the regions that have been scored.
        self.is_sound: dict[int, Bool[np.ndarray, " T"]] = {}

    def _by_row(self, index: int, landmarks: Float[np.ndarray, "T 3"]) -> Float[np.ndarray, "T 5"]:
        (best, pause, spread), unit, margin = (
            landmarks.T,
            SPREAD * self._model.frame_seconds,
            self._margins[index],
        )
        scale = unit / max(np.mean(spread[pause < 0] if (pause < 0).any() else spread), 1e-3)
        no_speech = np.maximum(scale * pause, np.where(self.is_noise[index], -_IN_NOISE * unit, -np.inf))
        extras = np.maximum(no_speech, -margin * unit), -(margin + _UNKNOWN_WORD) * unit, no_speech
        self.is_sound[index] = scale * pause < -MARGIN * unit
        return np.column_stack(np.broadcast_arrays(best, scale, *extras))

    def batch(self, indices: Sequence[int], columns: Any = None) -> ScoreBatch:
        whole, tree = self.scored(indices), self._model.tree
        by_row = Batch([*map(self._by_row, indices, whole.summaries(_landmarks, tree.phones))])
        return _RelativeBatch(**vars(whole) | {"columns": columns}, by_row=by_row)


def with_unknown_words(model: Model, graph: Graph) -> Graph:
    """Points the graph's garbage states at the garbage column of `RelativeScores`."""
    is_garbage = model.tree.phones[graph.emissions] == GARBAGE_PHONE
    return graph._replace(emissions=np.where(is_garbage, model.tree.size + 1, graph.emissions))


def with_arcs(graph: Graph, arcs: Sequence[tuple[int, int, float]]) -> Graph:
    """Adds (source, target, weight) arcs. Each takes an unused incoming slot of its target, or else adds a row."""
    rows = [*zip(np.array(graph.sources), np.array(graph.weights))]
    for source, target, weight in arcs:
        if not (row := next((row for row in rows if row[1][target] == -np.inf), None)):
            rows.append(row := (np.zeros_like(rows[0][0]), np.full_like(rows[0][1], -np.inf)))
        row[0][target], row[1][target] = source, weight
    sources, weights = map(np.array, zip(*rows))
    return graph._replace(sources=sources, weights=weights)


class TolerantGraph:
    """The graph of every reading of a region's words, with an optional gap before each word and after the last."""

    def __init__(
        self,
        model: Model,
        pronunciations: Pronunciations,
        transcripts: Transcripts,
        region: Region,
        freedom: Freedom,
    ) -> None:
        self._model, self._pronunciations, self._region, self._freedom = (
            model,
            pronunciations,
            region,
            freedom,
        )
        self._words, self._edges = region.searched_words(transcripts), (0, len(transcripts[region.utterance]))
        # The number of the written word that each unit of a word belongs to, and the gap units that take any sound.
        self._owners, self._open_gaps = dict[int, int](), list[int]()
        # What each gap unit saves by lying at an edge. A jump repays it, so that words are no cheaper to skip there.
        self._network, self._rebates = WordNetwork(), dict[int, float]()
        gap_units = self._add_words()
        self._compiled = compile_network(self._network, model.topology, junctions=False)
        graph, unit_of_state = self._compiled.weighted(model.loop_probabilities), self._compiled.unit_of_state
        in_gap = self._in_gap = np.isin(unit_of_state, gap_units)
        self._is_open = np.isin(unit_of_state, self._open_gaps)
        # Jumps connect the gaps' last states, because those have few other incoming arcs.
        is_last = model.tree.phone_states[graph.emissions] == model.tree.roots.shape[1] - 1
        last_states: dict[int, list[int]] = {}
        for state in np.flatnonzero(in_gap & is_last).tolist():
            last_states.setdefault(int(unit_of_state[state]), []).append(state)
        arcs = [
            (last_states[source][0], state, -cost - self._rebates[source])
            for (source, target), cost in self._jumps(gap_units).items()
            for state in last_states[target]
        ]
        graph = with_unknown_words(model, with_arcs(graph, arcs))
        # Staying in a gap is free, since the silence model's durations do not apply to gaps.
        loops = np.where(in_gap & is_last, np.float32(0), graph.loops)
        emissions = np.where(in_gap, model.tree.size + 2 * ~self._is_open, graph.emissions)
        # A path may end in any gap, so that skipping all the remaining words takes no time.
        skips_rest = np.where(in_gap & is_last & freedom.skips, np.float32(-_JUMP_COST), -np.inf)
        self.graph = graph._replace(
            emissions=emissions, loops=loops, final=np.maximum(graph.final, skips_rest)
        )

    def _add_readings(self, number: int, sources: Weighted, is_first: bool) -> Weighted:
        """Adds a word's readings after `sources`, sharing their common parts. Returns the units that end them."""
        word, network = self._words[number], self._network
        # The words inside a note cost what its noise does, so that only the sound decides between them.
        cost, lattice = _NOTE_COST * bool(word.inside), _lattice(_offered(word))
        arriving, units, ends = dict[_Endings, Weighted](), dict[tuple[str, _Endings], Weighted](), Weighted()
        for node, arcs in lattice.items():
            for spoken, target in (arc for arc in arcs if arc not in units):
                added = units[spoken, target] = network.add(spoken_forms(spoken, self._pronunciations))
                self._owners.update((unit, number) for unit, _ in added)
                arriving.setdefault(target, []).extend((unit, 0.0) for unit, _ in added)
            targets = [unit for arc in arcs for unit in units[arc]]
            if node not in arriving:
                network.links.append(
                    Link(sources, targets := [(unit, base - cost) for unit, base in targets])
                )
                network.initial += targets * is_first
            elif targets:
                paused = network.add_pause_after(arriving[node], self._model.pause_probability)
                network.links.append(Link(paused, targets))
            ends += arriving[node] if () in node else []
        return ends

    def _add_words(self) -> list[int]:
        """Builds the network. Returns the gap unit before each word and after the last. Gaps around a note are one."""
        network, words, gap_units, ends = self._network, self._words, list[int](), Weighted()

        def add_gap(stop: int) -> Weighted:
            """Adds the gap before the word `stop` and any notes just before it. Returns the units that lead to it."""
            is_note = any(word.note_length for word in words[len(gap_units) : stop + 1])
            is_edge = any(self._region.first + at in self._edges for at in (len(gap_units), stop))
            usual = _NOTE_COST if is_note else _GAP_COST
            cost = _EDGE_COST if is_edge else usual
            weight, gap = _LATER_GAP_GAIN * (stop - len(words)) - cost, network.add([PAUSE])
            gap_units.extend([gap[0][0]] * (stop + 1 - len(gap_units)))
            self._rebates[gap[0][0]] = usual - cost
            # Where words are skipped for want of room, the words need it more than a note does.
            self._open_gaps += gap_units[-1:] * (self._freedom.gaps or (is_note and not self._freedom.skips))
            if ends:
                network.links.append(Link(ends, [(gap[0][0], weight)]))
                pause = None if stop == len(words) else self._model.pause_probability
                return network.add_pause_after(ends, pause) + gap
            first_pause = network.add([PAUSE])
            network.initial += [*first_pause, (gap[0][0], weight)]
            return first_pause + gap

        for number in (number for number, word in enumerate(words) if _offered(word)):
            ends = self._add_readings(number, add_gap(number), is_first=not ends)
        network.final += add_gap(len(words))
        return gap_units

    def _jumps(self, gap_units: list[int]) -> dict[tuple[int, int], float]:
        gaps = list(dict.fromkeys(gap_units))
        pairs = [pair for jump in _JUMPS for pair in zip(gaps, gaps[jump:])] + [
            (gaps[0], gap) for gap in gaps[1:]
        ]
        costs = dict.fromkeys(pairs * self._freedom.skips, _JUMP_COST)
        for first, word in enumerate(self._words):
            stop = first + word.note_length * (word.note_length <= MOST_WORDS_IN_A_NOTE)
            if stop <= len(self._words) and gap_units[first] != gap_units[stop]:
                costs[gap_units[first], gap_units[stop]] = 0.0
        return costs

    def finding(
        self, path: Path, is_sound: Bool[np.ndarray, " T"], is_noise: Bool[np.ndarray, " T"], margin: float
    ) -> Finding:
        """Reads the path as readings and gaps. Each gap is trimmed to run from its first sound to its last."""
        model, region, units = self._model, self._region, self._compiled.unit_of_state[path.states]
        owners = np.array([self._owners.get(unit, -1) for unit in units.tolist()])
        said, in_gap = [list[Unit]() for _ in self._words], self._in_gap[path.states]
        is_open = self._is_open[path.states]
        for row in np.flatnonzero(np.diff(units, prepend=-1) * (owners >= 0)):
            said[owners[row]].append(self._network.units[units[row]])
        for number in (at for at, word in enumerate(self._words) if word.inside and said[at]):
            # A note's words may fit part of a noise by chance. They were said only if they could fill all of it.
            is_own, stretches = owners == number, np.cumsum((owners >= 0) & (owners != number))
            rows = np.sum(is_own | (is_open & is_sound & (stretches == stretches[is_own][0])))
            if rows * model.frame_seconds > _SLOWEST_IN_A_NOTE * sum(
                len(each.phones) for each in said[number]
            ):
                owners[is_own], in_gap[is_own], is_open[is_own], said[number] = -1, True, True, []
        gaps, noises = list[Gap](), list[Gap]()
        for start, end in runs(in_gap):
            after = int(owners[:start].max(initial=-1)) + 1
            before = int(owners[end:].min(initial=len(self._words), where=owners[end:] >= 0))
            rows = (region.start + start + np.flatnonzero(is_sound[start:end])).tolist()
            if any(word.note_length for word in self._words[after:before]):
                seconds, count = _LEAST_NOISE_SECONDS, len(rows)
            else:
                # A gap that replaces omitted words needs only a little speech.
                width = MARGIN if after < before else margin
                seconds = float(np.interp(width, (MARGIN, _WIDEST_MARGIN), _LEAST_SPEECH_SECONDS))
                count = int(np.sum(is_sound[start:end] & ~is_noise[start:end]))
            may_hold_speech = is_open[start:end].any() and (self._freedom.gaps or after < before)
            if may_hold_speech and count >= max(seconds / model.frame_seconds, model.tree.least_frames):
                gaps.append(Gap(rows[0], rows[-1] + 1, region.first + before))
            elif end - start >= model.tree.least_frames and (may_hold_speech or is_noise[start:end].any()):
                noises.append(Gap(region.start + start, region.start + end, region.first + before))
        readings = tuple(tuple(str(unit.word) for unit in each) for each in said)
        return Finding(Spoken(readings, tuple(gaps), tuple(noises)), owners)


def runs(mask: Bool[np.ndarray, " N"]) -> list[list[int]]:
    """The start and end of each run of True."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()


def search_regions(
    model: Model,
    pronunciations: Pronunciations,
    speech: FeatureSet,
    transcripts: Transcripts,
    freedoms: Mapping[Region, Freedom],
    margins: Mapping[int, float],
) -> Iterator[tuple[Region, Finding]]:
    """Runs the tolerant search on each region, and yields those that have a path. `margins` are by utterance."""
    for batch in chunks(list(freedoms), _REGIONS_AT_ONCE):
        graphs = [TolerantGraph(model, pronunciations, transcripts, each, freedoms[each]) for each in batch]
        scores = RelativeScores(model, speech, batch, [margins[region.utterance] for region in batch])
        paths = search_stacked([each.graph for each in graphs], scores)
        for index, (graph, path, region) in enumerate(zip(graphs, paths, batch)):
            if np.isfinite(path.score):
                yield (
                    region,
                    graph.finding(
                        path, scores.is_sound[index], scores.is_noise[index], margins[region.utterance]
                    ),
                )
