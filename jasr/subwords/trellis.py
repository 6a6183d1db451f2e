"""Viterbi scores of strings of units, for all of a word's tokens (spoken examples) at once. Tokens are the last axis.

A string's "values" are its Viterbi scores for the first t frames of each token, for every t from 0 to T.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp

from jasr.hmm import Graph
from jasr.hmm.step import propagate
from jasr.numerics import finite_or_zero, take_rows
from jasr.sharding import for_any_arrays, scan

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int

    from jasr.numerics import Leaf


class Tokens(NamedTuple):
    """A word's tokens. `scores` has each frame's best score subtracted, and is -inf past a token's end.

    `offsets` holds the sum of what was subtracted from each token.
    """

    scores: Float[Leaf, "T U n K"]
    lengths: Int[Leaf, " K"]
    offsets: Float[Leaf, " K"]
    loops: Float[Leaf, "U n"]

    def total(self, values: Float[Array, "*shape K"]) -> Float[Array, "*shape"]:
        """Sums over the tokens that are long enough for one unit. Shorter tokens, such as padding, are ignored."""
        return jnp.where(self.lengths >= self.loops.shape[1], values, 0).sum(-1)

    def reversed(self) -> Tokens:
        """Reverses time and the units' states. Paths keep their scores, since each visit pays for one exit."""
        scores = mirrored(self.scores, self.lengths - 1)[:, :, ::-1]
        return self._replace(scores=scores, loops=self.loops[:, ::-1])

    def nothing(self, *batch: int) -> Float[Array, "T+1 *batch K"]:
        """The empty string's values: its score for each number of frames."""
        shape = len(self.scores) + 1, *batch, len(self.lengths)
        return jnp.full(shape, -jnp.inf, self.scores.dtype).at[0].set(0)


def tokens_of(scores: Float[Array, "K T J"], lengths: Int[Array, " K"], loops: Float[Array, "U n"]) -> Tokens:
    has_axes = scores.ndim == 3 and loops.ndim == 2
    if not has_axes or scores.shape[2] != loops.size or lengths.shape != scores.shape[:1]:
        raise ValueError(
            f"expected scores [K, T, U × n], lengths [K] and loops [U, n], "
            f"not {scores.shape}, {lengths.shape} and {loops.shape}"
        )
    scores = jnp.where((jnp.arange(scores.shape[1]) < lengths[:, None])[..., None], scores, -jnp.inf)
    peaks = finite_or_zero(scores.max(2, keepdims=True))
    by_unit = jnp.moveaxis(scores - peaks, 0, -1).reshape(scores.shape[1], *loops.shape, -1)
    return Tokens(by_unit, jnp.asarray(lengths), peaks.sum((1, 2)), jnp.asarray(loops))


def mirrored(values: Float[Array, "T *rest K"], lasts: Int[Array, " K"]) -> Float[Array, "T *rest K"]:
    """Reverses each token in time: row t of token k is its row `lasts[k] - t`, or -inf if that index is negative."""
    rows = jnp.expand_dims(lasts - jnp.arange(len(values))[:, None], range(1, values.ndim - 1))
    return jnp.where(rows >= 0, jnp.take_along_axis(values, jnp.maximum(rows, 0), 0), -jnp.inf)


def pass_frame(
    states: list[Float[Array, "*B K"]],
    entering: Float[Array, "*#B K"],
    scores: Float[Array, "*#B n K"],
    loops: Float[Array, "*#B n"],
) -> list[Float[Array, "*B K"]]:
    """Advances the Viterbi scores of some units' states by one frame. `entering` leads into each unit's first state."""
    stay, leave = jnp.log(loops)[..., None], jnp.log1p(-loops)[..., None]
    return [
        jnp.maximum(state + stay[..., place, :], before + leave[..., place, :]) + scores[..., place, :]
        for place, (state, before) in enumerate(zip(states, [entering, *states]))
    ]


def closed_states(tokens: Tokens, *batch: int) -> list[Float[Array, "*batch K"]]:
    return [jnp.full((*batch, len(tokens.lengths)), -jnp.inf, tokens.scores.dtype)] * tokens.loops.shape[1]


def extended(
    tokens: Tokens, values: Float[Array, "T+1 W K"], units: Int[Array, " W"]
) -> Float[Array, "T+1 W K"]:
    """Appends one unit to each of W strings, and returns the longer strings' values."""
    loops = tokens.loops[units]

    def step(states: list[Array], frame: tuple[Array, Array]) -> tuple[list[Array], Array]:
        return pass_frame(states, frame[0], take_rows(frame[1], units), loops), states[-1]

    scores = jnp.concatenate([tokens.scores, tokens.scores[:1]])
    return scan(step, closed_states(tokens, len(units)), (values, scores))[1]


def chain_scores(tokens: Tokens, baseforms: Int[Array, "C L"]) -> Float[Array, "C K"]:
    per_unit, sizes = tokens.loops.shape[1], (baseforms >= 0).sum(1)
    width = baseforms.shape[1] * per_unit
    emissions = (jnp.maximum(baseforms, 0)[..., None] * per_unit + jnp.arange(per_unit)).ravel()
    loops, states = tokens.loops.ravel()[emissions], jnp.arange(len(emissions))
    initial = jnp.where(states % width == 0, jnp.log1p(-loops), -jnp.inf)
    weights = jnp.where(states % width > 0, jnp.log1p(-loops), -jnp.inf)[None]
    graph = Graph(emissions, jnp.log(loops), jnp.maximum(states - 1, 0)[None], weights, initial, initial)
    lasts = jnp.arange(len(sizes)) * width + jnp.maximum(sizes * per_unit - 1, 0)

    def step(values: Array, scores: Array) -> tuple[Array, Array]:
        arriving, _ = propagate(graph, values, lambda terms: (functools.reduce(jnp.maximum, terms), None))
        return arriving + take_rows(scores, emissions), take_rows(values, lasts)

    scores = tokens.scores.reshape(len(tokens.scores), tokens.loops.size, -1)
    _, ends = scan(step, initial[:, None] + scores[0, emissions], jnp.roll(scores, -1, 0))
    return jnp.where(sizes[:, None] > 0, mirrored(ends, tokens.lengths - 1)[0], -jnp.inf)


@for_any_arrays
def baseform_scores(
    scores: Float[Array, "K T J"],
    lengths: Int[Array, " K"],
    loops: Float[Array, "U n"],
    baseforms: Int[Array, "C L"],
) -> Float[Array, "C K"]:
    """Computes the Viterbi log likelihood of each token under each candidate baseform.

    Args:
        scores: The log scores of the word's padded tokens, `[K, T, U * n]`.
        lengths: Each token's number of frames, `[K]`. A token of no frames is padding.
        loops: The self-loop probability of each state of each unit, `[U, n]`.
        baseforms: C candidates, as unit numbers padded with -1, `[C, L]`.

    Returns:
        The log likelihoods, `[C, K]`. A token with too few frames for a baseform scores -inf, and a padding token
        scores 0.
    """
    tokens = tokens_of(scores, lengths, loops)
    return jnp.where(jnp.asarray(lengths) > 0, chain_scores(tokens, baseforms) + tokens.offsets, 0)


class Edits(NamedTuple):
    """The joint log likelihood after each single edit of a baseform, or -inf at positions past the baseform's end.

    The results for several batches of tokens can be added.
    """

    insertions: Float[Leaf, "L+1 U"]
    substitutions: Float[Leaf, "L U"]
    deletions: Float[Leaf, " L"]


def _prefixes(tokens: Tokens, baseform: Int[Array, " L"]) -> Float[Array, "T+1 L+1 K"]:
    def step(values: Array, unit: Array) -> tuple[Array, Array]:
        longer = extended(tokens, values, jnp.maximum(unit, 0)[None])
        return jnp.where(unit >= 0, longer, -jnp.inf), values[:, 0]

    return scan(step, tokens.nothing(1), jnp.append(baseform, -1))[1].swapaxes(0, 1)


def edit_scores(
    scores: Float[Array, "K T J"],
    lengths: Int[Array, " K"],
    loops: Float[Array, "U n"],
    baseform: Int[Array, " L"],
) -> Edits:
    """Scores every baseform that is one edit from `baseform`, each at the cost of one unit instead of L.

    This search is not in the paper.
    """
    tokens, size = tokens_of(scores, lengths, loops), (baseform >= 0).sum()
    places = jnp.arange(len(baseform) + 1)
    backwards = jnp.where(places[:-1] < size, jnp.asarray(baseform)[size - 1 - places[:-1]], -1)
    before = _prefixes(tokens, baseform)
    # after[t, i] scores the frames from t on with the units from i on.
    after = mirrored(_prefixes(tokens.reversed(), backwards), tokens.lengths)[:, size - places]
    after = jnp.where((places <= size)[:, None], after, -jnp.inf)

    def step(carry: tuple[list[Array], Array, Array], frame: tuple[Array, ...]) -> tuple[tuple, None]:
        (states, inserted, substituted), (entering, frame_scores, rest) = carry, frame
        states = pass_frame(states, entering[:, None], frame_scores, tokens.loops)
        ends, rest = states[-1], rest[:, None]
        inserted = jnp.maximum(inserted, ends + rest)
        return (states, inserted, jnp.maximum(substituted, ends[:-1] + rest[1:])), None

    closed = closed_states(tokens, len(places), len(loops))
    frames = before[:-1], tokens.scores, after[1:]
    (_, inserted, substituted), _ = scan(step, (closed, closed[0], closed[0][1:]), frames)
    deleted = (before[:, :-1] + after[:, 1:]).max(0)
    return Edits(*(tokens.total(edited + tokens.offsets) for edited in (inserted, substituted, deleted)))
