"""Compiling networks of words into graphs of states. Internal."""
