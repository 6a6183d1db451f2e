"""From transcripts and language models to HMM graphs. Internal."""
