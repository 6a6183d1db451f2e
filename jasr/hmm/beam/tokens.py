"""One frame of the beam search, in arrays of fixed size and with no sorting.

An *active HMM* is the HMM of one phone, whose next phone is already chosen. Each has a *slot* in the arrays. When a
path exits an HMM, it reaches a *merge node* for that next phone, where paths with the same future merge. The merge
node's arcs then choose the phone after the next, which determines the HMM to enter. A word's end has a merge node for
each n-gram order that it backs off to. Every exit is recorded with the merge nodes that it reached, and these records
form a lattice of phones. Pruning goes by a path's *prospect*: its score, plus any acoustic look-ahead.

If no HMM depends on the next phone, the graph is `left_context_only`. A merge node's arcs then choose the very phone
to enter, so an active HMM is that of the phone at its `next_cursors`. Its `cursors` only tag the merge node that it
came from.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jasr.hmm.beam.graph import PAUSE, POSITION_COUNT, START, STOP, WORD_END, BeamGraph
from jasr.hmm.beam.indexing import computed_once, max_at, take, unfused
from jasr.hmm.beam.look_ahead import FRAMES, LookAhead
from jasr.hmm.beam.selection import (
    cells_of,
    fitting_floor,
    have_keys,
    in_blocks,
    indices_of,
    leaders_of,
    owners_of,
    running_sum,
    with_block,
)
from jasr.hmm.beam.slots import MOST_SLOTS, Active, Entrants, Slots, Token, admit
from jasr.hmm.beam.trials import Trials, best_trials
from jasr.numerics import finite_or_zero

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int

    from jasr.numerics import Leaf

# A frame has room for one exit, and for one merge node, in this many slots.
_SLOTS_AN_EXIT, _SLOTS_A_MERGE = 4, 2
# After overflow has narrowed the beam, it widens again by this share of its full width each frame.
_RECOVERY = 1 / 32
# Recovery is faster in the one-frame topology: a neural network gives fewer frames, and a single frame with many likely
# phones narrows the beam a lot.
_ONE_FRAME_RECOVERY = 1 / 6


class Limits(NamedTuple):
    """The beam on the acoustic scale, and the size of the inner loops' blocks, which divides half the slot count."""

    beam: Float[Array, ""]
    block: int


class Exits(NamedTuple):
    """One frame's lattice records: X exits from HMMs, and P arrivals of those exits at merge nodes."""

    origins: Int[Leaf, "*T X"]
    cursors: Int[Leaf, "*T X"]
    next_cursors: Int[Leaf, "*T X"]
    hmms: Int[Leaf, "*T X"]
    times: Int[Leaf, "*T states-1 X"]
    acoustic: Float[Leaf, "*T X"]
    scores: Float[Leaf, "*T X"]
    arrivals: Int[Leaf, "*T P"]
    merges: Int[Leaf, "*T P"]
    # How far an arrival is behind its merge node's best, in the language model's nats.
    extra_costs: Float[Leaf, "*T P"]


def lead_in(graph: BeamGraph) -> int:
    """The number of dummy frames before the audio, in which START exits twice and so chooses the first phones."""
    return max(len(graph.contexts.tied_states) + 1, lag(graph))


def lag(graph: BeamGraph) -> int:
    """The number of later frames whose scores help to prune a frame."""
    return 1 if graph.contexts.owners is None else FRAMES


def lead_out(graph: BeamGraph) -> int:
    """The number of dummy frames after the audio, in which STOP is passed if it is not chosen in advance."""
    return len(graph.contexts.tied_states) * graph.left_context_only


def all_columns(
    graph: BeamGraph, scores: Float[Array, "C J"], times: Int[Array, " C"], end: Array
) -> Float[Array, "C columns"]:
    """Appends the pooled columns and the dummy's. `end` is the time after the last real frame."""
    is_real = (times >= lead_in(graph)) & (times < end)
    is_dummy = ~is_real & (times < end + lead_out(graph))
    scores = jnp.hstack([scores, scores[:, graph.contexts.pooled].max(2)])
    return jnp.column_stack([jnp.where(is_real[:, None], scores, -jnp.inf), jnp.where(is_dummy, 0, -jnp.inf)])


def with_transitions(graph: BeamGraph, columns: Float[Array, "C columns"]) -> Float[Array, "C 2 columns"]:
    """What a path gains at each frame by staying in a state, and by entering it."""
    return columns[:, None] + jnp.stack([graph.loops, graph.entries])


def emit(active: Active, gains: Float[Array, "2 columns"], time: Array) -> tuple[list[Token], list[Array]]:
    """One Viterbi step within the HMMs. Returns each state's tokens, and whether each has just entered its state."""
    staying, entering = unfused(tuple(gains))
    tokens, entered = [], []
    for state, (tied, before, token) in enumerate(zip(active.tied_states, active.tokens, active.tokens[1:])):
        stay, move = unfused((take(staying, tied), take(entering, tied)))
        stayed = token._replace(score=token.score + stay)
        moved = before._replace(score=before.score + move, times=(*before.times, time) if state else ())
        entered.append(moved.score > stayed.score)
        tokens.append(jax.tree.map(functools.partial(jnp.where, entered[-1]), moved, stayed))
    return tokens, entered


class _MergeNodes(NamedTuple):
    """One frame's merge nodes, whose `scores` are prospects.

    Node -1 - n is a forced move towards node n, along the word or into a pause.
    """

    scores: Float[Array, " P"]
    nodes: Int[Array, " P"]
    cursors: Int[Array, " P"]
    lefts: Int[Array, " P"]


def _arrivals(
    graph: BeamGraph, exits: Slots, scores: Float[Array, " X"], floor: Array, size: int
) -> tuple[_MergeNodes, Array, Array]:
    """Returns the exits' best `size` arrivals at merge nodes, the exit of each arrival, and their count."""
    trees, cursors, nodes = graph.trees, exits.next_cursors, exits.nodes
    sounds, stops = unfused((take(trees.sounds, cursors), take(trees.stops, nodes)))
    ends_word, kinds = sounds & WORD_END > 0, jnp.minimum(cursors, STOP + 1)
    unchosen = jnp.where(ends_word, take(graph.pausing, kinds), jnp.where(stops == cursors, -jnp.inf, 0))
    weights = jnp.where(ends_word, take(graph.going_on, kinds), jnp.where(stops == cursors, 0, -jnp.inf))
    rows = unfused([(scores + unchosen, -1 - nodes), (scores + weights, nodes)])
    for _ in range(graph.structure.order - 1):
        scores, nodes = rows[-1][0], jnp.where(ends_word, rows[-1][1], 0)
        scores += graph.lm_weight * take(trees.backoff_weights, nodes)
        rows.append(unfused((scores, take(trees.backoff_nodes, nodes))))
    scores, nodes = unfused([jnp.concatenate(field) for field in zip(*rows)])
    scores = computed_once(scores)
    chosen, count = indices_of(scores > fitting_floor(scores, 1, floor, size), size)
    before = sounds if graph.left_context_only else take(trees.sounds, exits.cursors)
    lefts = unfused(graph.contexts.left_class(sounds, before))
    scores = jnp.where(jnp.arange(size) < count, take(scores, chosen), -jnp.inf)
    sources = jax.lax.rem(chosen, len(cursors))
    return unfused(
        (
            _MergeNodes(scores, take(nodes, chosen), take(cursors, sources), take(lefts, sources)),
            sources,
            count,
        )
    )


def _arcs_above(graph: BeamGraph, merges: _MergeNodes, count: Array, floor: Array, block: int) -> Trials:
    """Finds by bisection each merge node's first arc, and how many of its arcs keep the score above `floor`."""

    def bisect(whole: tuple, cut: Callable, places: Array) -> tuple:
        scores, nodes = cut(merges.scores), cut(merges.nodes)
        rows, least = jnp.where(scores > floor, jnp.maximum(nodes, 0), 0), (floor - scores) / graph.lm_weight
        firsts, ends = unfused([take(graph.trees.firsts, rows + after) for after in (0, 1)])
        reached = firsts
        for step in reversed(range(graph.structure.bisections)):
            last = reached + (1 << step) - 1
            is_above = (last < ends) & (take(graph.trees.weights, jnp.minimum(last, ends - 1)) > least)
            reached = unfused(jnp.where(is_above, last + 1, reached))
        return with_block(whole, (firsts, jnp.where(nodes < 0, 1, reached - firsts)), places)

    firsts, counts = in_blocks(bisect, (jnp.zeros_like(merges.nodes),) * 2, count, len(merges.nodes), block)
    return Trials(jnp.arange(len(firsts)), merges.scores, firsts, counts)


def _followed(
    graph: BeamGraph, merges: _MergeNodes, arcs: Int[Array, " block"]
) -> tuple[Slots, Float[Array, " block"]]:
    """Follows one arc from each merge node. Returns the HMMs that the arcs choose, and the scores on entering them."""
    trees, contexts, is_chosen = graph.trees, graph.contexts, merges.nodes >= 0
    tables = trees.cursors, trees.targets, trees.weights
    onward, nodes, weights = unfused([take(table, arcs * is_chosen) for table in tables])
    sounds = unfused(take(trees.sounds, merges.cursors))
    onward = unfused(jnp.where(is_chosen, onward, jnp.where(sounds & WORD_END, PAUSE, merges.cursors + 1)))
    following, dummy = unfused(take(trees.sounds, onward)), contexts.tied_states.shape[1] - 1
    scores = merges.scores + jnp.where(is_chosen, graph.lm_weight * weights, 0)
    phones = jax.lax.div(sounds, POSITION_COUNT)
    nodes = jnp.where(is_chosen, nodes, -1 - merges.nodes)
    if graph.left_context_only:
        repeats = phones == jax.lax.div(following, POSITION_COUNT)
        cells = take(contexts.first_cells, following) + contexts.left_class(following, sounds) + repeats
        hmms = jnp.where(onward == STOP, dummy, take(contexts.hmms, cells))
        scores = jnp.where((hmms == dummy) & (onward != STOP), -jnp.inf, scores)
        # Paths that merged inside a slot would leave no record, so each merge node gets slots of its own.
        # If the tag overflows, the only harm is that two paths with the same future merge early.
        return unfused((Slots(merges.nodes * len(contexts.lefts) + phones, onward, nodes, hmms), scores))
    shown = unfused(take(contexts.as_right, following))
    rights = take(contexts.rights.ravel(), phones * contexts.rights.shape[1] + shown)
    hmms = take(contexts.hmms, take(contexts.first_cells, sounds) + merges.lefts + rights)
    return unfused(
        (Slots(merges.cursors, onward, nodes, jnp.where(merges.cursors == START, dummy, hmms)), scores)
    )


def _entrants(
    graph: BeamGraph,
    active: Active,
    merges: _MergeNodes,
    trials: Trials,
    floor: Array,
    block: int,
    ahead: LookAhead | None = None,
) -> tuple[Entrants, Array, Array]:
    """Follows the trials' arcs, to at most one entrant per slot. Also returns their count, and the floor for that."""
    size = len(active.slots.hmms)
    floor = fitting_floor(trials.scores, trials.counts, floor, size)
    ends = running_sum(counts := jnp.where(trials.scores > floor, trials.counts, 0))
    owners, shifts, count = unfused((owners_of(ends, size), trials.firsts + counts - ends, ends[-1]))

    def follow(whole: Entrants, cut: Callable, places: Array) -> Entrants:
        sources = take(trials.merges, cut(owners)) if graph.left_context_only else cut(owners)
        *fields, arcs = unfused([*(take(field, sources) for field in merges), take(shifts, cut(owners))])
        keys, scores = _followed(graph, _MergeNodes(*fields), jnp.where(places < count, arcs + places, 0))
        homes = unfused(take(active.table, unfused(cells_of(keys, len(active.table)))) & MOST_SLOTS - 1)
        homes = jnp.where(have_keys(active.slots, homes, keys) & (places < count), homes, size)
        prospects = scores = jnp.where(
            places < count, scores - _starting(graph, ahead, keys.cursors), -jnp.inf
        )
        if ahead:
            prospects += take(ahead.entering, unfused(take(graph.contexts.tied_states[0], keys.hmms)))
        return with_block(whole, Entrants(keys, scores, prospects, sources, homes), places)

    zeros, never = jnp.zeros(size, jnp.int32), jnp.full(size, -jnp.inf, jnp.float32)
    nothing = Entrants(Slots(*[zeros] * 4), never, never, zeros, zeros)
    return in_blocks(follow, nothing, count, size, block), count, floor


def _entrants_ahead(
    graph: BeamGraph,
    active: Active,
    tokens: list[Token],
    merges: _MergeNodes,
    ahead: Array,
    floor: Array,
    block: int,
) -> tuple[Entrants, Array]:
    """As `_entrants`, but only those that will still be above the `floor` after the next frame's scores, `ahead`."""
    # The next frame's best path is at least as good as the best one that stays within its HMM.
    pairs = *zip(tokens, active.tied_states), *zip(tokens, active.tied_states[1:])
    best = functools.reduce(jnp.maximum, [token.score + take(ahead, tied) for token, tied in pairs]).max()
    gains = ahead - jnp.where(best > -jnp.inf, best, finite_or_zero(ahead.max()))
    trials = best_trials(graph, *merges[:3], gains, floor, len(active.slots.hmms), block)
    entrants, count, _ = _entrants(graph, active, merges, trials, floor, block)
    is_alive = entrants.scores + take(gains, take(graph.contexts.tied_states[0], entrants.keys.hmms)) > floor
    scores = jnp.where(is_alive, entrants.scores, -jnp.inf)
    return entrants._replace(scores=scores, prospects=scores), count


def _relative(
    tokens: list[Token], tied_states: Sequence[Array], ahead: LookAhead | None
) -> tuple[list[Token], Float[Array, " N"]]:
    """Subtracts the best prospect from the tokens' scores. Also returns each slot's best prospect."""
    gains = unfused([ahead.in_states(tied) if ahead else 0 for tied in tied_states])
    held = unfused(functools.reduce(jnp.maximum, [token.score + gain for token, gain in zip(tokens, gains)]))
    # If no path is left, any finite number will do.
    best = held.max(initial=-1e30)
    lowered = [
        token._replace(score=token.score - best, entry_score=token.entry_score - best) for token in tokens
    ]
    return unfused((lowered, held - best))


def _starting(graph: BeamGraph, ahead: LookAhead | None, cursors: Int[Array, " N"]) -> Any:
    """The look-ahead of paths that are about to start the phones at `cursors`."""
    if not ahead:
        return 0
    return unfused(
        ahead.before_phones(unfused(jax.lax.div(take(graph.trees.sounds, cursors), POSITION_COUNT)))
    )


def _exits(
    active: Active, last: Token, prospects: Array, is_last_frame: Array, floor: Array, size: int
) -> tuple[Slots, Token, Array, Array]:
    """Picks up to `size` paths that leave their HMMs. Returns the HMMs, and the paths' tokens, prospects and slots."""
    # At the last frame, only paths that reach the sentence's end may exit, unless there are none.
    stops = active.slots.next_cursors == STOP
    may_leave = stops == (is_last_frame & (stops & (last.score > -jnp.inf)).any())
    leaving = jnp.where(may_leave, prospects, -jnp.inf)
    floor = fitting_floor(leaving, 1, jnp.where(is_last_frame, -jnp.inf, floor), size)
    chosen, count = indices_of(leaving > floor, size)
    exits, last, prospects = jax.tree.map(lambda field: take(field, chosen), (active.slots, last, prospects))
    scores, prospects = (
        jnp.where(jnp.arange(size) < count, each, -jnp.inf) for each in (last.score, prospects)
    )
    return unfused((exits, last._replace(score=scores), prospects, chosen))


def _best_exit(graph: BeamGraph, active: Active, tokens: list[Token], time: Array) -> Token:
    """Each HMM's best token among the states that a path may leave it from. The states that it skips last no time."""
    best, may_exit = tokens[-1], graph.contexts.may_exit
    for token, is_allowed in zip(tokens, () if may_exit is None else may_exit):
        skipped = (jnp.full_like(token.merge, time + 1),) * (len(best.times) - len(token.times))
        is_better = take(is_allowed, active.slots.hmms) & (token.score > best.score)
        early = token._replace(times=(*token.times, *skipped))
        best = unfused(jax.tree.map(functools.partial(jnp.where, is_better), early, best))
    return best


def _merge_keys(graph: BeamGraph, merges: _MergeNodes) -> Sequence[Array]:
    """What arrivals must have in common to share a merge node."""
    if not graph.left_context_only:
        return merges[1:]
    # Once a word is over, only its last phone can still matter.
    sounds = take(graph.trees.sounds, merges.cursors)
    return merges.nodes, jnp.where(
        sounds & WORD_END, -1 - jax.lax.div(sounds, POSITION_COUNT), merges.cursors
    )


def pass_on(
    graph: BeamGraph,
    limits: Limits,
    active: Active,
    tokens: list[Token],
    time: Array,
    end: Array,
    ahead: Any = None,
) -> tuple[Active, Exits, Int[Array, " N"]]:
    """Finishes a frame once its tokens are scored: prunes them, and passes exiting paths on to their next HMMs.

    `end` is the time after the last real frame. `ahead` is a `LookAhead`, if the graph has one. A graph that is
    `left_context_only` needs the next frame's scores there.
    Returns the new active HMMs, the frame's records, and the slot that each waiting token came from.
    """
    size = len(active.slots.hmms)
    estimates = ahead if isinstance(ahead, LookAhead) else None
    tokens, held = _relative(tokens, active.tied_states, estimates)
    recovery = _RECOVERY if graph.contexts.may_exit is None else _ONE_FRAME_RECOVERY
    floor = jnp.maximum(-limits.beam, active.floor - recovery * limits.beam)
    last = _best_exit(graph, active, tokens, time)
    is_last_frame = time == end + lead_out(graph) - 1
    prospects = last.score + _starting(graph, estimates, active.slots.next_cursors)
    exits, last, prospects, left = _exits(
        active, last, prospects, is_last_frame, floor, size // _SLOTS_AN_EXIT
    )
    # All the arrivals at a merge node start one phone, so the look-ahead cancels out of their extra costs.
    merges, arrivals, count = _arrivals(graph, exits, prospects, floor, size // _SLOTS_A_MERGE)
    leaders = leaders_of(_merge_keys(graph, merges), merges.scores > -jnp.inf)
    merged = max_at(jnp.full_like(merges.scores, -jnp.inf), leaders, merges.scores)
    extra_costs = jnp.where(merges.scores > floor, take(merged, leaders) - merges.scores, jnp.inf)
    merges, narrowed = merges._replace(scores=merged), floor
    if graph.left_context_only:
        entrants, count = _entrants_ahead(graph, active, tokens, merges, ahead, floor, limits.block)
    else:
        trials = _arcs_above(graph, merges, count, floor, limits.block)
        entrants, count, narrowed = _entrants(graph, active, merges, trials, floor, limits.block, estimates)
    entrants = entrants._replace(merges=time * len(leaders) + entrants.merges)
    active = admit(graph, active, tokens, held, entrants, count, floor, time, limits.block)

    times = jnp.stack([last.merge, *last.times])[1:].astype(jnp.uint16)
    index = np.min_scalar_type(len(leaders))
    cursors = exits.next_cursors if graph.left_context_only else exits.cursors
    acoustic = last.score - last.entry_score
    by_exit = last.merge, cursors, exits.next_cursors, exits.hmms, times, acoustic, last.score
    costs = (extra_costs / graph.lm_weight).astype(jnp.float16)
    records = Exits(*by_exit, arrivals.astype(index), leaders.astype(index), costs)
    winners = max_at(jnp.zeros_like(leaders), jnp.where(extra_costs == 0, leaders, len(leaders)), arrivals)
    origins = take(left, take(winners, jnp.maximum(active.tokens[0].merge - time * len(leaders), 0)))
    return active._replace(floor=jnp.maximum(active.floor, narrowed)), records, origins
