"""Growing mixtures by splitting their heaviest components."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jasr.gmm.mixture import Gmm
from jasr.sharding import for_any_arrays, scan

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

    Count = Int[ArrayLike, ""]


@for_any_arrays
def allocate(
    counts: Float[Array, " J"], total: Count, most: int, *, power: float = 0.25, min_count: float = 20.0
) -> Int[Array, " J"]:
    """Decides how many Gaussians each state should have, in proportion to `counts ** power`.

    Args:
        counts: The number of frames in each state, `[J]`.
        total: The budget of Gaussians for all states together. Every state gets at least one, whatever the budget.
        most: The most Gaussians for one state.
        power: The exponent on the counts. A smaller exponent shares the Gaussians more evenly.
        min_count: A state gets no more than one Gaussian for this many frames.

    Returns:
        The number of Gaussians for each state, `[J]`, to pass to `split`.
    """
    limit = jnp.clip(jnp.floor(counts / min_count), 1, most)

    def sizes(log_scale: Array) -> Array:
        return jnp.clip(jnp.round(jnp.exp(log_scale) * counts**power), 1, limit)

    def bisect(bounds: Array, _: None) -> tuple[Array, None]:
        middle = bounds.mean()
        return bounds.at[(sizes(middle).sum() > total).astype(int)].set(middle), None

    bounds, _ = scan(bisect, jnp.array([-30.0, 30.0]), length=26)
    return sizes(bounds[0]).astype(jnp.int32)


def split(gmm: Gmm, sizes: Int[Array, " J"], key: PRNGKeyArray, *, spread: float = 0.2) -> Gmm:
    """Grows each mixture by splitting its heaviest Gaussians in two.

    The two halves share the original's weight, and their means move in opposite, random directions. One call splits
    a Gaussian at most once, so a mixture at most doubles. New Gaussians fill the slots of weight zero, so a mixture
    never grows beyond K components.

    Args:
        gmm: The mixtures, with means of shape `[J, K, D]`.
        sizes: The wanted number of live Gaussians in each state, `[J]`.
        key: A JAX random key for the directions.
        spread: How far each half's mean moves in each dimension, in standard deviations.

    Returns:
        Mixtures of unchanged shape, with the components in order of their former weight, heaviest first.
    """
    order = jnp.argsort(-gmm.weights, axis=1)
    slots = jnp.arange(order.shape[1])
    live = (gmm.weights > 0).sum(1, keepdims=True)
    wanted = jnp.clip(jnp.minimum(sizes[:, None], len(slots)) - live, 0, live)
    is_parent, is_child = slots < wanted, (slots >= live) & (slots < live + wanted)
    origins = jnp.take_along_axis(order, jnp.where(is_child, slots - live, slots), 1)
    rows = jnp.arange(len(order))[:, None]
    weights, means, variances = (jnp.asarray(field)[rows, origins] for field in gmm)
    # Indexing by `origins` gives both halves of a split one random direction, along which they move apart.
    directions = jax.random.rademacher(key, gmm.means.shape, gmm.means.dtype)[rows, origins]
    sides = is_child.astype(means.dtype) - is_parent
    weights = jnp.where(is_parent | is_child, weights / 2, weights)
    return Gmm(weights, means + spread * sides[..., None] * directions * jnp.sqrt(variances), variances)
