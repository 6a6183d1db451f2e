"""Searches, N-best lists and rescoring."""
