"""Graphs for `jasr.hmm` from labels, transcripts and language models, in HMM or CTC topology."""

from jasr.graphs.builders import TimedPath, WordGraph, ngram_graph, phone_loop_graph, transcript_graph
from jasr.graphs.topologies import CtcTopology, HmmTopology, ctc_graph

__all__ = ["CtcTopology", "HmmTopology", "TimedPath", "WordGraph"]
__all__ += ["ctc_graph", "ngram_graph", "phone_loop_graph", "transcript_graph"]
