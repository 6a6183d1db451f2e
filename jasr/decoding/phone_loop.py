"""Sums over every phone string, which give alignments their confidence and discriminative training a denominator."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jasr.data.batching import row_blocks
from jasr.decoding.decoding_graph import search_graph
from jasr.graphs.junctions import reverse
from jasr.models import Model
from jasr.runtime import device_count, parallel_map, spread

# Utterances are laid end to end and cut into windows, so that there is one shape and no padding.
_WINDOW, _LANES = 256, 16
ROWS = _WINDOW * _LANES
# Of the arguments that `PhoneLoop.blocks` gives a `sharded` kernel.
BLOCK_AXES = (None, None, 0, 0, 0)


def in_lanes(rows: Float[Array, "N J"], live: Bool[Array, " N"]) -> Float[Array, "window J lanes"]:
    return (rows * live[:, None]).reshape(_LANES, _WINDOW, -1).transpose(1, 2, 0)


class PhoneLoop:
    def __init__(self, model: Model, acoustic_scale: float) -> None:
        graph = search_graph(model, "phone").weighted(model.loop_probabilities, 1 / acoustic_scale)
        # Transitions count as acoustic, so the scale reaches them but not the bigram.
        graph = jax.tree.map(lambda leaf: leaf * acoustic_scale if leaf.dtype.kind == "f" else leaf, graph)
        self._graphs, self._phones = spread((graph, reverse(graph))), model.tree.phones

    def blocks(
        self, kernel: Callable, scores: Float[np.ndarray, "T J"], aligned: Int[np.ndarray, " T"]
    ) -> Iterator[tuple[Any, int]]:
        """`kernel((graph, reversed), phones, scores, aligned, live)` of `ROWS` frames a device, and how many live."""

        def run(block: tuple[np.ndarray, ...]) -> tuple[Any, int]:
            return jax.device_get(kernel(self._graphs, self._phones, *block)), int(block[-1].sum())

        return parallel_map(
            run, row_blocks(ROWS * device_count(), scores, aligned, np.ones(len(aligned), bool))
        )
