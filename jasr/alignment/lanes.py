"""Aligning a corpus by the band search: packing utterances into lanes, and retrying if the band was too narrow."""

import heapq
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Float, Int

from jasr.alignment.band import SEGMENT, Acoustics, Graphs, Plan, search_band, trace_band
from jasr.data import FeatureSet
from jasr.data.batching import pad_rows, power_of_two, rung
from jasr.data.feature_set import placements_of
from jasr.data.shards import TILE, Placement
from jasr.frontend.views import joint_classes, maps_of
from jasr.hmm import Graph, Path
from jasr.models import Model
from jasr.models.gaussians import densities_on_device, gaussian_table
from jasr.ragged import ranges
from jasr.runtime import device_count, is_cpu, parallel_map, progress, spread

# The band widths to try, in segments, and the least pruning margin in nats (`Totals.margins`) of a trusted result.
_SPANS, _LEAST_MARGIN = (1, 2, 4, 16), 40.0
# Per call: steps, for usual and long utterances; segments on a CPU and on an accelerator; graph states per segment.
_STEPS, _CPU_SEGMENTS, _SEGMENTS, _STATES = (256, 1024), 16, 64, 2048
# A phone class with at most this many tied states has them all scored, instead of the whole window being rescored.
_FEW = 8


Numbers = Int[np.ndarray, " N"]


def _joined(graphs: Sequence[Graph], loops: Float[np.ndarray, " J"], fan_in: int, height: int) -> Graphs:
    """Concatenates the graphs into one table, adding the HMM transitions as `SearchGraph.weighted` would."""
    sizes = np.array([len(graph.emissions) for graph in graphs])
    sources, weights = (
        np.zeros((1 + fan_in, height), np.int32),
        np.full((1 + fan_in, height), -np.inf, np.float32),
    )
    for graph, start in zip(graphs, (np.cumsum(sizes) - sizes).tolist()):
        area = slice(1, 1 + len(graph.sources)), slice(start, start + len(graph.emissions))
        sources[area], weights[area] = graph.sources, graph.weights
    by_state = zip(*((graph.emissions, graph.initial, graph.final) for graph in graphs))
    emissions, initial, final = (pad_rows(np.concatenate(field), height) for field in by_state)
    steps = np.where(weights > -np.inf, pad_rows(ranges(0 * sizes, sizes)[1], height) - sources, 0).astype(
        np.int16
    )
    (arcs, targets), reach = np.nonzero(steps), np.zeros(height, np.int16)
    np.maximum.at(reach, targets - steps[arcs, targets], steps[arcs, targets])
    weights += (entering := np.log1p(-loops)[emissions])
    weights[0] = np.log(loops)[emissions]
    return Graphs(emissions, steps.T.copy(), weights.T.copy(), initial + entering, final, reach)


def _segments() -> int:
    return (_CPU_SEGMENTS if is_cpu() else _SEGMENTS) * device_count()


def _calls(tiles: Numbers, states: Numbers, lanes: int) -> Iterator[tuple[int, Int[np.ndarray, "N 3"]]]:
    """Packs utterances into lanes, longest first. Yields each call's steps, and its (index, first step, lane) rows."""
    order = np.argsort(-tiles, kind="stable").tolist()
    while order:
        steps = next(steps for steps in _STEPS if steps >= tiles[order[0]])
        ends, laid, rest, room = (
            [(0, lane) for lane in range(lanes)],
            list[tuple](),
            [],
            _STATES * _segments(),
        )
        for index, count, size in zip(order, tiles[order].tolist(), states[order].tolist()):
            if not laid or (ends[0][0] + count <= steps and size <= room):
                laid.append((index, *heapq.heapreplace(ends, (ends[0][0] + count, ends[0][1]))))
                room -= size
            else:
                rest.append(index)
        order = rest
        yield steps, np.array(laid)


class BandSearch:
    """Aligns each utterance to its graph in a band. The `graphs` lack HMM transitions, like `SearchGraph.graph`."""

    def __init__(self, model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> None:
        self._speech, self._graphs, self._transformed = speech.resident(), graphs, any(speech.transforms)
        self._classes = joint_classes(speech.transforms, np.zeros(len(model.phones), np.int32))
        table, classes = (
            gaussian_table(densities_on_device(model.gaussians)),
            self._classes[model.tree.phones],
        )
        members = (
            np.flatnonzero(classes == number).astype(np.int32) for number in range(1, classes.max() + 1)
        )
        minor = tuple(states if 0 < len(states) <= _FEW else None for states in members)
        self._acoustics = spread(Acoustics(table, pad_rows(classes, len(table.slopes)), minor))
        self._loops = model.loop_probabilities
        # Under monophones, which may be barely trained, the right path can lag far behind for a while.
        self._spans = _SPANS if len(model.tree.keys) else _SPANS[1:]
        self._fan_in = rung(max(6, *(len(graph.sources) for graph in graphs)), 4)
        self._sizes = np.array([len(graph.emissions) for graph in graphs])

    def _search(self, span: int, place: Placement, indices: Numbers, steps: int, laid: np.ndarray) -> list:
        chosen, starts, lanes = laid.T
        indices, counts, lengths = indices[chosen], place.tile_counts[chosen], place.lengths[chosen]
        maps, first_maps, sizes = None, 0 * chosen, self._sizes[indices]
        if self._transformed:
            maps, first_maps = maps_of(
                [self._speech.transforms[at] for at in indices], self._classes, place.shard.width
            )
        by_utterance = place.firsts[chosen] // TILE, lengths, first_maps, np.cumsum(sizes) - sizes, sizes
        (tiles, left, *fields), within = np.repeat(by_utterance, counts, 1), ranges(0 * counts, counts)[1]
        left, times, lanes = left - TILE * within, ranges(starts, counts)[1], np.repeat(lanes, counts)
        table = np.zeros((len(Plan._fields), steps, _segments() // span), np.int32)
        table[:, times, lanes] = tiles + within, np.minimum(left, TILE), *fields, within == 0, left <= TILE
        plan = spread(Plan(*np.repeat(table, span, 2)), 1), np.int32(times.max() + 1), np.int32(span)
        height = power_of_two(sizes.sum(), _STATES * _segments())
        graphs = spread(_joined([self._graphs[at] for at in indices], self._loops, self._fan_in, height))
        trellis, totals = search_band(self._acoustics, maps, place.shard.on_device(), graphs, *plan)
        path = np.asarray(trace_band(graphs, trellis, *plan))[times, :, span * lanes].ravel()
        offsets, ends, margins = (field[times, span * lanes] for field in jax.device_get(totals))
        begins = np.cumsum(counts) - counts
        scores = np.add.reduceat(np.where(left <= TILE, ends, offsets).astype(np.float64), begins)
        states, entered = path // 2, path % 2 > 0
        entered[TILE * begins] = True
        rows = map(slice, (TILE * begins).tolist(), (TILE * begins + lengths).tolist())
        paths = [Path(score, states[at], entered[at]) for score, at in zip(scores.tolist(), rows)]
        return list(zip(indices.tolist(), paths, np.minimum.reduceat(margins, begins).tolist()))

    def searched(self, span: int, pending: Numbers) -> list[tuple[int, Path, float]]:
        """Searches in bands of `span` segments. Returns each utterance's index, path and smallest pruning margin."""
        calls = [
            (place, pending[place.indices], *call)
            for place in placements_of(self._speech.take(pending.tolist()))
            for call in _calls(place.tile_counts, self._sizes[pending[place.indices]], _segments() // span)
        ]
        outputs = parallel_map(lambda call: self._search(span, *call), calls)
        return [outcome for outcomes in progress(outputs, "aligning", len(calls)) for outcome in outcomes]

    def paths(self) -> list[Path | None]:
        """Each utterance's path, or None if the utterance is very long or even the widest band cannot be trusted."""
        paths: list[Path | None] = [None] * len(self._speech)
        pending = np.flatnonzero((self._speech.lengths > 0) & (self._speech.lengths <= TILE * _STEPS[-1]))
        for span in self._spans:
            for index, path, margin in self.searched(span, pending):
                if self._sizes[index] <= span * SEGMENT or (path.score > -np.inf and margin >= _LEAST_MARGIN):
                    paths[index] = path
            pending = np.array([index for index in pending if paths[index] is None], int)
        return paths
