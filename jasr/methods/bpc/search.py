"""The search for models whose scores depend on the path: Viterbi BPC, without pruning."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jasr import bpc
from jasr.alignment import posteriors_of
from jasr.bpc.factors import with_factor_variance
from jasr.bpc.search import PredictiveDense
from jasr.data import FeatureSet
from jasr.data.batching import map_batches, map_stacked, pad_rows
from jasr.decoding import Entry, ExactSearch, Hypothesis
from jasr.decoding.decoding_graph import search_graph
from jasr.decoding.driver import Driver
from jasr.decoding.exact import padded_graph, renumbered
from jasr.decoding.nbest import best_entries
from jasr.decoding.search import Decoder, by_choice
from jasr.hmm import Graph, Path
from jasr.methods.bpc.beam import PredictiveBeamSearch
from jasr.methods.bpc.inputs import PathInputs
from jasr.methods.bpc.scorer import PredictiveScorer
from jasr.models import Model, Scorer
from jasr.models.scoring import CHUNK
from jasr.runtime import device_count, kernel, parallel_map, register, spread
from jasr.sizes import bucket, power_of_two
from jasr.training.statistics import log_jacobian

# Graphs with more states are searched in a second pass, over the first pass's hypotheses.
_MOST_STATES = {"visit": 20_000, "path": 2_000}
# Under the scope "path", a cell, which is one state at one frame, takes some 330 bytes.
_CELLS_AT_ONCE, _MOST_CELLS = 1_000_000, 6_000_000
_PATHS_AT_ONCE = 10

Lists = Iterable[list[Entry]]
Paths = Sequence[Hypothesis]


@kernel
def _path_scores(search: "PredictiveSearch", scorer: PredictiveScorer, *paths: Array) -> Float[Array, " N"]:
    """Scores fixed paths, given as features, tied states plus 1 (so padding is 0), and flags of state entry."""
    score: Callable = functools.partial(bpc.path_score, scorer.gmm, scorer.prior, **search._options)
    return jax.lax.map(lambda path: score(path[0], path[1] - 1, path[2], loadings=scorer.loadings), paths)


def _padded(graph: Graph, tied_state_count: int) -> tuple[Graph, Int[np.ndarray, " J"]]:
    """Pads a junction-free graph to one of a few shapes. Also returns the tied state of each renumbered emission."""
    if graph.junctions:
        return graph, np.arange(tied_state_count)
    states = bucket(len(graph.emissions), 128)
    graph, columns = renumbered(graph)
    width = min(states, tied_state_count, power_of_two(len(columns), 256))
    return padded_graph(graph, states), pad_rows(columns, width)


def _prefix_tree(paths: Sequence[Hypothesis], loop_probabilities: np.ndarray) -> tuple[Graph, list[int]]:
    """Merges the paths' tied-state sequences into a prefix tree. Also returns the state in which each path ends."""
    nodes: dict[tuple[int, int], int] = {}

    ends = []
    for path in paths:
        node = -1
        for tied_state in path.tied_states[path.entered].tolist():
            node = nodes.setdefault((node, tied_state), len(nodes))
        ends.append(node)
    parents, emissions = np.array(list(nodes), np.int32).T
    loops, never = loop_probabilities[emissions], np.full(len(nodes), -np.inf, np.float32)
    weights, initial = (np.where(chosen, np.log1p(-loops), never) for chosen in (parents >= 0, parents < 0))
    return Graph(emissions, np.log(loops), np.maximum(parents, 0)[None], weights[None], initial, never), ends


@register("predictive")
class PredictiveSearch(ExactSearch):
    """Viterbi Bayesian predictive classification (Jiang and Deng, 2000), as in `bpc.viterbi`.

    The search integrates over the biases of a `PredictiveScorer`. With any other scorer, it is the exact search.

    Attributes:
        scope: As in `jasr.bpc.viterbi`.
        shared: As in `jasr.bpc.viterbi`.
        soft: As in `jasr.bpc.viterbi`.
        nbest: The number of hypotheses that go to the second pass. Decoding takes two passes if the graph is too large
            for one, or if the scorer has `loadings`.
    """

    scope: str
    shared: bool
    soft: bool
    nbest: int

    @property
    def _options(self) -> dict[str, Any]:
        return {"scope": self.scope, "shared": self.shared, "soft": self.soft}

    def __call__(
        self, graph: Graph, scorer: Scorer, features: Float[Array, "T D"], length: Any = None
    ) -> Path:
        if not isinstance(scorer, PredictiveScorer):
            return super().__call__(graph, scorer, features, length)
        gmm = with_factor_variance(scorer.gmm, scorer.loadings)
        return bpc.viterbi(graph, gmm, scorer.prior, features, length, **self._options)

    def pruned(self) -> PredictiveBeamSearch:
        """Returns a `PredictiveBeamSearch` with the same `scope`, `shared` and `soft`."""
        return PredictiveBeamSearch(**self._options)

    def _depends_on_path(self, model: Model) -> bool:
        scorer = model.scorer
        return isinstance(scorer, PredictiveScorer) and (self.scope != "frame" or scorer.loadings is not None)

    def _has_room(self, frames: int, states: int) -> bool:
        return frames * bucket(states, 128) <= _MOST_CELLS * (1 if self.scope == "path" else 50)

    def _paths(
        self,
        model: Model,
        speech: FeatureSet,
        graphs: Sequence[Graph],
        ends: Sequence[int] = (),
        task: str = "",
    ) -> list[list[Path]]:
        """Each utterance's best path through its graph, or else its best path to each of the states `ends`."""
        inputs, size = PathInputs(model, speech), device_count()
        padded = {
            id(graph): _padded(graph, model.tree.size)
            for graph in {id(each): each for each in graphs}.values()
        }

        def with_finals(graph: Graph) -> Graph:
            if not ends:
                return graph._replace(final=graph.final[None])
            finals = np.full((power_of_two(len(ends), 32), len(graph.final)), -np.inf, np.float32)
            finals[np.arange(len(ends)), ends] = 0
            return graph._replace(final=finals)

        # The paths' memory is so large that a device takes one utterance at a time.
        def search(key: tuple, indices: Sequence[int]) -> Iterator[list[Path]]:
            local, columns = zip(*(padded[id(graphs[index])] for index in indices))
            batch = inputs.batch(indices, np.stack(columns))
            filled = local + local[:1] * (size - len(local))
            stacked = spread(jax.tree.map(lambda *rows: np.stack(rows), *map(with_finals, filled)), 0)
            recursion = PredictiveDense(**self._options, frames=key[0])
            driver = Driver(recursion, stacked, batch.lengths(size), CHUNK, is_stacked=True)
            totals, (states, entered) = driver.run(batch.chunks(size))
            for row, length in enumerate(batch.frames.lengths):
                yield [*map(Path, totals[row], states[row, :length].T, entered[row, :length].T)]

        rooms = (bucket(length, 2 * CHUNK) * (self.scope == "path") for length in speech.lengths)
        shapes = (tuple(map(np.shape, jax.tree.leaves(padded[id(graph)]))) for graph in graphs)
        return map_batches(lambda *job: [*search(*job)], [*zip(rooms, shapes)], size, description=task)

    def _searched(self, model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> list[Path]:
        return [paths[0] for paths in self._paths(model, speech, graphs, task="searching")]

    def best_paths(self, model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> list[Path]:
        """Finds each utterance's best path through its graph. See `Search.best_paths`.

        A recording that is too long for the `scope` is aligned with each frame scored independently.
        """
        by_frame, by_path = super().best_paths, self._searched
        if self.scope == "frame" or not self._depends_on_path(model):
            return by_frame(model, speech, graphs)
        fitting = map(self._has_room, speech.lengths, (len(graph.loops) for graph in graphs))
        return by_choice([by_path if fits else by_frame for fits in fitting], model, speech, graphs)

    def takes_two_passes(self, model: Model, speech: FeatureSet, unit: str) -> bool:
        """Returns whether this speech is decoded by rescoring N-best lists, instead of in one predictive pass."""
        if not self._depends_on_path(model):
            return False
        if model.scorer.loadings is not None:  # type: ignore[attr-defined]
            return True
        states = len(search_graph(model, unit).graph.emissions)
        too_long = self.scope == "path" and states * speech.lengths.max(initial=0) > _CELLS_AT_ONCE
        return states > _MOST_STATES[self.scope] or too_long

    def decoder(self, model: Model, speech: FeatureSet, unit: str = "word") -> Decoder:
        """Returns a decoder, as `Search.decoder` does, which takes two passes if `takes_two_passes` says so."""
        if self.takes_two_passes(model, speech, unit):
            return functools.partial(best_entries, list(self.lists(model, speech, 1, unit)))
        return super().decoder(model, speech, unit)

    def shared_paths(self, model: Model, speech: FeatureSet, graphs: Sequence[Graph]) -> list[list[Path]]:
        """Searches under each of the graphs in turn, if the scores depend on the path. See `Search.shared_paths`."""
        if not self._depends_on_path(model):
            return super().shared_paths(model, speech, graphs)
        return [self._searched(model, speech, [graph] * len(speech)) for graph in graphs]

    def lists(self, model: Model, speech: FeatureSet, count: int, unit: str = "word") -> Lists:
        """Finds N-best lists with each frame scored independently, and rescores them by `second_pass`.

        If the scores do not depend on the path, these are the exact search's lists. See `Search.lists`.
        """
        if not self._depends_on_path(model):
            return super().lists(model, speech, count, unit)
        first_pass = super().lists(model, speech, max(count, self.nbest), unit)
        return self.second_pass(model, speech, unit, first_pass)

    def second_pass(self, model: Model, speech: FeatureSet, unit: str, lists: Lists) -> Lists:
        """Rescores N-best lists with the predictive scores of whole paths.

        Args:
            model: A model with a `PredictiveScorer`.
            speech: The model's features.
            unit: `"word"` or `"phone"`, which chooses the weights to rank by.
            lists: Each utterance's N-best list, from a search that scored each frame independently.

        Returns:
            Each utterance's list with new acoustic scores, best first.
        """

        def of_utterance(numbered: tuple[int, list[Entry]]) -> list[Entry]:
            one, entries = speech.take(numbered[:1]), numbered[1]
            paths = self._rescored(model, one, [entry.hypothesis for entry in entries]) if entries else []
            entries = [Entry(path, path.score, entry.language) for path, entry in zip(paths, entries)]
            return sorted(entries, key=lambda entry: -entry.total(model.language_of(unit)[1]))

        return parallel_map(of_utterance, enumerate(lists))

    def _realigned(self, model: Model, one: FeatureSet, hypotheses: Paths) -> list[Hypothesis]:
        """Realigns each hypothesis to its sequence of states, giving new times and an acoustic score."""
        tree, ends = _prefix_tree(hypotheses, model.loop_probabilities)
        if len(hypotheses) > 1 and bucket(len(tree.emissions), 128) * one.lengths[0] > _CELLS_AT_ONCE:
            halves = hypotheses[: len(hypotheses) // 2], hypotheses[len(hypotheses) // 2 :]
            return [path for half in halves for path in self._realigned(model, one, half)]
        pairs, tied = zip(hypotheses, self._paths(model, one, [tree], ends)[0]), tree.emissions
        return [Hypothesis(float(new.score), old.units, tied[new.states], new.entered) for old, new in pairs]

    def _rescored(self, model: Model, one: FeatureSet, hypotheses: Paths) -> list[Hypothesis]:
        """Gives the hypotheses their predictive acoustic scores, with no language model score.

        They are not realigned if the scorer has factors, which span the utterance, or if it is too long to search.
        """
        scorer: Any = model.speaker_scorers.get(one.utterances[0].speaker, model.scorer)
        frames = np.arange(one.lengths[0])
        visits = max(path.entered.sum() for path in hypotheses)
        if scorer.loadings is None and self._has_room(len(frames), visits):
            return self._realigned(model, one, hypotheses)

        def job(path: Hypothesis) -> tuple:
            seen = one.seen_by(0, frames, model.tree.phones[path.tied_states])
            rows = seen, path.tied_states + 1, path.entered
            return tuple(pad_rows(field, bucket(len(frames), 64)) for field in rows)

        def with_score(path: Hypothesis, emitted: float) -> Hypothesis:
            volume = log_jacobian(model, one, [posteriors_of(path)])
            rest = path.transition_score(model.loop_probabilities) + volume
            return dataclasses.replace(path, score=float(emitted) + rest)

        score = functools.partial(_path_scores, self, spread(scorer))
        return list(map(with_score, hypotheses, map_stacked(score, [*map(job, hypotheses)], _PATHS_AT_ONCE)))
