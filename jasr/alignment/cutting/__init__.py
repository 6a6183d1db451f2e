"""Cutting long recordings into utterances, before there is a model. Internal."""
