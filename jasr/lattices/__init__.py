"""Word lattices: best paths, posteriors, confidences, rescoring and export.

`Recognizer.decode_corpus` produces lattices. A path is a list of the indices of its links, in order. These
functions run on the host, in NumPy.
"""

from jasr.lattices.formats import format_kaldi, format_slf
from jasr.lattices.lattice import Lattice, pruned
from jasr.lattices.paths import best_path, best_paths
from jasr.lattices.posteriors import confidences, link_posteriors, minimum_risk_path
from jasr.lattices.rescoring import rescored

__all__ = ["Lattice", "best_path", "best_paths", "confidences", "format_kaldi", "format_slf"]
__all__ += ["link_posteriors", "minimum_risk_path", "pruned", "rescored"]
