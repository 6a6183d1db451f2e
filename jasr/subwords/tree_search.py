"""The search for the baseform under which a word's tokens are jointly likeliest (eq. 6). Any unit may follow any other.

A baseform is a string of units, and a token is one spoken example of the word. A backward Viterbi pass gives each
token's best score for its remaining frames. Summed over the tokens, these scores bound every baseform with a given
prefix, so the tree of prefixes can be searched exactly. The tree grows one depth at a time, with the nodes as a batch.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jasr.sharding import for_any_arrays, scan, while_loop
from jasr.subwords import trellis
from jasr.subwords.trellis import Tokens, chain_scores, tokens_of

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike, Bool, Float, Int

    from jasr.numerics import Leaf

_FRAMES_UNROLLED = 8


class Baseform(NamedTuple):
    """A pronunciation in subword units with its score, or a stack of N of them.

    Attributes:
        units: The unit numbers, padded with -1, `[L]` or `[N, L]`. All are -1 if no baseform fits.
        score: The Viterbi log likelihood, summed over the tokens, as a scalar or `[N]`. It is -inf if no baseform
            fits.
    """

    units: Int[Leaf, "*N L"]
    score: Float[Leaf, "*N"]


class _Tree(NamedTuple):
    depth: Int[Leaf, ""]
    strings: Int[Leaf, "W L"]
    values: Float[Leaf, "T+1 W K"]
    bounds: Float[Leaf, "W U"]  # An upper bound on the score of any baseform under each child of each node.
    best: Baseform


def _trellis(tokens: Tokens) -> Float[Array, "T U K"]:
    """Entry [t, u, k] is the best score of token k's frames from t on, under any string that starts with unit u."""
    backwards = tokens.reversed()

    def step(carry: tuple[list[Array], Array], scores: Array) -> tuple[tuple[list[Array], Array], Array]:
        states = trellis.pass_frame(*carry, scores, backwards.loops)
        return (states, states[-1].max(0)), states[-1]

    start = trellis.closed_states(tokens, len(tokens.loops)), jnp.zeros_like(tokens.offsets)
    return trellis.mirrored(scan(step, start, backwards.scores)[1], tokens.lengths - 1)


def _bounds(
    tokens: Tokens, values: Float[Array, "T+1 W K"], rests: Float[Array, "T U K"]
) -> Float[Array, "W U"]:
    def in_chunks(rows: Array) -> Array:
        padded = jnp.pad(rows, ((0, -len(rows) % _FRAMES_UNROLLED), (0, 0), (0, 0)), constant_values=-jnp.inf)
        return padded.reshape(-1, _FRAMES_UNROLLED, *rows.shape[1:])

    def step(best: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
        return functools.reduce(jnp.maximum, [head[:, None] + rest for head, rest in zip(*chunk)], best), None

    start = trellis.closed_states(tokens, values.shape[1], rests.shape[1])[0]
    return tokens.total(scan(step, start, (in_chunks(values[:-1]), in_chunks(rests)))[0])


def _search(
    tokens: Tokens, width: int, count: int, floor: Float[ArrayLike, ""], gives_up: bool
) -> tuple[Baseform, Bool[Array, ""]]:
    """Finds the `count` best baseforms above `floor`, keeping `width` nodes at each depth.

    Also returns whether the search ended with no promising node left.
    """
    rests, (unit_count, per_unit) = _trellis(tokens), tokens.loops.shape
    longest, offset = max(1, len(rests) // per_unit), tokens.total(tokens.offsets)
    lowest = jnp.where((tokens.lengths >= per_unit).any(), floor - offset, jnp.inf)

    def promising(tree: _Tree) -> Bool[Array, "W U"]:
        return tree.bounds > jnp.maximum(lowest, tree.best.score[-1])

    def goes_on(tree: _Tree) -> Bool[Array, ""]:
        return promising(tree).any() & (promising(tree).sum() <= width if gives_up else True)

    def deepen(tree: _Tree) -> _Tree:
        bounds, children = jax.lax.top_k(jnp.where(promising(tree), tree.bounds, -jnp.inf).ravel(), width)
        parents, units = jnp.divmod(children, unit_count)
        inherited = jnp.where(bounds[:, None] > -jnp.inf, tree.values[:, parents], -jnp.inf)
        values = trellis.extended(tokens, inherited, units)
        strings = tree.strings[parents].at[:, tree.depth].set(units)
        whole = tokens.total(jnp.take_along_axis(values, tokens.lengths[None, None], 0)[0])
        candidates = jnp.append(tree.best.score, jnp.where(whole > lowest, whole, -jnp.inf))
        scores, kept = jax.lax.top_k(candidates, count)
        best = Baseform(jnp.concatenate([tree.best.units, strings])[kept], scores)
        return _Tree(tree.depth + 1, strings, values, _bounds(tokens, values, rests), best)

    bounds = jnp.full((width, unit_count), -jnp.inf, rests.dtype).at[0].set(tokens.total(rests[0]))
    none = Baseform(jnp.full((count, longest), -1), jnp.full(count, -jnp.inf, rests.dtype))
    root = _Tree(jnp.int32(0), jnp.full((width, longest), -1), tokens.nothing(width), bounds, none)
    tree = while_loop(goes_on, deepen, root)
    units, scores = tree.best
    return Baseform(jnp.where(scores[:, None] > -jnp.inf, units, -1), scores + offset), ~promising(tree).any()


@for_any_arrays
def nbest_baseforms(
    scores: Float[Array, "T J"], length: Int[ArrayLike, ""], loops: Float[Array, "U n"], *, count: int = 10
) -> Baseform:
    """Finds the best distinct baseforms of one token (Holter and Svendsen, 1997, eq. 7).

    Any unit may follow any other. The search is exact: for a single token its bounds are tight, so it needs to keep
    only `count` nodes at each depth.

    Args:
        scores: The token's log scores, `[T, U * n]`.
        length: The token's number of frames. Later frames are padding.
        loops: The self-loop probability of each state of each unit, `[U, n]`.
        count: The number of baseforms to find.

    Returns:
        A `Baseform` with units of shape `[count, L]`, best first.
    """
    tokens = tokens_of(scores[None], jnp.asarray(length)[None], loops)
    return _search(tokens, count, count, -jnp.inf, False)[0]


def best_above(
    scores: Float[Array, "K T J"],
    lengths: Int[Array, " K"],
    loops: Float[Array, "U n"],
    floor: Float[ArrayLike, ""],
    *,
    width: int,
) -> tuple[Baseform, Bool[Array, ""]]:
    """The best baseform that scores above `floor`, if there is one, and whether the search ran to completion."""
    best, is_exact = _search(tokens_of(scores, lengths, loops), width, 1, floor, True)
    return Baseform(best.units[0], best.score[0]), is_exact


@for_any_arrays
def tree_trellis(
    scores: Float[Array, "K T J"],
    lengths: Int[Array, " K"],
    loops: Float[Array, "U n"],
    *,
    start: Baseform | None = None,
    width: int = 1024,
) -> tuple[Baseform, Bool[Array, ""]]:
    """Finds a word's likeliest baseform by the modified tree-trellis search (Holter and Svendsen, 1997, eq. 6).

        argmax_B Σ_k log p(token k | B)

    Each term is the token's Viterbi score under the baseform B. If one depth of the tree needs more than `width`
    nodes, the search gives up and returns the best baseform so far.

    Args:
        scores: The log scores of the word's padded tokens, `[K, T, U * n]`.
        lengths: Each token's number of frames, `[K]`. A token of no frames is padding.
        loops: The self-loop probability of each state of each unit, `[U, n]`.
        start: A baseform with its score. The search looks only for better ones. The default is the result of
            `emcm`.
        width: The most nodes at one depth. Memory is bounded by `width` × (T + U) × K numbers.

    Returns:
        The best `Baseform` found, and whether it is certain to be the best of all.
    """
    start = emcm(scores, lengths, loops) if start is None else start
    best, is_exact = best_above(scores, lengths, loops, start.score, width=width)
    size = max(len(best.units), len(start.units))
    better = jnp.pad(best.units, (0, size - len(best.units)), constant_values=-1)
    worse = jnp.pad(start.units, (0, size - len(start.units)), constant_values=-1)
    units = jnp.where(best.score > start.score, better, worse)
    return Baseform(units, jnp.maximum(best.score, start.score)), is_exact


@for_any_arrays
def emcm(
    scores: Float[Array, "K T J"], lengths: Int[Array, " K"], loops: Float[Array, "U n"], *, count: int = 10
) -> Baseform:
    """Chooses a word's baseform by the extended multiple candidate method (Holter and Svendsen, 1997, eq. 8).

    The candidates are the `nbest_baseforms` of every token. The candidate with the highest total Viterbi score over
    all the tokens wins.

    Args:
        scores: The log scores of the word's padded tokens, `[K, T, U * n]`.
        lengths: Each token's number of frames, `[K]`. A token of no frames is padding.
        loops: The self-loop probability of each state of each unit, `[U, n]`.
        count: The number of candidates from each token.

    Returns:
        The best candidate, as a `Baseform`.
    """
    tokens = tokens_of(scores, lengths, loops)
    candidates = jax.vmap(functools.partial(nbest_baseforms, loops=loops, count=count))(scores, lengths).units
    totals = jax.lax.map(lambda units: tokens.total(chain_scores(tokens, units) + tokens.offsets), candidates)
    totals = jnp.where(candidates[..., 0] >= 0, totals, -jnp.inf).ravel()
    return Baseform(candidates.reshape(len(totals), -1)[totals.argmax()], totals.max())
