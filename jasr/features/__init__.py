"""Acoustic features: filter banks, cepstra, stacked frames, deltas, and mean and variance normalisation.

In shapes, N counts samples, T frames and D feature dimensions.
"""

from jasr.features.cepstra import fbank, mfcc
from jasr.features.context import add_deltas, stack_frames
from jasr.features.linear_prediction import lpcc
from jasr.features.normalization import Moments, moments, normalize, normalize_two_means, two_means
from jasr.features.options import CepstralOptions
from jasr.features.perceptual import plp

__all__ = ["CepstralOptions", "Moments", "add_deltas", "fbank"]
__all__ += ["lpcc", "mfcc", "moments", "normalize", "normalize_two_means", "plp", "stack_frames", "two_means"]
