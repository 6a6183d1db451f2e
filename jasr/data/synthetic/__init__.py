"""Synthetic speech, for the demos and the tests."""
