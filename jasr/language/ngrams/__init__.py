"""N-gram models of words, phones and spellings. Internal."""
