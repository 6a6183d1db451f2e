"""MPE and MMI. Competing paths are either a whole `Graph` or an `NBest` list."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jasr.discriminative.batches import losses_of
from jasr.hmm import Graph, forward
from jasr.numerics import frame_mask, log_sum
from jasr.sharding import for_any_rows

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int

    from jasr.numerics import Leaf


class NBest(NamedTuple):
    """A list of N fixed paths, which `mpe_loss` and `mmi_loss` accept in place of a graph.

    A forced alignment is a list of one path.

    Attributes:
        columns: The column of the scores that each path takes at each frame, `[N, T]`.
        log_priors: The rest of each path's log score, such as its language model and transition weights, `[N]`. A
            path with -inf is padding.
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
    # Indexing would silently clamp a column that the scores lack, so it gives NaN. Padding may name any column.
    along_paths *= jnp.where((paths.columns >= scores.shape[1]) & live, jnp.nan, 1)
    totals = jnp.where(live, along_paths, 0).sum(1) + paths.log_priors
    return log_sum(jnp.append(totals + bonus if bonus.ndim == 1 else totals, -jnp.inf))


def _each_loss(
    loss: Callable, scores: Array, lengths: Any, paths: list, accuracy: Any, settings: tuple
) -> Array:
    """Maps a loss of one utterance over a batch. A single utterance goes straight in, since it may have no frames."""
    scores = jnp.asarray(scores)
    accuracy = None if accuracy is None else jnp.asarray(accuracy)
    if scores.ndim == 2:
        return loss(scores, lengths, *paths, accuracy, *settings)

    def of_batch(batch: tuple, settings: tuple) -> Array:
        return jax.vmap(lambda utterance: loss(*utterance, *settings))(batch)

    return losses_of(of_batch, scores, lengths, paths, [accuracy], settings)


@for_any_rows
def mpe_loss(
    scores: Float[Array, "*B T J"],
    denominator: Graph | NBest,
    accuracy: Float[Array, "*B T J"] | Float[Array, "*B N"],
    length: Int[ArrayLike, "*B"] | None = None,
    *,
    acoustic_scale: Float[ArrayLike, ""] = 0.1,
    lengths: Int[ArrayLike, "*B"] | None = None,
) -> Float[Array, "*B"]:
    """Computes the minimum phone error loss: minus the expected accuracy (Povey and Woodland, 2002).

        loss = -Σ_π P(π) A(π)
        P(π) ∝ exp(κ × the scores along π + the weights of π)

    Args:
        scores: The log score of each column at each frame, `[T, J]` or `[B, T, J]`, such as `gmm.score` gives.
        denominator: The competing paths, as a graph or an `NBest` list.
        accuracy: The accuracy A, either for each frame and column, `[T, J]`, from `frame_accuracy`, or for each
            path of an `NBest` list, `[N]`, from `phone_accuracy`.
        length: The number of real frames. Later frames are padding. With None, every frame is real.
        acoustic_scale: κ, the factor on the scores. The paths' weights are not scaled.
        lengths: `length` under the name that every loss takes.

    Returns:
        Each utterance's loss. If there is no path, the loss and its gradient are zero.
    """
    lengths = length if lengths is None else lengths
    return _each_loss(_mpe, scores, lengths, [denominator], accuracy, (acoustic_scale,))


def _mpe(
    scores: Array, length: Array, denominator: Graph | NBest, accuracy: Array, acoustic_scale: Array
) -> Array:
    accuracy = accuracy.astype(scores.dtype)

    def tilted(bonus: Array) -> Array:
        return _log_total(denominator, scores * acoustic_scale, bonus, length)

    # With ε × accuracy added to each path's score, the log total's derivative in ε is the expected accuracy.
    return -jax.jvp(tilted, (jnp.zeros_like(accuracy),), (accuracy,))[1]


@for_any_rows
def mmi_loss(
    scores: Float[Array, "*B T J"],
    numerator: Graph | NBest,
    denominator: Graph | NBest,
    length: Int[ArrayLike, "*B"] | None = None,
    *,
    acoustic_scale: Float[ArrayLike, ""] = 0.1,
    boost: Float[ArrayLike, ""] = 0.0,
    accuracy: Float[Array, "*B T J"] | Float[Array, "*B N"] | None = None,
    lengths: Int[ArrayLike, "*B"] | None = None,
) -> Float[Array, "*B"]:
    """Computes the maximum mutual information loss, optionally boosted (Povey et al., 2008).

        loss = log Σ_denominator exp(κ × scores + weights - boost × accuracy)
             - log Σ_numerator exp(κ × scores + weights)

    Each sum is over paths, with the scores, weights and accuracy taken along the path.

    Args:
        scores: The log score of each column at each frame, `[T, J]` or `[B, T, J]`, such as `gmm.score` gives.
        numerator: The paths of the correct transcript, as a graph or an `NBest` list.
        denominator: The competing paths, as a graph or an `NBest` list.
        length: The number of real frames. Later frames are padding. With None, every frame is real.
        acoustic_scale: κ, the factor on the scores. The paths' weights are not scaled.
        boost: The boosting factor. Above zero, inaccurate paths compete harder.
        accuracy: The accuracy of the denominator's paths, as for `mpe_loss`. Only boosting needs it.
        lengths: `length` under the name that every loss takes.

    Returns:
        Each utterance's loss. It and its gradient are zero if the numerator or the denominator has no path.
    """
    if accuracy is None and not (isinstance(boost, int | float) and boost == 0):
        raise ValueError("a boost needs the paths' accuracy")
    lengths = length if lengths is None else lengths
    return _each_loss(_mmi, scores, lengths, [numerator, denominator], accuracy, (acoustic_scale, boost))


def _mmi(
    scores: Array,
    length: Array,
    numerator: Graph | NBest,
    denominator: Graph | NBest,
    accuracy: Any,
    acoustic_scale: Array,
    boost: Array,
) -> Array:
    nothing = jnp.zeros_like(scores)
    handicap = nothing if accuracy is None else -jnp.asarray(accuracy, scores.dtype) * boost
    wanted = _log_total(numerator, scores * acoustic_scale, nothing, length)
    total = _log_total(denominator, scores * acoustic_scale, handicap, length)
    return jnp.where(jnp.minimum(wanted, total) == -jnp.inf, 0, total - wanted)


def occupancies(
    gradient: Float[Array, "*T J"], acoustic_scale: Float[ArrayLike, ""]
) -> tuple[Float[Array, "*T J"], Float[Array, "*T J"]]:
    """Splits a loss's gradient into the numerator and denominator occupancies of extended Baum-Welch.

        numerator = max(-gradient, 0) / κ
        denominator = max(gradient, 0) / κ

    Args:
        gradient: The gradient of `mpe_loss` or `mmi_loss` with respect to the scores, `[T, J]`, with any leading
            batch axes.
        acoustic_scale: The κ that the loss used.

    Returns:
        The numerator and the denominator occupancies, each shaped like `gradient`, for `gmm.accumulate`.
    """
    return jnp.maximum(-gradient, 0) / acoustic_scale, jnp.maximum(gradient, 0) / acoustic_scale
