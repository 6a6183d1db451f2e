"""Batches for the beam search, of a model's scores or of anyone's."""

import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax

from jasr.decoding.driver import Driver
from jasr.errors import InputError
from jasr.graphs.beam_graphs import BeamNetwork
from jasr.graphs.contexts import tree_contexts
from jasr.graphs.network import pause_weights
from jasr.graphs.topologies import transition_weights
from jasr.hmm import BeamGraph, PhoneLattice
from jasr.hmm.beam.search import Beam
from jasr.models import Model
from jasr.models.scoring import CHUNK, Scores
from jasr.runtime import chunks, device_count, parallel_map, progress, spread
from jasr.sizes import sizes

Result = TypeVar("Result")


def beam_network(model: Model) -> BeamNetwork:
    pauses = pause_weights(model.pause_probability) if model.pause_probability else (-float("inf"), 0.0)
    phones = {phone: number for number, phone in enumerate(model.phones)}
    hmms = tree_contexts(model.tree, model.cross_word), transition_weights(model.loop_probabilities)
    return BeamNetwork(model.word_lm, model.lexicon, phones, *hmms, (0.0, *pauses), *model.word_weights)


def beam_recursion(beam: float, max_active: int, lattice_beam: float) -> Beam:
    try:
        return Beam(beam, max_active, lattice_beam)
    except ValueError as error:
        raise InputError(str(error)) from error


def search_beams(
    recursion: Beam, graph: BeamGraph, scores: Scores, read: Callable[[PhoneLattice], Result]
) -> Iterator[Result]:
    """Searches every utterance, and yields what `read` makes of each one's result."""
    count, padding, graph = len(scores.lengths), recursion.padding(graph), spread(graph)
    size = device_count() * (sizes().beam_batch if count > 1 else 1)

    def search(indices: Sequence[int]) -> list[Result]:
        batch = scores.batch(indices)
        _, found = Driver(recursion, graph, batch.lengths(size), CHUNK).run(batch.chunks(size, padding))
        return [read(jax.tree.map(operator.itemgetter(row), found)) for row in range(len(indices))]

    batches = chunks(range(count), size)
    return itertools.chain.from_iterable(progress(parallel_map(search, batches), "decoding", len(batches)))
