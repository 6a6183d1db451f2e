"""Transcripts with times: CTM, TextGrids, ELAN files and subtitles. Internal."""
