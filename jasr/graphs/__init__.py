"""Graphs for `jasr.hmm` from labels, transcripts and language models, in HMM, one-frame or CTC topology."""

from jasr.graphs.builders import TimedPath, WordGraph, ngram_graph, phone_loop_graph, transcript_graph
from jasr.graphs.denominators import denominator
from jasr.graphs.topologies import CtcTopology, HmmTopology, OneFrameTopology, ctc_graph

__all__ = ["CtcTopology", "HmmTopology", "OneFrameTopology", "TimedPath", "WordGraph"]
__all__ += ["ctc_graph", "denominator", "ngram_graph", "phone_loop_graph", "transcript_graph"]
