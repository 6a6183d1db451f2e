"""Learned baseforms and acoustic units (Holter and Svendsen, 1997): the stages `lexicon` and `subwords`."""

from jasr.methods.lexicon.stages import learn_entries
from jasr.methods.lexicon.update import Change

__all__ = ["Change", "learn_entries"]
