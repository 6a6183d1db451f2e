"""HMM recursions over sparse graphs: sums over paths, sampling, and the dense, banded and beam searches.

The recursions take one utterance's log scores from any model. Batch them with `jax.vmap`. In shapes, T counts
frames, J the columns of the scores, S a graph's states, and K the arcs into a state.
"""

from jasr.hmm.all_paths import Posteriors, arc_counts, filter, forward, forward_backward
from jasr.hmm.band import banded_viterbi
from jasr.hmm.beam.graph import BeamGraph
from jasr.hmm.beam.pruning import PhoneLattice
from jasr.hmm.beam.search import beam_search
from jasr.hmm.best_path import Path, viterbi
from jasr.hmm.graph import Graph, graph_from_arcs, stack_graphs
from jasr.hmm.sampling import sample, sample_posterior
from jasr.hmm.transitions import graph_from_matrix, transition_matrix, update_transitions

__all__ = ["BeamGraph", "Graph", "Path", "PhoneLattice", "Posteriors", "arc_counts", "banded_viterbi"]
__all__ += ["beam_search", "forward", "forward_backward", "graph_from_arcs", "stack_graphs", "viterbi"]
__all__ += [
    "filter",
    "graph_from_matrix",
    "sample",
    "sample_posterior",
    "transition_matrix",
    "update_transitions",
]
