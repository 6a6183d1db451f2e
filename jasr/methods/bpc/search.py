"""The search for models whose scores depend on the path: Viterbi BPC, an utterance at a time."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Float, Int

from jasr.bpc import path_score
from jasr.bpc.factors import with_factor_variance
from jasr.bpc.search import search_views
from jasr.data.batching import batches, pad_rows, parallel_map, power_of_two, rung, stack_padded
from jasr.data.feature_set import FeatureSet
from jasr.decoding.viterbi import alone_in_shape
from jasr.gmm import Gmm
from jasr.graphs.hypothesis import Hypothesis
from jasr.hmm import Graph, Path
from jasr.models.model import Model
from jasr.runtime.console import progress
from jasr.runtime.kernels import kernel
from jasr.training.statistics import hard_occupancy, log_volume

# Graphs with more states are searched in a second pass, over the first pass's hypotheses.
_MOST_STATES = {"visit": 20_000, "path": 2_000}
# Under the scope "path", a cell, which is one state at one frame, takes some 330 bytes.
_CELLS_AT_ONCE, _MOST_CELLS = 1_000_000, 6_000_000
_PATHS_AT_ONCE = 10

_search = kernel(search_views, static=(8, 9, 10))


def _most_cells(scope: str) -> int:
    return _MOST_CELLS * (1 if scope == "path" else 50)


def _best_paths(
    model: Model,
    speech: FeatureSet,
    index: int,
    by_speaker: Mapping[str, Gmm],
    graph: Graph,
    columns: Int[np.ndarray, " J"],
    finals: Float[np.ndarray, "N S"],
) -> list[Path]:
    """A path for each row of `finals`. The graph's emissions index `columns`, which holds tied states."""
    assert model.prediction
    prior, scope, shared, soft, _, loadings = model.prediction
    frames, warp = speech.frames[index], speech.warp(index)
    views, offsets, seen = (
        np.zeros(len(columns), np.int32),
        np.zeros(len(columns), np.float32),
        frames[:, None],
    )
    if warp:
        views = warp.classes[model.tree.phones[columns]].astype(np.int32)
        offsets = warp.log_determinants[views].astype(np.float32)
        seen = np.stack([warp.of_class(view, frames) for view in range(len(warp.matrices))], 1)
    gmm = by_speaker.get(speech.utterances[index].speaker, model.gmm)
    gmm, prior, loadings = jax.tree.map(lambda field: field[columns], (gmm, prior, loadings))
    padded = pad_rows(seen, rung(len(frames), 64))
    paths = jax.device_get(
        _search(
            graph,
            with_factor_variance(gmm, loadings),
            prior,
            padded,
            views,
            offsets,
            len(frames),
            finals,
            scope,
            shared,
            soft,
        )
    )
    return [
        Path(score, states[: len(frames)], entered[: len(frames)]) for score, states, entered in zip(*paths)
    ]


def _padded(graph: Graph, tied_state_count: int) -> tuple[Graph, Int[np.ndarray, " J"]]:
    """A graph without junctions, in one of few shapes, and the tied states that it now emits by number."""
    states = rung(len(graph.emissions), 128)
    padded, columns = alone_in_shape(graph, states)
    return padded, pad_rows(columns, min(states, tied_state_count, power_of_two(len(columns), 256)))


def can_align(model: Model, frames: int, graph: Graph) -> bool:
    if not model.prediction or model.prediction.scope == "frame":
        return False
    return frames * rung(len(graph.emissions), 128) <= _most_cells(model.prediction.scope)


def align(model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> list[Path]:
    def search(index: int) -> Path:
        graph, columns = _padded(graphs[index], model.tree.size)
        return _best_paths(model, speech, index, {}, graph, columns, graph.final[None])[0]

    return list(progress(parallel_map(search, range(len(speech))), "aligning", len(speech)))


def fits_one_pass(model: Model, speech: FeatureSet, graph: Graph) -> bool:
    if not model.prediction or model.prediction.loadings is not None:
        return False
    scope, states = model.prediction.scope, len(graph.emissions)
    return states <= _MOST_STATES[scope] and (
        scope == "visit" or states * speech.lengths.max(initial=0) <= _CELLS_AT_ONCE
    )


def decode(model: Model, speech: FeatureSet, graph: Graph, by_speaker: Mapping[str, Gmm]) -> list[Path]:
    graph, columns, finals = jax.device_put(graph), np.arange(model.tree.size), graph.final[None]
    paths = parallel_map(
        lambda index: _best_paths(model, speech, index, by_speaker, graph, columns, finals)[0],
        range(len(speech)),
    )
    return list(progress(paths, "decoding", len(speech)))


def _prefix_tree(
    chains: Sequence[Int[np.ndarray, " visits"]], loop_probabilities: Float[np.ndarray, " J"]
) -> tuple[Graph, list[int]]:
    """Chains of tied states with their common beginnings shared, and the state in which each ends."""
    nodes: dict[tuple[int, int], int] = {}
    ends = [
        functools.reduce(lambda node, tied: nodes.setdefault((node, tied), len(nodes)), chain.tolist(), -1)
        for chain in chains
    ]
    parents, emissions = np.array(list(nodes), np.int32).T
    loops, never = loop_probabilities[emissions], np.full(len(nodes), -np.inf, np.float32)
    weights, initial = (np.where(chosen, np.log1p(-loops), never) for chosen in (parents >= 0, parents < 0))
    return Graph(emissions, np.log(loops), np.maximum(parents, 0)[None], weights[None], initial, never), ends


def _realigned(
    model: Model,
    speech: FeatureSet,
    index: int,
    hypotheses: Sequence[Hypothesis],
    by_speaker: Mapping[str, Gmm],
) -> list[Hypothesis]:
    """Each hypothesis keeps its states, and gets new times and an acoustic score."""
    tree, ends = _prefix_tree([own.tied_states[own.entered] for own in hypotheses], model.loop_probabilities)
    graph, columns = _padded(tree, model.tree.size)
    if len(hypotheses) > 1 and len(graph.emissions) * speech.lengths[index] > _CELLS_AT_ONCE:
        halves = hypotheses[: len(hypotheses) // 2], hypotheses[len(hypotheses) // 2 :]
        return [own for half in halves for own in _realigned(model, speech, index, half, by_speaker)]
    finals = np.full((power_of_two(len(ends), 32), len(graph.emissions)), -np.inf, np.float32)
    finals[np.arange(len(ends)), ends] = 0
    paths = _best_paths(model, speech, index, by_speaker, graph, columns, finals)
    return [
        Hypothesis(float(path.score), own.units, tree.emissions[path.states], path.entered)
        for own, path in zip(hypotheses, paths)
    ]


@functools.partial(kernel, static=(6, 7, 8))
def _path_scores(
    gmm: Gmm,
    prior: Gmm,
    loadings: jax.Array,
    features: Float[jax.Array, "N T D"],
    states: jax.Array,
    entered: jax.Array,
    scope: str,
    shared: bool,
    soft: bool,
) -> jax.Array:
    return jax.lax.map(
        lambda path: path_score(gmm, prior, *path, scope=scope, shared=shared, soft=soft, loadings=loadings),
        (features, states, entered),
    )


def second_pass(
    model: Model,
    speech: FeatureSet,
    index: int,
    hypotheses: Sequence[Hypothesis],
    by_speaker: Mapping[str, Gmm],
) -> list[Hypothesis]:
    """The hypotheses with acoustic scores alone.

    Their times stay as they are where factors span the whole utterance, or where it is too long to search.
    """
    assert model.prediction
    prior, scope, shared, soft, _, loadings = model.prediction
    cells = speech.lengths[index] * rung(max(int(own.entered.sum()) for own in hypotheses), 128)
    if loadings is None and cells <= _most_cells(scope):
        return _realigned(model, speech, index, hypotheses, by_speaker)
    gmm, frames = (
        by_speaker.get(speech.utterances[index].speaker, model.gmm),
        np.arange(speech.lengths[index]),
    )
    scores: list[float] = []
    for group in batches(hypotheses, _PATHS_AT_ONCE):
        shape = (_PATHS_AT_ONCE, rung(len(frames), 64))
        seen = [speech.seen_by(index, frames, model.tree.phones[own.tied_states]) for own in group]
        states = stack_padded([own.tied_states + 1 for own in group], shape) - 1
        entered = stack_padded([own.entered for own in group], shape)
        scores += np.asarray(
            _path_scores(
                gmm,
                prior,
                loadings,
                stack_padded(seen, (*shape, seen[0].shape[1])),
                states,
                entered,
                scope,
                shared,
                soft,
            )
        ).tolist()
    one = speech.take([index])
    return [
        dataclasses.replace(
            own,
            score=score
            + own.transition_score(model.loop_probabilities)
            + log_volume(model, one, [hard_occupancy(own.tied_states, own.entered)]),
        )
        for own, score in zip(hypotheses, scores)
    ]
