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

# Utterances are laid end to end and cut into windows, so that there is one shape and no padding.
_WINDOW, _LANES = 256, 8
ROWS = _WINDOW * _LANES


def in_lanes(rows: Float[Array, "N J"], live: Bool[Array, " N"]) -> Float[Array, "window J lanes"]:
    return (rows * live[:, None]).reshape(_LANES, _WINDOW, -1).transpose(1, 2, 0)


class PhoneLoop:
    def __init__(self, model: Model, acoustic_scale: float) -> None:
        graph = search_graph(model, "phone").weighted(model.loop_probabilities, 1 / acoustic_scale)
        # Transitions count as acoustic, so the scale reaches them but not the bigram.
        graph = jax.tree.map(lambda leaf: leaf * acoustic_scale if leaf.dtype.kind == "f" else leaf, graph)
        self._graphs, self._phones = jax.device_put((graph, reverse(graph))), model.tree.phones

    def blocks(
        self, kernel: Callable, scores: Float[np.ndarray, "T J"], aligned: Int[np.ndarray, " T"]
    ) -> Iterator[tuple[Any, int]]:
        """`kernel((graph, reversed), phones, scores, aligned, live)` of each `ROWS` frames, and how many are live."""
        for block in row_blocks(ROWS, scores, aligned, np.ones(len(aligned), bool)):
            yield jax.device_get(kernel(self._graphs, self._phones, *block)), int(block[-1].sum())
