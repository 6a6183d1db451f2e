"""Noise robustness from stereo data: SPLICE, noise detection, clustered states, and two baselines."""

from jasr.splice.baselines import Fcdcn, fcdcn_enhance, spectral_subtraction, train_fcdcn
from jasr.splice.clustering import ConditionStats, best_instance, cluster_conditions, merge, merge_loss
from jasr.splice.corrections import Environment, SpliceStats, accumulate_splice, enhance, splice_update
from jasr.splice.detection import detect, detect_frames, distortions, enhance_frames
from jasr.splice.mixing import mix_noise

__all__ = [
    "ConditionStats",
    "Environment",
    "Fcdcn",
    "SpliceStats",
    "accumulate_splice",
    "best_instance",
    "cluster_conditions",
    "detect",
    "detect_frames",
    "distortions",
    "enhance",
    "enhance_frames",
    "fcdcn_enhance",
    "merge",
    "merge_loss",
    "mix_noise",
    "spectral_subtraction",
    "splice_update",
    "train_fcdcn",
]
