"""Corpora in other toolkits' layouts. Internal."""
