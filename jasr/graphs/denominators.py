"""The graph that all the utterances of a batch compete against in lattice-free MMI."""

import numpy as np

from jasr.discriminative import Denominator
from jasr.graphs.builders import WordGraph
from jasr.graphs.junctions import reverse
from jasr.hmm import Graph


def denominator(graph: WordGraph | Graph, *, for_chunks: bool = False) -> Denominator:
    """Readies a graph for `discriminative.lfmmi_loss`. It is usually the `phone_loop_graph` of a phone n-gram.

    With `for_chunks`, a path may start and end in any state, which suits stretches that are cut out of utterances.
    """
    graph = graph.graph if isinstance(graph, WordGraph) else graph
    if for_chunks:
        anywhere = np.zeros_like(graph.initial)
        graph = graph._replace(initial=anywhere, final=anywhere)
    return Denominator(graph, reverse(graph))
