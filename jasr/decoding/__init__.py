"""Searches, their passes over speech, and N-best lists."""

from jasr.decoding.nbest import Entry
from jasr.decoding.passes import Passes
from jasr.decoding.search import BeamSearch, ExactSearch, Search
from jasr.decoding.segments import decode
from jasr.graphs.hypothesis import Hypothesis

__all__ = ["BeamSearch", "Entry", "ExactSearch", "Hypothesis", "Passes", "decode"]
