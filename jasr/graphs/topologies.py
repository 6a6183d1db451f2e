"""How phones or tokens become states and columns of the scores, with no trained model."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from jasr.errors import InputError
from jasr.graphs.compiler.expansion import Fragment
from jasr.graphs.network import pause_weights
from jasr.graphs.trees.tree import SILENCE_PHONE
from jasr.hmm import Graph

# Sets of neighbouring phones, as bit masks. Token n is phone n + 1, because phone 0 is the pause. The pause also
# stands for the edges of an utterance.
_ANY, _PAUSE = -1, 1 << SILENCE_PHONE


Hmms = tuple[Int[np.ndarray, "N states"], Bool[np.ndarray, "N states-1"]]


class PhoneContext(NamedTuple):
    """N phones, each with what a topology may ask about the phone before it."""

    phones: Int[np.ndarray, " N"]
    # The start of an utterance counts as a pause.
    after_pause: Bool[np.ndarray, " N"]
    after_word: Bool[np.ndarray, " N"]
    repeats: Bool[np.ndarray, " N"]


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


@dataclasses.dataclass
class HmmTopology:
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
    blank, separator, pooled = -1, None, ()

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

    def pause_weights(self) -> tuple[float, float, float]:
        """Returns the log weights of a pause at the start, of a pause after a word, and of no pause after a word."""
        taken, passed = pause_weights(self.pause) if self.pause else (-np.inf, 0.0)
        return -np.inf if self.silence is None else 0.0, taken, passed

    def phone_hmms(self, context: PhoneContext) -> Hmms:
        """Returns the columns of each phone's states, and whether a path may leave from each state but the last."""
        silence = 1 if self.silence is None else self.numbers[self.silence]
        phones = np.where(context.phones == SILENCE_PHONE, silence, context.phones)
        return (phones[:, None] - 1) * self.states + np.arange(self.states), np.zeros(
            (len(phones), self.states - 1), bool
        )

    def fragment(self, phones: tuple[int, ...], edges: tuple[bool, bool]) -> Fragment:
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

    def phone_hmms(self, context: PhoneContext) -> Hmms:
        return super().phone_hmms(context)[0], np.ones((len(context.phones), 1), bool)

    def fragment(self, phones: tuple[int, ...], edges: tuple[bool, bool]) -> Fragment:
        columns, sources, entries, exits = super().fragment(phones, edges)
        for state in range(2, len(columns), 2):
            sources[state].append(state - 2)
        return Fragment(columns, sources, entries, [*exits, *((last - 1, _ANY) for last, _ in exits)])


@dataclasses.dataclass
class CtcTopology:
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
    states, silence, loop_probability, pause = 1, None, None, None

    def __post_init__(self) -> None:
        self.names, self.numbers = self.tokens, _numbered(self.tokens, self.separator, self.blank)
        if self.blank not in range(len(self.tokens)):
            raise InputError(f"blank={self.blank!r} is not the index of one of {len(self.tokens)} tokens.")
        # Between two words, any frame after the first separator may be another separator or a blank.
        self.pooled: tuple = () if self.separator is None else (self.blank, self.tokens.index(self.separator))

    @property
    def columns(self) -> int:
        """The number of columns of the scores."""
        return len(self.tokens)

    def transitions(self) -> tuple[np.ndarray, np.ndarray]:
        """As `HmmTopology.transitions`."""
        return np.zeros(self.columns, np.float32), np.zeros(self.columns, np.float32)

    def pause_weights(self) -> tuple[float, float, float]:
        """As `HmmTopology.pause_weights`. With no separator, a word's last token holds the blanks after it."""
        return 0.0, -np.inf if self.separator is None else 0.0, 0.0

    def phone_hmms(self, context: PhoneContext) -> Hmms:
        """As `HmmTopology.phone_hmms`. A token's HMM holds the blanks after it, and a repeat's starts with a blank."""
        is_pause, tokens = context.phones == SILENCE_PHONE, context.phones - 1
        needs_blank, blanks = context.repeats & ~is_pause, np.full(len(tokens), self.blank)
        columns = np.where(needs_blank, [blanks, tokens, blanks], [tokens, blanks, blanks]).T
        columns[is_pause] = self.blank
        if self.pooled:
            columns[is_pause] = self.columns
            columns[is_pause & ~context.after_pause, 0] = self.pooled[1]
            columns[~is_pause & context.after_word] = -1
        return columns, np.column_stack([~needs_blank, np.ones_like(needs_blank)])

    def fragment(self, phones: tuple[int, ...], edges: tuple[bool, bool]) -> Fragment:
        if phones == (SILENCE_PHONE,):
            if self.separator is None:
                return Fragment([self.blank], [[]], [(0, _ANY)], [(0, _ANY)])
            # The first blank follows a word, and can reach the next word only through the separator.
            columns = [self.blank, self.tokens.index(self.separator), self.blank]
            entries, exits = [(0, ~_PAUSE), (1, _ANY), (2, _PAUSE)], [(0, _PAUSE), (1, _ANY), (2, _ANY)]
            return Fragment(columns, [[], [0, 2], [1]], entries, exits)
        # A blank follows each token. After a word's last token, the pause's fragment supplies that blank.
        columns = [column for phone in phones for column in (phone - 1, self.blank)]
        columns = columns[:-1] if edges[1] else columns
        sources = [[], *([state] for state in range(len(columns) - 1))]
        for state in range(2, len(columns)):
            sources[state] += [state - 2] if columns[state] != columns[state - 2] else []
        starts, ends = (edge and self.separator is not None for edge in edges)
        exits = [(2 * len(phones) - 2, _PAUSE if ends else ~(1 << phones[-1])), (len(columns) - 1, _ANY)]
        return Fragment(columns, sources, [(0, _PAUSE if starts else _ANY)], exits[: 1 if edges[1] else 2])


Topology = HmmTopology | CtcTopology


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
    states, last = xp.arange(2 * len(tokens) + 1), 2 * xp.asarray(len(tokens) if length is None else length)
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
