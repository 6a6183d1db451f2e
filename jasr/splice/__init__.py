"""Noise robustness from stereo data: SPLICE, noise detection, and clustered states."""

from jasr.splice.clustering import ConditionStats, best_instance, cluster_conditions
from jasr.splice.corrections import Environment, SpliceStats, accumulate_splice, enhance, splice_update
from jasr.splice.detection import (
    detect,
    detect_frames,
    distortions,
    enhance_blended,
    enhance_frames,
    environment_posteriors,
)
from jasr.splice.mixing import mix_noise

__all__ = [
    "ConditionStats",
    "Environment",
    "SpliceStats",
    "accumulate_splice",
    "best_instance",
    "cluster_conditions",
    "detect",
    "detect_frames",
    "distortions",
    "enhance",
    "enhance_blended",
    "enhance_frames",
    "environment_posteriors",
    "mix_noise",
    "splice_update",
]
