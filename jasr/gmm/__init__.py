"""Diagonal Gaussian mixtures, one per tied state: scoring, sampling, statistics, EM and growth.

In shapes, J counts tied states, K the components of a mixture, D feature dimensions, T frames and B utterances. A
component is live if its weight is above zero.
"""

from jasr.gmm.fitting import BaumWelchInfo, baum_welch, fit
from jasr.gmm.growth import allocate, split
from jasr.gmm.mixture import Gmm, sample, score, single_gaussians
from jasr.gmm.quantization import quantize
from jasr.gmm.statistics import Stats, accumulate, accumulate_aligned
from jasr.gmm.update import UpdateInfo, em_update

__all__ = ["BaumWelchInfo", "Gmm", "Stats", "UpdateInfo", "accumulate", "accumulate_aligned"]
__all__ += [
    "allocate",
    "baum_welch",
    "em_update",
    "fit",
    "quantize",
    "sample",
    "score",
    "single_gaussians",
    "split",
]
