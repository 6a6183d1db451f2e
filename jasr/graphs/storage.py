"""Keeping compiled graphs in memory and on disk, since a large one takes seconds to build."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from jasr.files.cache import Arrays, cached_arrays, text_array, texts_of
from jasr.graphs.compiler.compilation import SearchGraph
from jasr.graphs.network import Unit
from jasr.hmm.graph import Graph, Junctions

Built = TypeVar("Built")


class _Unhashed(tuple):
    def __hash__(self) -> int:
        return 0


def cached_by_equality(size: int) -> Callable[[Callable[..., Built]], Callable[..., Built]]:
    """`functools.lru_cache` for arguments that have no hash, such as a lexicon, so that models share a graph."""

    def decorate(build: Callable[..., Built]) -> Callable[..., Built]:
        cached = functools.lru_cache(size)(lambda arguments: build(*arguments))

        @functools.wraps(build)
        def call(*arguments: Any) -> Built:
            return cached(_Unhashed(arguments))

        call.cache_clear = cached.cache_clear  # type: ignore[attr-defined]
        return call

    return decorate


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
