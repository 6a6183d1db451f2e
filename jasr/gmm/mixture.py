"""The parameters of Gaussian mixtures, and the log densities of frames under them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jasr.numerics import MOST_UNROLLED, einsum, exact_if, log_sum, safe_divide, safe_log
from jasr.sharding import for_any_rows

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float, Int

    from jasr.numerics import Leaf

    Scores = Float[Array, "T J"]

# Frames are scored in tiles of about `_TILE`. Tiling pays only for models of at least `_LEAST_STATES` states.
_TILE, _LEAST_STATES = 128, 32
# Expanding (x - μ)² about a centre gives a rounding error of (μ - centre)² / σ² units in the last place of a float.
# Above this error, the slower, exact computation is used.
MOST_LOST = 1000


class Gmm(NamedTuple):
    """J mixtures of K diagonal Gaussians in D dimensions, one mixture for each tied state.

    A state with fewer than K components gives the unused ones weight zero and any positive variance.

    Attributes:
        weights: The mixture weights, `[J, K]`. These are probabilities, not logs.
        means: The means, `[J, K, D]`.
        variances: The diagonals of the covariance matrices, `[J, K, D]`.
    """

    weights: Float[Leaf, "J K"]
    means: Float[Leaf, "J K D"]
    variances: Float[Leaf, "J K D"]


class Quadratic(NamedTuple):
    """A `Gmm` as a linear function of [y, y²], y = x - centre, so that scoring is one matmul."""

    centre: Float[Leaf, " D"]
    slopes: Float[Leaf, "J K 2*D"]
    intercepts: Float[Leaf, "J K"]


def single_gaussians(means: Float[Array, "J D"], variances: Float[Array, "J D"], components: int = 1) -> Gmm:
    """Builds mixtures that have one live Gaussian for each state.

    Args:
        means: Each state's mean, `[J, D]`.
        variances: Each state's variances, `[J, D]`.
        components: The number of slots K. All but the first have weight zero, and leave room for `split`.

    Returns:
        The mixtures, with means of shape `[J, components, D]`.
    """
    shape = (means.shape[0], components, means.shape[1])
    weights = jnp.zeros(shape[:2], means.dtype).at[:, 0].set(1)
    return Gmm(weights, jnp.broadcast_to(means[:, None], shape), jnp.broadcast_to(variances[:, None], shape))


@for_any_rows
def sample(gmm: Gmm, key: Array, states: Int[Array, " T"]) -> Float[Array, "T D"]:
    """Draws a frame from the mixture of each of some states.

    Args:
        gmm: The mixtures, with means of shape `[J, K, D]`.
        key: A JAX random key.
        states: The tied state of each frame, `[T]`, such as `graph.emissions[hmm.sample(...).states]`.

    Returns:
        The frames, `[T, D]`.
    """
    (weights, means, variances), keys = map(jnp.asarray, gmm), jax.random.split(key)
    chosen = states, jax.random.categorical(keys[0], safe_log(weights[states]))
    return means[chosen] + jnp.sqrt(variances[chosen]) * jax.random.normal(keys[1], means[chosen].shape)


def centre_of(gmm: Gmm) -> Float[Array, " D"]:
    """The weighted average of all the means. Squares taken about this point stay accurate in float32."""
    total = einsum("jk,jkd->d", gmm.weights, gmm.means)
    return jax.lax.stop_gradient(safe_divide(total, gmm.weights.sum()))


def quadratic_form(gmm: Gmm) -> Quadratic:
    centre = centre_of(gmm)
    offsets, precisions = gmm.means - centre, 1 / gmm.variances
    normalizers = (jnp.log(gmm.variances) + offsets**2 * precisions + math.log(2 * math.pi)).sum(-1)
    slopes = jnp.concatenate([offsets * precisions, -precisions / 2], -1)
    return Quadratic(centre, slopes, safe_log(gmm.weights) - normalizers / 2)


def powers(features: Float[Array, "*T D"], centre: Float[Array, " D"]) -> Float[Array, "*T 2*D"]:
    if features.shape[-1] != centre.shape[-1]:
        raise ValueError(f"features of shape {features.shape} do not fit means of shape {centre.shape}")
    centred = features - centre
    return jnp.concatenate([centred, centred**2], -1)


def vectorized_powers(features: Float[Array, "*T D"], centre: Float[Array, " D"]) -> Float[Array, "*T 2*D"]:
    """Computes `powers` without the concatenation, which is slow on a CPU.

    `centre` must be an argument of the compiled kernel. A centre that the kernel computes may be rounded
    differently at each use.
    """
    centred = (features - centre)[..., None, :]
    both = centred * jnp.where(jnp.arange(2)[:, None] == 0, 1, centred)
    return both.reshape(*features.shape[:-1], 2 * features.shape[-1])


def component_scores(form: Quadratic, features: Float[Array, "T D"]) -> Float[Array, "K J T"]:
    """Each Gaussian's log(weight × density). Frames are the last axis, so that sums over K vectorise for any J."""
    products = einsum("kjd,td->kjt", form.slopes.swapaxes(0, 1), powers(features, form.centre))
    return products + form.intercepts.T[..., None]


def score_by_form(form: Quadratic, features: Float[Array, "T D"]) -> Scores:
    states, components, width = form.slopes.shape
    if states < _LEAST_STATES or components > MOST_UNROLLED:
        return log_sum(component_scores(form, features)).T
    # With states as the last axis the scores need no transpose, and a tile's products stay in the CPU's cache.
    slopes, frames = form.slopes.transpose(2, 1, 0).reshape(width, -1), len(features)

    def of_tile(rows: Array) -> Array:
        products = jnp.split(einsum("td,dn->tn", rows, slopes), components, 1)
        return log_sum([product + intercepts for product, intercepts in zip(products, form.intercepts.T)])

    count = max(1, frames // _TILE)
    padded = jnp.pad(powers(features, form.centre), ((0, -frames % count), (0, 0)))
    tiles = padded.reshape(count, -(-frames // count), width)
    return jax.lax.map(of_tile, tiles).reshape(-1, states)[:frames]


def far_from_centre(gmm: Gmm) -> Bool[Array, "J K D"]:
    return (gmm.weights[..., None] > 0) & ((gmm.means - centre_of(gmm)) ** 2 > MOST_LOST * gmm.variances)


def exact_scores(mixture: Gmm, features: Float[Array, "T D"]) -> Float[Array, "K T"]:
    """One state's `component_scores`, from each frame's difference to each mean."""
    weights, means, variances = (field[:, None] for field in mixture)
    terms = (features - means) ** 2 / variances + jnp.log(2 * math.pi * variances)
    return safe_log(weights) - terms.sum(-1) / 2


def sparing_gradients(scorer: Callable[[Array], Scores], gmm: Gmm, features: Float[Array, "T D"]) -> Scores:
    """Runs `scorer` so that a frame that is not finite scores NaN, but does not spoil the gradients."""
    is_finite = jnp.isfinite(features).all(-1, keepdims=True)
    return jnp.where(is_finite, scorer(jnp.where(is_finite, features, centre_of(gmm))), jnp.nan)


@for_any_rows
def score(gmm: Gmm, features: Float[Array, "T D"]) -> Scores:
    """Computes the log likelihood of every frame under every state's mixture.

        scores[t, j] = log Σ_k w_jk N(x_t; μ_jk, σ²_jk)

    This is usually one matrix product. If a mean lies more than about 30 of its standard deviations from the centre
    of all the means, a slower computation keeps the result accurate.

    Args:
        gmm: The mixtures, with means of shape `[J, K, D]`.
        features: The frames, `[T, D]`.

    Returns:
        The scores, `[T, J]`, as the recursions of `jasr.hmm` take them. A frame that is not finite scores NaN.

    Examples:
        >>> gmm = single_gaussians(jnp.zeros((1, 1)), jnp.ones((1, 1)))
        >>> round(float(score(gmm, jnp.zeros((1, 1)))[0, 0]), 3)
        -0.919
    """
    jax.eval_shape(powers, features, gmm.means[0, 0])  # Checks the shapes, whichever branch runs.

    def exact(frames: Array) -> Array:
        return jax.lax.map(jax.checkpoint(lambda mixture: log_sum(exact_scores(mixture, frames))), gmm).T

    return exact_if(
        far_from_centre(gmm),
        lambda: sparing_gradients(exact, gmm, features),
        lambda: sparing_gradients(lambda frames: score_by_form(quadratic_form(gmm), frames), gmm, features),
    )
