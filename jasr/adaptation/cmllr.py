"""Constrained MLLR: affine maps of the features, by maximum likelihood (Gales, 1998)."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jasr.adaptation import affine, backoff
from jasr.adaptation.affine import Affine, extended, from_rows, identity, to_rows, weighted_outer_sums
from jasr.adaptation.classes import RegressionClasses, one_class
from jasr.adaptation.rows import maximize_rows, objective_gain
from jasr.gmm.mixture import Gmm, centre_of, component_scores, quadratic_form, sparing_gradients
from jasr.gmm.statistics import responsibilities
from jasr.numerics import einsum, log_sum, safe_divide
from jasr.sharding import for_any_arrays

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float

    from jasr.numerics import Leaf


class CmllrStats(NamedTuple):
    """The sufficient statistics of constrained MLLR, for each class and each row i of its transform.

    Below, γ is a Gaussian's occupancy of frame x, and `ξ = [x, 1]`. Both x and the mean μ are measured from the
    centre of the model's means. Statistics that were gathered with one model can be added.

    Attributes:
        frames: Σ γ, `[C]`.
        linear: k_i = Σ γ μ_i ξ / σ²_i, `[C, D, D + 1]`.
        moments: G_i = Σ γ ξ ξᵀ / σ²_i, `[C, D, D + 1, D + 1]`.
    """

    frames: Float[Leaf, "*C"]
    linear: Float[Leaf, "*C D D+1"]
    moments: Float[Leaf, "*C D D+1 D+1"]


def _transformed_scores(
    gmm: Gmm, transforms: Affine, classes: RegressionClasses, features: Float[Array, "T D"]
) -> Float[Array, "K J T"]:
    transforms = affine.one_per_class(transforms, len(classes.ancestors))
    transformed = affine.transform(transforms, features)
    by_class = jax.vmap(component_scores, (None, 0))(quadratic_form(gmm), transformed)
    by_class += affine.log_determinant(transforms)[:, None, None, None]
    return jnp.take_along_axis(by_class, jnp.asarray(classes.of_gaussian).T[None, :, :, None], 0)[0]


def score_transformed(
    gmm: Gmm, features: Float[Array, "T D"], transforms: Affine, classes: RegressionClasses | None = None
) -> Float[Array, "T J"]:
    """Computes every state's log likelihood under constrained MLLR transforms of the features.

        scores[t, j] = log Σ_k w_jk |det A_c| N(A_c x_t + b_c; μ_jk, σ²_jk)

    Here c is the class of Gaussian k of state j.

    Args:
        gmm: The mixtures, with means of shape `[J, K, D]`.
        features: The untransformed frames, `[T, D]`.
        transforms: One map for each class, as `cmllr_update` returns them.
        classes: The regression classes. With None, all Gaussians are in one class.

    Returns:
        The scores, `[T, J]`.
    """

    def score(frames: Array) -> Array:
        return log_sum(_transformed_scores(gmm, transforms, classes or one_class(gmm), frames)).T

    return sparing_gradients(score, gmm, features)


def _targets(gmm: Gmm) -> Float[Array, "J K 2*D+1"]:
    """Each Gaussian's [1/σ², μ/σ², 1], with μ centred. The statistics depend on a Gaussian only through these."""
    return extended(jnp.concatenate([1 / gmm.variances, (gmm.means - centre_of(gmm)) / gmm.variances], -1))


def stats_from_targets(centred: Float[Array, "T D"], targets: Float[Array, "T 2*D+1"]) -> CmllrStats:
    precisions, weighted_means = jnp.split(targets[:, :-1], 2, axis=1)
    vectors = extended(centred)
    frames, linear = targets[:, -1].sum(), einsum("ti,ta->ia", weighted_means, vectors)
    return CmllrStats(frames, linear, weighted_outer_sums(precisions, vectors))


@for_any_arrays
def accumulate_cmllr(
    gmm: Gmm,
    features: Float[Array, "T D"],
    occupancy: Float[Array, "T J"],
    classes: RegressionClasses | None = None,
    *,
    transforms: Affine | None = None,
) -> CmllrStats:
    """Accumulates the statistics from which `cmllr_update` estimates transforms (Gales, 1998).

    Args:
        gmm: The mixtures, with means of shape `[J, K, D]`.
        features: The untransformed frames, `[T, D]`.
        occupancy: The probability of each state at each frame, `[T, J]`, as `hmm.forward_backward` gives it. A
            frame whose row is all zero is padding, and its features may hold anything.
        classes: The regression classes. With None, all Gaussians are in one class.
        transforms: The current transforms, if any. They serve only to share a state's occupancy among its
            Gaussians.

    Returns:
        The `CmllrStats` of each class.
    """
    classes, centre = classes or one_class(gmm), centre_of(gmm)
    features = jnp.where((occupancy != 0).any(-1, keepdims=True), features, centre)
    if transforms is None:
        scores = component_scores(quadratic_form(gmm), features)
    else:
        scores = _transformed_scores(gmm, transforms, classes, features)
    shares, _ = responsibilities(scores, occupancy.T)

    def of_class(index: Array) -> CmllrStats:
        targets = jnp.where((classes.of_gaussian == index)[..., None], _targets(gmm), 0)
        return stats_from_targets(features - centre, einsum("kjt,jkd->td", shares, targets))

    return jax.lax.map(of_class, jnp.arange(len(classes.ancestors)))


def expected_stats(gmm: Gmm, classes: RegressionClasses) -> CmllrStats:
    """The expected statistics of one frame per class drawn from the model. Their best transform is the identity."""
    dim, centred = gmm.means.shape[-1], gmm.means - centre_of(gmm)

    def of_class(index: Array) -> CmllrStats:
        # A state's components in the class are merged into one Gaussian, which divides the cost by K.
        weights = jnp.where(classes.of_gaussian == index, gmm.weights, 0)
        mass = weights.sum(1, keepdims=True)
        means = safe_divide(einsum("jk,jkd->jd", weights, centred), mass)
        squares = gmm.variances + (centred - means[:, None]) ** 2
        variances = safe_divide(einsum("jk,jkd->jd", weights, squares), mass)
        shares = safe_divide(mass, mass.sum())
        precisions = safe_divide(shares, variances)
        targets = jnp.concatenate([precisions, precisions * means, shares], 1)
        stats = stats_from_targets(means, targets)
        spread = jnp.pad(einsum("mi,ma->ia", targets[:, :dim], variances), ((0, 0), (0, 1)))
        return stats._replace(moments=stats.moments + spread[..., None] * jnp.eye(dim + 1))

    return jax.lax.map(of_class, jnp.arange(len(classes.ancestors)))


def _solve(
    stats: CmllrStats, free: Array, structure: Array, present: Float[Array, "D D+1"], sweeps: int
) -> Array:
    unit = jnp.eye(len(present), len(present) + 1)
    inverses = backoff.restricted_inverses(stats.moments, free)
    start = jnp.where((free | (present == unit)).all(), present, unit)
    # If only the bias is estimated, the determinant is constant and the problem is a linear regression.
    shifted = unit + einsum("iab,ib->ia", inverses, stats.linear - einsum("iab,ib->ia", stats.moments, unit))
    maximized = maximize_rows(start, stats.frames, stats.linear, inverses, sweeps)
    return jnp.where(structure >= backoff.BIAS, shifted, maximized)


@for_any_arrays
def cmllr_update(
    gmm: Gmm,
    stats: CmllrStats,
    classes: RegressionClasses | None = None,
    *,
    transforms: Affine | None = None,
    structure: str = "full",
    min_frames: Float[ArrayLike, ""] = 500.0,
    prior_frames: Float[ArrayLike, ""] = 0.0,
    sweeps: int = 20,
) -> tuple[Affine, backoff.TransformInfo]:
    """Estimates a feature transform for each class by constrained MLLR, or fMLLR (Gales, 1998).

    The rows `w_i` of `[A b]` are updated in turn to maximise

        Q = frames × log |det A| + Σ_i (w_i · k_i - ½ w_i G_i w_iᵀ)

    A class whose data is too scarce or too uniform backs off: first to its ancestors' data, then to a simpler
    structure, and last to the identity. A new transform that would lower the likelihood is refused. To adapt to
    several speakers at once, use `jax.vmap`.

    Args:
        gmm: The mixtures, with means of shape `[J, K, D]`.
        stats: Statistics from `accumulate_cmllr`, gathered with `gmm` and `classes`.
        classes: The regression classes. With None, all Gaussians are in one class.
        transforms: The current transforms, to improve on. The default is the identity.
        structure: The form of the matrix: "full", "block" (three diagonal blocks, for statics, deltas and
            accelerations), "diagonal", "bias" (a shift only) or "identity".
        min_frames: The frames that a full transform needs. Simpler structures need fewer, in proportion to their
            parameters.
        prior_frames: Adds to each class this many frames of the statistics that the model expects, which shrinks
            the estimate towards the identity.
        sweeps: The number of passes over the rows.

    Returns:
        The transforms, with matrices of shape `[C, D, D]`, and a `TransformInfo`.
    """
    classes, centre = classes or one_class(gmm), centre_of(gmm)
    count = len(classes.ancestors)
    present = to_rows(transforms or identity(count, len(centre)), centre)
    if jnp.shape(stats.frames) != (count,):
        raise ValueError(f"statistics of {jnp.shape(stats.frames)} classes do not fit {count} classes")
    choice = backoff.choose(stats.frames, stats.moments, classes.ancestors, structure, min_frames)
    prior = expected_stats(gmm, classes)
    pooled = CmllrStats(*(choice.pooled(sums) + prior_frames * extra for sums, extra in zip(stats, prior)))
    rows = jax.vmap(_solve, (0, 0, 0, 0, None))(pooled, choice.free, choice.structure, present, sweeps)
    info = choice.info(stats.frames, jax.vmap(objective_gain)(present, rows, *stats))
    return from_rows(jnp.where(info.refused[:, None, None], present, rows), centre), info
