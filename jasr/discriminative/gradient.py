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
    """Steps are in log weights, standard deviations and log variances, so that any step is valid."""
    weights = gmm.weights * jnp.exp(step.weights)
    means = gmm.means + step.means * jnp.sqrt(gmm.variances)
    return Gmm(weights / weights.sum(1, keepdims=True), means, gmm.variances * jnp.exp(step.variances))


def init_optimizer(optimizer: optax.GradientTransformation, gmm: Gmm) -> optax.OptState:
    """The first state for `gradient_update`."""
    return optimizer.init(jax.tree.map(jnp.zeros_like, gmm))


def gradient_update(
    loss: Callable[[Gmm], Float[Array, ""]],
    gmm: Gmm,
    optimizer: optax.GradientTransformation,
    state: optax.OptState,
    *,
    variance_floor: Float[ArrayLike, "*#D"] = 0.0,
) -> tuple[Gmm, optax.OptState, Float[Array, ""]]:
    """One step down `loss`. Returns the new Gaussians, the optimiser's state, and the loss before the step.

    Weights stay normalised, variances positive and dead components dead. A learning rate is in
    standard deviations, whatever the features' scale.
    """
    here = jax.tree.map(jnp.zeros_like, gmm)
    value, gradient = jax.value_and_grad(lambda step: loss(_moved(gmm, step)))(here)
    step, state = optimizer.update(gradient, state, here)
    moved = _moved(gmm, step)
    return moved._replace(variances=jnp.maximum(moved.variances, variance_floor)), state, value
