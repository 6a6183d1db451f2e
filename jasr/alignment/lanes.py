"""Aligning a corpus in bands: laying its utterances into lanes, and trying wider where the band was too narrow."""

import collections
import heapq
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Int

from jasr.alignment.band import Acoustics, Graphs, Plan, search_band
from jasr.data import FeatureSet
from jasr.data.batching import pad_rows, power_of_two, rung
from jasr.data.shards import TILE, Placement, ranges
from jasr.frontend.views import joint_classes, maps_of
from jasr.hmm import Graph, Path
from jasr.models import GaussianScorer, Model
from jasr.models.gaussians import gaussian_table
from jasr.runtime import device_count, is_cpu, parallel_map, progress, spread
import jax

# Each width, and the risk in nats from which its result is trusted.
_BANDS = ((64, 50.0), (256, 50.0))
# A call's steps, at least, and its lanes on each device at that many.
_STEPS, _CPU_LANES, _LANES = 256, 16, 64
# States of a class that are all scored, in place of the window once more.
_FEW = 8
STATS = collections.Counter()

Numbers = Int[np.ndarray, " N"]


def suits_bands(model: Model) -> bool:
    return (
        isinstance(model.scorer, GaussianScorer) and model.scorer.is_plain_call and not model.speaker_scorers
    )


def _joined(graphs: Sequence[Graph], fan_in: int, least: int, padding: int) -> Graphs:
    """Their states are numbered in the order of time, and have no transitions yet."""
    sizes = np.array([len(graph.emissions) for graph in graphs])
    height, starts = power_of_two(sizes.sum() + padding, least), (np.cumsum(sizes) - sizes).tolist()
    sources, weights = (
        np.zeros((fan_in + 1, height), np.int32),
        np.full((fan_in + 1, height), -np.inf, np.float32),
    )
    for graph, start in zip(graphs, starts):
        area = slice(1, 1 + len(graph.sources)), slice(start, start + len(graph.emissions))
        sources[area], weights[area] = graph.sources, graph.weights
    steps = np.where(weights > -np.inf, pad_rows(ranges(0 * sizes, sizes), height) - sources, 0).astype(
        np.int16
    )
    emissions, initial, final = (
        pad_rows(np.concatenate(field), height)
        for field in zip(*((graph.emissions, graph.initial, graph.final) for graph in graphs))
    )
    return Graphs(emissions, steps.T.copy(), weights.T.copy(), initial, final)


def _calls(tiles: Numbers) -> Iterator[tuple[tuple[int, int], Int[np.ndarray, "N 3"]]]:
    """Each call's (steps, lanes), and for its utterances (index, first step, lane). The longest go first."""
    order = np.argsort(-tiles, kind="stable").tolist()
    while order:
        steps = power_of_two(tiles[order[0]], _STEPS)
        lanes = max(1, (_CPU_LANES if is_cpu() else _LANES) * _STEPS // steps) * device_count()
        ends, laid, rest = [(0, lane) for lane in range(lanes)], [], []
        for index, count in zip(order, tiles[order].tolist()):
            if ends[0][0] + count <= steps:
                laid.append((index, *heapq.heapreplace(ends, (ends[0][0] + count, ends[0][1]))))
            else:
                rest.append(index)
        order = rest
        yield (steps, lanes), np.array(laid)


class BandSearch:
    """One model's search of some speech, each utterance in its own graph, as `SearchGraph.graph` holds it."""

    def __init__(self, model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> None:
        self._speech, self._graphs, self._transformed = speech.resident(), graphs, any(speech.transforms)
        self._classes = joint_classes(speech.transforms, np.zeros(len(model.phones), np.int32))
        table, classes = (
            gaussian_table(model.gaussians.on_device_densities()),
            self._classes[model.tree.phones],
        )
        members = (
            np.flatnonzero(classes == number).astype(np.int32) for number in range(1, classes.max() + 1)
        )
        minor = tuple(states if 0 < len(states) <= _FEW else None for states in members)
        by_state = (pad_rows(field, len(table.rows)) for field in (model.loop_probabilities, classes))
        self._acoustics = spread(Acoustics(table, *by_state, minor))
        self._fan_in = rung(max(len(graph.sources) for graph in graphs), 4)

    def _search(
        self, width: int, place: Placement, indices: Numbers, shape: tuple[int, int], laid: np.ndarray
    ) -> list:
        chosen, starts, lanes = laid.T
        indices, counts, lengths = indices[chosen].tolist(), place.tile_counts[chosen], place.lengths[chosen]
        maps, first_maps = None, 0 * chosen
        if self._transformed:
            maps, first_maps = maps_of(
                [self._speech.transforms[at] for at in indices], self._classes, place.shard.width
            )
        graphs = [self._graphs[index] for index in indices]
        sizes, within = np.array([len(graph.emissions) for graph in graphs]), ranges(0 * counts, counts)
        firsts, left, *fields = (
            np.repeat(field, counts)
            for field in (place.firsts[chosen], lengths, first_maps, np.cumsum(sizes) - sizes, sizes)
        )
        left -= TILE * within
        cells, plan = (
            (ranges(starts, counts), np.repeat(lanes, counts)),
            np.zeros((len(Plan._fields), *shape), np.int32),
        )
        plan[:, *cells] = firsts // TILE + within, np.minimum(left, TILE), *fields, within == 0, left <= TILE
        joined = _joined(graphs, self._fan_in, TILE * shape[0] * shape[1], width)
        arguments = (
            self._acoustics,
            maps,
            place.shard.on_device(),
            joined,
            Plan(*plan),
            np.int32(cells[0].max() + 1),
        )
        states, entered, offsets, ends, risks = (
            field[cells] for field in jax.device_get(search_band(width, *arguments))
        )
        begins = np.cumsum(counts) - counts
        scores = np.add.reduceat(offsets.astype(np.float64), begins) + ends[begins + counts - 1]
        entered[begins, 0], states, entered = True, states.ravel(), entered.ravel()
        rows = map(slice, (TILE * begins).tolist(), (TILE * begins + lengths).tolist())
        paths = [Path(score, states[at], entered[at]) for score, at in zip(scores.tolist(), rows)]
        return list(zip(indices, paths, np.minimum.reduceat(risks, begins).tolist()))

    def searched(self, width: int, pending: Numbers) -> list[tuple[int, Path, float]]:
        """Each utterance's index, its path, and the least risk on the way."""
        places = self._speech.take(pending.tolist()).placements
        calls = [
            (place, pending[place.indices], *call) for place in places for call in _calls(place.tile_counts)
        ]
        outputs = parallel_map(lambda call: self._search(width, *call), calls)
        return [outcome for outcomes in progress(outputs, "aligning", len(calls)) for outcome in outcomes]

    def paths(self) -> list[Path | None]:
        """None where even the widest band found no path that can be trusted."""
        paths: list[Path | None] = [None] * len(self._speech)
        pending = np.flatnonzero(self._speech.lengths)
        for width, least_risk in _BANDS:
            STATS[width] += self._speech.lengths[pending].sum()
            for index, path, risk in self.searched(width, pending):
                if len(self._graphs[index].emissions) <= width or (
                    path.score > -np.inf and risk >= least_risk
                ):
                    paths[index] = path
            pending = np.array([index for index in pending if paths[index] is None], int)
        STATS["exact"] += self._speech.lengths[pending].sum()
        return paths
