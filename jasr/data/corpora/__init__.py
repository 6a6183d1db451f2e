"""Readers for each corpus layout. This package is internal."""
