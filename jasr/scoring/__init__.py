"""Error rates and timed transcripts. Internal."""
