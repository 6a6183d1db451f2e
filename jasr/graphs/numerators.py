"""A transcript's graph, built inside `jit` from word ids and a lexicon of arrays, and a path's times in it."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from jasr.graphs.builders import LexiconLike, pronounced
from jasr.graphs.network import PAUSE, Unit, pause_weights
from jasr.graphs.topologies import Topology
from jasr.graphs.trees.tree import SILENCE_PHONE
from jasr.hmm import Graph, Path
from jasr.numerics import Leaf
from jasr.sharding import for_any_arrays


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Constants:
    most_states: int
    pause_states: int
    pauses_between: bool
    # The log weights of a pause between two words, and of none.
    taken: float
    passed: float


class _States(NamedTuple):
    """The states of all the entries, end to end. A port is the row of `neighbours` that may come before or after."""

    emissions: Int[Leaf, " N"]
    loops: Float[Leaf, " N"]
    entering: Float[Leaf, " N"]
    # The earlier states of the same entry that lead here, or -1.
    sources: Int[Leaf, "N K"]
    # The weight of starting the entry here, and the phone that it then shows to the entry before.
    openings: Float[Leaf, " N"]
    ports: Int[Leaf, " N"]
    shown: Int[Leaf, " N"]
    # The state's phone, as an index into the topology's names or -1, and that phone's place in its word.
    phones: Int[Leaf, " N"]
    places: Int[Leaf, " N"]


class LexiconArrays(NamedTuple):
    """A lexicon for `numerator`, which `lexicon_arrays` makes. This pytree's fields may change between releases."""

    constants: _Constants
    states: _States
    # Entry 0 is the pause, and entry n + 1 is word n, with all its pronunciations.
    firsts: Int[Leaf, " entries+1"]
    # The (state, port, phone shown) of each way out of an entry, padded with -1.
    exits: Int[Leaf, "entries E 3"]
    neighbours: Bool[Leaf, "ports phones"]


class Boundaries(NamedTuple):
    """The frames of a path's words and phones. Each row is (first frame, frame after the last), or -1 for padding.

    Attributes:
        words: The bounds of each of the transcript's words, `[L, 2]`.
        phones: The bounds of each phone or token in turn, `[T, 2]`. Pauses and blanks are left out.
        phone_ids: Each phone's index into the topology's phones or tokens, `[T]`.
        phone_words: The place in the transcript of each phone's word, `[T]`.
    """

    words: Int[Leaf, "L 2"]
    phones: Int[Leaf, "T 2"]
    phone_ids: Int[Leaf, " T"]
    phone_words: Int[Leaf, " T"]


class Numerator(NamedTuple):
    """The graph of a transcript, which `numerator` returns, with the word and the phone of each of its S states.

    Attributes:
        graph: The `hmm.Graph`, for any recursion or loss.
        word_ids: The transcript, `[L]`.
        words: The place in the transcript of each state's word, or -1 for a pause or a blank, `[S]`.
        phones: Each state's index into the topology's phones or tokens, `[S]`.
        places: The place of each state's phone in its word, `[S]`.
    """

    graph: Graph
    word_ids: Int[Leaf, " L"]
    words: Int[Leaf, " S"]
    phones: Int[Leaf, " S"]
    places: Int[Leaf, " S"]

    @for_any_arrays
    def boundaries(self, path: Path) -> Boundaries:
        """Returns the `Boundaries` of a path through `graph`. It can be traced, and batched with `jax.vmap`."""
        states, frames = jnp.asarray(path.states), len(path.states)
        words, phones, places = (jnp.where(states >= 0, jnp.asarray(field)[states], -1) for field in self[2:])
        times, is_spoken = jnp.arange(frames), words >= 0
        before = jnp.append(-1, jax.lax.cummax(jnp.where(is_spoken, times, -1)))[:frames]
        is_new = is_spoken & ((before < 0) | (words != words[before]) | (places != places[before]))
        numbers = jnp.where(is_spoken, jnp.cumsum(is_new) - 1, frames)

        def largest(values: jax.Array, groups: jax.Array, count: int) -> jax.Array:
            return jnp.full(count, -1).at[groups].max(values, mode="drop", wrap_negative_indices=False)

        def bounds(groups: jax.Array, count: int) -> jax.Array:
            ends = largest(times + 1, groups, count)
            left = largest(frames - times, groups, count)
            return jnp.stack([jnp.where(ends < 0, -1, frames - left), ends], 1)

        by_phone = (largest(field, numbers, frames) for field in (phones, words))
        return Boundaries(bounds(words, len(self.word_ids)), bounds(numbers, frames), *by_phone)


def _padded(rows: Sequence[Sequence], *shape: int) -> np.ndarray:
    table = np.full((len(rows), max(1, *map(len, rows)), *shape), -1, np.int32)
    for row, values in zip(table, rows):
        row[: len(values)] = np.reshape(values, (-1, *shape))
    return table


def lexicon_arrays(
    words: Sequence[str], topology: Topology, lexicon: LexiconLike | None = None
) -> LexiconArrays:
    """Compiles a vocabulary into arrays, once, so that `numerator` can build graphs inside `jit`.

    Args:
        words: The vocabulary. A word's id is its index in this list.
        topology: How phones or tokens map to states and to columns of the scores.
        lexicon: The pronunciations, as for `transcript_graph`. With None, words are spelled in the topology's letters.

    Returns:
        The `LexiconArrays`.

    Raises:
        InputError: If a word has no pronunciation, or has a phone that the topology lacks.
    """
    count, ports = len(topology.names) + 1, dict[int, int]()
    beside = (1 << count) - 1 if topology.cross_word else 1 << SILENCE_PHONE
    states = list[tuple]()
    sources = list[list[int]]()
    exits = list[list[tuple]]()
    firsts = [0]

    def add(unit: Unit) -> None:
        fragment = topology.fragment(unit.phones, beside, beside, (True, True))
        offset = len(states) - firsts[-1]
        first, last = (unit.phones[end] if topology.cross_word else SILENCE_PHONE for end in (0, -1))
        entries, depths = dict(fragment.entries), list[int]()
        for state, (column, before) in enumerate(zip(fragment.tied_states, fragment.sources)):
            depths.append(max((depths[source] + 1 for source in before if source < state), default=0))
            # A CTC token has a state for its blank too.
            place = min(depths[-1] // (topology.states + (topology.blank >= 0)), len(unit.phones) - 1)
            phone = (
                -1 if unit.word is None or column == topology.blank else topology.index_of(unit.phones[place])
            )
            opening = unit.log_probability if state in entries else -np.inf
            states.append(
                (column, opening, ports.setdefault(entries.get(state, 0), len(ports)), first, phone, place)
            )
            sources.append([offset + source for source in before])
        exits[-1] += [
            (offset + state, ports.setdefault(bits, len(ports)), last) for state, bits in fragment.exits
        ]

    for units in [[PAUSE], *pronounced(words, topology, lexicon)]:
        exits.append([])
        for unit in units:
            add(unit)
        firsts.append(len(states))
    columns, openings, *rest = zip(*states)
    emissions, sizes = np.array(columns, np.int32), np.diff(firsts).tolist()
    transitions = (np.asarray(row, np.float32)[emissions] for row in topology.transitions())
    table = _States._make([emissions, *transitions, _padded(sources), np.float32(openings), *np.int32(rest)])  # type: ignore
    weights = pause_weights(topology.pause or None)
    constants = _Constants(max(sizes[1:], default=0), sizes[0], topology.pause != 0, *weights)
    neighbours = np.array([[bits >> phone & 1 for phone in range(count)] for bits in ports], bool)
    return LexiconArrays(constants, table, np.array(firsts, np.int32), _padded(exits, 3), neighbours)


@for_any_arrays
def numerator(
    word_ids: Int[ArrayLike, " L"] | Sequence[int],
    lexicon: LexiconArrays,
    length: Int[ArrayLike, ""] | None = None,
    *,
    states: int | None = None,
) -> Numerator:
    """Builds the graph of a transcript, with the paths of `transcript_graph`: every pronunciation, and optional pauses.

    This function can be traced, so one compilation serves every transcript, and `jax.vmap` builds a padded batch.

    Args:
        word_ids: The words, as indices into the vocabulary of `lexicon_arrays`, `[L]`.
        lexicon: The result of `lexicon_arrays`.
        length: The number of real words. Later ones are padding. The default is L.
        states: The number of states S, which must be known when compiling. The default has room for L of the largest
            word. Most transcripts need far fewer, and time grows with S.

    Returns:
        The `Numerator`. If a word id is out of range or the states are too few, that raises `ValueError`. Traced code
        cannot raise, so every recursion on that graph then gives NaN.
    """
    constants, table, firsts, exits, neighbours = jax.tree.map(jnp.asarray, lexicon)
    ids = jnp.asarray(word_ids)
    if ids.ndim != 1 or (ids.size and ids.dtype.kind not in "iu"):
        raise ValueError(f"word_ids must be integers [L], not {ids.dtype} {ids.shape}; batch with vmap")
    ids, last = ids.astype(jnp.int32), 2 * jnp.asarray(len(ids) if length is None else length)
    states = states or max(1, len(ids) * constants.most_states + (len(ids) + 1) * constants.pause_states)

    # The transcript is a row of units, in which pauses and words alternate.
    units = jnp.arange(2 * len(ids) + 1)
    entries = jnp.where((units % 2 == 1) & (units < last), jnp.append(ids, 0)[units // 2] + 1, 0)
    is_unknown = ((units % 2 == 1) & (units < last) & (entries < 1)) | (entries >= len(exits))
    is_used = (units <= last) & ((entries > 0) | (units == 0) | (units == last) | constants.pauses_between)
    ends = jnp.cumsum(sizes := (firsts[entries + 1] - firsts[entries]) * is_used)
    is_wrong = is_unknown.any() | (ends[-1] > states) | (last < 0) | (last >= len(units))
    if not isinstance(is_wrong, jax.core.Tracer) and is_wrong:
        problem = f"{last // 2} ids under {len(exits) - 1}, which need {ends[-1]} of the {states} states"
        raise ValueError(f"{ids} must hold {problem}")

    numbers, starts = jnp.arange(states), ends - sizes
    unit, is_real = jnp.minimum((numbers >= ends[:, None]).sum(0), len(units) - 1), numbers < ends[-1]
    own = _States(
        *(field[jnp.where(is_real, firsts[entries[unit]] + numbers - starts[unit], 0)] for field in table)
    )
    is_word = unit % 2 == 1

    def arcs_from(back: int, weight: jax.Array) -> tuple[jax.Array, jax.Array]:
        earlier = jnp.maximum(unit - back, 0)
        state, port, shown = exits[entries[earlier]].T
        suits = (
            (state >= 0)
            & (unit >= back)
            & is_used[earlier]
            & neighbours[port, own.shown]
            & neighbours[own.ports, shown]
        )
        return starts[earlier] + state, jnp.where(suits, own.openings + weight, -jnp.inf)

    arcs = (
        (starts[unit] + own.sources.T, jnp.where(own.sources.T >= 0, 0.0, -jnp.inf)),
        arcs_from(1, jnp.where(is_word | (unit == last), 0, constants.taken)),
        arcs_from(2, jnp.where(is_word, constants.passed, -jnp.inf)),
    )
    sources, weights = map(jnp.concatenate, zip(*arcs))
    initial = jnp.where((unit <= 1) & neighbours[own.ports, SILENCE_PHONE], own.openings, -jnp.inf)
    state, port, _ = exits[entries[unit]].T
    is_final = (unit >= last - 1) & ((state == numbers - starts[unit]) & neighbours[port, SILENCE_PHONE]).any(
        0
    )
    loops, weights, initial, final = (
        jnp.where(is_real, field, -jnp.inf).astype(jnp.float32)
        for field in (
            own.loops,
            weights + own.entering,
            initial + own.entering,
            jnp.where(is_final, 0, -jnp.inf),
        )
    )
    sources = jnp.where(weights > -jnp.inf, sources, 0).clip(0, states - 1).astype(jnp.int32)
    # As in `ctc_graph`, column -1 makes every recursion return NaN.
    graph = Graph(jnp.where(is_wrong, -1, own.emissions * is_real), loops, sources, weights, initial, final)
    return Numerator(
        graph, ids, jnp.where(is_real & (own.phones >= 0), unit // 2, -1), own.phones, own.places
    )
