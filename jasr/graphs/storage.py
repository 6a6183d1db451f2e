"""Compiled graphs in the cache, so that a short job need not build a large one again."""

import contextlib
import functools
import hashlib
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
import safetensors.numpy

from jasr.errors import InputError
from jasr.files import cache_directory, write_bytes
from jasr.graphs.compilation import SearchGraph
from jasr.graphs.network import Unit
from jasr.hmm.graph import Graph, Junctions

# Smaller graphs are built as fast as they are read.
_LEAST_STATES = 10_000


@functools.cache
def _compiler_source() -> bytes:
    """Part of every key, so that no change to the compiler can meet an old graph."""
    return b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))


def _encode(compiled: SearchGraph) -> bytes:
    graph, units = compiled.graph, np.frombuffer(json.dumps(compiled.units).encode(), np.uint8)
    arrays = [units, compiled.unit_of_state, compiled.starts_unit, *graph[:6], *sum(graph.junctions, ())]
    return safetensors.numpy.save({str(at): np.ascontiguousarray(array) for at, array in enumerate(arrays)})


def _decode(path: Path) -> SearchGraph:
    stored = safetensors.numpy.load_file(path)
    units, owners, starts, *fields = (stored[str(number)] for number in range(len(stored)))
    graph = Graph._make([*fields[:6], tuple(map(Junctions, fields[6::2], fields[7::2]))])
    words = [Unit(word, tuple(phones), weight) for word, phones, weight in json.loads(units.tobytes())]
    return SearchGraph(graph, words, owners, starts)


def cached_graph(key: bytes, build: Callable[[], SearchGraph]) -> SearchGraph:
    """`key` holds all that the graph is built from."""
    digest = hashlib.sha256(_compiler_source() + key).hexdigest()
    path = cache_directory() / "graphs" / f"{digest}.safetensors"
    with contextlib.suppress(OSError, KeyError, ValueError, safetensors.SafetensorError):
        return _decode(path)
    compiled = build()
    if len(compiled.starts_unit) >= _LEAST_STATES:
        with contextlib.suppress(InputError):
            write_bytes(path, _encode(compiled))
    return compiled
