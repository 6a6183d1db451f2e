"""Densities with the bias integrated out, in closed form.

Frames that share a bias b, with residuals e from their components' means and precisions r, have
likelihood L(b) = L(0) exp(b Σre - b² Σr / 2) in each dimension. So those two sums are all that
the integral over b needs. In the code, Σr is `precisions` and Σre is `pulls`.
"""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jasr.bpc.factors import log_factor_expectation, with_factor_variance
from jasr.bpc.prior import centred
from jasr.gmm.mixture import Gmm, component_scores, quadratic_form
from jasr.numerics import einsum, frame_mask, log_sum, safe_log, take_rows
from jasr.sharding import for_any_arrays

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Bool, Float, Int

# Which frames share a bias: none, the frames of one visit to a state, or all of a path's frames in one tied state.
SCOPES = ("frame", "visit", "path")

# `VECTOR` floats fill a CPU's SIMD vector. At most `_MOST_FOLDED` fractions are put over one common denominator.
VECTOR, _MOST_FOLDED = 8, 6


def check_model(gmm: Gmm, prior: Gmm, scope: str = "frame") -> None:
    if gmm.means.shape[::2] != prior.means.shape[::2]:
        raise ValueError(f"a prior with means {prior.means.shape} does not fit means {gmm.means.shape}")
    if scope not in SCOPES:
        raise ValueError(f"the scope is {scope!r}, but must be one of {SCOPES}")


def predictive_gmm(gmm: Gmm, prior: Gmm) -> Gmm:
    """Builds the mixtures that give a single frame's predictive density, with the bias integrated out.

        p(x | j) = Σ_k Σ_m w_jk v_jm N(x; μ_jk + β_jm, σ²_jk + 1/τ_jm)

    Here v, β and 1/τ are the prior's weights, means and variances.

    Args:
        gmm: The compact mixtures, with means of shape `[J, K, D]`.
        prior: The prior over each state's bias, with means of shape `[J, M, D]`, as `estimate_prior` gives it.

    Returns:
        An ordinary `gmm.Gmm` with K × M Gaussians for each state, for `gmm.score`.
    """
    check_model(gmm, prior)
    states, _, dim = gmm.means.shape
    weights = (gmm.weights[:, :, None] * prior.weights[:, None]).reshape(states, -1)
    means = (gmm.means[:, :, None] + prior.means[:, None]).reshape(states, -1, dim)
    variances = (gmm.variances[:, :, None] + prior.variances[:, None]).reshape(states, -1, dim)
    return Gmm(weights, means, variances)


def predictive_components(gmm: Gmm, prior: Gmm, features: Float[Array, "T D"]) -> Float[Array, "K J T"]:
    """log(weight × predictive density) of each component. The highest is the frame's "closest" component."""
    scores = component_scores(quadratic_form(predictive_gmm(gmm, prior)), features)
    return log_sum(scores.reshape(gmm.weights.shape[1], -1, *scores.shape[1:]).swapaxes(0, 1))


def frame_scores(gmm: Gmm, prior: Gmm, features: Float[Array, "T D"]) -> Float[Array, "T J"]:
    """Scores each frame by the predictive density of each state's best component.

        scores[t, j] = max_k log ∫ w_jk N(x_t; μ_jk + b, σ²_jk) p_j(b) db

    This is the log of b̃ in eq. 9 of Jiang and Deng (2000). To sum over the components instead, score the frames
    under `predictive_gmm`.

    Args:
        gmm: The compact mixtures, with means of shape `[J, K, D]`.
        prior: The prior over each state's bias, with means of shape `[J, M, D]`, as `estimate_prior` gives it.
        features: The frames, `[T, D]`.

    Returns:
        The scores, `[T, J]`.
    """
    return predictive_components(gmm, prior, features).max(0).T


def log_normalizers(gmm: Gmm) -> Float[Array, "J K"]:
    return safe_log(gmm.weights) - (jnp.log(gmm.variances) + math.log(2 * math.pi)).sum(-1) / 2


def _sum_of_fractions_less_logs(
    tops: Float[Array, "N D"], bottoms: Float[Array, "N D"]
) -> Float[Array, " N"]:
    """Σ_d top / bottom - log bottom. Over a common denominator, several dimensions cost one division and one log."""
    dim = tops.shape[1]
    parts = max(count for count in range(1, _MOST_FOLDED + 1) if dim % (count * VECTOR) == 0 or count == 1)
    # Scaling by the first denominator keeps the products in range, if variances differ by a factor of up to about 10⁶.
    scale = jax.lax.stop_gradient(1 / bottoms[:, :1])
    top, bottom = functools.reduce(
        lambda a, b: (a[0] * b[1] + b[0] * a[1], a[1] * b[1]),
        zip(jnp.split(tops * scale, parts, 1), jnp.split(bottoms * scale, parts, 1)),
    )
    # The sum is written as a product with ones, since on a CPU XLA does not vectorise what it fuses into a `sum`.
    total = einsum("nd,d->n", top / bottom - jnp.log(bottom), jnp.ones(dim // parts, top.dtype))
    return total + dim * jnp.log(scale[:, 0])


def log_expectation(
    prior: Gmm, precisions: Float[Array, "N D"], pulls: Float[Array, "N D"]
) -> Float[Array, " N"]:
    """log E[L(b) / L(0)] under each of N centred priors, from the sums Σr and Σre."""
    if prior.weights.shape[1] == 1:
        variance = prior.variances[:, 0]
        return _sum_of_fractions_less_logs(variance * pulls**2, 1 + variance * precisions) / 2

    def of_component(index: int) -> Array:
        mean, variance = prior.means[:, index], prior.variances[:, index]
        rest = pulls - precisions * mean
        spread = _sum_of_fractions_less_logs(variance * rest**2, 1 + variance * precisions)
        return (spread + einsum("nd,nd->n", mean, pulls + rest)) / 2 + safe_log(prior.weights[:, index])

    return log_sum([of_component(index) for index in range(prior.weights.shape[1])])


def _aligned_components(gmm: Gmm, prior: Gmm, features: Float[Array, "T D"]) -> Float[Array, "T K"]:
    """`predictive_components`, where row t of `gmm` and `prior` is the model of frame t."""
    mixed = predictive_gmm(gmm, prior)
    distances = jnp.log(mixed.variances) + (features[:, None] - mixed.means) ** 2 / mixed.variances
    halves = jnp.full(features.shape[1], 0.5, distances.dtype)
    scores = safe_log(mixed.weights) - einsum("tkd,d->tk", distances, halves)
    return log_sum(jnp.moveaxis(scores.reshape(*gmm.weights.shape, -1), -1, 0))


@for_any_arrays
def path_score(
    gmm: Gmm,
    prior: Gmm,
    features: Float[Array, "T D"],
    states: Int[Array, " T"],
    entered: Bool[Array, " T"] | None = None,
    *,
    scope: str = "path",
    shared: bool = True,
    soft: bool = False,
    loadings: Float[Array, "J D R"] | None = None,
) -> Float[Array, ""]:
    """Computes the log predictive density of frames whose tied states are known (Jiang and Deng, 2000).

    Each frame is assigned to its closest component k, the one with the highest predictive density. The bias is then
    integrated out, in closed form, over each group of frames that share a bias:

        Σ_groups log ∫ Π_t w_k N(x_t; μ_k + b, σ²_k) p(b) db

    Args:
        gmm: The compact mixtures, with means of shape `[J, K, D]`.
        prior: The prior over each state's bias, with means of shape `[J, M, D]`, as `estimate_prior` gives it.
        features: The frames, `[T, D]`.
        states: Each frame's tied state, `[T]`. -1 marks padding.
        entered: True at the frames where a visit starts, `[T]`. By default, a visit starts wherever the state
            changes.
        scope: Which frames share a bias. With "frame", none do. With "visit", the frames of one visit to a state
            do. With "path", all the path's frames in one tied state do.
        shared: Whether a state's components share one bias (eq. 15), or each has a separate bias (eq. 19).
        soft: Whether to add back, at each frame, the likelihood of the components other than the closest. A single
            frame then scores as it does under `predictive_gmm`.
        loadings: Matrices V, `[J, D, R]`, that correlate the states' biases. The bias of state j gains `V[j] @ z`,
            where the whole path shares R factors z of unit variance. The prior must then have one component.

    Returns:
        The log density, a scalar.
    """
    check_model(gmm, prior, scope)
    if loadings is not None and prior.weights.shape[1] > 1:
        raise ValueError(
            f"loadings need a prior of one component, not one with weights {prior.weights.shape}"
        )
    times, live = jnp.arange(len(states)), states >= 0
    model, rows = (*centred(gmm, prior), loadings), jnp.maximum(states, 0)
    gmm, prior, loadings = jax.tree.map(lambda field: take_rows(field, rows), model)
    features = jnp.where(live[:, None], features, 0)
    components = _aligned_components(with_factor_variance(gmm, loadings), prior, features)
    labels = components.argmax(1)
    others = log_sum(components.T) - components.max(1) if soft else 0
    residuals, precisions = features - gmm.means[times, labels], live[:, None] / gmm.variances[times, labels]
    constant = jnp.where(live, log_normalizers(gmm)[times, labels] + others, 0).sum()
    unbiased = constant - (precisions * residuals**2).sum() / 2

    starts = states != jnp.roll(states, 1) if entered is None else entered
    groups = {"frame": times, "visit": jnp.cumsum(starts), "path": states}[scope]
    slots = jnp.where(live, groups if shared else groups * gmm.weights.shape[1] + labels, -1)
    # The sums for each bias go in the row of the first frame that uses it. All other rows are zero.
    _, firsts, inverse = jnp.unique(slots, return_index=True, return_inverse=True, size=len(slots))
    owners = firsts[inverse]
    sums = [jax.ops.segment_sum(terms, owners, len(slots)) for terms in (precisions, precisions * residuals)]
    total = unbiased + jnp.where(live & (owners == times), log_expectation(prior, *sums), 0).sum()
    if loadings is None:
        return total
    discounted = (field / (1 + prior.variances[:, 0] * sums[0]) for field in sums)
    return total + log_factor_expectation(loadings, *discounted)


@for_any_arrays
def run_score(
    gmm: Gmm,
    prior: Gmm,
    features: Float[Array, "T D"],
    state: Int[ArrayLike, ""],
    length: Int[ArrayLike, ""] | None = None,
    *,
    shared: bool = True,
) -> Float[Array, ""]:
    """Computes the log predictive density of a run of frames in one tied state (Jiang and Deng, 2000).

    This is `path_score` for a path that stays in one state.

    Args:
        gmm: The compact mixtures, with means of shape `[J, K, D]`.
        prior: The prior over each state's bias, with means of shape `[J, M, D]`, as `estimate_prior` gives it.
        features: The frames, `[T, D]`.
        state: The tied state.
        length: The number of real frames. Later frames are padding. With None, every frame is real.
        shared: Whether a state's components share one bias (eq. 15), or each has a separate bias (eq. 19).

    Returns:
        The log density, a scalar.
    """
    states = jnp.where(frame_mask(len(features), length), state, -1)
    return path_score(gmm, prior, features, states, shared=shared)
