"""Corpora, their features, and batches of them."""
