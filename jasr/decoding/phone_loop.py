"""Sums over every phone string, which give alignments their confidence and discriminative training a denominator."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jasr.decoding.decoding_graph import search_graph
from jasr.discriminative import frame_accuracy
from jasr.graphs.junctions import reverse
from jasr.hmm import Graph
from jasr.models import Model
from jasr.models.lane_scores import StateBlocks, lane_scores
from jasr.numerics import Leaf
from jasr.runtime import device_count, is_cpu, parallel_map, spread

# Utterances are laid end to end and cut into windows, so that there is one shape and no padding. A group of windows
# runs side by side, and a call takes several groups in turn, so that they share its working memory.
WINDOW, _CPU_LANES, _LANES, _GROUPS = 256, 8, 64, 4


class Windows(NamedTuple):
    """Windows of frames, side by side. `rows` come from a `LaneScorer`, and `aligned` are the aligned tied states."""

    rows: Float[Leaf, "*groups window lanes width"]
    aligned: Int[Leaf, "*groups window lanes"]
    live: Bool[Leaf, "*groups window lanes"]


class Loop(NamedTuple):
    graph: Graph
    backwards: Graph
    phones: Int[Leaf, " J"]

    def accuracy(self, windows: Windows) -> Float[Array, "window J lanes"]:
        """Returns the frame accuracy, which is 1 where a state's phone is the aligned phone."""
        aligned = jnp.where(windows.live, self.phones[windows.aligned], -1)
        return frame_accuracy(aligned, self.phones).swapaxes(1, 2)


def over_groups(
    function: Callable[[Array, Windows], Any], blocks: StateBlocks | None, groups: Windows
) -> Any:
    """`function(scores, windows)` for each group that has any frames, and zeros for the others."""

    @jax.jit  # So that it is traced once.
    def of_group(number: Array) -> Any:
        windows = Windows(*(field[number] for field in groups))
        return function(jnp.where(windows.live[:, None], lane_scores(blocks, windows.rows), 0), windows)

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
        self,
        kernel: Callable,
        blocks: StateBlocks | None,
        rows: Float[np.ndarray, "T width"],
        aligned: np.ndarray,
    ) -> Iterator[tuple[Any, Int[np.ndarray, "groups window lanes"]]]:
        """Runs `kernel(loop, blocks, groups)` batch by batch. Yields its output and each position's frame, or -1."""
        shape = _GROUPS * device_count(), _CPU_LANES if is_cpu() else _LANES, WINDOW
        places = np.arange(size := math.prod(shape)).reshape(shape).swapaxes(1, 2)

        def run(first: int) -> tuple[Any, np.ndarray]:
            frames = np.where(first + places < len(rows), first + places, -1)
            groups = Windows(rows[frames], aligned[frames], frames >= 0)
            return jax.device_get(kernel(self._loop, blocks, groups)), frames

        return parallel_map(run, range(0, len(rows), size))
