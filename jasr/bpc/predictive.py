"""Densities with the bias integrated out, in closed form.

Frames that share a bias b, with residuals e from their components' means and precisions r, have
likelihood L(b) = L(0) exp(b Σre - b² Σr / 2) in each dimension. So those two sums are all that
the integral over b needs.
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

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Bool, Float, Int

# Which frames share a bias: none; those of one visit to a state; all of a path's in one tied state.
SCOPES = ("frame", "visit", "path")

# The floats in a CPU's vector, and the most vectors that are folded into one.
VECTOR, _MOST_FOLDED = 8, 6


def check_model(gmm: Gmm, prior: Gmm, scope: str = "frame") -> None:
    if gmm.means.shape[::2] != prior.means.shape[::2]:
        raise ValueError(f"a prior with means {prior.means.shape} does not fit means {gmm.means.shape}")
    if scope not in SCOPES:
        raise ValueError(f"the scope is {scope!r}, but must be one of {SCOPES}")


def predictive_gmm(gmm: Gmm, prior: Gmm) -> Gmm:
    """One frame's predictive density, which is a plain mixture of K × M Gaussians."""
    check_model(gmm, prior)
    states, _, dim = gmm.means.shape
    weights = (gmm.weights[:, :, None] * prior.weights[:, None]).reshape(states, -1)
    means = (gmm.means[:, :, None] + prior.means[:, None]).reshape(states, -1, dim)
    variances = (gmm.variances[:, :, None] + prior.variances[:, None]).reshape(states, -1, dim)
    return Gmm(weights, means, variances)


def predictive_components(gmm: Gmm, prior: Gmm, features: Float[Array, "T D"]) -> Float[Array, "K J T"]:
    """log(weight × predictive density) of each component. The highest is the frame's "closest"."""
    scores = component_scores(quadratic_form(predictive_gmm(gmm, prior)), features)
    return log_sum(scores.reshape(gmm.weights.shape[1], -1, *scores.shape[1:]).swapaxes(0, 1))


def frame_scores(gmm: Gmm, prior: Gmm, features: Float[Array, "T D"]) -> Float[Array, "T J"]:
    """The log of eq. 9's b̃: the best component's predictive density. `predictive_gmm` sums them instead."""
    return predictive_components(gmm, prior, features).max(0).T


def log_normalizers(gmm: Gmm) -> Float[Array, "J K"]:
    return safe_log(gmm.weights) - (jnp.log(gmm.variances) + math.log(2 * math.pi)).sum(-1) / 2


def _sum_of_fractions_less_logs(
    tops: Float[Array, "N D"], bottoms: Float[Array, "N D"]
) -> Float[Array, " N"]:
    """Σ_d top / bottom - log bottom. Over a common denominator, several dimensions cost one division and one log."""
    dim = tops.shape[1]
    parts = max(count for count in range(1, _MOST_FOLDED + 1) if dim % (count * VECTOR) == 0 or count == 1)
    # Measured against the first, so that the product holds for variances within some 10⁶ of each other.
    scale = jax.lax.stop_gradient(1 / bottoms[:, :1])
    top, bottom = functools.reduce(
        lambda a, b: (a[0] * b[1] + b[0] * a[1], a[1] * b[1]),
        zip(jnp.split(tops * scale, parts, 1), jnp.split(bottoms * scale, parts, 1)),
    )
    # As a contraction, since XLA's CPU code does not vectorise what it fuses into a sum.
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
    """`predictive_components`, for frames that each have a row of the model to themselves."""
    mixed = predictive_gmm(gmm, prior)
    distances = jnp.log(mixed.variances) + (features[:, None] - mixed.means) ** 2 / mixed.variances
    halves = jnp.full(features.shape[1], 0.5, distances.dtype)
    scores = safe_log(mixed.weights) - einsum("tkd,d->tk", distances, halves)
    return log_sum(jnp.moveaxis(scores.reshape(*gmm.weights.shape, -1), -1, 0))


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
    """The log predictive density of frames whose tied states are known; -1 marks padding.

    Each frame takes its closest component. A state's components have one `shared` bias (eq. 15), or
    one each (eq. 19). `entered` marks where visits start; by default, wherever the state changes.
    If `soft`, each frame gets back what it lost by taking one component, so that a lone frame scores
    as under `predictive_gmm`. With `loadings`, and a prior of one component, all frames also share
    factors of unit variance that the whole path shares.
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
    labels, others = components.argmax(1), log_sum(components.T) - components.max(1) if soft else 0
    residuals, precisions = features - gmm.means[times, labels], live[:, None] / gmm.variances[times, labels]
    constant = jnp.where(live, log_normalizers(gmm)[times, labels] + others, 0).sum()
    unbiased = constant - (precisions * residuals**2).sum() / 2

    starts = states != jnp.roll(states, 1) if entered is None else entered
    groups = {"frame": times, "visit": jnp.cumsum(starts), "path": states}[scope]
    slots = jnp.where(live, groups if shared else groups * gmm.weights.shape[1] + labels, -1)
    # Each bias's sums are gathered at its first frame, and every other frame's are zero.
    _, firsts, inverse = jnp.unique(slots, return_index=True, return_inverse=True, size=len(slots))
    owners = firsts[inverse]
    sums = [jax.ops.segment_sum(terms, owners, len(slots)) for terms in (precisions, precisions * residuals)]
    total = unbiased + jnp.where(live & (owners == times), log_expectation(prior, *sums), 0).sum()
    if loadings is None:
        return total
    discounted = (field / (1 + prior.variances[:, 0] * sums[0]) for field in sums)
    return total + log_factor_expectation(loadings, *discounted)


def run_score(
    gmm: Gmm,
    prior: Gmm,
    features: Float[Array, "T D"],
    state: Int[ArrayLike, ""],
    length: Int[ArrayLike, ""] | None = None,
    *,
    shared: bool = True,
) -> Float[Array, ""]:
    """The log predictive density of a run of frames in one state: eq. 15 if `shared`, else eq. 19."""
    states = jnp.where(frame_mask(len(features), length), state, -1)
    return path_score(gmm, prior, features, states, shared=shared)
