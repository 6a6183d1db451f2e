"""MPE and MMI. Competing paths are either a whole `Graph` or an `NBest` list."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jasr.hmm import Graph, forward
from jasr.numerics import frame_mask, log_sum

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int

    from jasr.numerics import Leaf


class NBest(NamedTuple):
    """N paths: the column of the scores at each frame, and all else that each scores (-inf for padding).

    A forced alignment is a list of one.
    """

    columns: Int[Leaf, "N T"]
    log_priors: Float[Leaf, " N"]


def _log_total(
    paths: Graph | NBest,
    scores: Float[Array, "T J"],
    bonus: Float[Array, "T J"] | Float[Array, " N"],
    length: Int[ArrayLike, ""] | None,
) -> Float[Array, ""]:
    """log Σ exp(a path's score + its bonus), which is given per frame and column, or per path of a list."""
    if bonus.ndim == 1 and isinstance(paths, Graph):
        raise ValueError(f"a graph needs accuracies of shape {scores.shape}, not {bonus.shape}")
    scores = scores + bonus if bonus.ndim == 2 else scores
    if isinstance(paths, Graph):
        return forward(paths, scores, length)
    live = frame_mask(len(scores), length) & (paths.log_priors > -jnp.inf)[:, None]
    along_paths = jnp.asarray(scores)[jnp.arange(len(scores)), paths.columns]
    # A column that the scores lack would be clamped in silence. Paths that are padding may name any.
    along_paths *= jnp.where((paths.columns >= scores.shape[1]) & live, jnp.nan, 1)
    totals = jnp.where(live, along_paths, 0).sum(1) + paths.log_priors
    return log_sum(jnp.append(totals + bonus if bonus.ndim == 1 else totals, -jnp.inf))


def mpe_loss(
    scores: Float[Array, "T J"],
    denominator: Graph | NBest,
    accuracy: Float[Array, "T J"] | Float[Array, " N"],
    length: Int[ArrayLike, ""] | None = None,
    *,
    acoustic_scale: Float[ArrayLike, ""] = 0.1,
) -> Float[Array, ""]:
    """Minus the expected accuracy, -Σ_p P(p) A(p), where P(p) ∝ exp(κ scores along p + p's own weights).

    `accuracy` is per frame and column (`frame_accuracy`), or per path of a list (`phone_accuracy`).
    With no path, the loss and its gradient are zero.
    """
    accuracy = jnp.asarray(accuracy, scores.dtype)

    def tilted(bonus: Array) -> Array:
        return _log_total(denominator, scores * acoustic_scale, bonus, length)

    # An expectation is the derivative of the log total, as paths are rewarded for the quantity.
    return -jax.jvp(tilted, (jnp.zeros_like(accuracy),), (accuracy,))[1]


def mmi_loss(
    scores: Float[Array, "T J"],
    numerator: Graph | NBest,
    denominator: Graph | NBest,
    length: Int[ArrayLike, ""] | None = None,
    *,
    acoustic_scale: Float[ArrayLike, ""] = 0.1,
    boost: Float[ArrayLike, ""] = 0.0,
    accuracy: Float[Array, "T J"] | Float[Array, " N"] | None = None,
) -> Float[Array, ""]:
    """log Σ_denominator exp(κ scores + weights - boost × accuracy) - log Σ_numerator exp(κ scores + weights).

    A boost, which needs `accuracy`, makes wrong paths compete harder (Povey et al., 2008).
    If either side has no path, the loss and its gradient are zero.
    """
    if accuracy is None and not (isinstance(boost, int | float) and boost == 0):
        raise ValueError("a boost needs the paths' accuracy")
    nothing = jnp.zeros_like(scores)
    handicap = nothing if accuracy is None else -jnp.asarray(accuracy, scores.dtype) * boost
    wanted = _log_total(numerator, scores * acoustic_scale, nothing, length)
    total = _log_total(denominator, scores * acoustic_scale, handicap, length)
    return jnp.where(jnp.minimum(wanted, total) == -jnp.inf, 0, total - wanted)


def occupancies(
    gradient: Float[Array, "*T J"], acoustic_scale: Float[ArrayLike, ""]
) -> tuple[Float[Array, "*T J"], Float[Array, "*T J"]]:
    """The numerator and denominator occupancies, for `gmm.accumulate`, from a loss's gradient in the scores."""
    return jnp.maximum(-gradient, 0) / acoustic_scale, jnp.maximum(gradient, 0) / acoustic_scale
