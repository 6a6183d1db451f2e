"""Baum-Welch training of an HMM with Gaussian mixtures: one iteration, or a whole fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jasr.gmm.mixture import Gmm, score
from jasr.gmm.statistics import accumulate
from jasr.gmm.update import em_update
from jasr.hmm import Graph, update_transitions
from jasr.hmm.all_paths import with_starts
from jasr.hmm.step import check_scores
from jasr.sharding import for_any_arrays, scan

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int

    from jasr.numerics import Leaf


class BaumWelchInfo(NamedTuple):
    """Diagnostics of one step of `baum_welch`.

    Attributes:
        log_likelihood: The sum of `hmm.forward` before the step, over the utterances that have a path.
        skipped: The number of utterances that were left out because their graphs have no path of their length.
        gain: The rise of the auxiliary function, summed over all frames.
        frames: The total count of frames in the statistics.
        floored: The number of variances that were raised to the floor.
        starved: The number of live Gaussians that had too little data to be updated.
    """

    log_likelihood: Float[Leaf, ""]
    skipped: Int[Leaf, ""]
    gain: Float[Leaf, ""]
    frames: Float[Leaf, ""]
    floored: Int[Leaf, ""]
    starved: Int[Leaf, ""]


@for_any_arrays
def baum_welch(
    gmm: Gmm,
    graph: Graph,
    features: Float[Array, "B T D"],
    lengths: Int[Array, " B"] | None = None,
    *,
    axis_name: str | None = None,
    **update_options: Any,
) -> tuple[Gmm, BaumWelchInfo]:
    """Runs one iteration of Baum-Welch training on a batch of utterances.

    The iteration runs `hmm.forward_backward` on each utterance, sums the statistics with `accumulate`, and applies
    `em_update`. The graph's transition weights are not updated; `fit` learns them too.

    Args:
        gmm: The mixtures, with means of shape `[J, K, D]`.
        graph: One graph for all the utterances, or one for each from `hmm.stack_graphs`.
        features: The padded utterances, `[B, T, D]`.
        lengths: Each utterance's number of frames, `[B]`. The default is T.
        axis_name: Under `shard_map` or `pmap`, the axis over which to sum the statistics. `jit` sums over a sharded
            batch without this argument.
        **update_options: Keyword arguments for `em_update`.

    Returns:
        The new mixtures, and a `BaumWelchInfo`.
    """
    gmm, _, info = _iteration(gmm, graph, features, lengths, axis_name, None, update_options)
    return gmm, info


@for_any_arrays
def fit(
    gmm: Gmm,
    graph: Graph,
    features: Float[Array, "B T D"],
    lengths: Int[Array, " B"] | None = None,
    *,
    iterations: int = 20,
    transition_prior: float | None = 0.0,
    axis_name: str | None = None,
    **update_options: Any,
) -> tuple[Gmm, Graph, BaumWelchInfo]:
    """Fits an HMM's mixtures, transitions and initial probabilities by Baum-Welch, in one compiled loop.

    EM finds only a local optimum, so start the states apart, as `quantize` can. `jax.vmap` runs many starts at once.

    Args:
        gmm: The starting mixtures, with means of shape `[J, K, D]`.
        graph: The starting graph, with no junctions. An arc that it lacks is never learned.
        features: The padded utterances, `[B, T, D]`.
        lengths: Each utterance's number of frames, `[B]`. The default is T.
        iterations: The number of iterations, which must be known when compiling.
        transition_prior: A count that is added to each arc, as in `hmm.update_transitions`. With None, the graph is
            not changed, and may have junctions or be one for each utterance.
        axis_name: As in `baum_welch`.
        **update_options: Keyword arguments for `em_update`.

    Returns:
        The mixtures, the graph, and a `BaumWelchInfo` whose fields have a row for each iteration. If a real frame
        holds NaN, so do the means.
    """

    check_scores(graph._replace(emissions=graph.emissions.ravel()), jnp.zeros((0, len(gmm.weights))))
    dtype = jnp.result_type(features, *gmm, graph.loops, float)

    def typed(gmm: Gmm, graph: Graph) -> tuple[Gmm, Graph]:
        """The loop's state must keep one type."""
        weights: dict = {
            name: jnp.asarray(getattr(graph, name), dtype) for name in ("loops", "weights", "initial")
        }
        return Gmm(*(jnp.asarray(field, dtype) for field in gmm)), graph._replace(**weights)

    def step(state: tuple[Gmm, Graph], _: None) -> tuple[tuple[Gmm, Graph], BaumWelchInfo]:
        gmm, graph, info = _iteration(*state, features, lengths, axis_name, transition_prior, update_options)
        return typed(gmm, graph), info

    (gmm, graph), info = scan(step, typed(gmm, graph), length=iterations)
    # An update with no usable counts changes nothing, and the first model must not pass for a fitted one.
    return (
        gmm._replace(means=jnp.where(jnp.isnan(info.log_likelihood).any(), jnp.nan, gmm.means)),
        graph,
        info,
    )


def _iteration(
    gmm: Gmm,
    graph: Graph,
    features: Array,
    lengths: Any,
    axis_name: str | None,
    prior: float | None,
    options: dict,
) -> tuple[Gmm, Graph, BaumWelchInfo]:
    lengths = jnp.full(len(features), features.shape[1]) if lengths is None else jnp.asarray(lengths)
    stacked = graph.emissions.shape[:-1]
    if features.ndim != 3 or lengths.shape != features.shape[:1] or stacked not in ((), lengths.shape):
        shapes = f"{features.shape}, {lengths.shape} and {graph.emissions.shape}"
        raise ValueError(f"expected features [B, T, D], lengths [B], emissions [S] or [B, S]; not {shapes}")
    frames = features.reshape(-1, features.shape[2])
    scores = score(gmm, frames).reshape(*features.shape[:2], -1)
    posteriors, starts = jax.vmap(with_starts, (0 if stacked else None, 0, 0))(graph, scores, lengths)
    totals, occupancy = posteriors[:2]
    counts: Any = (
        None
        if prior is None
        else jax.tree.map(lambda field: field.sum(0), (posteriors._replace(occupancy=None), starts))
    )
    stats = accumulate(gmm, frames, occupancy.reshape(len(frames), -1))
    no_path = jnp.isneginf(totals)
    sums = stats, jnp.where(no_path, 0, totals).sum(), (no_path & (lengths > 0)).sum(), counts
    stats, total, skipped, counts = sums if axis_name is None else jax.lax.psum(sums, axis_name)
    gmm, info = em_update(gmm, stats, **options)
    graph = graph if prior is None else update_transitions(graph, counts[0], counts[1], prior=prior)
    return gmm, graph, BaumWelchInfo(total, skipped, **info._asdict())
