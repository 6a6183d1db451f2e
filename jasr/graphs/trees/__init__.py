"""Phonetic decision trees, which tie states. Internal."""
