"""The beam search: token passing on a prefix tree for each n-gram history, with triphones chosen on the fly."""
