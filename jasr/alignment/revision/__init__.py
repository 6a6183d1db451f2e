"""Aligning speech that departs from its transcript. Internal."""
