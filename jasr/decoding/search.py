"""The seam between scores and words, and the exact search."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jasr import hmm, limits
from jasr.data import FeatureSet
from jasr.data.batching import map_batches, padded, power_of_two
from jasr.decoding import sliding_window, viterbi
from jasr.decoding.decoding_graph import refuse_large_search, search_graph
from jasr.decoding.nbest import Decoded, Entry, entry_of, exact_lists
from jasr.graphs.hypothesis import read_path
from jasr.hmm import Graph, Path
from jasr.models import Model, Scorer, Weights
from jasr.models.lane_scores import lane_scorer
from jasr.models.scorers import subsampling_of
from jasr.models.scoring import corpus_scorer, utterance_scorer
from jasr.runtime import Part, kernel, parallel_map, progress, register

Features = Float[Array, "T D"]
Decoder = Callable[[Sequence[Weights]], Decoded]

# What is searched whole: the more, unless the graph is so large that it would take a quarter of the limit.
_WHOLE_SECONDS = 10, 60

_search = kernel(lambda search, *arguments: search(*arguments))


class Search(Part):
    """Finds paths. A subclass needs only `__call__`, from which the other methods are made.

    One that batches, builds its own kind of graph, or keeps a lattice overrides those too. `order` is that of the
    longest n-grams that it applies; a longer language model rescores its `lists`.
    """

    seam: ClassVar[str] = "search"
    order: ClassVar[int] = 2

    def __call__(self, graph: Graph, scorer: Scorer, features: Features, length: Any = None) -> Path:
        """One utterance's best path, as a pure function. Frames from `length` on are padding."""
        raise NotImplementedError(f"{type(self).__name__} needs __call__(graph, scorer, features, length).")

    def best_paths(self, model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> list[Path]:
        """Each utterance's path through its own graph, which is how transcripts are aligned."""

        def search(index: int) -> Path:
            graph, scorer = graphs[index], utterance_scorer(model, speech, index)
            if not graph.junctions:
                graph = viterbi.padded_graph(graph, power_of_two(len(graph.loops), 128))
            score, *rows = jax.device_get(_search(self, graph, scorer, *padded(speech.frames[index])))
            return Path(score, *(field[: lengths[index]] for field in rows))

        lengths = model.score_lengths(speech)
        return list(progress(parallel_map(search, range(len(speech))), "searching", len(speech)))

    def decoder(self, model: Model, speech: FeatureSet, unit: str) -> Decoder:
        """Recognises words, or for the `unit` "phone" phones. Tuning asks one decoder for many weights."""
        compiled = search_graph(model, unit)
        refuse_large_search(speech, compiled.node_count)

        def decode(settings: Sequence[Weights]) -> Decoded:
            graphs = [compiled.weighted(model.loop_probabilities, *weights) for weights in settings]
            by_graph = self._shared_paths(model, speech, graphs)
            return [[read_path(compiled, path) for path in paths] for paths in by_graph]

        return decode

    def _shared_paths(self, model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> list[list[Path]]:
        return [self.best_paths(model, speech, [graph] * len(speech)) for graph in graphs]

    def lists(self, model: Model, speech: FeatureSet, unit: str, count: int) -> Iterable[list[Entry]]:
        """Each utterance's `count` best word strings, best first. A search that knows only its best gives that."""
        score, weights = corpus_scorer(model, speech), model.language_of(unit)[1]
        wanted = [np.arange(model.tree.size)]
        for index, best in enumerate(self.decoder(model, speech, unit)([weights])[0]):
            yield [entry_of(model, weights, best, *score([index], wanted))] if best else []

    def most_frames(self, model: Model, unit: str) -> int:
        """Rows of scores that it recognises at once. Longer recordings are cut at pauses."""
        least, most = (round(seconds / model.frame_seconds) for seconds in _WHOLE_SECONDS)
        return int(np.clip(limits.CELLS // 4 // search_graph(model, unit).node_count, least, most))


def cells_of(model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> Int[np.ndarray, " U"]:
    """Frames × states. Small graphs are searched side by side, so each frame costs as much as in a large one."""
    states = [max(len(graph.loops), viterbi.STATES_IN_STACKED_GRAPHS) for graph in graphs]
    return model.score_lengths(speech) * states


def by_choice(ways: Sequence[Callable], model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> list:
    """Each utterance's result, from the `way(model, speech, graphs)` that is chosen for it."""
    return map_batches(lambda way, rows: way(model, speech.take(rows), [graphs[row] for row in rows]), ways)


def _exactly(model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> list[Path]:
    return viterbi.search_stacked(graphs, corpus_scorer(model, speech), model.score_lengths(speech))


def _in_windows(model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> list[Path]:
    return [sliding_window.align_long(model, speech, index, graph) for index, graph in enumerate(graphs)]


@register("exact")
class ExactSearch(Search):
    """Viterbi's search without pruning, in batches. Only the alignment of a very long recording is not exact."""

    def __call__(self, graph: Graph, scorer: Scorer, features: Features, length: Any = None) -> Path:
        rows = None if length is None else -(-length // subsampling_of(scorer))
        return hmm.viterbi(graph, scorer(features, length), rows)

    def best_paths(self, model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> list[Path]:
        is_long = cells_of(model, speech, graphs) > sliding_window.MOST_CELLS
        return by_choice([_in_windows if long else _exactly for long in is_long], model, speech, graphs)

    def _shared_paths(self, model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> list[list[Path]]:
        return viterbi.search_shared(graphs, lane_scorer(model, speech), model.score_lengths(speech))

    def lists(self, model: Model, speech: FeatureSet, unit: str, count: int) -> Iterable[list[Entry]]:
        return exact_lists(model, speech, unit, count)


def search_of(model: Model) -> Search:
    return model.search or ExactSearch()
