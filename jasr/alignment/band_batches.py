"""Aligning a corpus by the band search: packing utterances into bands, and retrying if the band was too narrow."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Float, Int

from jasr.alignment.band import Graphs, Plan, search_band, trace_band
from jasr.data import FeatureSet
from jasr.data.batching import packed, pad_rows
from jasr.data.feature_set import placements_of
from jasr.data.shards import TILE, Placement
from jasr.hmm import Graph, Path
from jasr.models import Model
from jasr.models.acoustics import SEGMENT
from jasr.models.scoring import ModelScores
from jasr.ragged import ranges
from jasr.runtime import device_count, parallel_map, progress, spread
from jasr.sizes import bucket, power_of_two, sizes

# The band widths to try, in segments, and the least pruning margin in nats (`Totals.margins`) of a trusted result.
_SPANS, _LEAST_MARGIN = (1, 2, 4, 16), 40.0
# In one call: the steps, for usual and for long utterances, and the graphs' states for each segment.
_STEPS, _STATES = (256, 1024), 2048


Numbers = Int[np.ndarray, " N"]


def _joined(graphs: Sequence[Graph], loops: Float[np.ndarray, " J"], fan_in: int, height: int) -> Graphs:
    """Concatenates the graphs into one table, adding the HMM transitions as `SearchGraph.weighted` would."""
    counts = np.array([len(graph.emissions) for graph in graphs])
    sources = np.zeros((1 + fan_in, height), np.int32)
    weights = np.full((1 + fan_in, height), -np.inf, np.float32)
    for graph, start in zip(graphs, (np.cumsum(counts) - counts).tolist()):
        area = slice(1, 1 + len(graph.sources)), slice(start, start + len(graph.emissions))
        sources[area], weights[area] = graph.sources, graph.weights
    by_state = zip(*((graph.emissions, graph.initial, graph.final) for graph in graphs))
    emissions, initial, final = (pad_rows(np.concatenate(field), height) for field in by_state)
    steps = np.where(weights > -np.inf, pad_rows(ranges(0 * counts, counts)[1], height) - sources, 0).astype(
        np.int16
    )
    (arcs, targets), reach = np.nonzero(steps), np.zeros(height, np.int16)
    np.maximum.at(reach, targets - steps[arcs, targets], steps[arcs, targets])
    weights += (entering := np.log1p(-loops)[emissions])
    weights[0] = np.log(loops)[emissions]
    return Graphs(emissions, steps.T.copy(), weights.T.copy(), initial + entering, final, reach)


def _segments() -> int:
    return sizes().band_segments * device_count()


def _calls(tiles: Numbers, states: Numbers, bands: int) -> Iterator[tuple[int, Int[np.ndarray, "N 3"]]]:
    """Packs utterances into bands, longest first. Yields each call's steps, and its (index, first step, band) rows."""
    order = np.argsort(-tiles, kind="stable").tolist()
    while order:
        steps = next(steps for steps in _STEPS if steps >= tiles[order[0]])
        laid, order = packed(order, tiles, bands, steps, states, _STATES * _segments())
        yield steps, laid


class BandSearch:
    """Aligns each utterance to its graph in a band. The `graphs` lack HMM transitions, like `SearchGraph.graph`."""

    def __init__(self, model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> None:
        self._speech, self._graphs = speech.resident(), graphs
        self._scores = ModelScores(model, self._speech)
        self._gaussians = self._scores.gaussians(range(len(speech)))
        self._loops = model.loop_probabilities
        # Under monophones, which may be barely trained, the right path can lag far behind for a while.
        self._spans = _SPANS if len(model.tree.keys) else _SPANS[1:]
        self._fan_in = bucket(max(6, *(len(graph.sources) for graph in graphs)), 4)
        self._sizes = np.array([len(graph.emissions) for graph in graphs])

    def _search(self, span: int, place: Placement, indices: Numbers, steps: int, laid: np.ndarray) -> list:
        chosen, starts, bands = laid.T
        indices, counts, lengths = indices[chosen], place.tile_counts[chosen], place.lengths[chosen]
        batch, states = self._scores.features(indices, self._gaussians), self._sizes[indices]
        by_utterance = (
            place.firsts[chosen] // TILE,
            lengths,
            batch.transform_ids,
            np.cumsum(states) - states,
            states,
        )
        tiles, left, *fields = np.repeat(by_utterance, counts, 1)
        within = ranges(0 * counts, counts)[1]
        left = left - TILE * within
        times = ranges(starts, counts)[1]
        bands = np.repeat(bands, counts)
        table = np.zeros((len(Plan._fields), steps, _segments() // span), np.int32)
        table[:, times, bands] = tiles + within, np.minimum(left, TILE), *fields, within == 0, left <= TILE
        plan = spread(Plan(*np.repeat(table, span, 2)), 1), np.int32(times.max() + 1), np.int32(span)
        height = power_of_two(states.sum(), _STATES * _segments())
        graphs = spread(_joined([self._graphs[at] for at in indices], self._loops, self._fan_in, height))
        trellis, totals = search_band(batch.acoustics, place.shard.on_device(), graphs, *plan)
        path = jax.device_get(trace_band(graphs, trellis, *plan))[times, :, span * bands].ravel()
        offsets, ends, margins = (field[times, span * bands] for field in jax.device_get(totals))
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
        """Each utterance's path, or None if it is very long, has no table of Gaussians, or no band can be trusted."""
        paths: list[Path | None] = [None] * len(self._speech)
        pending = np.flatnonzero((self._speech.lengths > 0) & (self._speech.lengths <= TILE * _STEPS[-1]))
        for span in self._spans if self._gaussians else ():
            for index, path, margin in self.searched(span, pending):
                if self._sizes[index] <= span * SEGMENT or (path.score > -np.inf and margin >= _LEAST_MARGIN):
                    paths[index] = path
            pending = np.array([index for index in pending if paths[index] is None], int)
        return paths
