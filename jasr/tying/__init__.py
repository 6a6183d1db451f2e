"""State tying by a phonetic decision tree. Internal."""
