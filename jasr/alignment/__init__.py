"""Forced alignment, its times and its checks."""
