"""Running the beam search over a corpus, a chunk of frames at a time."""

import functools
import hashlib
import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jasr.data import FeatureSet
from jasr.data.batching import pad_rows, stack_padded
from jasr.decoding.beam import tokens
from jasr.decoding.beam.backtrace import Words, words_of
from jasr.decoding.beam.contexts import Triphones, triphones_of
from jasr.decoding.beam.network import PAUSE, Network, Units, build_network
from jasr.decoding.nbest import Entry
from jasr.errors import InputError
from jasr.files.cache import cached_arrays
from jasr.graphs.compilation import transition_weights
from jasr.graphs.hypothesis import Hypothesis
from jasr.graphs.network import Unit, pause_weights
from jasr.language.fitting import refuse_large_vocabulary
from jasr.language.ngram import arrays_of, checksum_of
from jasr.lattices.lattice import Lattice, pruned
from jasr.lattices.rescoring import under
from jasr.models import Model
from jasr.models.lane_scores import StateBlocks, lane_scorer, lane_scores
from jasr.runtime import chunks, device_count, is_cpu, parallel_map, progress, sharded, spread
from jasr.tying.tree import POSITION_COUNT

_CHUNK, _LANES, _CPU_BLOCK = 64, 16, 512
# The search's records hold times in 16 bits.
MOST_ROWS = 60_000

_triphones_of = functools.lru_cache(2)(triphones_of)


class Compiled(NamedTuple):
    """A network on the devices, and what the host needs of it."""

    network: Network
    units: Units
    sounds: np.ndarray
    start: int
    bisections: int


class _Language:
    """A cache key of the model's parts that its network depends on, so that stages and adapted models share one."""

    def __init__(self, model: Model) -> None:
        self.parts = model.word_lm, model.lexicon, model.phones

    def __hash__(self) -> int:
        return len(self.parts[1])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Language) and self.parts == other.parts


@functools.lru_cache(2)
def _compiled(language: _Language) -> Compiled:
    lm, lexicon, phones = language.parts

    def build() -> dict[str, np.ndarray]:
        refuse_large_vocabulary(lm, lexicon)
        network, units = build_network(lm, lexicon, phones)
        return network._asdict() | units._asdict()

    entries = (
        f"{word} {' '.join(names)} {share}"
        for word in arrays_of(lm)[0]
        for names, share in lexicon.get(word, ())
    )
    key = hashlib.sha256(
        "\n".join([checksum_of(lm), *phones, *entries]).encode(errors="surrogatepass")
    ).digest()
    arrays = cached_arrays("networks", key, build)
    network = Network._make(arrays[name] for name in Network._fields)
    units = Units._make(arrays[name] for name in Units._fields)
    bisections = int(np.diff(network.firsts).max()).bit_length()
    return Compiled(spread(network), units, arrays["sounds"], int(network.start[0]), bisections)


def compiled_network(model: Model) -> Compiled:
    return _compiled(_Language(model))


@functools.partial(sharded, in_axes=(None, None, 0, 0, None, 0), static=1)
def _advance_beams(
    shape: tokens.Shape,
    task: tokens.Task,
    blocks: StateBlocks | None,
    beams: tokens.Beam,
    rows: Float[Array, "B C width"],
    start: Array,
    lengths: Array,
) -> tuple[tokens.Beam, tokens.Exits]:
    def of_lane(lane: tuple) -> tuple:
        beam, scores, length = lane
        return tokens.advance(shape, task, beam, scores, start, length)

    lanes = beams, lane_scores(blocks, rows.swapaxes(0, 1)).transpose(2, 0, 1), lengths
    if len(rows) > 1:
        return jax.vmap(of_lane)(lanes)
    return jax.tree.map(lambda field: field[None], of_lane(jax.tree.map(lambda field: field[0], lanes)))


class Found(NamedTuple):
    """A lattice and the state alignments of its links. `lattice.origins` index `units` and `words`."""

    lattice: Lattice
    units: Sequence[Unit]
    words: Words
    starts_phone: Bool[np.ndarray, " J"] | None

    def phones(
        self,
    ) -> tuple[Int[np.ndarray, " N"], Int[np.ndarray, "N states"], Int[np.ndarray, "N states+1"]]:
        """For each phone of each link, returns the link, the tied states, and the frames of the states' boundaries."""
        words, origins, parts = self.words, self.lattice.origins, []
        links, steps = np.arange(len(origins)), words.traces[origins]
        while len(links):
            later = words.next_steps[steps]
            ends = np.where(
                later >= 0, words.entry_frames[later, 0], words.node_frames[words.targets[origins[links]]]
            )
            parts.append(
                (links, words.tied_states[steps], np.column_stack([words.entry_frames[steps], ends]))
            )
            links, steps = links[later >= 0], later[later >= 0]
        links, tied_states, bounds = map(np.concatenate, zip(*parts))
        return links, tied_states, bounds

    def entry(self, path: Sequence[int]) -> Entry:
        lattice, words, steps = self.lattice, self.words, []
        for step in words.traces[lattice.origins[path]].tolist():
            while step >= 0:
                steps.append(step)
                step = words.next_steps[step]
        firsts = words.entry_frames[steps].ravel()
        durations = np.diff(firsts, append=words.node_frames[-1])
        entered = np.zeros(words.node_frames[-1], bool)
        entered[firsts[durations > 0]] = True
        units = tuple(self.units[origin] for origin in lattice.origins[path])
        tied_states = np.repeat(words.tied_states[steps].ravel(), durations)
        starts_phone = None if self.starts_phone is None else self.starts_phone[tied_states]
        score, acoustic, language = (
            float(field[path].sum())
            for field in (lattice.scores, lattice.acoustic, lattice.language + lattice.lexical)
        )
        return Entry(
            Hypothesis(score, units, tied_states, entered, lattice.is_partial, starts_phone),
            acoustic,
            language,
            lattice,
            path,
        )


def _pause_weights(model: Model) -> tuple[float, float]:
    return pause_weights(model.pause_probability) if model.pause_probability else (-math.inf, 0.0)


def _found(model: Model, compiled: Compiled, words: Words, lattice_beam: float) -> Found:
    (symbols, starts, weights), vocabulary = compiled.units, arrays_of(model.word_lm)[0]
    kept, labels = np.unique(words.units, return_inverse=True)
    units = [
        Unit(
            None if unit == PAUSE else vocabulary[symbols[unit]],
            tuple((compiled.sounds[starts[unit] : starts[unit + 1]] // POSITION_COUNT).tolist()),
            float(weights[unit]),
        )
        for unit in kept.tolist()
    ]
    pausing = np.where(words.units == PAUSE, 0, np.where(words.pauses_next, *_pause_weights(model)))
    times, lexical = words.node_frames * model.frame_seconds, weights[words.units] + pausing
    links = (
        words.sources,
        words.targets,
        labels,
        words.acoustic,
        0 * words.acoustic,
        lexical,
        np.arange(len(labels)),
    )
    bare = Lattice(times, tuple(unit.word for unit in units), *links, *model.word_weights, words.is_partial)
    lattice = pruned(under(model.word_lm, bare, words.behind), lattice_beam)
    return Found(lattice, [units[label] for label in labels.tolist()], words, model.tree.starts_phone)


class Setup(NamedTuple):
    """What a model's search needs for every utterance. `first` is the beam that each utterance starts with."""

    model: Model
    compiled: Compiled
    triphones: Triphones
    shape: tokens.Shape
    task: tokens.Task
    first: tokens.Beam

    def found(self, chunks: Iterable[tokens.Exits], length: int, lattice_beam: float) -> Found | None:
        """Builds one utterance's lattice from its records, or returns None if it is too short even for a pause."""
        frames = [tokens.Exits._make(frame) for exits in chunks for frame in zip(*exits)][:length]
        network, lm_weight = (self.compiled.units, self.compiled.sounds), self.model.word_weights.lm_weight
        words = words_of(frames, *network, self.triphones, lm_weight, lattice_beam)
        return words and _found(self.model, self.compiled, words, lattice_beam)


def setup_for(model: Model, beam: float, slots: int) -> Setup:
    compiled, triphones = compiled_network(model), _triphones_of(model.tree, model.cross_word)
    (lm_weight, penalty), (taken, passed), never = model.word_weights, _pause_weights(model), -np.inf
    transitions = (np.append(row, 0) for row in transition_weights(model.loop_probabilities))
    pausing, going_on = [0, never, never, taken], [-penalty, -penalty, never, passed - penalty]
    weights = *transitions, lm_weight, *(lm_weight * np.array(row) for row in (beam, pausing, going_on))
    task = spread(
        tokens.Task._make([compiled.network, triphones, *(np.asarray(row, np.float32) for row in weights)])
    )
    block = math.gcd(_CPU_BLOCK, slots // 2) if is_cpu() else slots // 2
    shape = tokens.Shape(model.word_lm.order, compiled.bisections, block, model.tree.one_frame)
    return Setup(model, compiled, triphones, shape, task, tokens.first_beam(slots, compiled.start, triphones))


def search_lattices(
    model: Model, speech: FeatureSet, beam: float, slots: int, lattice_beam: float
) -> Iterator[Found | None]:
    if (heights := model.score_lengths(speech)).max(initial=0) > MOST_ROWS:
        problem = f"{speech.utterances[int(heights.argmax())].id} has {heights.max():,} rows of scores"
        raise InputError(f"{problem}, and the beam search takes {MOST_ROWS:,}. Cut it into segments.")
    setup, scorer = setup_for(model, beam, slots), lane_scorer(model, speech)
    lanes, states = (
        device_count() * (1 if is_cpu() or len(speech) == 1 else _LANES),
        len(setup.first.tied_states),
    )
    first = spread(jax.tree.map(lambda field: np.stack([field] * lanes), setup.first), 0)
    advance = functools.partial(_advance_beams, setup.shape, setup.task, scorer.blocks)

    def search(indices: Sequence[int]) -> list[Found | None]:
        rows = [np.pad(each, ((tokens.lead_in(states), 0), (0, 0))) for each in scorer.rows(indices)]
        lengths, beams, outputs = pad_rows(np.array([*map(len, rows)], np.int32), lanes), first, []
        for start in np.arange(0, lengths.max(), _CHUNK, dtype=np.int32):
            chunk = stack_padded(
                [each[start : start + _CHUNK] for each in rows], (lanes, _CHUNK, rows[0].shape[1])
            )
            beams, exits = advance(beams, chunk, start, lengths)
            outputs.append(jax.device_get(exits))
        return [
            setup.found(
                (jax.tree.map(operator.itemgetter(lane), exits) for exits in outputs), length, lattice_beam
            )
            for lane, length in enumerate(lengths[: len(indices)])
        ]

    batches = chunks(range(len(speech)), lanes)
    return (
        found for some in progress(parallel_map(search, batches), "decoding", len(batches)) for found in some
    )
