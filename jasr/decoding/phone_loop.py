"""Sums over every phone string, which give alignments their confidence and discriminative training a denominator."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jasr.data.batching import packed
from jasr.decoding.decoding_graph import search_graph
from jasr.discriminative import frame_accuracy
from jasr.graphs.compiler.junctions import reverse
from jasr.hmm import Graph
from jasr.models import Model
from jasr.models.acoustics import Acoustics, score
from jasr.models.scoring import ScoreBatch
from jasr.numerics import Leaf
from jasr.ragged import Numbers, ranges, starts_of
from jasr.runtime import device_count, parallel_map, spread
from jasr.sizes import sizes

# Utterances are laid end to end and cut into windows, so that there is one shape and no padding. A group of windows
# runs side by side, and a call takes several groups in turn, so that they share its working memory.
WINDOW, _GROUPS = 256, 4


class Windows(NamedTuple):
    """Windows of frames that run side by side, with their aligned tied states. Padding is not `live`."""

    frames: Float[Leaf, "*groups B window D"]
    transform_ids: Int[Leaf, "*groups B window"]
    aligned: Int[Leaf, "*groups window B"]
    live: Bool[Leaf, "*groups window B"]
    # The frames at which an utterance starts, or goes on from another window.
    restarts: Bool[Leaf, "*groups window B"]


class Loop(NamedTuple):
    graph: Graph
    backwards: Graph
    phones: Int[Leaf, " J"]

    def accuracy(self, windows: Windows) -> Float[Array, "window J B"]:
        """Returns the frame accuracy, which is 1 where a state's phone is the aligned phone."""
        aligned = jnp.where(windows.live, self.phones[windows.aligned], -1)
        return frame_accuracy(aligned, self.phones).swapaxes(1, 2)


def over_groups(function: Callable[[Array, Windows], Any], acoustics: Acoustics, groups: Windows) -> Any:
    """`function(scores, windows)` for each group that has any frames, and zeros for the others."""

    @jax.jit  # So that it is traced once.
    def of_group(number: Array) -> Any:
        windows = Windows(*(field[number] for field in groups))
        scores = score(acoustics, windows.frames, windows.transform_ids).transpose(1, 2, 0)
        return function(jnp.where(windows.live[:, None], scores, 0), windows)

    def add(number: Array, outputs: Any) -> Any:
        return jax.tree.map(lambda whole, part: whole.at[number].set(part), outputs, of_group(number))

    count = groups.live[:, 0, 0].sum()
    shapes = jax.eval_shape(of_group, count)
    nothing = jax.tree.map(lambda part: jnp.zeros((len(groups.live), *part.shape), part.dtype), shapes)
    return jax.lax.fori_loop(np.int32(0), count, add, nothing)


# The sharding axes of the arguments that `PhoneLoop.calls` passes to a kernel.
CALL_AXES = (None, None, 0)


def _kept_apart(lengths: Numbers) -> Numbers:
    """Lays out the rows of all utterances so that each is cut into windows from its own start. Gaps hold -1.

    The rows that are left after an utterance's whole windows share a window with those of other utterances.
    """
    firsts, rests = starts_of(lengths), lengths % WINDOW
    laid_out = [ranges(firsts, lengths - rests)[1]]
    pending = np.argsort(-rests, kind="stable")[: np.count_nonzero(rests)].tolist()
    while pending:
        laid, pending = packed(pending, rests, 1, WINDOW)
        rows = ranges((firsts + lengths - rests)[laid[:, 0]], rests[laid[:, 0]])[1]
        laid_out.append(np.pad(rows, (0, WINDOW - len(rows)), constant_values=-1))
    return np.concatenate(laid_out)


class PhoneLoop:
    def __init__(self, model: Model, acoustic_scale: float) -> None:
        graph = search_graph(model, "phone").weighted(model.loop_probabilities, 1 / acoustic_scale)
        # HMM transitions count as acoustic and are scaled. The bigram is not, since its weight above cancels the scale.
        graph = jax.tree.map(lambda leaf: leaf * acoustic_scale if leaf.dtype.kind == "f" else leaf, graph)
        self._loop = spread(Loop(graph, reverse(graph), model.tree.phones))

    def calls(
        self, kernel: Callable, batch: ScoreBatch, aligned: Sequence[np.ndarray], keeps_apart: bool = False
    ) -> Iterator[tuple[Any, Int[np.ndarray, "groups window B"]]]:
        """Runs `kernel(loop, acoustics, groups)` over the batch's utterances, which are laid end to end.

        Yields each call's output, and the number among all the batch's rows of the row at each place, or -1.
        If utterances are kept apart, each one's windows do not depend on the others.
        """
        shape, lengths = (_GROUPS * device_count(), sizes().loop_windows, WINDOW), batch.frames.lengths
        owners, times = ranges(np.zeros_like(lengths), lengths)
        order = _kept_apart(lengths) if keeps_apart else np.arange(len(owners))
        states, size = np.concatenate(aligned, dtype=np.int32), math.prod(shape)
        order = np.pad(order, (0, -len(order) % size), constant_values=-1)

        def run(first: int) -> tuple[Any, np.ndarray]:
            rows = order[first : first + size].reshape(shape)
            frames, ids = batch.frames.rows(owners[rows], times[rows]), batch.transform_ids[owners[rows]]
            rows = rows.swapaxes(1, 2)
            windows = Windows(frames, ids, states[rows], rows >= 0, (times[rows] % WINDOW == 0) | (rows < 0))
            return jax.device_get(kernel(self._loop, batch.acoustics, windows)), rows

        return parallel_map(run, range(0, len(order), size))
