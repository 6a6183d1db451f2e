"""Graphs for `jasr.hmm` from labels, transcripts and language models, in HMM, one-frame or CTC topology."""

from jasr.graphs.builders import ngram_graph, phone_loop_graph, transcript_graph
from jasr.graphs.denominators import denominator
from jasr.graphs.topologies import CtcTopology, HmmTopology, OneFrameTopology, ctc_graph
from jasr.graphs.word_graphs import NgramGraph, TimedPath, WordGraph

__all__ = ["CtcTopology", "HmmTopology", "NgramGraph", "OneFrameTopology", "TimedPath", "WordGraph"]
__all__ += ["ctc_graph", "denominator", "ngram_graph", "phone_loop_graph", "transcript_graph"]
