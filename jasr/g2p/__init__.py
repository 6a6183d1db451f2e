"""Guessing pronunciations from spellings, by a joint-sequence model (Bisani and Ney, 2008)."""

from jasr.g2p.guessing import Guess, guess_pronunciations
from jasr.g2p.model import G2pModel, train_g2p

__all__ = ["G2pModel", "Guess", "guess_pronunciations", "train_g2p"]
