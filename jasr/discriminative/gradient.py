"""Training Gaussians by any optax optimiser."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jasr.gmm import Gmm

if TYPE_CHECKING:
    import optax
    from jaxtyping import Array, ArrayLike, Float


def _moved(gmm: Gmm, step: Gmm) -> Gmm:
    """Applies a step in log weights, means (in standard deviations) and log variances, so that any step is valid."""
    weights = gmm.weights * jnp.exp(step.weights)
    means = gmm.means + step.means * jnp.sqrt(gmm.variances)
    return Gmm(weights / weights.sum(1, keepdims=True), means, gmm.variances * jnp.exp(step.variances))


def init_optimizer(optimizer: optax.GradientTransformation, gmm: Gmm) -> optax.OptState:
    """Creates the initial optimiser state for `gradient_update`.

    Args:
        optimizer: Any optax optimiser.
        gmm: The mixtures to be trained.

    Returns:
        The optimiser's state.
    """
    return optimizer.init(jax.tree.map(jnp.zeros_like, gmm))


def gradient_update(
    loss: Callable[[Gmm], Float[Array, ""]],
    gmm: Gmm,
    optimizer: optax.GradientTransformation,
    state: optax.OptState,
    *,
    variance_floor: Float[ArrayLike, "*#D"] = 0.0,
) -> tuple[Gmm, optax.OptState, Float[Array, ""]]:
    """Updates the mixtures by one step of an optax optimiser.

    The step is taken in log weights, log variances, and means measured in standard deviations. Weights therefore
    stay normalised, variances stay positive, and a weight of zero stays zero. The learning rate does not depend on
    the scale of the features.

    Args:
        loss: A differentiable function from mixtures to the scalar to minimise.
        gmm: The mixtures, with means of shape `[J, K, D]`.
        optimizer: Any optax optimiser.
        state: The optimiser's state, from `init_optimizer` or the previous step.
        variance_floor: The least variance, as a scalar or `[D]`.

    Returns:
        The new mixtures, the optimiser's new state, and the loss before the step.
    """
    here = jax.tree.map(jnp.zeros_like, gmm)
    value, gradient = jax.value_and_grad(lambda step: loss(_moved(gmm, step)))(here)
    step, state = optimizer.update(gradient, state, here)
    moved = _moved(gmm, step)
    return moved._replace(variances=jnp.maximum(moved.variances, variance_floor)), state, value
