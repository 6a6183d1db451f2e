"""The two fast ways to score Gaussian mixtures: some states on a few frames, or all states in blocks."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax

from jasr.gmm.mixture import Quadratic
from jasr.numerics import einsum, log_sum, take_rows
from jasr.sizes import is_cpu

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int

    from jasr.numerics import Leaf


class StateBlocks(NamedTuple):
    """Tied states in blocks of one class of phones, each with its Gaussians of nonzero weight first."""

    centre: Float[Leaf, " D"]
    slopes: Float[Leaf, "blocks size K 2*D"]
    intercepts: Float[Leaf, "blocks size K"]
    classes: Int[Leaf, " blocks"]
    # Indexes the least of the `depths` that covers the block's nonzero weights.
    depths: Int[Leaf, " blocks"]
    # Where each tied state lies among the blocks' rows.
    places: Int[Leaf, " J"]


def depths(components: int) -> list[int]:
    """The numbers of components that scoring is compiled for. About a third of a model's Gaussians have weight zero."""
    return sorted({-(-components * sixths // 6) for sixths in (4, 5, 6)})


def _mixture_scores(
    depth: int,
    slopes: Float[Array, "N K 2*D"],
    intercepts: Float[Array, "N K"],
    powers: Float[Array, "2*D T"],
) -> Float[Array, "N T"]:
    """Scores N mixtures by their first `depth` Gaussians."""
    products = einsum("ne,et->nt", slopes[:, :depth].reshape(-1, len(powers)), powers)
    products = products.reshape(len(slopes), depth, -1)
    return log_sum([products[:, number] + intercepts[:, number, None] for number in range(depth)])


def score_states(
    form: Quadratic, states: Int[Array, " N"], powers: Float[Array, "2*D T"]
) -> Float[Array, "N T"]:
    slopes = take_rows(form.slopes, states)
    intercepts = take_rows(form.intercepts, states)
    return _mixture_scores(slopes.shape[1], slopes, intercepts, powers)


def score_blocks(
    blocks: StateBlocks, powers: Float[Array, "classes 2*D T"], offsets: Float[Array, "classes T"]
) -> Float[Array, "J T"]:
    """Scores every tied state on the frames of its class, and adds that class's `offsets`."""

    def of_block(block: tuple) -> Array:
        slopes, intercepts, number, depth = block
        ways = [functools.partial(_mixture_scores, depth) for depth in depths(slopes.shape[1])]
        number = number if len(powers) > 1 else 0
        # An accelerator would wait for the host to choose a way.
        way = functools.partial(jax.lax.switch, depth, ways) if is_cpu() else ways[-1]
        return way(slopes, intercepts, powers[number]) + offsets[number]

    scores = jax.lax.map(of_block, (blocks.slopes, blocks.intercepts, blocks.classes, blocks.depths))
    return take_rows(scores.reshape(-1, powers.shape[2]), blocks.places)
