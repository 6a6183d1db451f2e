"""Discriminative training by MPE or MMI: the stage `mpe`."""

from jasr.methods.mpe.denominators import Settings
from jasr.methods.mpe.trainer import DiscriminativeTrainer, Mpe

__all__ = ["DiscriminativeTrainer", "Mpe", "Settings"]
