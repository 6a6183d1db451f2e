"""Compiled graphs in the cache, so that a short job need not build a large one again."""

import functools
from collections.abc import Callable

from jasr.files.cache import Arrays, cached_arrays, text_array, texts_of
from jasr.graphs.compilation import SearchGraph
from jasr.graphs.network import Unit
from jasr.hmm.graph import Graph, Junctions


def _encode(compiled: SearchGraph) -> Arrays:
    graph, units = compiled.graph, text_array(compiled.units)
    arrays = [units, compiled.unit_of_state, compiled.starts_unit, *graph[:6], *sum(graph.junctions, ())]
    return {str(number): array for number, array in enumerate(arrays)}


def cached_graph(key: bytes, build: Callable[[], SearchGraph]) -> SearchGraph:
    """Loads a graph from the cache, or builds it. `key` must cover everything that the graph is built from."""
    built = functools.cache(build)
    stored = cached_arrays("graphs", key, lambda: _encode(built()))
    if built.cache_info().currsize:
        return built()
    units, owners, starts, *fields = (stored[str(number)] for number in range(len(stored)))
    graph = Graph._make([*fields[:6], tuple(map(Junctions, fields[6::2], fields[7::2]))])
    words = [Unit(word, tuple(phones), weight) for word, phones, weight in texts_of(units)]
    return SearchGraph(graph, words, owners, starts)
