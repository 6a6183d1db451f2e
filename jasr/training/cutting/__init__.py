"""Cutting long recordings into pieces that can be trained on, with no model to start from."""

from jasr.training.cutting.pieces import is_long, with_long_recordings_cut

__all__ = ["is_long", "with_long_recordings_cut"]
