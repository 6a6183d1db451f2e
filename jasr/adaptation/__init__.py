"""Speaker and corpus adaptation: linear transforms of features and of means, and MAP estimation.

In shapes, C counts regression classes, J tied states, K the components of a mixture, T frames, and D feature
dimensions. E is the number of dimensions before LDA.
"""

from jasr.adaptation.affine import Affine, compose, identity, log_determinant, transform
from jasr.adaptation.backoff import TransformInfo
from jasr.adaptation.classes import RegressionClasses, bic_classes, phone_classes
from jasr.adaptation.cmllr import CmllrStats, accumulate_cmllr, cmllr_update, score_transformed
from jasr.adaptation.means import map_update, mllr_map_update, mllr_update, transform_means
from jasr.adaptation.projections import LdaStats, MlltStats, accumulate_lda, accumulate_mllt, lda, mllt_update

__all__ = [
    "Affine",
    "CmllrStats",
    "LdaStats",
    "MlltStats",
    "RegressionClasses",
    "TransformInfo",
    "accumulate_cmllr",
    "accumulate_lda",
    "accumulate_mllt",
    "bic_classes",
    "cmllr_update",
    "compose",
    "identity",
    "lda",
    "log_determinant",
    "map_update",
    "mllr_map_update",
    "mllr_update",
    "mllt_update",
    "phone_classes",
    "score_transformed",
    "transform",
    "transform_means",
]
