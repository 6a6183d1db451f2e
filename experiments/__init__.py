"""The absl binaries behind `jasr VERB`."""
