"""The largest inputs that jasr takes. Each is checked before its memory is taken; docs/formats.md lists them."""

LINE_BYTES = 8 << 20
TEXT_BYTES = 1 << 30
NGRAMS = 30_000_000
UTTERANCE_HOURS = 6
VOCABULARY = 1_000_000
# Frames × states of one search, or tokens × tokens of one scoring. Each cell takes a byte.
CELLS = 1 << 33
