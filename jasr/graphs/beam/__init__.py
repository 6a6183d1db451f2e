"""The beam search's graph, and the reading of its results. Internal."""
