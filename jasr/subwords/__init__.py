"""Acoustic subword units and pronunciations that are learned from speech (Holter and Svendsen, 1997).

A token is one spoken example of a word. A baseform is a pronunciation: a row of unit numbers, padded with -1. Each
of the U units is a left-to-right HMM of n states, and state i of unit u emits column u × n + i of the scores.

Equation numbers refer to the paper. In shapes, K counts a word's tokens, T frames, D feature dimensions, and L the
units of a baseform.
"""

from jasr.subwords.segmentation import segment, segment_at_rate
from jasr.subwords.tree_search import Baseform, emcm, nbest_baseforms, tree_trellis
from jasr.subwords.trellis import baseform_scores
from jasr.subwords.units import label_segments, segment_centroids, unit_models

__all__ = [
    "Baseform",
    "baseform_scores",
    "emcm",
    "label_segments",
    "nbest_baseforms",
    "segment",
    "segment_at_rate",
    "segment_centroids",
    "tree_trellis",
    "unit_models",
]
