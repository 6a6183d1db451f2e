"""HMM recursions over sparse graphs. They take any score matrix; batch them with `jax.vmap`."""

from jasr.hmm.all_paths import Posteriors, arc_counts, forward, forward_backward
from jasr.hmm.best_path import Path, viterbi
from jasr.hmm.graph import Graph, graph_from_arcs, stack_graphs

__all__ = ["Graph", "Path", "Posteriors"]
__all__ += ["arc_counts", "forward", "forward_backward", "graph_from_arcs", "stack_graphs", "viterbi"]
