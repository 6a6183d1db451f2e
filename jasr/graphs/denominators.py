"""The graph that all the utterances of a batch compete against in lattice-free MMI."""

import numpy as np

from jasr.discriminative import Denominator
from jasr.graphs.compiler.junctions import reverse
from jasr.graphs.word_graphs import WordGraph
from jasr.hmm import Graph


def denominator(graph: WordGraph | Graph, *, for_chunks: bool = False) -> Denominator:
    """Prepares a graph to be the denominator of `discriminative.lfmmi_loss`.

    Args:
        graph: The competing paths, usually the `phone_loop_graph` of a phone n-gram.
        for_chunks: Whether a path may start and end in any state, which suits chunks that are cut out of
            utterances.

    Returns:
        A `discriminative.Denominator`, which holds the graph and its reverse.
    """
    graph = graph.graph if isinstance(graph, WordGraph) else graph
    if for_chunks:
        anywhere = np.zeros_like(graph.initial)
        graph = graph._replace(initial=anywhere, final=anywhere)
    return Denominator(graph, reverse(graph))
