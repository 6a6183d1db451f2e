"""Decoding audio. Internal."""
