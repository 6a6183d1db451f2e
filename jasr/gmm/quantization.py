"""Vector quantisation, and the mixture that a codebook gives."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jasr.gmm.mixture import MOST_LOST, Gmm
from jasr.numerics import einsum, exact_if, frame_mask, safe_divide
from jasr.sharding import for_any_arrays, scan

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int

    Cells = tuple[Float[Array, " K"], Float[Array, "K D"], Float[Array, "K D"]]  # Counts, means, variances.


def squared_distances(features: Float[Array, "T D"], codewords: Float[Array, "K D"]) -> Float[Array, "T K"]:
    centre = jax.lax.stop_gradient(codewords.mean(0))
    features, codewords = features - centre, codewords - centre
    products = einsum("td,kd->tk", features, codewords)
    return jnp.maximum((features**2).sum(1, keepdims=True) - 2 * products + (codewords**2).sum(1), 0)


@for_any_arrays
def quantize(
    features: Float[Array, "T D"],
    size: int,
    length: Int[ArrayLike, ""] | None = None,
    *,
    iterations: int = 4,
    relative_floor: float = 0.01,
) -> Gmm:
    """Trains a vector quantiser by repeated splitting (Linde, Buzo and Gray, 1980).

    The codebook is returned as a mixture with one Gaussian for each cell. To refine the mixture, use `em_update`.

    Args:
        features: The vectors to quantise, `[T, D]`.
        size: The number of codewords.
        length: The number of real frames. Later frames are padding. With None, every frame is real.
        iterations: The number of k-means iterations for each doubling of the codebook.
        relative_floor: The variance floor, as a fraction of the variance of all the features.

    Returns:
        A `Gmm` of one state, whose means `[1, size, D]` are the codewords. A cell's weight is its share of the
        frames, so an empty cell has weight zero.
    """
    live = frame_mask(len(features), length)[:, None]
    centre = safe_divide(jnp.where(live, features, 0).sum(0), live.sum(dtype=features.dtype))
    centred = jnp.where(live, features - centre, 0)
    features = jnp.where(live, features, 0)
    slots, dim = jnp.arange(size), len(centre)

    def cells_of(nearest: Int[Array, " T"], rows: Float[Array, "T D"] = centred) -> Cells:
        terms = jnp.concatenate([live.astype(rows.dtype), rows, rows**2], 1)
        sums = jax.ops.segment_sum(terms, nearest, size)
        means = safe_divide(sums[:, 1 : dim + 1], sums[:, :1])
        return sums[:, 0], means, jnp.maximum(safe_divide(sums[:, dim + 1 :], sums[:, :1]) - means**2, 0)

    def exact_cells_of(nearest: Int[Array, " T"]) -> Cells:
        rough = cells_of(nearest, features)[1]
        counts, shifts, variances = cells_of(nearest, jnp.where(live, features - rough[nearest], 0))
        return counts, rough + shifts, variances

    def grow(gather: Callable[[Array], Cells], distances: Callable[[Array], Array]) -> tuple[Cells, Array]:
        def iterate(carry: tuple[Cells, Array], is_split: Array) -> tuple[tuple[Cells, Array], None]:
            # The cells with the most distortion are split along their widest dimension. New cells take empty slots.
            counts, means, variances = carry[0]
            order = jnp.argsort(jnp.where(counts > 0, -counts * variances.sum(1), 1))
            used = (counts > 0).sum()
            wanted = jnp.minimum(used, size - used) * is_split
            is_child = (slots >= used) & (slots < used + wanted)
            origins = order[jnp.where(is_child, slots - used, slots)]
            steps = jax.nn.one_hot(variances.argmax(1), dim) * jnp.sqrt(variances) / 2
            sides = (is_child.astype(means.dtype) - (slots < wanted))[:, None]
            costs = distances(means[origins] + sides * steps[origins])
            nearest = jnp.where(slots < used + wanted, costs, jnp.inf).argmin(1).astype(jnp.int32)
            return (gather(nearest), nearest), None

        # There is one round of splits more than the doublings need, to refill any cells that lost all their frames.
        splits = jnp.arange(((size - 1).bit_length() + 1) * iterations) % iterations == 0
        return scan(iterate, (gather(together), together), splits)[0]

    def exact_distances(codewords: Float[Array, "K D"]) -> Float[Array, "T K"]:
        return jax.lax.map(lambda codeword: ((features - codeword) ** 2).sum(1), codewords).T

    together = jnp.zeros(len(features), jnp.int32)
    middle, spread = (moment[0] for moment in cells_of(together)[1:])
    floor = relative_floor * jnp.maximum(spread, 1e-4)
    (counts, means, variances), nearest = grow(cells_of, lambda words: squared_distances(centred, words))
    # If a cell is narrow relative to its distance from the centre, rounding errors may have decided its frames or
    # its variance. The codebook is then grown again with exact distances.
    widths = exact_cells_of(nearest)[2]
    widths = jnp.minimum(jnp.maximum(widths, floor), (counts[:, None] * widths).sum(0) / counts.sum())
    lost = (counts[:, None] > 0) & ((means - middle) ** 2 > 10 * MOST_LOST * jnp.maximum(widths, 1e-12))
    kept = counts, means + centre, variances
    counts, means, variances = exact_if(lost, lambda: grow(exact_cells_of, exact_distances)[0], lambda: kept)
    return Gmm(safe_divide(counts, counts.sum())[None], means[None], jnp.maximum(variances, floor)[None])
