"""Robust training and Bayesian predictive classification, or BPC (Jiang and Deng, 2000).

All the means of a tied state are shifted by a bias that depends on some condition, such as the pronunciation.
Training removes the biases from the mixtures, which leaves a "compact" model, and recognition integrates over the
biases. The prior over biases is a `gmm.Gmm` with one mixture for each state, whose variances are the paper's 1/τ.
The paper's prior has one component.

Equation numbers refer to the paper. In shapes, J counts tied states, K a mixture's components, M the prior's
components, D feature dimensions, T frames, and P the pairs of tied state and condition that occur in the data.
"""

from jasr.bpc.biases import BiasStats, CompactInfo, accumulate_biases, estimate_biases, train_compact
from jasr.bpc.predictive import frame_scores, path_score, predictive_gmm, run_score
from jasr.bpc.prior import estimate_prior
from jasr.bpc.search import viterbi

__all__ = [
    "BiasStats",
    "CompactInfo",
    "accumulate_biases",
    "estimate_biases",
    "estimate_prior",
    "frame_scores",
    "path_score",
    "predictive_gmm",
    "run_score",
    "train_compact",
    "viterbi",
]
