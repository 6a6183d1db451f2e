"""The model, its scorers and its files."""

from jasr.models.gaussians import GaussianScorer
from jasr.models.model import Model, Weights
from jasr.models.scorers import Scorer

__all__ = ["GaussianScorer", "Model", "Scorer", "Weights"]
