"""`lax.scan`, with its outputs written by as few launches as an accelerator allows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jasr.sizes import is_cpu


def packed_scan(step: Callable, state: Any, inputs: Any, reverse: bool = False) -> tuple[Any, Any]:
    """As `lax.scan`, for outputs that are numbers and need no gradient.

    Each output of a step costs a launch, so on an accelerator those of one width are written as one array.
    """
    if is_cpu():
        return jax.lax.scan(step, state, inputs, reverse=reverse)
    traced: list[Any] = []

    def packing(state: Any, row: Any) -> tuple[Any, dict[int, Any]]:
        state, outputs = step(state, row)
        leaves, layout = jax.tree.flatten(jax.tree.map(jnp.asarray, outputs))
        traced[:] = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves], layout
        by_width: dict[int, list] = {}
        for leaf in leaves:
            by_width.setdefault(leaf.itemsize, []).append(leaf.ravel().view(f"u{leaf.itemsize}"))
        return state, {width: jnp.concatenate(parts) for width, parts in by_width.items()}

    state, packed = jax.lax.scan(packing, state, inputs, reverse=reverse)
    (shapes, layout), leaves = traced, []
    for shape in shapes:
        width = np.dtype(shape.dtype).itemsize
        leaf, packed[width] = packed[width][:, : shape.size], packed[width][:, shape.size :]
        leaves.append(leaf.view(shape.dtype).reshape(len(leaf), *shape.shape))
    return state, layout.unflatten(leaves)
