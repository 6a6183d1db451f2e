"""Discriminative criteria as losses of a score matrix, and the updates that minimise them.

In shapes, B counts utterances, T frames, J the columns of the scores (tied states), K the components of a mixture,
and D feature dimensions.
"""

from jasr.discriminative.accuracy import frame_accuracy, phone_accuracy
from jasr.discriminative.criteria import NBest, mmi_loss, mpe_loss, occupancies
from jasr.discriminative.dominant import dominant_set
from jasr.discriminative.extended_baum_welch import ebw_update, model_stats
from jasr.discriminative.gradient import gradient_update, init_optimizer
from jasr.discriminative.lattice_free import (
    AlignedNumerator,
    Denominator,
    LfmmiInfo,
    aligned_numerator,
    ctc_loss,
    lfmmi_loss,
)

__all__ = [
    "AlignedNumerator",
    "Denominator",
    "LfmmiInfo",
    "NBest",
    "aligned_numerator",
    "ctc_loss",
    "dominant_set",
    "ebw_update",
    "frame_accuracy",
    "gradient_update",
    "init_optimizer",
    "lfmmi_loss",
    "mmi_loss",
    "model_stats",
    "mpe_loss",
    "occupancies",
    "phone_accuracy",
]
