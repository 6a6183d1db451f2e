"""The parameters and their log densities."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jasr.numerics import MOST_UNROLLED, einsum, exact_if, log_sum, safe_divide, safe_log

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float

    from jasr.numerics import Leaf

    Scores = Float[Array, "T J"]

# Frames scored at once, and the states that make that worth while.
_TILE, _LEAST_STATES = 128, 32
# Expanding (x - μ)² about a centre loses (μ - centre)² / σ² units of the last place. This many are borne.
MOST_LOST = 1000


class Gmm(NamedTuple):
    """J mixtures of K diagonal Gaussians in D dimensions.

    A state with fewer than K components gives the rest weight zero, and any positive variance.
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
    """One live Gaussian per state, with room to `split` up to `components`."""
    shape = (means.shape[0], components, means.shape[1])
    weights = jnp.zeros(shape[:2], means.dtype).at[:, 0].set(1)
    return Gmm(weights, jnp.broadcast_to(means[:, None], shape), jnp.broadcast_to(variances[:, None], shape))


def centre_of(gmm: Gmm) -> Float[Array, " D"]:
    """A point amid the means. Squares taken about it keep their digits in float32."""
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
    """`powers` without the concatenation, which is slow on a CPU.

    Only for a `centre` that a kernel is given: one that it computes may be rounded differently for each use.
    """
    centred = (features - centre)[..., None, :]
    both = centred * jnp.where(jnp.arange(2)[:, None] == 0, 1, centred)
    return both.reshape(*features.shape[:-1], 2 * features.shape[-1])


def component_scores(form: Quadratic, features: Float[Array, "T D"]) -> Float[Array, "K J T"]:
    """log(weight × density). Frames are the minor axis, so sums over K vectorise for any J."""
    products = einsum("kjd,td->kjt", form.slopes.swapaxes(0, 1), powers(features, form.centre))
    return products + form.intercepts.T[..., None]


def score_by_form(form: Quadratic, features: Float[Array, "T D"]) -> Scores:
    states, components, width = form.slopes.shape
    if states < _LEAST_STATES or components > MOST_UNROLLED:
        return log_sum(component_scores(form, features)).T
    # With states as the minor axis nothing is transposed, and a tile's products stay in the cache.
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
    """A frame that is not finite scores NaN. If it is only padding, that reaches no gradient."""
    is_finite = jnp.isfinite(features).all(-1, keepdims=True)
    return jnp.where(is_finite, scorer(jnp.where(is_finite, features, centre_of(gmm))), jnp.nan)


def score(gmm: Gmm, features: Float[Array, "T D"]) -> Scores:
    """log Σ_k w_jk N(x_t; μ_jk, σ²_jk) for every frame t and state j.

    It is one matrix product unless a mean lies over 30 of its deviations from the others' centre.

    >>> gmm = single_gaussians(jnp.zeros((1, 1)), jnp.ones((1, 1)))
    >>> round(float(score(gmm, jnp.zeros((1, 1)))[0, 0]), 3)
    -0.919
    """
    jax.eval_shape(powers, features, gmm.means[0, 0])  # Its check of the shapes holds for both ways.

    def exact(frames: Array) -> Array:
        return jax.lax.map(jax.checkpoint(lambda mixture: log_sum(exact_scores(mixture, frames))), gmm).T

    return exact_if(
        far_from_centre(gmm),
        lambda: sparing_gradients(exact, gmm, features),
        lambda: sparing_gradients(lambda frames: score_by_form(quadratic_form(gmm), frames), gmm, features),
    )
