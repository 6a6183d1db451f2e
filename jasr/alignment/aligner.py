"""The E-step against transcripts: Viterbi alignment, or Baum-Welch posteriors."""

from collections.abc import Sequence

from jasr import hmm
from jasr.alignment.posteriors import SparsePosteriors, baum_welch_posteriors, posteriors_of
from jasr.data import FeatureSet
from jasr.decoding.passes import Hypotheses
from jasr.decoding.search import by_choice, cells_of, search_of
from jasr.decoding.viterbi import map_graphs
from jasr.errors import InputError
from jasr.graphs.compilation import SearchGraph, compile_network
from jasr.graphs.expansion import Expander
from jasr.graphs.hypothesis import Hypothesis, read_path
from jasr.graphs.network import pronunciations_of, transcript_network
from jasr.models import Model
from jasr.models.scoring import corpus_scorer

METHODS = ("viterbi", "baum_welch")

# Each takes several floats. It is about two minutes of speech.
_MOST_BAUM_WELCH_CELLS = 1 << 26


def _by_baum_welch(model: Model, speech: FeatureSet, graphs: Sequence[hmm.Graph]) -> list[SparsePosteriors]:
    score = corpus_scorer(model, speech)
    return map_graphs(baum_welch_posteriors, graphs, score, model.score_lengths(speech))


class Aligner:
    """Aligns features to their words. It keeps each transcript's graph while the tree and lexicon stay the same."""

    def __init__(self) -> None:
        self._topology: tuple = ()
        self._graphs: dict[tuple[str, ...], SearchGraph] = {}

    def _follow(self, model: Model) -> None:
        topology = (model.tree, model.lexicon, model.cross_word, model.pause_probability)
        if topology != self._topology:
            self._graphs, self._expander = {}, Expander(model.tree)
            self._pronunciations = pronunciations_of(model.lexicon, model.phones)
        self._topology = topology

    def compile(self, model: Model, words: tuple[str, ...]) -> SearchGraph:
        self._follow(model)
        network = transcript_network(words, self._pronunciations, model.pause_probability)
        return compile_network(network, self._expander, cross_word=model.cross_word, junctions=False)

    def _graphs_of(self, model: Model, speech: FeatureSet) -> tuple[list[SearchGraph], list[hmm.Graph]]:
        self._follow(model)
        transcripts = [utterance.words or () for utterance in speech.utterances]
        for words in set(transcripts) - self._graphs.keys():
            self._graphs[words] = self.compile(model, words)
        compiled = [self._graphs[words] for words in transcripts]
        return compiled, [graph.weighted(model.loop_probabilities) for graph in compiled]

    def align(self, model: Model, speech: FeatureSet) -> list[Hypothesis | None]:
        """None for an utterance that is too short for its transcript."""
        compiled, weighted = self._graphs_of(model, speech)
        return list(map(read_path, compiled, search_of(model).best_paths(model, speech, weighted)))

    def aligned(self, model: Model, speech: FeatureSet) -> tuple[FeatureSet, list[Hypothesis]]:
        """The utterances that can be aligned, and their alignments."""
        return only_aligned(speech, self.align(model, speech))

    def posteriors(self, model: Model, speech: FeatureSet, method: str = "viterbi") -> list[SparsePosteriors]:
        def by_viterbi(model: Model, speech: FeatureSet, *_: object) -> list[SparsePosteriors]:
            return list(map(posteriors_of, self.align(model, speech)))

        if method not in METHODS:
            raise InputError(f"method cannot be {method!r}. Choose from {', '.join(METHODS)}.")
        if method == "viterbi":
            return by_viterbi(model, speech)
        graphs = self._graphs_of(model, speech)[1]
        is_long = cells_of(model, speech, graphs) > _MOST_BAUM_WELCH_CELLS
        return by_choice([by_viterbi if long else _by_baum_welch for long in is_long], model, speech, graphs)


def only_aligned(speech: FeatureSet, paths: Hypotheses) -> tuple[FeatureSet, list[Hypothesis]]:
    return speech.take(index for index, path in enumerate(paths) if path), list(filter(None, paths))
