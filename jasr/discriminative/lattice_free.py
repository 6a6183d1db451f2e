"""Losses that train any network's scores on graphs: lattice-free MMI, and CTC."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jasr.discriminative.batches import losses_of
from jasr.discriminative.graph_sums import live_frames, log_totals
from jasr.discriminative.leaky import leaky_log_totals
from jasr.hmm import Graph
from jasr.hmm.step import check_scores
from jasr.numerics import at_least_float32, take_rows

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Float, Int

    from jasr.numerics import Leaf


_MASKED = -1e15


class Denominator(NamedTuple):
    """The denominator of `lfmmi_loss`, which a whole batch shares. Make one with `graphs.denominator`.

    Attributes:
        graph: The graph of competing paths.
        backwards: The graph with every arc reversed, for the backward pass.
    """

    graph: Graph
    backwards: Graph


class AlignedNumerator(NamedTuple):
    """A numerator graph whose states are limited to windows of time. Make one with `aligned_numerator`.

    Attributes:
        graph: The graph, of S states.
        starts: The first frame that each state may emit, `[S]`.
        ends: The frame after the last one that each state may emit, `[S]`.
    """

    graph: Graph
    starts: Int[Leaf, " S"]
    ends: Int[Leaf, " S"]


class LfmmiInfo(NamedTuple):
    """The terms of `lfmmi_loss` before they are weighted, and its counts, summed over a batch by default.

    Attributes:
        mmi: log Z(denominator) - log Z(numerator).
        cross_entropy: The cross-entropy of the logits against the numerator's occupancy, or zero without logits.
        squares: Half the sum of the squared scores.
        frames: The number of frames that the terms cover.
        too_short: The number of utterances that were left out because their numerators have no path of their
            length.
    """

    mmi: Float[Leaf, ""]
    cross_entropy: Float[Leaf, ""]
    squares: Float[Leaf, ""]
    frames: Int[Leaf, ""]
    too_short: Int[Leaf, ""]


def aligned_numerator(
    columns: Int[ArrayLike, "N 2"],
    bounds: Int[ArrayLike, " N+1"],
    tolerance: int = 2,
    *,
    count: Int[ArrayLike, ""] | None = None,
    weights: Float[ArrayLike, " N"] | None = None,
    is_chunk: bool = False,
) -> AlignedNumerator:
    """Builds a numerator for `lfmmi_loss` from an alignment of N phones.

    The graph has the one-frame topology (`graphs.OneFrameTopology`), and keeps each phone within `tolerance` frames
    of its aligned position. Use `jax.vmap` for a padded batch.

    Args:
        columns: For each phone, the column of the scores for its first frame and the column for its later frames,
            `[N, 2]`.
        bounds: Each phone's first frame, and then the frame after the last phone, `[N + 1]`.
        tolerance: How many frames a phone may start earlier or end later.
        count: How many of the N phones are not padding. The default is all of them.
        weights: The log weight of entering each phone, `[N]`. If these are the weights that the denominator gives
            the phones, the loss cannot fall below zero.
        is_chunk: Whether the frames are cut out of a longer alignment, so that a path may start and end in
            mid-phone. The bounds may then lie outside the frames.

    Returns:
        An `AlignedNumerator` of 2N states.
    """
    columns, bounds = jnp.asarray(columns, jnp.int32), jnp.asarray(bounds, jnp.int32)
    if columns.shape[1:] != (2,) or bounds.shape != (len(columns) + 1,):
        raise ValueError(
            f"expected columns [N, 2] and bounds [N + 1], not {columns.shape} and {bounds.shape}"
        )
    states = jnp.arange(columns.size)
    used = 2 * (len(columns) if count is None else jnp.asarray(count))
    is_first, entering = states % 2 == 0, 0.0 if weights is None else jnp.repeat(jnp.asarray(weights), 2)

    def where(is_allowed: ArrayLike) -> Array:
        return jnp.where(is_allowed & (states < used), jnp.where(is_first, entering, 0.0), -jnp.inf)

    sources = jnp.maximum(jnp.stack([states - 1, states - 2]), 0)
    arcs = jnp.stack([where(states > 0), where(is_first & (states > 0))])
    final = jnp.where((is_chunk | (states >= used - 2)) & (states < used), 0.0, -jnp.inf)
    emissions = jnp.where(states < used, columns.ravel(), 0)
    initial = where(is_chunk | (states == 0))
    graph = Graph(emissions, where(~is_first), sources, arcs, initial, final)
    return AlignedNumerator(
        graph, jnp.repeat(bounds[:-1], 2) - tolerance, jnp.repeat(bounds[1:], 2) + tolerance
    )


def _without_padding(
    scores: Float[Array, "B T J"], lengths: Int[Array, " B"]
) -> tuple[Float[Array, "B T J"], Int[Array, " B"]]:
    lengths = jnp.minimum(lengths, scores.shape[1])
    return jnp.where(live_frames(scores.shape[1], lengths).T[..., None], at_least_float32(scores), 0), lengths


def _stacked_totals(
    paths: Graph | AlignedNumerator,
    scores: Float[Array, "B T J"],
    lengths: Int[Array, " B"],
    pallas: bool | None,
) -> Float[Array, " B"]:
    graphs = paths.graph if isinstance(paths, AlignedNumerator) else paths
    validity = jax.vmap(lambda columns: check_scores(graphs._replace(emissions=columns), scores[0]))(
        graphs.emissions
    )
    graphs = jax.lax.stop_gradient(jax.tree.map(jnp.asarray, graphs))
    # The scores are transposed so that whole rows can be gathered, which is much faster than picking frame by frame.
    (count, frames, width), columns = scores.shape, graphs.emissions.T
    rows = take_rows(scores.swapaxes(1, 2).reshape(-1, frames), (columns + width * jnp.arange(count)).ravel())
    emitted = rows.T.reshape(frames, *columns.shape)
    if isinstance(paths, AlignedNumerator):
        times = jnp.arange(len(emitted))[:, None, None]
        emitted = jnp.where((times >= paths.starts.T) & (times < paths.ends.T), emitted, -jnp.inf)
    return log_totals(graphs, emitted, lengths, pallas) * validity


def _shared_totals(
    denominator: Denominator, scores: Array, lengths: Array, leak: float, pallas: bool | None
) -> Float[Array, " B"]:
    if not leak:
        copies = jax.tree.map(
            lambda field: jnp.broadcast_to(field, (len(scores), *field.shape)), denominator[0]
        )
        return _stacked_totals(copies, scores, lengths, pallas)
    validity = check_scores(denominator.graph, scores[0])
    graph, backwards = jax.lax.stop_gradient(jax.tree.map(jnp.asarray, denominator))
    return leaky_log_totals(leak, graph, backwards, scores.transpose(1, 2, 0), lengths) * validity


def ctc_loss(
    scores: Float[Array, "*B T J"],
    graphs: Graph,
    lengths: Int[ArrayLike, "*B"] | None = None,
    *,
    pallas: bool | None = None,
) -> Float[Array, "*B"]:
    """Computes the CTC loss of each utterance, over any graph of its transcript.

        loss = -log Σ_π exp(the scores along π + the weights of π)

    The sum is over the paths π of the utterance's graph. With log probabilities as scores and graphs from
    `graphs.ctc_graph`, this is the loss of Graves et al. (2006). Other graphs may offer several pronunciations, or
    use another topology. The loss can be differentiated once, and only in the scores.

    Args:
        scores: Log scores, `[B, T, J]` or `[T, J]`, such as `jax.nn.log_softmax` of a network's outputs.
        graphs: One graph for each utterance, from `hmm.stack_graphs` or `jax.vmap` of a builder, or one for all.
        lengths: Each utterance's number of frames, `[B]`. Later frames are padding.
        pallas: Whether to use the Pallas kernel, as in `hmm.viterbi`.

    Returns:
        The losses, `[B]`. An utterance with no frames, or too few for its graph, has loss +inf and a gradient of
        exactly zero. Leave such utterances out of a sum with `jnp.where(jnp.isinf(losses), 0, losses)`.
    """

    def of_batch(batch: tuple, _: tuple) -> Array:
        scores, lengths, graphs = batch
        return -_stacked_totals(graphs, *_without_padding(scores, lengths), pallas)

    return losses_of(of_batch, scores, lengths, [graphs])


def lfmmi_loss(
    scores: Float[Array, "B T J"],
    numerators: Graph | AlignedNumerator,
    denominator: Denominator,
    lengths: Int[ArrayLike, " B"] | None = None,
    *,
    leak: float = 0.1,
    output_penalty: Float[ArrayLike, ""] = 5e-5,
    logits: Float[Array, "B T J"] | None = None,
    cross_entropy_weight: Float[ArrayLike, ""] = 0.1,
    pallas: bool | None = None,
    summed: bool = True,
) -> tuple[Float[Array, "*B"], LfmmiInfo]:
    """Lattice-free MMI (Povey et al., 2016; Hadian et al., 2018), summed over a batch:

        log Z(denominator) - log Z(numerator) + output_penalty × ½ Σ scores²
            - cross_entropy_weight × Σ_t,j γ[t, j] log softmax(logits[t])[j]

    Z sums exp(scores + weights) over a graph's paths, and γ is the numerator's occupancy, taken as a constant. An
    utterance with too few frames for its numerator adds nothing to the loss or its gradient, and is counted. Only the
    scores and logits have a gradient, and only a first one.

    Args:
        scores: A network's outputs, as they are. They need no softmax and may be of any size. A score of -inf, or
            under -1e15, masks its column at that frame, and has no penalty.
        numerators: One for each utterance: `hmm.stack_graphs` of the transcripts' graphs, or `aligned_numerator`s.
        denominator: What `graphs.denominator` makes of a phone n-gram's graph.
        lengths: Each utterance's frames. Later ones are padding, and an utterance of no frames is padding altogether.
        leak: The leaky HMM. At each frame and at both ends, a path may jump to any of the denominator's S states with
            weight `leak` / S. It must be known when compiling. With 0, the sums are made in logs, which is slower.
        output_penalty: The weight of the scores' squares.
        logits: A second output of the network, which the cross-entropy trains. With None there is no such term.
        cross_entropy_weight: The weight of that term.
        pallas: Whether to use the Pallas kernel for the numerators, as in `hmm.viterbi`.
        summed: Whether to sum over the batch. With False, the loss and its terms are those of each utterance, `[B]`.

    Returns:
        The loss, and its terms and counts. Divide by `info.frames` for a loss per frame.
    """
    if not (leak == 0 or 1e-10 <= leak <= 1):
        raise ValueError(f"leak must be 0, or from 1e-10 to 1, not {leak}")
    if logits is not None and jnp.shape(logits) != jnp.shape(scores):
        raise ValueError(f"logits must have the scores' shape {jnp.shape(scores)}, not {jnp.shape(logits)}")
    if not isinstance(denominator, Denominator):
        raise ValueError(
            f"expected a Denominator, not a {type(denominator).__name__}; use graphs.denominator"
        )
    check_scores(denominator.graph, jnp.zeros((0, jnp.shape(scores)[-1])))
    terms = functools.partial(_lfmmi_terms, leak, pallas)
    info = losses_of(terms, scores, lengths, [numerators], [logits], denominator)
    info = jax.tree.map(jnp.sum, info) if summed else info
    return info.mmi + output_penalty * info.squares + cross_entropy_weight * info.cross_entropy, info


def _lfmmi_terms(leak: float, pallas: bool | None, batch: tuple, denominator: Denominator) -> LfmmiInfo:
    (scores, lengths), (numerators, logits) = _without_padding(*batch[:2]), batch[2:]
    fixed = jax.lax.stop_gradient(scores)
    wanted, pull_back = jax.vjp(lambda scores: _stacked_totals(numerators, scores, lengths, pallas), fixed)
    is_used = wanted != -jnp.inf
    (occupancy,) = pull_back(is_used.astype(scores.dtype))
    # This term is zero, but has the numerator's gradient. One backward pass thus serves the cross-entropy too.
    finite = jnp.where(fixed > _MASKED, scores, 0)
    wanted += (occupancy * (finite - jax.lax.stop_gradient(finite))).sum((1, 2))
    total = _shared_totals(denominator, scores, lengths, leak, pallas)
    mmi = jnp.where(is_used & (total != -jnp.inf), total - wanted, 0)
    squares = jnp.where(is_used, jnp.square(finite).sum((1, 2)), 0) / 2
    cross_entropy = jnp.zeros_like(mmi)
    if logits is not None:
        log_posteriors = jax.nn.log_softmax(_without_padding(logits, lengths)[0])
        cross_entropy = -(occupancy * jnp.where(occupancy > 0, log_posteriors, 0)).sum((1, 2))
    return LfmmiInfo(
        mmi, cross_entropy, squares, lengths * is_used, (~is_used & (lengths > 0)).astype(jnp.int32)
    )
