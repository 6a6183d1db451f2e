"""Lexicons and language models. Internal."""
