"""Aligning a recording that is too long for an exact search: a window of states slides along its transcript."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float, Int

from jasr.data.array_store import store_arrays
from jasr.data.batching import power_of_two, stack_padded
from jasr.data.feature_set import FeatureSet
from jasr.decoding.viterbi import alone_in_shape
from jasr.hmm import Graph, Path
from jasr.hmm.best_path import advance, finish, trace_back
from jasr.models.model import Model
from jasr.models.scorers import gmm_scorer
from jasr.runtime.console import progress
from jasr.runtime.kernels import kernel

# Frames × states, past which the window is used. It is about three minutes of speech.
MOST_CELLS = 1 << 27
# States, or some 200 words; and the frames between its moves.
_WINDOW, _CHUNK = 4096, 512

_advance, _finish, _trace_back = kernel(advance), kernel(finish), kernel(trace_back)


def _window(graph: Graph, first: int, width: int) -> tuple[Graph, Int[np.ndarray, " columns"]]:
    """The states from `first` on, without arcs from the others; and the tied states that they now emit by number."""
    emissions, loops, sources, weights, initial, final = (
        field[..., first : first + width] for field in graph[:6]
    )
    inside = (sources >= first) & (sources < first + width)
    cut = Graph(
        emissions, loops, (sources - first) * inside, np.where(inside, weights, -np.inf), initial, final
    )
    return alone_in_shape(cut, width)


def _within_window(model: Model, chunks: FeatureSet, graph: Graph, width: int) -> Path:
    score, frames = gmm_scorer(model, chunks), int(chunks.offsets[-1])
    values: Float[np.ndarray, " S"] = np.full(len(graph.emissions) + width, -np.inf, np.float32)
    firsts, offsets = [0], []

    def back_pointers() -> Iterator[np.ndarray]:
        for index in progress(range(len(chunks)), "aligning", len(chunks)):
            first = firsts[-1]
            window, columns = _window(graph, first, width)
            scores = stack_padded(score([index], [columns]), (1, _CHUNK, min(width, model.tree.size)))[0]
            values[first : first + width], offset, (choices,) = jax.device_get(
                _advance(window, values[first : first + width].copy(), scores, index * _CHUNK, frames)
            )
            offsets.append(float(offset))
            # It never moves back, and has more room ahead of the best state than behind.
            step = min(
                int(values[first : first + width].argmax()) - width // 3, len(graph.emissions) - width - first
            )
            firsts.append(first + max(0, step))
            yield choices

    pointers = store_arrays(back_pointers())
    first = firsts[-2]
    best, last = _finish(_window(graph, first, width)[0], values[first : first + width])
    if last < 0:
        return Path(-np.inf, np.full(frames, -1), np.zeros(frames, bool))
    state, pieces = first + int(last), []
    for index, first in reversed(list(enumerate(firsts[:-1]))):
        window = _window(graph, first, width)[0]
        last, (states, entered) = jax.device_get(
            _trace_back(window, np.int32(state - first), [pointers[index]], index * _CHUNK, frames)
        )
        state = first + int(last)
        pieces.append((states + first, entered))
    return Path(sum(offsets) + float(best), *(np.concatenate(own[::-1])[:frames] for own in zip(*pieces)))


def align_long(model: Model, speech: FeatureSet, index: int, graph: Graph) -> Path:
    """The graph's states are in the transcript's order. A window that loses its way is tried again, wider."""
    chunks = speech.cut([(index, start, start + _CHUNK) for start in range(0, speech.lengths[index], _CHUNK)])
    width = min(_WINDOW, power_of_two(len(graph.emissions), 128))
    path = _within_window(model, chunks, graph, width)
    return (
        path
        if np.isfinite(path.score) or width < _WINDOW
        else _within_window(model, chunks, graph, 4 * _WINDOW)
    )
