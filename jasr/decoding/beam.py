"""Batches for the beam search, of a model's scores or of anyone's."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Int

from jasr.data.batching import packed
from jasr.decoding.driver import Driver, joined
from jasr.errors import InputError
from jasr.graphs.beam.network import BeamNetwork
from jasr.hmm import BeamGraph, PhoneLattice
from jasr.hmm.beam.search import Beam
from jasr.models import Model
from jasr.models.scoring import CHUNK, Scores
from jasr.ragged import Numbers, ranges
from jasr.runtime import chunks, device_count, parallel_map, progress, sharded, spread
from jasr.runtime.devices import free_bytes
from jasr.runtime.threads import MOST_THREADS
from jasr.sizes import is_cpu, power_of_two, sizes

Result = TypeVar("Result")

# The share of a device's free memory that one batch may take.
_MEMORY_SHARE = 0.7
# The batches whose utterances are sorted together, and the fewest chunks in a packed one.
_SORTED_BATCHES, _LEAST_CHUNKS = 32, 16
_READ_AT_ONCE = 80


def beam_network(model: Model) -> BeamNetwork:
    return BeamNetwork(model.word_lm, model.lexicon, model.topology, *model.word_weights)


def beam_recursion(beam: float, max_active: int, lattice_beam: float) -> Beam:
    try:
        return Beam(beam, max_active, lattice_beam)
    except ValueError as error:
        raise InputError(str(error)) from error


@functools.partial(sharded, in_axes=(0,), static=1)
def _first_cells(width: int, found: PhoneLattice) -> PhoneLattice:
    return jax.tree.map(lambda field: field[:, :, :width] if field.ndim > 2 else field, found)


def _trimmed(by_chunk: list[PhoneLattice]) -> list[PhoneLattice]:
    """Most of a result's room is empty. An accelerator keeps that part, and starts to send the rest."""
    if is_cpu():
        return by_chunk
    most = np.max(jax.device_get([(found.phone_counts, found.arrival_counts) for found in by_chunk]))
    return jax.copy_to_host_async([_first_cells(power_of_two(most, 512), found) for found in by_chunk])


def _batches(recursion: Beam, counts: Numbers, width: int) -> Iterator[tuple[int, Int[np.ndarray, "N 3"]]]:
    """Packs utterances of `counts` chunks into batches that fit in memory. Yields each size, and `packed`'s rows."""
    devices, room = device_count(), _MEMORY_SHARE * free_bytes()
    packs = recursion.restarts and not is_cpu()
    ones = np.ones_like(counts)
    needed = -(-counts.sum() // counts.max(initial=1)) if packs else len(counts)
    most = min(sizes().beam_batch, power_of_two(-(-needed // devices)))
    # Results are wanted in order, so only so many utterances are sorted together.
    for window in chunks(range(len(counts)), _SORTED_BATCHES * most * devices):
        rest = sorted(window, key=lambda index: -counts[index])
        while rest:
            steps = max(int(counts[rest[0]]), _LEAST_CHUNKS)
            fitting = int(room // recursion.bytes_for(steps * CHUNK, width))
            size = devices * min(most, power_of_two(fitting + 1, 2) // 2)
            laid, rest = packed(rest, counts if packs else ones, size, steps if packs else 1)
            yield size, laid


def search_beams(
    recursion: Beam,
    graph: BeamGraph,
    scores: Scores,
    read: Callable[[PhoneLattice, Numbers], Iterable[Result]],
) -> Iterator[Result]:
    """Searches every utterance, and yields each one's result.

    `read(found, counts)` makes the results of a batch, whose lattices are joined, and have `counts` chunks.
    """
    padding, graph = recursion.padding(graph), spread(graph)
    counts = -(-(scores.lengths + sum(padding)) // CHUNK)

    def search(job: tuple[int, np.ndarray]) -> tuple[Numbers, np.ndarray, list[PhoneLattice]]:
        size, (indices, firsts, elements) = job[0], job[1].T
        batch = scores.batch(indices.tolist())
        numbers, steps = ranges(firsts, counts[indices])
        # An idle element runs an empty utterance.
        owners, starts, lengths = np.zeros((3, steps.max() + 1, size), np.int32)
        owners[:], places = -1, (steps, elements[numbers])
        owners[places], lengths[places] = numbers, batch.frames.lengths[numbers]
        starts[places] = CHUNK * (steps - firsts[numbers])
        driver = Driver(recursion, graph, lengths, CHUNK, starts=starts)
        by_chunk = driver.on_devices(map(batch.read, owners, starts - padding[0]))[1]
        return indices, np.array(places[::-1]), _trimmed(by_chunk)

    def results(
        indices: Numbers, places: np.ndarray, by_chunk: list[PhoneLattice]
    ) -> Iterator[tuple[int, Result]]:
        """Reads parts of a batch on several threads. `places` are the chunks' elements and steps."""
        found, bounds = joined(by_chunk), np.append(0, np.cumsum(counts[indices]))

        def of_part(first: int) -> Iterable[tuple[int, Result]]:
            part = indices[first : first + _READ_AT_ONCE]
            elements, steps = places[:, bounds[first] : bounds[first + len(part)]]
            lattices = PhoneLattice._make(field[elements, steps] for field in found)
            return zip(part.tolist(), read(lattices, counts[part]))

        firsts = range(0, len(indices), _READ_AT_ONCE)
        return itertools.chain.from_iterable(parallel_map(of_part, firsts))

    # An accelerator's memory holds one search, which goes on while the results of the last one are read.
    batches = [*_batches(recursion, counts, scores.width)]
    searched = parallel_map(search, batches, MOST_THREADS if is_cpu() else 1)
    waiting, wanted = dict[int, Result](), 0
    for outcome in progress(searched, "decoding", len(batches)):
        waiting.update(results(*outcome))
        while wanted in waiting:
            yield waiting.pop(wanted)
            wanted += 1
