"""Batches for the beam search, of a model's scores or of anyone's."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax
import numpy as np

from jasr.decoding.driver import Driver, joined
from jasr.errors import InputError
from jasr.graphs.beam_graphs import BeamNetwork
from jasr.graphs.contexts import tree_contexts
from jasr.graphs.network import pause_weights
from jasr.graphs.topologies import transition_weights
from jasr.hmm import BeamGraph, PhoneLattice
from jasr.hmm.beam.search import Beam
from jasr.models import Model
from jasr.models.scoring import CHUNK, Scores
from jasr.runtime import chunks, device_count, parallel_map, progress, sharded, spread
from jasr.runtime.devices import free_bytes
from jasr.runtime.threads import MOST_THREADS
from jasr.sizes import is_cpu, power_of_two, sizes

Result = TypeVar("Result")

# The share of a device's free memory that one batch may take.
_MEMORY_SHARE = 0.7
_SORTED_BATCHES = 16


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


@functools.partial(sharded, in_axes=(0,), static=1)
def _trimmed(share: int, found: PhoneLattice) -> PhoneLattice:
    return jax.tree.map(
        lambda field: field[:, :, : -(-field.shape[2] // share)] if field.ndim > 2 else field, found
    )


def _fetched(by_chunk: list[PhoneLattice]) -> PhoneLattice:
    """Fetches a batch's result. Most of its room is empty, and an accelerator keeps that part."""
    if is_cpu():
        return joined(by_chunk)
    fullness = np.max(jax.device_get([found.fullness for found in by_chunk]))
    share = next(share for share in (32, 8, 1) if share * fullness <= 1)
    return joined([_trimmed(share, found) for found in by_chunk])


def _batches(recursion: Beam, scores: Scores) -> Iterator[tuple[int, list[int]]]:
    """Yields each batch's padded size and its utterances. They are of like length, and as many as memory allows."""
    count, devices, room = len(scores.lengths), device_count(), _MEMORY_SHARE * free_bytes()
    most = min(sizes().beam_batch, power_of_two(-(-count // devices)))
    # Results are wanted in order, so only so many utterances are sorted together.
    for window in chunks(range(count), _SORTED_BATCHES * most * devices):
        rest = sorted(window, key=lambda index: -scores.lengths[index])
        while rest:
            needed = recursion.bytes_for(int(scores.lengths[rest[0]]) + CHUNK, scores.width)
            size = devices * min(most, power_of_two(int(room // needed) + 1, 2) // 2)
            yield size, rest[:size]
            rest = rest[size:]


def search_beams(
    recursion: Beam, graph: BeamGraph, scores: Scores, read: Callable[[PhoneLattice], Iterable[Result]]
) -> Iterator[Result]:
    """Searches every utterance, and yields what `read` makes of each one's result. It is given batches of them."""
    padding, graph = recursion.padding(graph), spread(graph)

    def search(job: tuple[int, list[int]]) -> tuple[list[int], PhoneLattice]:
        size, batch = job[0], scores.batch(job[1])
        driver = Driver(recursion, graph, batch.lengths(size), CHUNK)
        return job[1], _fetched(driver.on_devices(batch.chunks(size, padding))[1])

    # An accelerator's memory holds one search, which goes on while the results of the last one are read.
    batches = [*_batches(recursion, scores)]
    searched = parallel_map(search, batches, MOST_THREADS if is_cpu() else 1)
    waiting, wanted = dict[int, Result](), 0
    for indices, found in progress(searched, "decoding", len(batches)):
        waiting.update(zip(indices, read(PhoneLattice._make(field[: len(indices)] for field in found))))
        while wanted in waiting:
            yield waiting.pop(wanted)
            wanted += 1
