"""Decoding and aligning the stored outputs of any CTC network, without a jasr model."""
