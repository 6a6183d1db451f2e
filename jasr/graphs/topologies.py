"""How phones or tokens become states and columns of the scores. A trained model's topology is in `trees/`."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from jasr.errors import InputError
from jasr.graphs.beam.contexts import Hmms, PhoneContext, left_contexts
from jasr.graphs.compiler.expansion import Edges, Fragment
from jasr.graphs.network import pause_weights
from jasr.graphs.trees.tree import SILENCE_PHONE
from jasr.hmm import Graph
from jasr.hmm.beam.graph import ContextTable
from jasr.sharding import for_any_arrays

# Sets of neighbouring phones, as bit masks. Token n is phone n + 1, because phone 0 is the pause. The pause also
# stands for the edges of an utterance.
_ANY, _PAUSE = -1, 1 << SILENCE_PHONE


def transition_weights(loop_probabilities: Float[np.ndarray, " N"]) -> tuple[np.ndarray, np.ndarray]:
    """The log weights of staying in each state, and of leaving it. A state with no loop has probability 0."""
    with np.errstate(divide="ignore"):
        return np.log(loop_probabilities), np.log1p(-loop_probabilities)


def _numbered(names: Sequence[str], special: str | None, blank: int = -1) -> dict[str, int]:
    if not isinstance(names, Sequence):
        raise InputError(f"give a list of names in the order of the scores' columns, not {names!r:.80}.")
    phones = {name: column + 1 for column, name in enumerate(names) if column != blank}
    if twice := [name for column, name in enumerate(names) if column != blank and phones[name] != column + 1]:
        raise InputError(f"the name {twice[0]!r} is given to two columns of the scores. Rename one.")
    if special is not None and special not in phones:
        raise InputError(f"{special!r} is not among the names, the blank aside: {list(phones)!r:.200}.")
    return phones


class Topology:
    """What the compilers of graphs ask of a topology. Phone 0 is the pause, and phone n is named `names[n - 1]`."""

    names: Sequence[str]
    numbers: dict[str, int]
    states: int
    # The probability of a pause after a word. With None, a pause costs nothing, and nor does its absence.
    pause: float | None = None
    silence: str | None = None
    separator: str | None = None
    blank = -1
    # Whether a phone's states may depend on a neighbour in another word.
    cross_word = False
    # Whether a phone has states for each context, many of which different words can share.
    has_variants = False
    starts_phone: Bool[np.ndarray, " J"] | None = None

    @property
    def columns(self) -> int:
        raise NotImplementedError

    def transitions(self) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def pause_weights(self) -> tuple[float, float, float]:
        """The log weights of a pause at the start, of a pause after a word, and of no pause after a word."""
        taken, passed = pause_weights(self.pause) if self.pause else (-np.inf, 0.0)
        return -np.inf if self.silence is None else 0.0, taken, passed

    def index_of(self, phone: int) -> int:
        """A phone's index into the list that the topology was made with."""
        return phone - 1

    def context_table(self) -> ContextTable:
        """Each phone's HMM in each context, for the beam search."""
        raise NotImplementedError

    def as_contexts(self) -> tuple[Sequence[int], Sequence[int]]:
        """For each phone, one that stands for all that act alike as a left neighbour, and one as a right."""
        return (range(len(self.names) + 1),) * 2

    def fragment(self, phones: tuple[int, ...], left: int, right: int, edges: Edges | None) -> Fragment:
        """The states of a string of phones, between the neighbours in the bit sets `left` and `right`."""
        raise NotImplementedError


@dataclasses.dataclass
class HmmTopology(Topology):
    """A topology in which each phone is a left-to-right HMM with no skips.

    State k of `phones[p]` emits column `p * states + k` of the scores.

    Attributes:
        phones: The phones' names, in the order of the scores' columns.
        states: The number of states in each phone.
        silence: The name of the silence phone, if any. Silence may start and end an utterance, and follow any word.
        loop_probability: The probability of each state's self-loop.
        pause_probability: The probability that silence follows a word.
    """

    phones: Sequence[str]
    states: int = 3
    silence: str | None = None
    loop_probability: float = 0.5
    pause_probability: float = 0.5

    def __post_init__(self) -> None:
        self.names, self.numbers = self.phones, _numbered(self.phones, self.silence)
        self.pause = 0 if self.silence is None else self.pause_probability
        if not (self.states >= 1 and 0 < self.loop_probability < 1 and 0 <= self.pause_probability < 1):
            raise InputError(f"give at least one state, and probabilities between 0 and 1, not {self}.")

    @property
    def columns(self) -> int:
        """The number of columns of the scores."""
        return len(self.phones) * self.states

    def transitions(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the log weights of staying in the state of each column, and of entering it."""
        return transition_weights(np.full(self.columns, self.loop_probability, np.float32))

    def context_table(self) -> ContextTable:
        return left_contexts(self._phone_hmms, len(self.names) + 1, self.columns)

    def _phone_hmms(self, context: PhoneContext) -> Hmms:
        """Returns the columns of each phone's states, and whether a path may leave from each state but the last."""
        silence = 1 if self.silence is None else self.numbers[self.silence]
        phones = np.where(context.phones == SILENCE_PHONE, silence, context.phones)
        return (phones[:, None] - 1) * self.states + np.arange(self.states), np.zeros(
            (len(phones), self.states - 1), bool
        )

    def fragment(self, phones: tuple[int, ...], left: int, right: int, edges: Edges | None) -> Fragment:
        if phones == (SILENCE_PHONE,):
            if self.silence is None:
                return Fragment([], [], [], [])
            phones = (self.numbers[self.silence],)
        columns = [(phone - 1) * self.states + state for phone in phones for state in range(self.states)]
        last = len(columns) - 1
        return Fragment(columns, [[], *([state] for state in range(last))], [(0, _ANY)], [(last, _ANY)])


class OneFrameTopology(HmmTopology):
    """The topology of lattice-free MMI (Povey et al., 2016), in which a phone may last a single frame.

    The first frame of `phones[p]` emits column 2p, and any later frames emit column 2p + 1. Transitions within a
    phone have no cost, so no duration is preferred.

    Args:
        phones: The phones' names, in the order of the scores' columns.
        silence: The name of the silence phone, if any, as in `HmmTopology`.
        pause_probability: The probability that silence follows a word.
    """

    def __init__(self, phones: Sequence[str], silence: str | None = None, pause_probability: float = 0.5):
        super().__init__(phones, 2, silence, pause_probability=pause_probability)

    def transitions(self) -> tuple[np.ndarray, np.ndarray]:
        return np.resize(np.array([-np.inf, 0], np.float32), self.columns), np.zeros(self.columns, np.float32)

    def _phone_hmms(self, context: PhoneContext) -> Hmms:
        return super()._phone_hmms(context)[0], np.ones((len(context.phones), 1), bool)

    def fragment(self, phones: tuple[int, ...], left: int, right: int, edges: Edges | None) -> Fragment:
        columns, sources, entries, exits = super().fragment(phones, left, right, edges)
        for state in range(2, len(columns), 2):
            sources[state].append(state - 2)
        return Fragment(columns, sources, entries, [*exits, *((last - 1, _ANY) for last, _ in exits)])


@dataclasses.dataclass
class CtcTopology(Topology):
    """The topology of connectionist temporal classification (Graves et al., 2006).

    `tokens[j]` emits column j of the scores. The blank may come anywhere, and must come between two equal tokens.

    Attributes:
        tokens: The tokens' names, including the blank's, in the order of the scores' columns.
        blank: The blank's column.
        separator: The token that marks word boundaries, such as "|", if any. It must come at least once between
            words, and may come at either end of the utterance.
    """

    tokens: Sequence[str]
    blank: int = 0
    separator: str | None = None
    # A token looks across a word's edge, for a repeat or the separator.
    states, cross_word = 1, True

    def __post_init__(self) -> None:
        self.names, self.numbers = self.tokens, _numbered(self.tokens, self.separator, self.blank)
        if self.blank not in range(len(self.tokens)):
            raise InputError(f"blank={self.blank!r} is not the index of one of {len(self.tokens)} tokens.")
        # Between two words, any frame after the first separator may be another separator or a blank.
        self._pooled: tuple = (
            () if self.separator is None else (self.blank, self.tokens.index(self.separator))
        )

    @property
    def columns(self) -> int:
        """The number of columns of the scores."""
        return len(self.tokens)

    def transitions(self) -> tuple[np.ndarray, np.ndarray]:
        """As `HmmTopology.transitions`."""
        return np.zeros(self.columns, np.float32), np.zeros(self.columns, np.float32)

    def pause_weights(self) -> tuple[float, float, float]:
        # With no separator, a word's last token holds the blanks after it.
        return 0.0, -np.inf if self.separator is None else 0.0, 0.0

    def context_table(self) -> ContextTable:
        return left_contexts(self._phone_hmms, len(self.names) + 1, self.columns, self.blank, self._pooled)

    def _phone_hmms(self, context: PhoneContext) -> Hmms:
        """A token's HMM holds the blanks after it, and a repeat's starts with a blank."""
        is_pause, tokens = context.phones == SILENCE_PHONE, context.phones - 1
        needs_blank, blanks = context.repeats & ~is_pause, np.full(len(tokens), self.blank)
        columns = np.where(needs_blank, [blanks, tokens, blanks], [tokens, blanks, blanks]).T
        columns[is_pause] = self.blank
        if self._pooled:
            columns[is_pause] = self.columns
            columns[is_pause & ~context.after_pause, 0] = self._pooled[1]
            columns[~is_pause & context.after_word] = -1
        return columns, np.column_stack([~needs_blank, np.ones_like(needs_blank)])

    def fragment(self, phones: tuple[int, ...], left: int, right: int, edges: Edges | None) -> Fragment:
        if phones == (SILENCE_PHONE,):
            if self.separator is None:
                return Fragment([self.blank], [[]], [(0, _ANY)], [(0, _ANY)])
            # The first blank follows a word, and can reach the next word only through the separator.
            columns = [self.blank, self.tokens.index(self.separator), self.blank]
            entries, exits = [(0, ~_PAUSE), (1, _ANY), (2, _PAUSE)], [(0, _PAUSE), (1, _ANY), (2, _ANY)]
            return Fragment(columns, [[], [0, 2], [1]], entries, exits)
        edges = edges or (True, True)
        # A blank follows each token. After a word's last token, the pause's fragment supplies that blank.
        columns = [column for phone in phones for column in (phone - 1, self.blank)]
        columns = columns[:-1] if edges[1] else columns
        sources = [[], *([state] for state in range(len(columns) - 1))]
        for state in range(2, len(columns)):
            sources[state] += [state - 2] if columns[state] != columns[state - 2] else []
        starts, ends = (edge and self.separator is not None for edge in edges)
        exits = [(2 * len(phones) - 2, _PAUSE if ends else ~(1 << phones[-1])), (len(columns) - 1, _ANY)]
        return Fragment(columns, sources, [(0, _PAUSE if starts else _ANY)], exits[: 1 if edges[1] else 2])


@for_any_arrays
def ctc_graph(
    labels: Int[ArrayLike, " L"] | Sequence[int], blank: int = 0, length: Int[ArrayLike, ""] | None = None
) -> Graph:
    """Builds the CTC graph of a sequence of labels (Graves et al., 2006).

    `-hmm.forward(ctc_graph(labels), log_softmax(logits))` is the CTC loss:

        -log Σ_π Π_t p_t(π_t)

    The sum is over the paths π that give `labels` once repeats are merged and blanks are dropped. This function can
    be traced, so `jax.vmap` builds the graphs of a padded batch.

    Args:
        labels: The labels, as columns of the scores, `[L]`. No label may be the blank.
        blank: The blank's column.
        length: The number of real labels. Later labels are padding. The default is L.

    Returns:
        An `hmm.Graph` of 2L + 1 states.

    Examples:
        >>> ctc_graph([5, 5, 2]).emissions.tolist()
        [0, 5, 0, 5, 0, 2, 0]
    """
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((labels, blank, length)))
    xp = jnp if is_traced else np
    tokens = xp.asarray(labels)
    if tokens.ndim != 1 or (tokens.size and tokens.dtype.kind not in "iu"):
        raise ValueError(f"labels must be integers [L], not {tokens.dtype} {tokens.shape}; batch with vmap")
    states = xp.arange(2 * len(tokens) + 1)
    last = 2 * xp.asarray(len(tokens) if length is None else length)
    is_label = (states % 2 == 1) & (states < last)
    emissions = xp.where(is_label, xp.append(tokens, blank)[states // 2], blank).astype(np.int32)
    wrong = (emissions < 0) | (is_label & (emissions == blank)) | (last < 0) | (last >= len(states))
    if not is_traced and wrong.any():
        raise ValueError(f"{tokens} must hold, for length {last // 2}, columns other than blank={blank}")
    sources = xp.maximum(xp.stack([states - 1, states - 2]), 0).astype(np.int32)
    arcs = xp.stack([states > 0, (states > 1) & (emissions != emissions[sources[1]])])
    loops, weights, initial, final = (
        xp.where(allowed & (states <= last), 0, -np.inf).astype(np.float32)
        for allowed in (True, arcs, states < 2, states >= last - 1)
    )
    # Traced code cannot raise, so bad labels get column -1, which makes every recursion return NaN.
    return Graph(xp.where(wrong, -1, emissions), loops, sources, weights, initial, final)
