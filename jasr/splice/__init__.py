"""Noise robustness from stereo data: SPLICE, noise detection, and clustered states.

Stereo data is the clean and the noisy version of one recording, frame for frame. Equation and section numbers refer
to Deng, Acero, Jiang, Droppo and Huang (2001). In shapes, T counts frames, D cepstral dimensions, K the components
of a mixture, and E environments.
"""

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
