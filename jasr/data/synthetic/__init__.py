"""Synthetic speech, for the demos, the benchmarks and the tests."""

from jasr.data.synthetic.characters import write_character_corpus

__all__ = ["write_character_corpus"]
