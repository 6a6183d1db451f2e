"""The beam search: token passing on a prefix tree for each n-gram history, with each phone's HMM chosen on the fly."""
