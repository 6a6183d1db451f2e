"""The tolerant search, which finds how each word was read, which words were omitted, and what else was said.

Between any two words, the path may enter a *gap* at a cost. A gap matches silence or any sound, and from a gap the path
may jump to a later gap. "Any sound" scores a fixed margin below each frame's best state. Correct words fall behind that
state by less than the margin, and wrong words by more. `room.py` decides which of the jumps to believe.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from jaxtyping import Bool

from jasr.alignment.revision.findings import (
    Endings,
    Finding,
    Freedom,
    Gap,
    Region,
    Spoken,
    Transcripts,
    offered_readings,
    reading_lattice,
    runs,
)
from jasr.alignment.revision.relative_scores import MARGIN, WIDEST_MARGIN, RelativeScores, with_unknown_words
from jasr.data import FeatureSet
from jasr.decoding.exact import search_stacked
from jasr.graphs.compiler.arcs import with_arcs
from jasr.graphs.compiler.compilation import compile_network
from jasr.graphs.network import PAUSE, Link, Pronunciations, Unit, Weighted, WordNetwork, spoken_forms
from jasr.hmm import Path
from jasr.language.written import MOST_WORDS_IN_A_NOTE
from jasr.models import Model
from jasr.runtime import chunks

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
        self._model = model
        self._pronunciations = pronunciations
        self._region = region
        self._freedom = freedom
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
        cost = _NOTE_COST * bool(word.inside)
        lattice = reading_lattice(offered_readings(word))
        arriving = dict[Endings, Weighted]()
        units = dict[tuple[str, Endings], Weighted]()
        ends = Weighted()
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
        network = self._network
        words = self._words
        gap_units = list[int]()
        ends = Weighted()

        def add_gap(stop: int) -> Weighted:
            """Adds the gap before the word `stop` and any notes just before it. Returns the units that lead to it."""
            is_note = any(word.note_length for word in words[len(gap_units) : stop + 1])
            is_edge = any(self._region.first + at in self._edges for at in (len(gap_units), stop))
            usual = _NOTE_COST if is_note else _GAP_COST
            cost = _EDGE_COST if is_edge else usual
            weight = _LATER_GAP_GAIN * (stop - len(words)) - cost
            gap = network.add([PAUSE])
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

        for number in (number for number, word in enumerate(words) if offered_readings(word)):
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
                seconds = float(np.interp(width, (MARGIN, WIDEST_MARGIN), _LEAST_SPEECH_SECONDS))
                count = int(np.sum(is_sound[start:end] & ~is_noise[start:end]))
            may_hold_speech = is_open[start:end].any() and (self._freedom.gaps or after < before)
            if may_hold_speech and count >= max(seconds / model.frame_seconds, model.tree.least_frames):
                gaps.append(Gap(rows[0], rows[-1] + 1, region.first + before))
            elif end - start >= model.tree.least_frames and (may_hold_speech or is_noise[start:end].any()):
                noises.append(Gap(region.start + start, region.start + end, region.first + before))
        readings = tuple(tuple(str(unit.word) for unit in each) for each in said)
        return Finding(Spoken(readings, tuple(gaps), tuple(noises)), owners)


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
