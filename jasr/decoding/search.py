"""Recognising words or phones, by the search that the model calls for."""

import functools
from collections.abc import Callable, Mapping, Sequence

from jasr.data.feature_set import FeatureSet
from jasr.decoding import viterbi as search
from jasr.decoding.decoding_graph import refuse_large_search, search_graph, weights_for
from jasr.decoding.nbest import Entry, Lister
from jasr.decoding.pieces import Pieces, joined
from jasr.gmm import Gmm
from jasr.graphs.hypothesis import Hypothesis, read_path
from jasr.methods.bpc import search as predictive_search
from jasr.models.model import Model, Weights
from jasr.models.scorers import gmm_scorer
from jasr.runtime import hosts

# For each setting of the weights, each utterance's hypothesis.
Decoder = Callable[[Sequence[Weights]], list[list[Hypothesis | None]]]


def best_entries(
    lists: Sequence[Sequence[Entry]], settings: Sequence[Weights]
) -> list[list[Hypothesis | None]]:
    return [
        [
            max(entries, key=lambda entry: entry.total(weights)).hypothesis if entries else None
            for entries in lists
        ]
        for weights in settings
    ]


def takes_two_passes(model: Model, speech: FeatureSet, unit: str) -> bool:
    return model.scores_depend_on_path and not predictive_search.fits_one_pass(
        model, speech, search_graph(model, unit).graph
    )


def decoder_for(
    model: Model, speech: FeatureSet, unit: str, by_speaker: Mapping[str, Gmm] | None = None
) -> Decoder:
    """Speakers in `by_speaker` have their own Gaussians."""
    pieces = Pieces(model, speech, unit)
    of_pieces = _decoder_of_whole(model, pieces.speech, unit, by_speaker)
    return lambda settings: [[*map(joined, pieces.by_utterance(found))] for found in of_pieces(settings)]


def _decoder_of_whole(
    model: Model, speech: FeatureSet, unit: str, by_speaker: Mapping[str, Gmm] | None
) -> Decoder:
    graph = search_graph(model, unit)
    refuse_large_search(speech, graph.node_count)

    def in_one_pass(settings: Sequence[Weights]) -> list[list[Hypothesis | None]]:
        weighted = [graph.weighted(model.loop_probabilities, *weights) for weights in settings]
        if model.scores_depend_on_path:
            found = [predictive_search.decode(model, speech, own, by_speaker or {}) for own in weighted]
        else:
            found = search.decode(
                weighted, gmm_scorer(model, speech, by_speaker), speech.lengths, model.tree.size, "decoding"
            )
        return [[read_path(graph, path) for path in paths] for paths in found]

    if not takes_two_passes(model, speech, unit):
        return in_one_pass
    return functools.partial(best_entries, list(Lister(model, unit).lists(speech, 1, by_speaker)))


def decode(
    model: Model, speech: FeatureSet, unit: str = "word", by_speaker: Mapping[str, Gmm] | None = None
) -> list[Hypothesis | None]:
    """None for an utterance with fewer frames than a pause has states."""
    return decoder_for(model, speech, unit, by_speaker)([weights_for(model, unit)])[0]


def transcripts_of(speech: FeatureSet, hypotheses: Sequence[Hypothesis | None]) -> dict[str, tuple[str, ...]]:
    """`hypotheses` are of this host's share. Every host gets all the words."""
    found = hosts.merged(
        {utterance.id: own.words if own else () for utterance, own in zip(speech.own.utterances, hypotheses)}
    )
    return {utterance.id: found[utterance.id] for utterance in speech.utterances}
