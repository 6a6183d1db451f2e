"""Cutting long recordings into pieces that can be trained on, with no model to start from."""

from jasr.training.cutting.pieces import cut_for_training, is_long

__all__ = ["cut_for_training", "is_long"]
