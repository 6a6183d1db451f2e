"""Forced alignment, its times and its checks."""

from jasr.alignment.aligner import Aligner
from jasr.alignment.corpus import Alignment
from jasr.alignment.posteriors import SparsePosteriors, posteriors_of

__all__ = ["Aligner", "SparsePosteriors", "posteriors_of"]
