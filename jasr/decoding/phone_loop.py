"""Sums over every phone string, which give alignments their confidence and discriminative training a denominator."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jasr.decoding.decoding_graph import search_graph
from jasr.discriminative import frame_accuracy
from jasr.graphs.compiler.junctions import reverse
from jasr.hmm import Graph
from jasr.models import Model
from jasr.models.acoustics import Acoustics, score
from jasr.models.scoring import ScoreBatch
from jasr.numerics import Leaf
from jasr.ragged import ranges, starts_of
from jasr.runtime import device_count, parallel_map, spread
from jasr.sizes import sizes

# Utterances are laid end to end and cut into windows, so that there is one shape and no padding. A group of windows
# runs side by side, and a call takes several groups in turn, so that they share its working memory.
WINDOW, _GROUPS = 256, 4


class Windows(NamedTuple):
    """Windows of frames that run side by side, with their aligned tied states. Padding is not `live`."""

    frames: Float[Leaf, "*groups B window D"]
    transform_ids: Int[Leaf, "*groups B window|1"]
    aligned: Int[Leaf, "*groups window B"]
    live: Bool[Leaf, "*groups window B"]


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

        Yields each call's output, and the number among all the batch's rows of the row at each place, or -1. To keep
        utterances apart, each repeats its last row until it fills whole windows.
        """
        shape, lengths = (_GROUPS * device_count(), sizes().loop_windows, WINDOW), batch.frames.lengths
        owners, times = ranges(
            np.zeros_like(lengths), -(-lengths // WINDOW) * WINDOW if keeps_apart else lengths
        )
        is_row, size = times < lengths[owners], math.prod(shape)
        rows = starts_of(lengths)[owners] + np.minimum(times, lengths[owners] - 1)
        states = np.concatenate(aligned, dtype=np.int32)[rows]

        def run(first: int) -> tuple[Any, np.ndarray]:
            places = first + np.arange(size).reshape(shape)
            live = (places < len(rows)).swapaxes(1, 2)
            places = np.minimum(places, len(rows) - 1)
            ids = batch.transform_ids[owners[places[..., :1] if keeps_apart else places]]
            frames = batch.frames.rows(owners[places], times[places])
            places = places.swapaxes(1, 2)
            output = kernel(self._loop, batch.acoustics, Windows(frames, ids, states[places], live))
            return jax.device_get(output), np.where(live & is_row[places], rows[places], -1)

        return parallel_map(run, range(0, len(rows), size))
