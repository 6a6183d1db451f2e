"""The one loop that runs a `Recursion` over a batch, a chunk of frames at a time, on all the devices.

It is `hmm.recursion.search` with its loops on the host, so that utterances of any length share one compilation. Every
array has the batch as its first axis. The graph has that axis too if it `is_stacked`, and is otherwise shared.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from jasr.data.array_store import store_arrays
from jasr.hmm.recursion import Recursion
from jasr.runtime import sharded, spread


@functools.cache
def _kernel(method: str, is_stacked: bool, donates: bool, *axes: int | None) -> Callable:
    """Compiles one method of any recursion. `axes` are the batch axes of its arguments after the graph."""
    in_axes = (0 if is_stacked else None, *axes)

    def on_batch(recursion: Recursion, *arguments: Any) -> Any:
        function = getattr(recursion, method)
        if len(jax.tree.leaves(arguments[1])[0]) > 1:
            return jax.vmap(function, in_axes)(*arguments)
        # Under `vmap`, both branches of every condition would run, even for a batch of one.
        alone = (
            each if axis is None else jax.tree.map(operator.itemgetter(0), each)
            for each, axis in zip(arguments, in_axes)
        )
        return jax.tree.map(operator.itemgetter(None), function(*alone))

    on_batch.__name__ = method
    return sharded(on_batch, in_axes, static=1, donated=(1,) if donates else ())


class Driver:
    """Runs `recursion` on one batch, whose utterances have `lengths`. Each chunk of scores has `rows` rows.

    A recursion that `restarts` may have several utterances end to end in each batch element. `starts` then gives the
    place of each chunk in its utterance, and `lengths` has a row for each chunk too.
    """

    def __init__(
        self,
        recursion: Recursion,
        graph: Any,
        lengths: Int[np.ndarray, "*chunks B"],
        rows: int,
        is_stacked: bool = False,
        starts: Int[np.ndarray, "chunks B"] | None = None,
    ) -> None:
        self._recursion, self._graph, self._is_stacked = recursion, graph, is_stacked
        if starts is None:
            on_devices = spread(lengths, 0)
            self._place: Callable[[int], tuple] = lambda chunk: (np.int32(chunk * rows), on_devices)
        else:
            self._place = lambda chunk: (starts[chunk], lengths[chunk])

    def _call(self, method: str, *arguments: Any, chunk: int | None = None) -> Any:
        place = () if chunk is None else self._place(chunk)
        axes = [0] * len(arguments) + [0 if np.ndim(each) else None for each in place]
        donates = method == "advance" and self._recursion.has_large_state
        kernel = _kernel(method, self._is_stacked, donates, *axes)
        return kernel(self._recursion, self._graph, *arguments, *place)

    def forward(self, chunks: Iterable[Any]) -> Iterator[Any]:
        """The forward pass, which yields each chunk's records."""
        for number, scores in enumerate(chunks):
            if number == 0:
                self._state = self._call("initial", scores)
            self._state, records = self._call("advance", self._state, scores, chunk=number)
            self._chunks = number + 1
            yield records

    def finish(self) -> tuple[Any, Any]:
        """Once the forward pass is over, returns each utterance's result, and where its back-trace starts."""
        return self._call("finish", self._state)

    def on_devices(self, chunks: Iterable[Any], spills: bool = False) -> tuple[Any, list]:
        """Both passes. Returns each utterance's result, and the back-trace's arrays for each chunk.

        The records stay on the devices, unless they are so many that the pass `spills` them to the host and its disk.
        """
        kept = [] if spills else [*self.forward(chunks)]
        # Each chunk's records are freed as soon as the back-trace has passed them.
        records = _spilled(self.forward(chunks)) if spills else (kept.pop() for _ in range(len(kept)))
        (result, trace), outputs = self.finish(), []
        for number, each in zip(itertools.count(self._chunks - 1, -1), records):
            trace, output = self._call("trace_back", trace, each, chunk=number)
            outputs.append(output)
        return result, outputs[::-1]

    def run(self, chunks: Iterable[Any], spills: bool = False) -> tuple[Any, Any]:
        """As `on_devices`, but fetches the results, and joins the back-trace's arrays into `[B, rows, ...]`."""
        result, outputs = self.on_devices(chunks, spills)
        return jax.device_get(result), joined(outputs)


def joined(outputs: list) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts, 1), *jax.device_get(outputs))


def _spilled(records: Iterator[Any]) -> Iterator[Any]:
    """Stores the records, and returns an iterator that reads them back from the last to the first."""
    layout: Any = jax.tree.structure(first := next(records))
    leaves = (leaf for each in itertools.chain([first], records) for leaf in jax.tree.leaves(each))
    stored, size = store_arrays(np.array(jax.device_get(leaf)) for leaf in leaves), layout.num_leaves
    return (layout.unflatten(stored[at : at + size]) for at in reversed(range(0, len(stored), size)))
