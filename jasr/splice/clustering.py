"""Clustering the noise conditions separately for each tied state (Deng et al., 2001, section 3)."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jasr.numerics import safe_divide
from jasr.sharding import for_any_arrays, scan

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int

    from jasr.numerics import Leaf


class ConditionStats(NamedTuple):
    """One diagonal Gaussian, with its count, for each of J tied states in each of C noise conditions.

    Attributes:
        counts: The number of frames, `[J, C]`.
        means: The means, `[J, C, D]`.
        variances: The variances, `[J, C, D]`. They must be positive, even where a count is zero.
    """

    counts: Float[Leaf, "*shape"]
    means: Float[Leaf, "*shape D"]
    variances: Float[Leaf, "*shape D"]


def merge(a: ConditionStats, b: ConditionStats) -> ConditionStats:
    """The Gaussian of the pooled data: eqs. 5 to 7."""
    counts = a.counts + b.counts
    share, gap = safe_divide(b.counts, counts)[..., None], b.means - a.means
    variances = (1 - share) * (a.variances + share * gap**2) + share * b.variances
    return ConditionStats(counts, a.means + share * gap, variances)


def merge_loss(a: ConditionStats, b: ConditionStats) -> Float[Array, "*shape"]:
    """The log likelihood that merging loses: eq. 8."""
    variances = merge(a, b).variances
    of_a, of_b = (part.counts * jnp.log(variances / part.variances).sum(-1) for part in (a, b))
    return (of_a + of_b) / 2


def _merges_of_state(stats: ConditionStats) -> tuple[Float[Array, " C-1"], Int[Array, "C C"]]:
    """Returns each merge's loss, and each condition's cluster after 0, 1, ... merges.

    A cluster is numbered by its first member.
    """
    conditions = jnp.arange(len(stats.counts))

    def step(carry: tuple[ConditionStats, Array], _: None) -> tuple[tuple, tuple]:
        stats, clusters = carry
        alive = clusters == conditions
        losses = merge_loss(jax.tree.map(lambda field: field[:, None], stats), stats)
        losses = jnp.where(alive & alive[:, None] & (conditions[:, None] < conditions), losses, jnp.inf)
        kept, gone = jnp.divmod(losses.argmin(), len(conditions))
        merged = merge(*(ConditionStats(*(field[index] for field in stats)) for index in (kept, gone)))
        clusters = jnp.where(clusters == gone, kept, clusters)
        stats = jax.tree.map(lambda field, new: field.at[kept].set(new), stats, merged)
        return (stats, clusters), (losses.min(), clusters)

    _, (losses, clusters) = scan(step, (stats, conditions), length=len(conditions) - 1)
    return losses, jnp.concatenate([conditions[None], clusters])


@for_any_arrays
def cluster_conditions(stats: ConditionStats, budget: Int[ArrayLike, ""]) -> Int[Array, "J C"]:
    """Clusters the noise conditions within each tied state (Deng et al., 2001, section 3).

    Each cluster is an instance of its state, which can then be given a separate mixture. At first every state has
    one instance for each condition. The two instances a and b of one state whose merging loses the least log
    likelihood are merged, until the budget is met. The loss is eq. 8:

        ½ Σ_d (n_a log(σ²_merged / σ²_a) + n_b log(σ²_merged / σ²_b))

    Args:
        stats: The Gaussian of each state in each condition, with counts of shape `[J, C]`.
        budget: The number of instances to keep over all states. Every state keeps at least one.

    Returns:
        The mapping table, `[J, C]`: the instance of each state in each condition. Instances are numbered from zero,
        in the order of the states.
    """
    states, conditions = stats.counts.shape
    losses, clusters = jax.vmap(_merges_of_state)(stats)
    # A state's merges happen in order, so a cheap merge must wait for any costlier one before it.
    turns = jnp.argsort(jnp.argsort(jax.lax.cummax(losses, 1).ravel())).reshape(losses.shape)
    chosen = clusters[jnp.arange(states), (turns < states * conditions - budget).sum(1)]
    numbers = jnp.cumsum(chosen == jnp.arange(conditions)).reshape(states, conditions) - 1
    return jnp.take_along_axis(numbers, chosen, 1)


def best_instance(scores: Float[Array, "T I"], table: Int[Array, "J C"]) -> Float[Array, "T J"]:
    """Scores each tied state by the best of its instances (Deng et al., 2001, section 3).

    Args:
        scores: The log score of each of the I instances at each frame, `[T, I]`.
        table: The mapping table from `cluster_conditions`, `[J, C]`.

    Returns:
        The states' scores, `[T, J]`.
    """
    return jnp.asarray(scores)[:, table].max(-1)
