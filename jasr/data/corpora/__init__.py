"""Corpus layouts and the synthetic corpus. Internal."""
