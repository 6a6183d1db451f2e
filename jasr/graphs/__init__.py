"""Graphs for `jasr.hmm` from labels, transcripts and language models, in HMM, one-frame or CTC topology."""

from jasr.graphs.builders import ngram_graph, phone_loop_graph, transcript_graph
from jasr.graphs.denominators import denominator
from jasr.graphs.numerators import Boundaries, LexiconArrays, Numerator, lexicon_arrays, numerator
from jasr.graphs.topologies import CtcTopology, HmmTopology, OneFrameTopology, ctc_graph
from jasr.graphs.trees.topology import TreeTopology
from jasr.graphs.word_graphs import NgramGraph, TimedPath, WordGraph

__all__ = ["CtcTopology", "HmmTopology", "NgramGraph", "OneFrameTopology", "TimedPath", "TreeTopology"]
__all__ += ["WordGraph", "ctc_graph", "denominator", "ngram_graph", "phone_loop_graph", "transcript_graph"]
__all__ += ["Boundaries", "LexiconArrays", "Numerator", "lexicon_arrays", "numerator"]
